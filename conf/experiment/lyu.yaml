# @package _global_
# The by-cause models of Lyu et al. (2018) on the Baltic states, scored by cause and on the sum over causes.
# experiments/lyu_2018.py adds the all-cause models.
defaults:
  - override /task: compare
  - override /data: hcd

horizon: 15
task:
  models:
    - {name: lee_carter, age_weights: equal, label: lee_carter}
    - {name: li_lee, age_weights: equal, label: li_lee}
    - {name: nested_li_lee, age_weights: equal, groups: [[cancer, vascular], [other_diseases, external]], label: nested_li_lee}
  origins: [1997, 2000, 2003, 2006, 2009]
  sums: [cause]
data:
  countries_if_present: [EST, LTU, LVA]
  sexes: [male]
  ages: [25, 85]
  age_groups: [25, 35, 55, 75]
  years: [1979, 2012]
  causes: lyu5
