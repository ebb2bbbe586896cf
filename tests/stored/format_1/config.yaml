task:
  name: forecast
model:
  name: icm
  rank: 2
  kernel: matern52
  mean: quadratic
  noise: series
  restarts: 2
  max_iterations: 2000
  solver: auto
data:
  root: data
  countries: SIM_EAST
  sexes: male
  ages:
  - 70
  - 84
  years:
  - 2009
  - 2016
  causes: null
  source: demo
trainer:
  device: auto
horizon: 2
seed: 0
draws: 5
out: tests/stored/format_1
overwrite: false
