name: random_walk
drift: true
