name: cpd
rank: null
explained: 0.95
extrapolation: random_walk
restarts: 2
