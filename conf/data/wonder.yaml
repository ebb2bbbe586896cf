# Exports of CDC WONDER.
source: wonder
path: null # a file, a glob or a list
