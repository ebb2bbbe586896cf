name: dmp_lc
drift: false # of the period index; without one the central forecast is flat
overdispersed: false # negative binomial totals
phi_by_age: false # a concentration that varies smoothly with age
inference: nuts # or laplace, the quick form for backtests
chains: 4
warmup: 60
samples: 700
