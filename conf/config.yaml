defaults:
  - _self_
  - task: forecast
  - model: structural
  - data: demo
  - trainer: auto
  - experiment: null
  - override hydra/launcher: joblib

horizon: 10 # years past the last observed one
seed: 0
draws: null # 1000; on a large table fewer, but at least 250
save_draws: true # false leaves out draws.nc
out: null # a new folder under outputs/
overwrite: false

data:
  root: ${oc.env:MORTGP_DATA,data}
  countries: null
  sexes: null
  ages: null
  age_groups: null
  years: null
  causes: null
  sum_over: null
  icd_changes: null
  covariates: null
  scenario: null
  covariate_options: null
  new_series: false

hydra:
  help:
    template: |
      mortgp: probabilistic mortality forecasts by age, year, country, sex and cause of death.

      Start here. Each run leaves a folder under outputs/; open its report.html.
        mortgp data=demo                            simulated data; needs no files
        mortgp task=download data=who               real data with no registration, and then:
        mortgp data=who_cancer
        mortgp model=icm data=hcd_cancer            files from mortality.org, in data/hcd and data/hmd
      The manual starts at docs/tutorial.md; docs/models.md says which model when.

      More examples:
        mortgp data=hmd 'data.countries=[DNK,SWE]' 'data.ages=[70,84]' 'data.years=[1990,2012]'
        mortgp task=inspect data=table data.path=deaths.csv
        mortgp task=compare 'task.models=[lee_carter,{name:icm,rank:3}]' horizon=5
        mortgp task=select model=icm 'task.grid={rank:[2,3,4]}' horizon=5
        mortgp task=life task.from_run=my_run task.age=65 task.kannisto=true
        mortgp model._target_=my_module.MyModel     a model of your own
        mortgp -m model=icm model.rank=2,3,4        a sweep, with a subfolder a job

      Choices, as group=choice; data= and model= also take a YAML file of your own:
      $APP_CONFIG_GROUPS
      Settings, as key=value:
      $CONFIG
      --cfg job prints the settings without running; --hydra-help lists Hydra's own flags.
