"""Terms with loadings on the layered solver, against the dense one."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import IndexKernel, ScaleKernel
from torch.nn.utils import parameters_to_vector

import mortgp as mg
from mortgp.gp import curvature, kernels, linearised
from mortgp.gp.inputs import Inputs
from mortgp.gp.stand_in import StandIn
from tests.gp.simulated import grid_of


def data_of(ages, **levels):
    rng, grid = np.random.default_rng(0), grid_of(ages, 8, **levels)
    log_rate = (
        -4 + rng.normal(0, 0.03, (len(grid.keys), 1, 8)).cumsum(axis=2) + rng.normal(0, 0.02, grid.shape)
    )
    return mg.MortalityData(grid, rate=np.exp(log_rate))


def process_of(data, solver, series):
    own = kernels.Term(kernels.Independent(), "matern32", kernels.WhiteNoise())
    loaded = ScaleKernel(kernels.Term(series, "matern32", kernels.Moving()))
    level = kernels.Term(kernels.LowRank(1), "matern32")
    return mg.models.GP(kernel=[own, loaded, level], mean="offsets", solver=solver).process(data)


@pytest.mark.parametrize("levels", [{"country": 3, "sex": 2}, {"country": 1}])
@pytest.mark.parametrize("index", [False, True])
def test_likelihood_forecast_and_their_slopes_equal_the_dense_ones(levels, index):
    data, results = data_of(3, **levels), []
    inputs = Inputs.of(data.grid, ages=[61.5], years=[1998, 1999])
    series = IndexKernel(len(data.grid.keys)) if index else kernels.LowRank(2, diagonal=True)
    for solver in ("layered", "dense"):
        process = process_of(data, solver, series)
        value = process.log_likelihood()
        slope = parameters_to_vector(torch.autograd.grad(value, process.free()))
        with torch.no_grad():
            posterior = process.posterior(inputs)
            moves = linearised.forecast_moves(process, posterior, inputs, np.eye(len(slope)))
            results.append([value.detach(), slope, *posterior.moments(), moves])
    # The loaded level has a nugget, and the moves are finite differences.
    for found, expected, error in zip(*results, [1e-7, 1e-5, 1e-7, 1e-7, 1e-3], strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=error * float(abs(expected).max()))


def test_with_one_age_the_stand_in_is_exact_and_its_curvature_is_of_the_right_size():
    data, series = data_of(1, country=8), kernels.LowRank(1)
    terms = [kernels.Term(kernels.Independent(), year=kernels.WhiteNoise()), kernels.Term(kernels.Shared())]
    walk = kernels.Term(series, year=kernels.RandomWalk())
    data = mg.MortalityData(data.grid, rate=data.rate.to_numpy() * np.exp(4))
    process = mg.models.GP(kernel=[*terms, walk], mean="zero", solver="layered").process(data)
    raw = process.kernel.kernels[2].series.raw
    for parameter in process.parameters():
        parameter.requires_grad_(parameter is raw)
    stand_in = StandIn(process)
    found, exact = (torch.autograd.grad(x.log_likelihood(), raw)[0] for x in (stand_in, process))
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-2 * float(exact.abs().max()))
    ratio = (
        curvature.information(stand_in).trace()
        / linearised.information(process, process.conditioned()).trace()
    )
    assert 0.3 < ratio < 3


def test_structural_keeps_its_solver_and_its_shocks_beside_loadings():
    extra = kernels.Term(kernels.LowRank(2), "matern52", kernels.RandomWalk(), name="factors")
    model = mg.models.Structural(extra_kernel=extra, tuning="stand_in", max_iterations=3)
    fitted = model.fit(data_of(3, country=3, sex=2))
    assert fitted.diagnostics["solver"] == "layered" and "large_shock_effect" in fitted.parameters
    terms = fitted.terms(2)
    assert abs(terms.sel(term="factors", part="loaded")).max() > 0
    np.testing.assert_allclose(terms.sum(["term", "part"]), fitted.forecast(2).log_rate, atol=1e-6)
