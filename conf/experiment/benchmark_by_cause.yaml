# @package _global_
# The by-cause accuracy benchmark. Add model=..., or task=compare with task.models=[...].
defaults:
  - override /task: backtest
  - override /model: lee_carter
  - override /data: hcd

horizon: 10
task:
  origins: [1998, 2002]
  window: 20
  pseudo_deaths: 0.5
  fit_pseudo_deaths: 0.5
data:
  countries_if_present: [EST, LTU, LVA, POL, USA]
  sexes: [female, male]
  ages: [40, 84]
  years: [1979, 2012]
  causes: major6
