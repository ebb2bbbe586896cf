import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from gpytorch.means import LinearMean
from gpytorch.priors import LogNormalPrior

import mortgp as mg
from mortgp.gp import kernels, linearised, means
from mortgp.gp.inputs import Inputs
from mortgp.gp.prediction import predict
from mortgp.gp.solvers.dense import dense_matrix
from mortgp.testing.models import small_data

NORTH = small_data().select(country="north", years=(2008, 2017))


def slopes(process, quantity):
    """By finite differences, for each hyperparameter."""
    found = []
    with torch.no_grad():
        before = quantity()
        for value in (x for parameter in process.free() for x in parameter.view(-1)):
            value += 1e-6
            found.append((quantity() - before) / 1e-6)
            value -= 1e-6
    return np.array(found)


@pytest.mark.parametrize("known", [None, LinearMean(3, bias=False)])
def test_the_moves_are_the_forecasts_derivatives(known):
    mean = means.Polynomial(["intercept"], ["age_slope"], known=known)
    process = mg.models.GP(kernel=kernels.ICMKernel(1), mean=mean).process(NORTH)
    if known:
        process.mean.known.weights.data.zero_()
    inputs, count = Inputs.of(NORTH.grid, years=[2018, 2020]), sum(x.numel() for x in process.free())
    with torch.no_grad():
        moves = linearised.forecast_moves(process, process.posterior(inputs), inputs, np.eye(count))
    np.testing.assert_allclose(moves, slopes(process, lambda: predict(process, inputs).mean), atol=1e-4)


def test_the_spread_is_the_informations():
    process = mg.models.ICM(rank=1, restarts=0, mean="offsets").fit(NORTH).module

    @torch.no_grad()
    def covariance():
        solver = process.conditioned().solver
        return (dense_matrix(solver.terms) + solver.noise.expand(NORTH.grid.shape).flatten().diag()).numpy()

    design, inverse = process.basis.columns(2).flatten(1).numpy(), np.linalg.inv(covariance())
    projection = inverse - inverse @ design.T @ np.linalg.solve(design @ inverse @ design.T, design @ inverse)
    pulls = slopes(process, covariance) @ projection @ NORTH.log_rate.to_numpy().ravel()
    spread = linearised.principal_spread(process).numpy()
    expected = np.linalg.inv(pulls @ projection @ pulls.T / 2 + np.eye(len(pulls)))
    np.testing.assert_allclose(spread.T @ spread, expected, atol=1e-4)


def test_a_sharp_prior_bounds_the_spread():
    year = MaternKernel(lengthscale_prior=LogNormalPrior(np.log(5), 0.001))
    model = mg.models.GP(kernel=kernels.ICMKernel(1, year=year), inference="laplace", restarts=0)
    spread = model.fit(NORTH).estimates[0].state["spread"]
    assert np.linalg.norm(spread[:, -1]) == pytest.approx(0.001, rel=0.05)
