# Written by mortgp 0.1.0, with code a729648a1abc
task:
  name: forecast
  sums: []
  exposure: null
model:
  name: lee_carter
  rank: 1
  extrapolation: random_walk
  jump_off: fitted
data:
  root: data
  countries: SIM_EAST
  sexes: male
  ages:
  - 70
  - 84
  age_groups: null
  years:
  - 2009
  - 2016
  causes: null
  sum_over: null
  icd_changes: null
  source: demo
trainer:
  device: auto
horizon: 2
seed: 0
draws: 5
save_draws: true
out: format_2
overwrite: false
