# @package _global_
# Single ages 0-99, by the protocol of Park's deep-mort study (doi 10.31235/osf.io/sqphx_v2), on 26 of its 40 populations.
# Add model=..., or task=compare with task.models=[...].
defaults:
  - override /task: backtest
  - override /model: lee_carter
  - override /data: hmd

horizon: 10
task:
  origins: [2005]
  score: poisson_mse
data:
  countries_if_present:
    [AUS, AUT, BEL, BGR, CHE, CZE, DEUTE, DEUTW, DNK, ESP, EST, FRATNP, GBRTENW,
     GBR_NIR, GBR_SCO, GRC, HUN, ISR, LTU, LUX, LVA, NLD, POL, SVN, SWE, USA]
  sexes: [female, male]
  ages: [0, 99]
  years: [1959, 2015]
