name: stack
models: [structural, {name: lee_carter, jump_off: observed}, random_walk]
folds: 2 # rolling origins inside the training years
fold_horizon: 10
fit_pseudo_deaths: 0 # added to every cell for the members that fit log rates
long_run: null # the yearly improvement that the forecast converges to, such as 0.015 or {rate:0.015,period:30}
