import numpy as np
import torch

import mortgp as mg
from mortgp.models.gp import linearised
from mortgp.gp.inputs import Inputs
from mortgp.gp.solvers.dense import dense_matrix
from tests.models.contract import small_data


def test_the_moves_are_the_forecasts_derivatives_and_the_spread_is_the_informations():
    model = mg.models.ICM(rank=1, restarts=0, mean="offsets")
    fitted = model.fit(small_data().select(country="north", years=(2008, 2017)))
    process = model._restore(fitted.data, fitted.estimates[0])
    inputs, count = Inputs.of(fitted.data, torch.device("cpu"), 3), sum(x.numel() for x in process.free())
    moves = linearised.forecast_moves(process, model._posterior(process, inputs), inputs, np.eye(count))

    def state():
        solver = process.solver()
        noise = solver.noise.expand(fitted.data.grid.shape).flatten().diag()
        return model._prediction(process, 3).mean, (dense_matrix(solver.terms) + noise).numpy()

    (mean, covariance), slopes = state(), []
    for move, value in zip(moves, (x for p in process.free() for x in p.view(-1)), strict=True):
        value += 1e-6
        moved = state()
        value -= 1e-6
        np.testing.assert_allclose(move, (moved[0] - mean) / 1e-6, atol=1e-5)
        slopes.append((moved[1] - covariance) / 1e-6)
    design, inverse = process.problem.basis.columns(2).flatten(1).numpy(), np.linalg.inv(covariance)
    projection = inverse - inverse @ design.T @ np.linalg.solve(design @ inverse @ design.T, design @ inverse)
    pulls = np.array(slopes) @ projection @ fitted.data.log_rate.to_numpy().ravel()
    spread = linearised.principal_spread(process).numpy()
    np.testing.assert_allclose(
        spread.T @ spread, np.linalg.inv(pulls @ projection @ pulls.T / 2 + np.eye(count)), atol=1e-4
    )
