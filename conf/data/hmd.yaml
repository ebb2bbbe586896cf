# Human Mortality Database, or a sister database: all causes together.
source: hmd
path: null # <root>/hmd; a folder or a zip
