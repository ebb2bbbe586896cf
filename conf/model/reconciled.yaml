name: reconciled
by_cause: structural # a name, or an entry such as {name: icm, rank: 3}
total: null # the model of the causes' sum; null is the same
fit_pseudo_deaths: 0 # added to every cause's cell for a member that fits log rates
