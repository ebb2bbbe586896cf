name: adapt
rank: null # components; null is 12, or fewer in a small table; or explained
explained: 0.95 # the share of the variation that rank=explained reaches
extrapolation: random_walk # random_walk, last_slope or spline
restarts: 2
age_order: 1
year_order: 1
age_lambda: null # null is chosen inside the training years
year_lambda: null # null is chosen inside the training years
adaptive: true
