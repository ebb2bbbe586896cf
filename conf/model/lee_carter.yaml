name: lee_carter
rank: 1
extrapolation: random_walk # random_walk, ar1, arima, linear, last_slope or spline
jump_off: fitted # fitted or observed
