# Human Cause-of-Death Database.
source: hcd
path: null # <root>/hcd
exposures: null # the HMD folder, for countries without XXX_e.csv
