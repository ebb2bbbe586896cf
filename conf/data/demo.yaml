# Simulated data in the shape of the cancer study. The seed decides them.
source: demo
