name: forecast
sums: [] # factors to add the forecast up over, such as [cause,[cause,sex]]
exposure: null # a CSV of future exposures, for deaths.csv and for sums over populations
