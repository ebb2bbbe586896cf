name: renshaw_haberman
cohort_trend: false # true lifts Hunt and Villegas's constraint, and may not converge
extrapolation: random_walk # random_walk, ar1, arima, auto_arima, linear, last_slope or spline
jump_off: fitted # fitted or observed
weights: [] # such as [{years: [2020, 2021], weight: 0}]; also by ages and cohorts
clip: 0 # years of birth to leave out at each end
bootstrap: 0 # refits, for the uncertainty of the parameters
shock_years: [] # such as [2020,2021,2022]
year_weights: null # from 0 to 1, such as {2022: 0.25, 2023: 0.5}
drift_years: null # take the drift from this many last years
long_run: null # the yearly improvement that the forecast converges to, such as 0.015 or {rate:0.015,period:30}
