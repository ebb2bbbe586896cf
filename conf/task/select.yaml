name: select
grid: null # such as {rank: [2, 3, 4]}; for model=gp, {kernel: search} searches over kernel structures
budget: null # the most structures that such a search tries; null is 60
keep: 1 # the share of the candidates that goes on from each fold to the next
test_years: 0 # last years to hold out and score the winner on; with none, it forecasts
origins: null # last training years; null is the latest five
window: null # years to train on; null is all up to the origin
score: crps # what ranks; life_expectancy_crps and its like rank by life expectancy, and bic by one fit
life_expectancy: null # true scores it too, on all ages; or such as {age: 60, to_age: 85}
scored_years: null # [first,last]; null is all within the horizon
pseudo_deaths: 0 # score against log((deaths + this) / exposure)
fit_pseudo_deaths: 0 # the same, for the data that are fitted
workers: auto # processes
