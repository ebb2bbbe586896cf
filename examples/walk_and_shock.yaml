# mortgp model=examples/walk_and_shock.yaml
name: gp
mean: quadratic
kernel:
  - _target_: mortgp.gp.kernels.Term
    name: walk
    series: {_target_: mortgp.gp.kernels.LowRank, rank: 2, diagonal: true}
    age: matern52
    year: {_target_: mortgp.gp.kernels.RandomWalk}
  - _target_: mortgp.gp.kernels.Term
    name: shock
    series: {_target_: mortgp.gp.kernels.Shared, _args_: [country]}
    age:
      _target_: gpytorch.kernels.RBFKernel
      lengthscale_prior: {_target_: gpytorch.priors.LogNormalPrior, loc: 3.5, scale: 0.5}
    year: {_target_: mortgp.gp.kernels.WhiteNoise}
