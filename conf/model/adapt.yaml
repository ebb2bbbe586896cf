name: adapt
rank: null # components; null is 12, or fewer in a small table; or explained
explained: 0.95 # the share of the variation that rank=explained reaches
extrapolation: random_walk # random_walk, last_slope or spline
restarts: 2
ridge: 0.001 # on the factors; 0.1 or more stops components from cancelling, for interpretation
age_order: 1
year_order: 1
age_lambda: null # null is chosen inside the training years
year_lambda: null # null is chosen inside the training years
factor_lambdas: null # penalties on the data's factors, such as {cause: 1.0e-4}
factor_order: 0
adaptive: true
pull: 0.2 # toward the CPD's components; 0 is the paper's form
tolerance: 1.0e-6
max_sweeps: 1000
shock_years: [] # such as [2020,2021,2022]
year_weights: null # from 0 to 1, such as {2022: 0.25, 2023: 0.5}
drift_years: null # take the drift from this many last years
long_run: null # the yearly improvement that the forecast converges to, such as 0.015 or {rate:0.015,period:30}
