name: life
from_run: null # a run folder whose forecast is used; null fits model to data first
total_run: null # an all-cause run, with which the causes of from_run are reconciled
age: null # an age or a list; null is the first
to_age: null # count only the years lived before this age
years: null # a year, or [first,last]
cohort: null # null is period life tables and cohort annuities
age_groups: null # first ages of an abridged life table
interest: null # for annuities: a rate such as 0.03, or the spot rates for 1, 2, ... years
timing: advance # or arrears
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
