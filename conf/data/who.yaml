# WHO Mortality Database. `mortgp task=download data=who` fetches the files.
source: who
path: null # <root>/who
exposures: null # an HMD folder, in place of WHO's populations
