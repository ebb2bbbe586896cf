"""Covariates in a Gaussian process, against dense algebra and against what was planted."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import LinearKernel, RBFKernel

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.errors import MortgpError
from mortgp.gp import kernels as k
from mortgp.gp.inputs import ROW, Inputs

PLACES, YEARS, AHEAD = list("ABCDE"), range(2000, 2010), 3
RNG = np.random.default_rng(0)
SMOKING = 20 + RNG.standard_normal((5, len(YEARS) + AHEAD)).cumsum(axis=1)
PATHS = pd.DataFrame(
    {"area": np.repeat(PLACES, 13), "year": [*range(2000, 2013)] * 5, "smoking": SMOKING.ravel()}
)
RANKS = pd.DataFrame({"area": PLACES, "rank": range(1, 6), "coast": ["yes", "no", "no", "yes", "no"]})
GRID = Grid(("area",), tuple((x,) for x in PLACES), AgeGroups.of([50, 60, 70], [10] * 3), YEARS)
TRUTH = -9 + 0.08 * GRID.ages.centres[:, None] - 0.01 * np.arange(13) + 0.03 * (SMOKING[:, None] - 20)
TRUTH = TRUTH - 0.1 * np.arange(5)[:, None, None]
DEATHS = RNG.poisson(1e6 * np.exp(TRUTH[..., :10])).astype(float)
PLAIN = mg.MortalityData(GRID, deaths=DEATHS, exposure=np.full(GRID.shape, 1e6))
DATA = PLAIN.with_covariates(PATHS).with_covariates(RANKS)
WITHOUT_C = PLAIN.select(area=list("ABDE")).with_covariates(RANKS, new_series=True).with_covariates(PATHS)
OWN = k.Term(k.Independent(common=True, sd=0.03), k.stationary("rbf", 20), k.stationary("rbf", 3))
LAYERED = OWN + k.Term(k.Independent(common=True, sd=0.01), k.WhiteNoise(), k.WhiteNoise())


@pytest.fixture(scope="module")
def fitted():
    return mg.models.Structural(covariates=["smoking", "rank"], tuning="stand_in").fit(WITHOUT_C)


def dense(process, inputs):
    """The covariance of the cells with the effects in it, that of the data, and a mean that is 1 and age."""
    x = inputs.points(ROW)
    sizes = torch.repeat_interleave(
        process.effects.sizes, torch.tensor([block.count for block in process.effects.regressors.blocks])
    )
    root = process.effects.values(inputs).flatten(1) * sizes[:, None]
    prior, seen = process.kernel.forward(x, x).to_dense() + root.T @ root, x[:, 2] <= YEARS[-1]
    noise = process.likelihood.variance(process.observations().deaths).expand(GRID.shape).flatten()
    return prior, prior[seen][:, seen] + noise.diag(), seen


@pytest.mark.parametrize(
    ("solver", "kernel"), [("kronecker", OWN), ("latent", LAYERED), ("layered", LAYERED), ("dense", OWN)]
)
def test_the_likelihood_and_its_gradient_are_those_of_the_dense_covariance(solver, kernel):
    model = mg.models.GP(kernel=kernel, mean="zero", solver=solver, covariates=["smoking", "rank", "coast"])
    process = model.process(DATA)
    law = torch.distributions.MultivariateNormal(torch.zeros(150).double(), dense(process, process.inputs)[1])
    values = process.log_likelihood(), law.log_prob(torch.tensor(DATA.log_rate.to_numpy()).flatten())
    ours, theirs = (torch.cat([x.flatten() for x in torch.autograd.grad(x, process.free())]) for x in values)
    assert values[0].item() == pytest.approx(values[1].item(), rel=1e-8)
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_the_forecast_is_universal_kriging_with_the_effects_in_the_covariance():
    mean = mg.gp.means.Polynomial((), ("intercept", "age_slope"))
    model = mg.models.GP(kernel=OWN, mean=mean, covariates=["smoking", "rank"], restarts=0, max_iterations=3)
    fit, inputs = model.fit(DATA), Inputs.of(GRID, years=range(2010, 2013))
    with torch.no_grad():
        prior, covariance, seen = (x.numpy() for x in dense(fit.module, inputs))
    h = np.c_[np.ones(len(seen)), inputs.points(ROW)[:, 1]]
    system, right = np.block([[covariance, h[seen]], [h[seen].T, np.zeros((2, 2))]]), np.r_[prior[seen], h.T]
    weights, forecast = np.linalg.solve(system, right), fit.forecast(AHEAD, draws=2000)
    sd = np.sqrt(prior.diagonal() - (weights * right).sum(axis=0))
    np.testing.assert_allclose(forecast.log_rate.data.ravel(), DATA.log_rate.data.ravel() @ weights[:-2])
    np.testing.assert_allclose(forecast.log_rate_sd.data.ravel(), sd, rtol=1e-5)
    np.testing.assert_allclose(forecast.draws.std("draw").data.ravel(), sd, rtol=0.08)
    np.testing.assert_allclose(fit.terms(AHEAD).sum(["term", "part"]), forecast.log_rate)


def test_planted_effects_are_recovered(fitted):
    for name, planted, within in (("smoking", 0.03, 0.004), ("rank", -0.1, 0.04)):
        found = fitted.parameters.sel(covariate=name)
        assert (abs(found["covariate_effect"] - planted) < 3 * found["covariate_effect_sd"]).all()
        assert (found["covariate_effect_sd"] < within).all()


def test_a_new_series_is_forecast_within_wider_bands(fitted):
    forecast = fitted.forecast(AHEAD)
    mean, sd = forecast.log_rate.data, forecast.log_rate_sd.data
    assert abs(mean - TRUTH)[2].max() < 0.04
    assert (abs(mean - TRUTH) < 2 * sd)[2].all()
    assert (sd[2] > sd[1]).all()
    assert "No deaths are observed in C. Such a series is forecast from smoking, rank." in fitted.notices
    np.testing.assert_allclose(forecast.noise_sd[2], forecast.noise_sd.median("series"), rtol=0.2)
    assert any(x.startswith("With no exposure for C") for x in fitted.notices)


def test_a_path_is_linear_between_years(fitted):
    effects, years = fitted.module.effects, [2010, 2010.25, 2011]
    first, between, last = effects.values(Inputs.of(GRID, years=years))[..., -3:].unbind(-1)
    np.testing.assert_allclose(between, 0.75 * first + 0.25 * last, atol=1e-12)


def test_a_stored_fit_takes_a_scenario(fitted, tmp_path):
    fitted.save(tmp_path / "model.nc")
    lower = PATHS.query("year > 2009 and area == 'B'").eval("smoking = smoking - 5")
    changed = mg.load_model(tmp_path / "model.nc").forecast(AHEAD, scenario=lower)
    expected = np.zeros(TRUTH.shape)
    expected[1, :, -AHEAD:] = (
        -5 * fitted.parameters["covariate_effect"].sel(covariate="smoking").data[1, :, None]
    )
    np.testing.assert_allclose(changed.log_rate - fitted.forecast(AHEAD).log_rate, expected, atol=1e-7)
    np.testing.assert_allclose(fitted.terms(AHEAD, scenario=lower).sum(["term", "part"]), changed.log_rate)


def test_lacking_future_values_are_refused(fitted):
    with pytest.raises(MortgpError, match=r"'smoking' has no value in 2013 .* as a scenario"):
        fitted.forecast(4)
    with pytest.raises(MortgpError, match=r"changes 'smoking' in 2009, .* only the years after 2009"):
        fitted.forecast(4, scenario=pd.DataFrame({"year": range(2009, 2014), "smoking": 20}))
    with pytest.raises(MortgpError, match="'rank' is not one"):
        fitted.forecast(1, scenario=RANKS[["area", "rank"]])
    assert fitted.forecast(4, scenario=pd.DataFrame({"year": range(2010, 2014), "smoking": 20})).horizon == 4


def test_a_scenario_that_the_model_ignores_gets_a_notice(caplog):
    mg.models.RandomWalk().fit(DATA).forecast(AHEAD, scenario=PATHS)
    assert "smoking, which is not among the covariates of model random_walk" in caplog.text


def test_a_backtest_says_that_it_knows_the_paths_and_keeps_its_folds_by_them(caplog, tmp_path):
    model = mg.models.GP(kernel=OWN, covariates=["smoking"], restarts=0, max_iterations=2)
    scores = [
        mg.backtest(model, x, origins=[2007], horizon=2, store=tmp_path).scores()["crps"].item()
        for x in (DATA, DATA.with_covariates(PATHS.assign(smoking=SMOKING[::-1].ravel())))
    ]
    assert scores[0] < scores[1]
    assert "smoking is given the true values after each origin" in caplog.text


@pytest.mark.parametrize(
    ("inner", "expected"),
    [
        (RBFKernel(), lambda x: np.exp(-((x[:, None] - x) ** 2) / 2 / np.log(2) ** 2)),
        (LinearKernel(), lambda x: np.log(2) * np.outer(x, x)),
    ],
)
def test_the_kernel_is_the_given_one_on_standardised_attributes(inner, expected):
    kernel = mg.gp.bind(k.Term(k.Attributes("rank", inner, sd=0.5)), DATA).series
    series, x = torch.arange(5.0)[:, None], np.arange(-2, 3) / np.sqrt(2)
    np.testing.assert_allclose(kernel.forward(series, series).detach(), 0.25 * expected(x), atol=1e-7)


def test_the_kernel_forecasts_a_new_series_on_the_kronecker_solver():
    model = mg.models.GP(
        kernel=k.Term(k.Attributes("rank"), "rbf", "rbf"),
        mean=mg.gp.means.Polynomial((), ("intercept", "age_slope", "year_slope")),
        likelihood=mg.gp.likelihoods.Gaussian(common=True),
        covariates=["smoking"],
        solver="kronecker",
        restarts=0,
        max_iterations=15,
    )
    assert abs(model.fit(WITHOUT_C).forecast(0).log_rate.data - TRUTH[..., :10])[2].max() < 0.02


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (mg.models.LeeCarter(), WITHOUT_C, "C has no deaths yet, which model lee_carter cannot"),
        (mg.models.ICM(), WITHOUT_C, "which model icm cannot"),
        (mg.models.Structural(), WITHOUT_C, "uses none of its covariates"),
        (mg.models.GP(covariates=["rank"]), WITHOUT_C, "the mean has coefficients for each series"),
        (mg.models.GP(covariates=["rank"], mean="zero"), WITHOUT_C, "LowRank has parameters for each"),
        (mg.models.GP(covariates=["rank"], mean="zero", kernel=OWN), WITHOUT_C, "Gaussian has parameters"),
        (mg.models.GP(covariates=["rank"], across=[]), DATA, "'rank' is the same in all the series"),
        (mg.models.Structural(covariates=["smokin"]), DATA, "Did you mean 'smoking'"),
        (mg.models.Structural(covariates=["rank"]), PLAIN, "The data have no covariates"),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, data, message):
    with pytest.raises(MortgpError, match=message):
        model.fit(data)


def test_a_law_of_counts_is_refused():
    with pytest.raises(MortgpError, match="use likelihood=pooled"):
        mg.models.GP(covariates=["rank"], likelihood="poisson")


def test_a_scenario_names_the_series_that_it_misses(fitted, caplog):
    scenario = PATHS.query("year > 2009").replace({"area": {"E": "East"}})
    forecast = fitted.forecast(AHEAD, scenario=scenario, draws=2)
    assert "no smoking for E, whose path stays" in caplog.text
    assert "rows for East match no series" in caplog.text
    assert "After 2009, a scenario gives the path of smoking." in forecast.data.provenance.notices


def test_a_new_series_needs_a_level_that_others_have():
    data = WITHOUT_C.with_covariates(RANKS.assign(coast=["yes", "no", "lake", "yes", "no"]))
    with pytest.raises(MortgpError, match="No series with deaths has the coast of C"):
        mg.models.Structural(covariates=["coast"]).fit(data)


def test_a_level_s_effect_is_against_the_first():
    planted = DEATHS * np.where(RANKS["coast"] == "yes", 2.0, 1.0)[:, None, None]
    planted *= np.exp(TRUTH[:1, :, :10] - TRUTH[..., :10])
    data = mg.MortalityData(GRID, deaths=planted, exposure=PLAIN.exposure.to_numpy()).with_covariates(RANKS)
    model = mg.models.Structural(covariates=["coast"], tuning="stand_in", inference="map")
    found = model.fit(data).parameters.isel(series=0, age=1)
    (first, effect), (certain, sd) = (found[f"covariate_effect{x}"].to_numpy() for x in ("", "_sd"))
    assert first == certain == 0
    assert abs(effect - np.log(2)) < 2 * sd < 0.3  # five areas, so their own levels could explain a part


def test_a_scenario_for_men_leaves_women_alone():
    grid = Grid(("sex",), (("female",), ("male",)), GRID.ages, YEARS)
    paths = PATHS.query("area < 'C'").replace({"area": {"A": "female", "B": "male"}})
    data = mg.MortalityData(grid, deaths=DEATHS[:2] * [[[1]], [[1.5]]], exposure=np.full(grid.shape, 1e6))
    model = mg.models.Structural(covariates=["smoking"], tuning="stand_in", inference="map")
    fitted = model.fit(data.with_covariates(paths.rename(columns={"area": "sex"})))
    ban = pd.DataFrame({"sex": "male", "year": range(2010, 2013), "smoking": -20})
    plain, banned = (fitted.forecast(AHEAD, scenario=x, draws=2).log_rate for x in (None, ban))
    np.testing.assert_allclose(banned[0], plain[0], atol=1e-9)
    assert (banned[1, :, -1] < banned[0, :, -1]).all()
    np.testing.assert_allclose(fitted.terms(AHEAD, scenario=ban).sum(["term", "part"]), banned, atol=1e-7)
