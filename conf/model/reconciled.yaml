name: reconciled
by_cause: structural # a name, or an entry such as {name: icm, rank: 3}
total: null # the model of the causes' sum; null is the same
fit_pseudo_deaths: 0 # added to every cause's cell for a member that fits log rates
long_run: null # the yearly improvement that the forecast converges to, such as 0.015 or {rate:0.015,period:30}
