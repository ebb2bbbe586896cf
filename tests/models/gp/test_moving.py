"""`dynamics=moving`: its algebra against the dense solver, recovery on simulated data, and the other options."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import torch

import mortgp as mg
from mortgp.gp import kernels, means
from mortgp.gp.hyperposterior import Hyperposterior
from mortgp.testing.models import small_data, with_deaths
from tests.gp.simulated import correlation, grid_of, observed_rates, surfaces

MOVING = {"dynamics": "moving", "max_iterations": 3}


def gaps(deaths):
    deaths[0, :, -2:] = deaths[1, 2, 3] = deaths[2, -1, :4] = np.nan


DATA = with_deaths(small_data().select(ages=(60, 79), years=(2008, 2017)), gaps)


@pytest.mark.parametrize(
    ("name", "options", "solver"),
    [
        ("icm", {"rank": 2}, "kronecker"),
        ("multilevel_icm", {"rank": 1, "noise": "common"}, "kronecker"),
        ("full_rank", {"kernel": "matern32", "inference": "laplace"}, "kronecker"),
        ("sogp", {}, "kronecker"),
        ("slfm", {"rank": 2}, "latent"),
        ("lmc", {"rank": [2, 1], "cohort": True}, "latent"),
        ("icm", {"rank": 1, "likelihood": "poisson", "inference": "map"}, "latent"),
    ],
)
def test_each_model_forecasts_as_the_dense_solver_does(name, options, solver):
    model = mg.models.create(name, **options, **MOVING)
    fitted = model.fit(DATA.take([0]) if name == "sogp" else DATA)
    assert fitted.diagnostics["solver"] == solver
    points = fitted.data, fitted.estimates[0], np.array([62, 64.5, 77]), np.array([2009, 2017, 2030.5])
    dense = model.with_options(solver="dense")
    np.testing.assert_allclose(model.predict_at(*points), dense.predict_at(*points), rtol=0, atol=1e-6)
    likelihood = dense.torch_module(*points[:2]).log_likelihood().item()
    assert fitted.statistics["log_likelihood"] == pytest.approx(likelihood, abs=1e-6)


def test_the_year_kernel_is_its_four_parts():
    kernel = kernels.Moving(1, 2, 3, 4, memory=5, turn=0)
    mg.gp.bind(kernels.Term(year=kernel), DATA)
    matrix = kernel(torch.tensor([[2020.0], [2027.0]], dtype=torch.float64)).to_dense()
    change = 7 + 2**2 * 10 * (7 - 5 * (1 - np.exp(-7 / 5))) + 3**2 * 2 + 4**2 * 7**2
    assert (matrix.trace() - 2 * matrix[0, 1]).item() == pytest.approx(change / 30)


@pytest.fixture(scope="module")
def simulated():
    """A jagged age profile, moving fields, and noise that falls with age. The last 5 years are kept back."""
    rng, grid = np.random.default_rng(0), grid_of(12, 45, country=6)
    loadings = np.c_[0.012 * np.array([1, 1, 1, 1, -1, -1]), 0.008 * np.eye(6)]
    steps, shocks, turns = (surfaces(7, grid, (6, 0.01), rng) for _ in range(3))
    slopes = np.zeros_like(turns)
    for year in range(1, 45):
        slopes[..., year] = 0.92 * slopes[..., year - 1] + 0.39 * turns[..., year]
    fields = (0.5 * steps + 0.35 * slopes).cumsum(axis=2) + 0.75 * shocks
    signal = rng.normal(0, 0.3, (6, 12, 1)) + np.tensordot(loadings, fields, 1)
    noise_sd = np.geomspace(0.03, 0.01, 12)[:, None]
    data = observed_rates(grid, signal, noise_sd, rng)
    fitted = mg.models.ICM(rank=1, dynamics="moving").fit(data.select(years=(1990, 2029)))
    return data, fitted, loadings, noise_sd


def test_simulated_dynamics_are_recovered(simulated):
    data, fitted, loadings, noise_sd = simulated
    found = fitted.parameters
    assert fitted.converged
    np.testing.assert_allclose(found["correlation"], correlation(loadings), atol=0.2)
    error = np.log((found["noise_variance"] * found["noise_by_age"]) ** 0.5 / noise_sd.T)
    assert np.sqrt(np.square(error).mean()) < 0.15  # a noise that is flat in age would leave 0.34
    np.testing.assert_allclose(found["year_slope"], -0.02, atol=0.005)
    level = data.log_rate.sel(year=slice(1990, 2029)).mean("year")
    assert abs(found["age_profile"] - level).mean() < 0.05
    forecast = fitted.forecast(5, draws=2)
    errors = (forecast.log_rate - data.log_rate) / forecast.predictive_sd
    assert 0.6 < errors.sel(year=slice(2030, None)).std() < 1.3


@pytest.mark.parametrize("name", ["icm", "sogp"])
def test_a_small_noisy_table_is_not_taken_for_a_straight_line(name):
    data = observed_rates(grid_of(1, 12, country=1), 0, 0.05, np.random.default_rng(0))
    forecast = mg.models.create(name, dynamics="moving").fit(data).forecast(10, draws=2)
    _, covariance = np.polyfit(np.arange(12) - 21, data.log_rate[0, 0], 1, cov=True)
    assert forecast.log_rate_sd[0, 0, -1] > np.sqrt(covariance[1, 1])  # a least-squares line's standard error


def test_a_stored_fit_gives_the_same_draws(simulated, tmp_path):
    _, fitted, *_ = simulated
    fitted.save(tmp_path / "model.nc")
    loaded = mg.load_model(tmp_path / "model.nc")
    np.testing.assert_array_equal(loaded.forecast(3, draws=2).draws, fitted.forecast(3, draws=2).draws)


def test_a_scale_bends_the_whole_trend_of_a_series(simulated):
    _, fitted, *_ = simulated
    model = fitted.model.with_options(trend_scale={"country01": 0})
    plain, flat = (x.predict_group(fitted.data, fitted.estimates[0], 20).mean for x in (fitted.model, model))
    np.testing.assert_array_equal(np.delete(flat, 1, axis=0), np.delete(plain, 1, axis=0))
    np.testing.assert_array_equal(flat[..., :40], plain[..., :40])
    assert np.ptp(flat[1, :, 40:], axis=1).max() < 1e-10
    assert abs(flat[1, :, 40] - plain[1, :, 39]).max() < 0.03  # the last year's shock, and no more


def test_far_ahead_every_series_improves_as_told():
    forecast = mg.models.ICM(mean_trend=0.01, **MOVING).fit(DATA).forecast(150, draws=2)
    np.testing.assert_allclose(-np.expm1(forecast.log_rate.diff("year")[..., -1]), 0.01, atol=1e-6)


def test_the_average_slope_follows_age_and_is_not_decided_by_rates_that_are_all_alike():
    rng, grid = np.random.default_rng(0), grid_of(40, 15, country=3)
    faster = np.linspace(-0.02, 0.02, 40)
    rate = observed_rates(grid, faster[:, None] * np.arange(15), 0.05, rng).rate.to_numpy().copy()
    rate[0, 0], rate[1, :, :5] = 1e-5, np.nan
    mean = mg.models.GP(mean=means.AgeProfile()).process(mg.MortalityData(grid, rate=rate)).mean
    np.testing.assert_allclose(mean.slopes, faster - 0.02, atol=0.012)
    np.testing.assert_allclose(mean.slopes[8:-8], faster[8:-8] - 0.02, atol=0.002)


def test_shock_years_say_nothing_of_the_trend():
    def pandemic(deaths):
        deaths[..., -2:] *= 1.3

    model = mg.models.ICM(shock_years=[2016, 2017], **MOVING)
    calm, struck = (model.fit(x).forecast(5, draws=2).log_rate for x in (DATA, with_deaths(DATA, pandemic)))
    np.testing.assert_allclose(struck, calm, rtol=0, atol=1e-10)


def test_the_sampler_has_a_prior_for_everything():
    model = mg.models.ICM(rank=1, inference="nuts", **MOVING)
    target = Hyperposterior(model.recipe(DATA).process(DATA))
    u, direction = target.start.clone().requires_grad_(), torch.linspace(-1, 1, len(target.start)).double()
    (slope,) = torch.autograd.grad(target(u), u)
    up, down = (target(target.start + step * direction) for step in (1e-5, -1e-5))
    assert (slope @ direction).item() == pytest.approx((up - down).item() / 2e-5, rel=1e-4)


def test_options_without_effect_are_named():
    model = mg.models.ICM(
        mean="offsets", restarts=5, mean_trend="historical", kernel={"year": "rbf"}, **MOVING
    )
    idle = [x.partition("=")[0] for x in model.fit(DATA).notices if "no effect" in x]
    assert sorted(idle) == ["kernel", "mean", "mean_trend", "restarts"]


def without_an_age(value):
    return with_deaths(DATA, lambda deaths: deaths[1, 0].fill(value))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: mg.models.ICM(**MOVING).fit(without_an_age(np.nan)),
            "needs data at every age.* at age 60-64",
        ),
        (lambda: mg.models.ICM(likelihood="poisson", **MOVING).fit(without_an_age(0)), "deaths at every age"),
        (lambda: mg.models.ICM(**MOVING).fit(DATA.select(years=(2014, 2015))), "needs 3 years"),
        (lambda: mg.models.ICM(**MOVING).fit(DATA).predict(ages=[90]), "known only from age 62 to 77"),
        (
            lambda: mg.models.ICM(kernel={"_target_": "gpytorch.kernels.RQKernel"}, **MOVING),
            "own kernel on year",
        ),
        (lambda: mg.models.DeepICM(**MOVING), "Unknown option of deep_icm"),
        (lambda: kernels.Moving(walk=-1), "cannot be negative"),
        (lambda: kernels.ICMKernel(diagonal="poled"), "pooled"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(mg.MortgpError, match=message):
        make()


def test_a_horizon_past_the_year_lengthscale_names_the_option_once(caplog):
    def mentions(run):
        caplog.clear()
        with caplog.at_level(logging.WARNING, "mortgp"):
            run()
        return caplog.text.count("dynamics=moving")

    rng, grid = np.random.default_rng(0), grid_of(6, 15, country=2)
    data = observed_rates(grid, 0.1 * surfaces(2, grid, (3, 2.5), rng), 0.01, rng)
    model = mg.models.SOGP(kernel="rbf", restarts=0)
    fitted = model.fit(data)
    assert mentions(lambda: fitted.forecast(1)) == 0
    assert mentions(lambda: fitted.forecast(5)) == 1
    assert mentions(lambda: mg.backtest(model, data, origins=[1998, 1999], horizon=5, draws=2)) == 1
    assert mentions(lambda: mg.models.SOGP(**MOVING).fit(data).forecast(50)) == 0


@pytest.mark.parametrize("named", [[], [2020]])
def test_a_pandemic_that_is_not_named_is_pointed_out(named, caplog):
    grid = replace(grid_of(3, 10, country=1), years=range(2011, 2021))
    data = observed_rates(grid, 0, 0.02, np.random.default_rng(0))
    mg.models.SOGP(dynamics="moving", shock_years=named, max_iterations=2).fit(data).forecast(1)
    assert ("shock_years=[2020,2021,2022]" in caplog.text) == (not named)


def test_a_named_step_is_not_counted_as_trend():
    def step(deaths):
        deaths[..., 9:] *= 1.35

    model = mg.models.SOGP(dynamics="moving", change_points=[{"year": 2009}])
    data = small_data().select(country="north", cause="heart")
    plain, stepped = (
        model.fit(x).forecast(20).log_rate.mean("age").to_numpy()[0] for x in (data, with_deaths(data, step))
    )
    assert stepped[-1] - stepped[17] == pytest.approx(plain[-1] - plain[17], abs=0.03)
