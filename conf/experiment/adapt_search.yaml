# @package _global_
# The whole search of Zhang et al. (2023) for one horizon: 12 ranks, 9 pairs of orders, 400 pairs of lambdas and
# 3 extrapolations, on the five latest origins before the test years. The winner is scored on those years.
defaults:
  - override /task: select
  - override /model: adapt
  - override /data: hcd

horizon: 5
task:
  score: tensor_norm
  keep: 0.2 # of the candidates, from each fold to the next; 1 scores all on every fold
  test_years: ${horizon}
  grid:
    rank: [3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14]
    age_order: [0, 1, 2]
    year_order: [0, 1, 2]
    age_lambda: &lambdas [ # evenly spaced in logs
      1.000e-06, 1.684e-06, 2.836e-06, 4.777e-06, 8.044e-06, 1.355e-05, 2.281e-05, 3.842e-05,
      6.471e-05, 1.090e-04, 1.835e-04, 3.091e-04, 5.205e-04, 8.766e-04, 1.476e-03, 2.486e-03,
      4.187e-03, 7.052e-03, 1.188e-02, 2.000e-02]
    year_lambda: *lambdas
    extrapolation: [random_walk, last_slope, spline]
data:
  countries: [USA]
  sexes: [male]
  age_groups: [0, 1, 5, 10, 15, 20, 25, 30, 35, 40, 45, 50, 55, 60, 65, 70, 75, 80, 85]
  years: [1979, 2018]
  causes: major6
