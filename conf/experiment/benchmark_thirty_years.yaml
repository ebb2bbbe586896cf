# @package _global_
# Thirty years ahead.
# Add model=..., or task=compare with task.models=[...].
defaults:
  - override /task: backtest
  - override /model: lee_carter
  - override /data: hmd

horizon: 30
task:
  origins: [1979, 1989]
  window: 30
  life_expectancy: true
data:
  countries_if_present: [AUS, AUT, BEL, CHE, DNK, ESP, FRATNP, GBRTENW, NLD, SWE, USA]
  sexes: [female, male]
  ages: [60, 89]
  age_groups: [60, 65, 70, 75, 80, 85]
  years: [1950, 2019]
