name: li_lee
across: null # the factors that share a trend, such as [country,sex]; null: all but sex and cause, or else sex
rank: 1 # common factors
own_rank: 1 # factors of each series' own
extrapolation: random_walk # of the common index: random_walk, ar1, arima, linear, last_slope or spline
ar_cap: 0.98 # the largest AR(1) coefficient that a series' own index is forecast with
jump_off: fitted # fitted or observed
