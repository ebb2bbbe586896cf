name: icm
rank: 3 # latent surfaces shared by the series
dynamics: stationary # as published; or moving, which forecasts far better
kernel: matern52 # rbf, matern52, matern32, or your own as {_target_: ...}
cohort: null # true, or a kernel on year of birth
cohort_rank: 1
mean: quadratic # offsets, offsets_trend, quadratic, or your own as {_target_: ...}
change_points: [] # such as [{year:1996,kind:step,country:NLD}]
noise: series # series, common or counts
likelihood: gaussian # gaussian, poisson or negative_binomial
long_run: null # the yearly improvement that the forecast converges to, such as 0.015 or {rate:0.015,period:30}
mean_trend: null # the 2021 paper's scenarios, imposed on the past too: none, historical, or a rate
trend_scale: null # factors on the future trend of series, such as {drugs: 0.67}
shock_years: [] # years to leave out, such as [2020, 2021]
inference: auto # mle; map, with the priors of nuts; laplace; or nuts, which the last three keys control
restarts: 2
max_iterations: 2000
solver: auto # auto, kronecker, latent or dense
chains: 4
warmup: 150
samples: 300
