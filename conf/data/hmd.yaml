# Human Mortality Database: all causes together.
source: hmd
path: null # <root>/hmd
