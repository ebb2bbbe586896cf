name: compare
models: [lee_carter, random_walk, icm] # names, or entries such as {name: icm, rank: 3}
baseline: null # the first model
origins: null # last training years; null is the latest five
window: null # years to train on; null is all up to the origin
score: crps # what ranks
life_expectancy: null # true scores it too, on all ages; or such as {age: 60, to_age: 85}
scored_years: null # [first,last]; null is all within the horizon
pseudo_deaths: 0 # score against log((deaths + this) / exposure)
fit_pseudo_deaths: 0 # the same, for the data that are fitted
workers: auto # processes
sums: [] # factors whose sums are scored too, such as [cause]
