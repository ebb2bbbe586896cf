# @package _global_
# The US comparison of Nigri et al. (2026), as published: trained on 1989-2008, and here tested on 2009-2018.
# Laplace stands in for NUTS, to be quick. experiments/nigri_2026.py samples, and scores on both scales.
defaults:
  - override /task: compare
  - override /data: hcd

horizon: 10
task:
  models:
    - {name: dmp_ap, inference: laplace, label: dmp_ap}
    - {name: dmp_lc, inference: laplace, label: dmp_lc}
    - {name: lee_carter, age_weights: equal, label: lee_carter}
    - {name: coda, weights: equal, rank: 1, label: coda}
  origins: [2008]
  sums: [cause]
data:
  countries: [USA]
  sexes: [female, male]
  years: [1989, 2018]
  causes: major6
