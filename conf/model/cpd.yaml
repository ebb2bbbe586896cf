name: cpd
rank: null # components; null is 12, or fewer in a small table; or explained
explained: 0.95 # the share of the variation that rank=explained reaches
extrapolation: random_walk # random_walk, last_slope or spline
restarts: 2
