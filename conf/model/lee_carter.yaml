name: lee_carter
rank: 1
extrapolation: random_walk # random_walk, ar1, arima, auto_arima, linear, last_slope or spline
jump_off: fitted # fitted or observed
age_weights: auto # equal, as published; deaths; or auto: equal unless that misses the deaths
adjust_index: none # or estimate it again to match each year's deaths, or life_expectancy (not by cause)
shock_years: [] # such as [2020,2021,2022]
year_weights: null # from 0 to 1, such as {2022: 0.25, 2023: 0.5}
drift_years: null # take the drift from this many last years
long_run: null # the yearly improvement that the forecast converges to, such as 0.015 or {rate:0.015,period:30}
