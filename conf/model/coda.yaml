name: coda
rank: 3
extrapolation: arima # random_walk, ar1, arima, linear, last_slope or spline
jump_off: fitted # fitted or observed
weights: deaths # deaths, or equal as published
