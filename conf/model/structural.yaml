name: structural
shock_years: [] # such as [2020,2021,2022]
half_life: null # the fit chooses how each large shock passes; or the years in which all halve
gaps: null # sex, country and other places do not part for ever; or a list of such factors
sexes_cross: false # true lets one sex overtake the other in the forecast
change_points: [] # such as [{year:1996,kind:step,country:NLD},{year:2013,kind:slope,cause:drugs}]
covariates: [] # those of data.covariates whose effects are estimated, such as [income,smoking]
share: null # each factor, and all but sex together; or a list such as [country,sex]
age_basis: null # as many functions of age as the ages need
inference: laplace # or map, which holds the hyperparameters fixed
tuning: auto # a quick search; or stand_in alone, or full
max_iterations: 200
extra_kernel: null # further terms of your own, as model=gp takes its kernel
descent: null # gradient steps with early stopping, as in model=gp, for networks in extra_kernel
long_run: null # the yearly improvement that the forecast converges to, such as 0.015 or {rate:0.015,period:30}
