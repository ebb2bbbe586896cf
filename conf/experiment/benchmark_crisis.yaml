# @package _global_
# The Baltic states, forecast from the peak of their crisis.
# Add model=..., or task=compare with task.models=[...].
defaults:
  - override /task: backtest
  - override /model: lee_carter
  - override /data: hmd

horizon: 10
task:
  origins: [1994, 1995]
  window: 30
  life_expectancy: true
data:
  countries_if_present: [EST, LTU, LVA]
  sexes: [female, male]
  ages: [30, 84]
  age_groups: [30, 35, 40, 45, 50, 55, 60, 65, 70, 75, 80]
  years: [1965, 2005]
