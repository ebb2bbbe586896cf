name: icm
rank: 3  # latent surfaces shared by the series
kernel: matern52  # rbf, matern52 or matern32
mean: quadratic  # offsets, offsets_trend or quadratic
noise: series  # series or common
restarts: 2
max_iterations: 2000
solver: auto
