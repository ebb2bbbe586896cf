import numpy as np
import pytest
import torch
from scipy import optimize, stats

import mortgp as mg
from mortgp.gp.solvers.dense import dense_matrix
from tests.gp.simulated import grid_of, surfaces, trend

RBF = {"rank": 1, "kernel": "rbf", "mean": "offsets_trend", "restarts": 0}


def counts(grid, exposure, seed, overdispersion=None):
    """Simulated deaths and the true log rates."""
    rng = np.random.default_rng(seed)
    truth = trend(grid) + np.linspace(0.2, 0.4, len(grid.keys))[:, None, None] * surfaces(
        1, grid, (3, 3), rng
    )
    exposure = np.broadcast_to(exposure, grid.shape)
    mean = exposure * np.exp(truth)
    if overdispersion:
        mean = rng.gamma(1 / overdispersion, mean * overdispersion)
    return mg.MortalityData(grid, deaths=rng.poisson(mean), exposure=exposure), truth


def process_of(likelihood):
    data, _ = counts(grid_of(4, 5, country=2), 150.0, 0)
    deaths = data.deaths.to_numpy().copy()
    deaths[0, 1, 2] = np.nan
    data = mg.MortalityData(data.grid, deaths=deaths, exposure=data.exposure.to_numpy())
    return mg.models.ICM(likelihood=likelihood, **RBF).recipe(data).process(data)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_the_likelihood_is_laplaces_approximation(likelihood):
    process = process_of(likelihood).requires_grad_(False)
    seen = process.data.observed
    deaths, exposure = process.data.deaths.to_numpy()[seen], process.data.exposure.to_numpy()[seen]
    values, vectors = np.linalg.eigh(
        dense_matrix(process.terms(process.inputs)).numpy()[seen.ravel()][:, seen.ravel()]
    )
    root, design = vectors * np.sqrt(values.clip(0)), process.basis.columns(2).numpy()[:, seen].T
    size = (
        None
        if likelihood == "poisson"
        else 1 / np.broadcast_to(process.likelihood().numpy(), seen.shape)[seen]
    )

    def density(f):
        mean = exposure * np.exp(f)
        if size is None:
            return stats.poisson.logpmf(deaths, mean)
        return stats.nbinom.logpmf(deaths, size, size / (size + mean))

    both, n = np.c_[root, design], len(deaths)
    start = np.r_[np.zeros(n), -4, -4, 0, 0]
    mode = optimize.minimize(
        lambda u: u[:n] @ u[:n] / 2 - density(both @ u).sum(), start, jac="3-point", tol=1e-8
    )
    f = both @ mode.x
    curvature = (2 * density(f) - density(f + 1e-3) - density(f - 1e-3)) / 1e-6
    expected = -mode.fun - np.linalg.slogdet(np.eye(n) + root.T * curvature @ root)[1] / 2
    assert process.log_likelihood().item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_the_gradient_follows_the_moving_mode(likelihood):
    process = process_of(likelihood)
    process.log_likelihood().backward()
    with torch.no_grad():
        for parameter in process.parameters():
            values = []
            for step in (1e-5, -2e-5):
                parameter.view(-1)[0] += step
                values.append(process.log_likelihood().item())
            parameter.view(-1)[0] += 1e-5
            assert parameter.grad.view(-1)[0].item() == pytest.approx(
                (values[0] - values[1]) / 2e-5, abs=1e-5
            )


def test_intervals_cover_on_sparse_counts():
    covered, bias, zeros = [], [], []
    for seed in range(4):
        data, truth = counts(grid_of(10, 12, country=12), 60.0, seed)
        fitted = mg.models.ICM(likelihood="poisson", **RBF).fit(data)
        forecast = fitted.forecast(0)
        lower, upper = forecast.quantile([0.025, 0.975]).to_numpy()
        covered.append((lower < truth) & (truth < upper))
        bias.append(forecast.log_rate - truth)
        zeros.append(data.deaths == 0)
        assert not any("Zero rule" in notice for notice in fitted.notices)
    assert np.mean(zeros) > 0.2
    assert 0.9 < np.mean(covered) < 0.99 and abs(np.mean(bias)) < 0.04


def test_overdispersion_is_recovered():
    data, _ = counts(grid_of(10, 14, country=4), 5000.0, 1, overdispersion=0.04)
    fitted = mg.models.ICM(likelihood="negative_binomial", noise="common", **RBF).fit(data)
    np.testing.assert_allclose(fitted.parameters["overdispersion"], 0.04, rtol=0.2)


def test_noise_follows_the_counts():
    data, truth = counts(grid_of(10, 14, country=3), np.geomspace(3e3, 3e5, 10)[:, None], 2)
    fitted = mg.models.ICM(noise="counts", **RBF).fit(data)
    np.testing.assert_allclose(fitted.parameters["dispersion"], 1, rtol=0.3)
    poisson = (data.exposure * np.exp(truth)) ** -0.5
    np.testing.assert_allclose(fitted.forecast(0).noise_sd, poisson, rtol=0.2)


def test_a_count_likelihood_refuses_another_noise():
    with pytest.raises(mg.MortgpError, match="has its own noise"):
        mg.models.ICM(likelihood="poisson", noise="counts")
