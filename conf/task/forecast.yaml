name: forecast
from_fit: null # a run folder or model.nc, whose fit is conditioned on the data with no training
sums: [] # factors to add the forecast up over, such as [cause,[cause,sex]]
exposure: null # a table of future exposures, for deaths.csv and for sums over populations
exposure_options: null # how to read it, as the keys of data=table say, such as {sheet:Projection}
