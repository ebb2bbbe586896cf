# A table of your own (CSV, TSV, Excel or Parquet), or the data.csv of a run. See docs/tables.md.
source: table
path: null # a file, a glob or a list
exposures: null # a second table, if the first has none
columns: null # the header or position of each column, such as {deaths:Count,year:1}
ignore: null # the headers of columns to leave out
measure: null # deaths or rate, where ages, years or sexes run across
per: null # the unit of rates, such as 100000
decimal: null # "." or ",", where the numbers do not show it
zero: null # marks that stand for no deaths, such as "-"
missing: null # marks that stand for no value
encoding: null # such as cp1251, where it is neither Unicode nor Windows-1252
sheet: null # of a workbook that has several
