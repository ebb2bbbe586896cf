name: gp
kernel: null # an ICM; or a text such as matern52(age)*walk(year)+matern12(cohort); or {_target_: mortgp.gp.kernels.Term, ...}, or a list of such terms
mean: quadratic # offsets, offsets_trend, quadratic, zero, or {_target_: ...}
likelihood: gaussian # gaussian, counts, poisson, negative_binomial, pooled, or {_target_: ...}
inference: auto # mle, map, laplace, or nuts, which the last three keys control
default_priors: false # true gives parts without a prior those that nuts gives them
tuning: auto # the layered solver's quick search; or stand_in alone, or full
search: lbfgs # of the full search; or whitened, for a large model with priors on everything
descent: null # true, or such as {dropout:0.1,weight_decay:0.01}: gradient steps with early stopping, for networks
restarts: 2
max_iterations: 2000
solver: auto # auto, kronecker, layered, latent or dense
age_basis: null # exact, but for layered terms on a long table; or, for the layered and the latent solver, a number of functions of age, or auto
across: null # the factors that one fit spans; null is all
shock_years: [] # left out of the fit
change_points: [] # such as [{year:1996,kind:step,country:NLD},{year:2013,kind:slope,cause:drugs}]
covariates: [] # those of data.covariates that enter the mean, such as [income,smoking]
sexes_cross: true # false keeps the sexes in their last fitted order
long_run: null # the yearly improvement that the forecast converges to, such as 0.015 or {rate:0.015,period:30}
trend_scale: null # factors on the future trend of series, such as {drugs: 0.67}
chains: 4
warmup: 150
samples: 300
