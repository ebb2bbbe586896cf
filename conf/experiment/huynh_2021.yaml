# @package _global_
# The models of Table 1 in Huynh and Ludkovski (2021), on its first eight countries, a year ahead. This scores all
# eight; experiments/huynh_2021.py scores Hungary alone, as the paper does.
defaults:
  - override /task: compare
  - override /data: hmd

horizon: 1
task:
  models:
    - {name: sogp, kernel: rbf, mean: offsets, restarts: 1, label: sogp}
    - {name: full_rank, kernel: rbf, mean: offsets, restarts: 1, label: full_rank}
    - {name: icm, rank: 2, kernel: rbf, mean: offsets, restarts: 1, label: icm_2}
    - {name: icm, rank: 3, kernel: rbf, mean: offsets, restarts: 1, label: icm_3}
    - {name: icm, rank: 4, kernel: rbf, mean: offsets, restarts: 1, label: icm_4}
  origins: [2013, 2014, 2015]
data:
  countries: [AUT, CZE, DEUTNP, DNK, EST, HUN, LTU, POL]
  sexes: [male]
  ages: [70, 84]
  years: [1990, 2016]
