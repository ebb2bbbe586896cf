# @package _global_
# The models of Table 3 in Zhang et al. (2023), on the last five years of US males. Ranks, orders and extrapolations
# are the paper's choices on 1950-2002, and CPD takes ADAPT's. ADAPT finds its lambdas inside the training years.
# experiments/zhang_2023.py tunes every model, at each horizon.
defaults:
  - override /task: compare
  - override /data: hcd

horizon: 5
task:
  models:
    - {name: adapt, rank: 11, extrapolation: spline, label: adapt}
    - {name: cpd, rank: 11, extrapolation: spline, label: cpd}
    - {name: lee_carter, age_weights: equal, label: lee_carter}
    - {name: lee_carter, rank: 17, age_weights: equal, label: general_lee_carter}
    - mlr
    - name: product_ratio
      smooth: true
      extrapolation: auto_arima
      ratio_extrapolation: arfima
      age_weights: equal
      label: product_ratio
  origins: [2013]
  score: tensor_norm
data:
  countries: [USA]
  sexes: [male]
  age_groups: [0, 1, 5, 10, 15, 20, 25, 30, 35, 40, 45, 50, 55, 60, 65, 70, 75, 80, 85]
  years: [1979, 2018]
  causes: major6
