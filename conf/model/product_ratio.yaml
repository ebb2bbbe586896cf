name: product_ratio
across: null # factors that share a product; null: cause if several, else sex if several, else all
rank: null # of the product; null: 6, or fewer with few ages or years
ratio_rank: null # of each ratio; null: the same rule
extrapolation: arima # of the product: random_walk, ar1, arima, linear, last_slope or spline
jump_off: fitted # fitted or observed
