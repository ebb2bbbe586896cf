name: stack
models: [structural, {name: lee_carter, jump_off: observed}, random_walk]
folds: 2 # rolling origins inside the training years
fold_horizon: 10
