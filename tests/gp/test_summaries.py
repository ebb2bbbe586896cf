import numpy as np
import pytest
import torch

import mortgp as mg
from mortgp.gp import kernels as k
from mortgp.gp.inputs import ROW, Inputs
from mortgp.gp.summaries import named_terms, summarised
from tests.gp.simulated import grid_of, observed_rates


@pytest.mark.parametrize("solver", ["layered", "latent", "dense"])
@pytest.mark.parametrize("mean", ["zero", "offsets"])
@torch.no_grad()
def test_sums_of_one_term_have_the_moments_of_dense_algebra(solver, mean):
    rng, grid = np.random.default_rng(0), grid_of(4, 6, country=2, sex=2)
    rate = observed_rates(grid, 0, 0.05, rng).rate.to_numpy().copy()
    rate[0, :, -1] = rate[2, 1, 3] = np.nan
    data = mg.MortalityData(grid, rate=rate)
    kernel = (
        k.Term(k.Shared("country", sd=0.03), k.Stretched(10), k.RandomWalk(), name="walk")
        + k.Term(k.Independent(sd=0.02), k.Stretched(5), k.WhiteNoise(), name="shock")
        + k.Term(k.Shared("country", sd=0.02), k.Stretched(5), k.WhiteNoise())
        + k.Term(k.Independent(sd=2.0), k.WhiteNoise())
    )
    process = mg.gp.GP(kernel=kernel, mean=mean, solver=solver).process(data)
    inputs = Inputs.of(grid, years=[1996, 1999])
    weights = torch.tensor(rng.normal(size=(3, *inputs.shape)))
    found = summarised(process.conditioned(), named_terms(process, "walk", "shock", inputs=inputs), weights)

    (x, y), every, w = mg.gp.rows(data), inputs.points(ROW), weights.flatten(1)
    series, both = x[:, 0].long(), process.kernel.kernels[0] + process.kernel.kernels[1]
    precision = (process.kernel(x).to_dense() + process.likelihood()[series, 0, 0].diag()).inverse()
    if mean == "offsets":
        design = torch.cat([torch.eye(4).double()[series], x[:, 1:2]], dim=1)
        pulled = precision @ design
        precision = precision - pulled @ torch.linalg.solve(design.T @ pulled, pulled.T)
    cross = w @ both(every, x).to_dense()
    expected = cross @ precision @ y, w @ both(every).to_dense() @ w.T - cross @ precision @ cross.T
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-7)
