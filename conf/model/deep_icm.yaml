name: deep_icm
rank: 3 # latent surfaces shared by the series
kernel: matern52 # rbf, matern52, matern32, or your own as {_target_: ...}
cohort: null # true, or a kernel on year of birth
cohort_rank: 1
mean: quadratic # offsets, offsets_trend, quadratic, or your own as {_target_: ...}
change_points: [] # none; icm takes them
noise: series # series, common or counts
likelihood: gaussian # gaussian, poisson or negative_binomial
long_run: null # the yearly improvement that the forecast converges to, such as 0.015 or {rate:0.015,period:30}
mean_trend: null # the 2021 paper's scenarios, imposed on the past too: none, historical, or a rate
trend_scale: null # factors on the future trend of series, such as {drugs: 0.67}
inference: mle
restarts: 2
max_iterations: 2000
solver: auto # auto, kronecker, latent or dense
features: null # a network of your own, as {_target_: module.Class}
joint: false # one map of age and year together; slower
hidden: [16, 16] # widths of the layers
embedding: 4 # values learned for each level of each factor
optimizer: AdamW # one of torch.optim, or such as {name:SGD,momentum:0.9}
scheduler: null # a warm-up of 20 steps; or such as {name:ExponentialLR,gamma:0.99}
learning_rate: 0.01
weight_decay: 0.0 # of the networks' weights
dropout: 0.0 # after each activation; or own, for the Dropout layers of features
max_steps: 500
validation_years: 3 # held out for early stopping; 0 takes all max_steps
patience: 50
logger: csv # csv or tensorboard
