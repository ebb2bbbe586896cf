name: backtest
origins: null # last training years; null is the latest five
window: null # years to train on; null is all up to the origin
score: crps # what ranks
pseudo_deaths: 0 # score against log((deaths + this) / exposure)
fit_pseudo_deaths: 0 # the same, for the data that are fitted
workers: auto # processes
sums: [] # factors whose sums are scored too, such as [cause]
