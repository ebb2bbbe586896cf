name: li_lee
groups: null # all populations share a trend; auto: found by the gap test; or given: [[BEL,NLD],[EST,LVA]]
across: null # the factors that share a trend, such as [country,sex]; null: all but sex and cause, or else sex
rank: 1 # common factors
own_rank: 1 # factors of each series' own
extrapolation: random_walk # of the common index: random_walk, ar1, arima, auto_arima, linear, last_slope or spline
own_extrapolation: ar1 # or random_walk or arima110; or a test chooses: beta_convergence, as published, or gap_test
ar_cap: 0.98 # the largest AR(1) coefficient that a series' own index is forecast with
jump_off: fitted # fitted or observed
age_weights: auto # equal, as published; deaths; or auto: equal unless that misses the deaths
adjust_index: none # or estimate it again to match each year's deaths, or life_expectancy (not by cause)
shock_years: [] # such as [2020,2021,2022]
year_weights: null # from 0 to 1, such as {2022: 0.25, 2023: 0.5}
drift_years: null # take the drift from this many last years
long_run: null # the yearly improvement that the forecast converges to, such as 0.015 or {rate:0.015,period:30}
