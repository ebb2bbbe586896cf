name: deep
rank: 2 # learned factors over series; 0 tries none
by: null # the factors whose levels have loadings; by default all but sex and cause
hidden: 8 # units of the network for the sizes over age; 0 tries none
folds: 3 # origins inside the training years, at most of which a change must gain
fold_horizon: 10 # at most a quarter of the training years
min_gain: 0.01 # the share of the CRPS that a change must gain on average
# The rest are as in structural.
shock_years: []
half_life: null
gaps: null
sexes_cross: false
change_points: []
share: null
age_basis: null
inference: laplace
tuning: auto
max_iterations: 200
extra_kernel: null
long_run: null
