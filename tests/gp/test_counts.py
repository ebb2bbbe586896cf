import numpy as np
import pytest
import torch
from scipy import optimize, stats

import mortgp as mg
from mortgp.gp import weak_priors
from mortgp.gp.linearised import principal_spread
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


def test_a_field_that_the_likelihood_loses_stays_in_the_bands():
    data, truth = counts(grid_of(10, 12, country=4), 60.0, 22)
    cover = {}
    for inference in ("mle", "auto"):
        forecast = mg.models.ICM(likelihood="poisson", inference=inference, **RBF).fit(data).forecast(0)
        cover[inference] = (abs(forecast.log_rate - truth) < 1.96 * forecast.log_rate_sd).mean()
    assert cover["mle"] < 0.75 and cover["auto"] > 0.85


def test_a_count_fit_is_the_mode_of_the_restricted_likelihood_and_its_spread_counts_twice():
    data, _ = counts(grid_of(5, 6, country=2), 300.0, 0)
    kernel = mg.gp.kernels.ICMKernel(1, "rbf", "rbf")
    fitted = mg.models.GP(kernel=kernel, mean="offsets_trend", likelihood="poisson", restarts=0).fit(data)
    deaths, (series, age, year) = data.deaths.to_numpy().ravel(), np.indices(data.grid.shape).reshape(3, -1)
    design = np.c_[np.eye(2)[series], age, year]

    def loss(u):
        loadings, scales, f = u[:2], np.exp(u[2:]), np.log((deaths + 0.5) / 300)
        distance = sum(np.subtract.outer(x, x) ** 2 / s**2 for x, s in zip((age, year), scales, strict=True))
        k = np.outer(loadings[series], loadings[series]) * np.exp(-distance / 2)
        k += 1e4 * design @ design.T  # as good as flat
        for _ in range(8):
            mean = 300 * np.exp(f)
            alpha = np.linalg.solve(k + np.diag(1 / mean), z := f + deaths / mean - 1)
            f = z - alpha / mean
        value = stats.poisson.logpmf(deaths, mean).sum() - alpha @ f / 2
        value -= np.linalg.slogdet(np.eye(len(f)) + k * mean)[1] / 2
        value += stats.lognorm(1, scale=np.e * np.array([age.std(), year.std()])).logpdf(scales).sum()
        return -value - stats.gamma(2).logpdf(np.sqrt(np.mean(loadings**2)))

    found = fitted.parameters
    u = np.r_[found.loading[:, 0], np.log([found.age_lengthscale, found.year_lengthscale])]
    assert abs(np.array([loss(u + x) - loss(u - x) for x in 1e-3 * np.eye(4)]) / 2e-3).max() < 0.05
    weak_priors.keep_off_boundaries(process := fitted.module)
    once, stored = principal_spread(process, priors=True).numpy(), fitted.estimates[0].state["spread"]
    np.testing.assert_allclose(stored.T @ stored, 2 * once.T @ once, atol=1e-4)


def test_a_mean_too_large_to_integrate_out_gets_a_notice(monkeypatch):
    monkeypatch.setattr(weak_priors, "VALUES_AT_ONCE", 10)
    fitted = mg.models.ICM(likelihood="poisson", **RBF).fit(counts(grid_of(4, 5, country=2), 150.0, 0)[0])
    assert any("too many coefficients" in notice for notice in fitted.notices)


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
