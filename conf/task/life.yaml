name: life
from_run: null # a run folder whose forecast is used; null fits model to data first
total_run: null # an all-cause run, with which the causes of from_run are reconciled
long_run: null # a long-term rate of improvement, such as 0.015 or {rate: 0.015, period: 30}
age: null # an age or a list; null is the first
to_age: null # count only the years lived before this age
years: null # a year, or [first,last]
cohort: null # null is period life tables and cohort annuities
age_groups: null # first ages of an abridged life table
interest: null # for annuities: a rate such as 0.03, or the spot rates for 1, 2, ... years
timing: advance # or arrears
frequency: 1 # payments a year; 12 is monthly
from_age: null # defers annuities to this age
standard: null # for age-standardised rates: esp2013, who, or weights such as {50: 7, 65: 3}
reduction: 1.0 # the share of each cause that cause_gains.csv removes
change: null # two years, to split the change in life expectancy between them
infant: andreev_kingkade # or coale_demeny, constant_hazard
closed: reed_merrell # or constant_hazard
open_group: constant_hazard
kannisto: false # true closes the old ages; or the ages to fit on, such as [80,94]
all_causes: false # true vouches that the causes of your own table are all that there are
percent: 100 # of every one-year q, after closing; 80 is a fall of a fifth
max_age: null # such as 120: close the old ages, and end the table at this age with q = 1

# See docs/valuation.md. scheme and book also take columns, ignore, dates, dead, decimal, missing, encoding and sheet.
scheme: # with its experience, everything is computed on the scheme's own basis
  policies: null # a file with a row a life
  period: null # the first and last year, or date, for which that file holds every death
  factors: null # its columns that make series; null is sex
  table: null # in place of policies: deaths and exposures, as data=table reads them
  table_options: null # further keys of data=table for it, such as {add_rows:true}
  weight: null # lives or amounts; null is amounts where there are any
  spread: 0.3 # the prior sd of the log ratio to the reference
  fade: [60, 110] # the ages between which that ratio goes to 1
book:
  policies: null # a file of the lives to value
  date: null # such as 2025-01-01
  escalation: 0.0 # the yearly rise of the amounts
  luck: false # true draws each life's death too
stresses: {} # by name, such as {fall: {percent: 80}, faster: {long_run: 0.02}, cheap: {interest: 0.02}}
risk: false # true gives the value-at-risk of the book, or else of the annuities
one_year: true # false leaves out its one-year measure, for which any model but a GP is refitted once a draw
export: # the table of one-year q, and its improvement factors
  formats: [csv, xlsx] # and xml, which is XTbML; [] writes none
  quantile: null # such as 0.005; null is the central path
  cohort: false # true follows those of task.age in task.years
