name: forecast
sums: [] # factors to add the forecast up over, such as [cause,[cause,sex]]
