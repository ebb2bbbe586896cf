# @package _global_
# The years after the pandemic, forecast from inside it. The files must reach 2022.
# Add model=..., or task=compare with task.models=[...].
defaults:
  - override /task: backtest
  - override /model: lee_carter
  - override /data: hmd

horizon: 3
task:
  origins: [2020, 2021]
  scored_years: [2022, 2023]
  window: 30
  life_expectancy: true
data:
  countries_if_present: [BEL, CHE, DNK, FRATNP, SWE, USA]
  sexes: [female, male]
  ages: [40, 89]
  age_groups: [40, 45, 50, 55, 60, 65, 70, 75, 80, 85]
  years: [1991, 2023]
