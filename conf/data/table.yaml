# A tidy table of your own, or the data.csv of a run.
source: table
path: null # a file, a glob or a list
