name: deep
rank: 2 # learned factors over series; 0 tries none
by: null # the factors whose levels have loadings; by default all but sex and cause
hidden: 8 # units of each network of age; 0 tries none
folds: 4 # origins in the held-out years, at most of which a change must gain
fold_horizon: 10 # years held out; at most a third of the training years
min_gain: 0.02 # the share of the CRPS that a change must gain on average
# The rest are as in structural.
shock_years: []
half_life: null
gaps: null
sexes_cross: false
change_points: []
covariates: []
share: null
age_basis: null
inference: laplace
tuning: auto
max_iterations: 200
extra_kernel: null
descent: null
long_run: null
