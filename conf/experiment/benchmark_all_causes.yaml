# @package _global_
# The all-cause accuracy benchmark. Add model=..., or task=compare with task.models=[...].
defaults:
  - override /task: backtest
  - override /model: lee_carter
  - override /data: hmd

horizon: 10
task:
  origins: [1996, 2006]
  window: 30
data:
  countries_if_present: [AUT, CHE, CZE, DNK, ESP, FRATNP, GBR_NP, HUN, LTU, NLD, POL, SWE]
  sexes: [female, male]
  ages: [60, 84]
  years: [1967, 2016]
