# A table of your own (CSV, TSV, Excel, Parquet, R or XTbML), or the data.csv of a run. See docs/tables.md.
source: table
path: null # a file, a glob or a list
exposures: null # a second table, if the first has none
exposure_options: null # any of the keys below, for that table alone, such as {sheet:Population}
columns: null # the header or position of each column, such as {deaths:Count,year:1}
ignore: null # the columns to leave out
where: null # the rows to keep, such as {metric:Rate}
labels: null # what labels mean, such as {sex:{1:male,2:female}}
fixed: null # labels that the file lacks, such as {year:2020}
measure: null # deaths, rate or probability, where the headers do not say
per: null # the unit of rates, such as 100000
scale: null # the unit of counts, such as {exposure:1000}
population: null # january or december, for people counted on that day; exposure, for person-years
absent: null # zero, if rows with no deaths were left out
add_rows: null # true adds up the rows of one cell, such as single policies
age_starts: null # true, if the ages are the first of groups and the last is open
check_rates: null # false keeps rates at which no population dies
decimal: null # "." or ",", where the numbers do not show it
zero: null # marks that stand for no deaths, such as "-"
missing: null # marks that stand for no value
encoding: null # such as cp1251, where it is neither Unicode nor Windows-1252
sheet: null # of a file that holds several tables
