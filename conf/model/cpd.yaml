name: cpd
rank: null # components; null is 12, or fewer in a small table; or explained
explained: 0.95 # the share of the variation that rank=explained reaches
extrapolation: random_walk # random_walk, last_slope or spline
restarts: 2
ridge: 0.001 # on the factors; 0.1 or more stops components from cancelling, for interpretation
shock_years: [] # such as [2020,2021,2022]
year_weights: null # from 0 to 1, such as {2022: 0.25, 2023: 0.5}
drift_years: null # take the drift from this many last years
long_run: null # the yearly improvement that the forecast converges to, such as 0.015 or {rate:0.015,period:30}
