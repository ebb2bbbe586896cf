import numpy as np
import torch

from mortgp.forecast import Prediction
from mortgp.models.gp.linearised import principal_spread, widened


def test_a_linear_mean_of_normal_parameters_is_widened_exactly():
    precision, slope = np.array([[9.0, 2.0], [2.0, 4.0]]), np.array([[1.0, 2.0], [0.5, -3.0]])
    theta = torch.nn.Parameter(torch.zeros(2, dtype=torch.float64))
    spread = principal_spread(lambda: -theta @ torch.tensor(precision) @ theta / 2, [theta])
    plain = Prediction(lambda n, rng: rng.standard_normal((n, 2)), np.zeros(2), np.zeros(2), np.ones(2))
    found = widened(plain, lambda: slope @ theta.detach().numpy(), [theta], spread)
    expected = np.eye(2) + slope @ np.linalg.inv(precision) @ slope.T
    np.testing.assert_allclose(found.sd**2, expected.diagonal(), rtol=1e-8)
    np.testing.assert_allclose(np.cov(found.sample(20_000, np.random.default_rng(0)).T), expected, atol=0.1)
    assert not theta.any()
