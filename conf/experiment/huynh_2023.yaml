# @package _global_
# The model families of Table 2 in Huynh and Ludkovski (2023), on men's five cancers, a year ahead, scored by cause
# and on the sum. experiments/huynh_2023.py has every rank, and the paper's all-cancer baseline.
defaults:
  - override /task: compare
  - override /data: hcd_cancer

horizon: 1
task:
  models:
    - {name: sogp, restarts: 1, label: sogp}
    - {name: icm, rank: 3, restarts: 1, label: icm}
    - {name: slfm, rank: 3, restarts: 0, label: slfm}
    - {name: multilevel_icm, restarts: 1, label: multilevel_icm}
  origins: [2011, 2012, 2013]
  sums: [cause]
data:
  sexes: [male]
  years: [1998, 2014]
