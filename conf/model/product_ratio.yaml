name: product_ratio
across: null # factors that share a product; null: cause if several, else sex if several, else all
rank: null # of the product; null: 6, or fewer with few ages or years
ratio_rank: null # of each ratio; null: the same rule
extrapolation: arima # of the product: random_walk, ar1, arima, auto_arima, linear, last_slope or spline
ratio_extrapolation: ar1 # or arfima, as published
smooth: false # whether each year's rates are first smoothed over age, as published
jump_off: fitted # fitted or observed
age_weights: auto # equal, as published; deaths; or auto: equal unless that misses the deaths
shock_years: [] # such as [2020,2021,2022]
year_weights: null # from 0 to 1, such as {2022: 0.25, 2023: 0.5}
drift_years: null # take the drift from this many last years
long_run: null # the yearly improvement that the forecast converges to, such as 0.015 or {rate:0.015,period:30}
