name: mlr
degree: 1 # of the polynomial in the year: 1, 2 or 3
interaction: true # each age has its own polynomial; false: a cause's ages share all of it but the level
jump_off: fitted # fitted or observed
shock_years: [] # such as [2020,2021,2022]
year_weights: null # from 0 to 1, such as {2022: 0.25, 2023: 0.5}
long_run: null # the yearly improvement that the forecast converges to, such as 0.015 or {rate:0.015,period:30}
