# Eurostat. `mortgp task=download data=eurostat` fetches the files.
source: eurostat
path: null # <root>/eurostat, or one file of deaths
exposures: null # a file of Eurostat's populations, in place of those beside the deaths
