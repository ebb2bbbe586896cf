"""The Poisson models against statsmodels' GLM, and on simulated tables whose truth is known."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import null_space, orth

import mortgp as mg
from mortgp.data import AgeGroups, Grid


def table(*, width=1, ages=10, years=16, exposure=1e5, excess=0.0, wave=0.0, seed=0, change=None):
    """Simulated counts and their true log rates, linear in age but for a wave along the cohorts."""
    rng = np.random.default_rng(seed)
    groups = AgeGroups.of(range(50, 50 + ages * width, width), [width] * ages)
    grid = Grid((), ((),), groups, range(2000, 2000 + years))
    age, year = groups.centres[:, None] - 50, np.arange(years)
    truth = -5 + 0.08 * age + np.cumsum(rng.normal(-0.02, 0.01, years)) + wave * np.sin((year - age) / 6)
    exposure = np.full(grid.shape, exposure)
    deaths = rng.poisson(exposure * np.exp(truth + excess * rng.normal(size=truth.shape))).astype(float)
    if change:
        change(deaths[0])
    return mg.MortalityData(grid, deaths=deaths, exposure=exposure), truth


def holes(deaths):
    deaths[:, 5] = deaths[2, 9] = deaths[:3, -1] = np.nan


def glm(name, data, weights=1.0):
    """The same model from dummies and hat functions, with its design."""
    seen = data.observed[0]
    age, year = np.nonzero(seen)
    centres = data.grid.ages.centres
    x, period, born = centres[age, None] - centres.mean(), np.eye(seen.shape[1])[year], year - centres[age]
    knots = np.linspace(born.min(), born.max(), round(np.ptp(born) / (centres[1] - centres[0])) + 1)
    hats = np.stack([np.interp(born, knots, unit) for unit in np.eye(len(knots))], axis=1)
    parts = {
        "cbd": [period, period * x],
        "apc": [np.eye(len(seen))[age], period, hats @ null_space(np.vander(knots, 2).T)],
        "m7": [period, period * x, period * x**2, hats @ null_space(np.vander(knots, 3).T)],
    }
    design = orth(np.hstack(parts[name]))
    deaths, exposure = data.deaths.to_numpy()[0][seen], data.exposure.to_numpy()[0][seen]
    weights = np.broadcast_to(weights, seen.shape)[seen]
    model = sm.GLM(deaths, design, sm.families.Poisson(), exposure=exposure, var_weights=weights)
    return model.fit(tol=1e-10), design


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize("name", ["cbd", "apc", "m7"])
def test_weighted_fits_with_gaps_are_those_of_a_glm(name, width):
    data, _ = table(width=width, wave=0.1, change=holes)
    weights = np.ones((10, 16))
    weights[:2, 2:4] = 0.25
    rule = {"ages": (50, 50 + width), "years": (2002, 2003), "weight": 0.25}
    fitted = mg.models.create(name, weights=[rule]).fit(data)
    oracle, design = glm(name, data, weights)
    ours = fitted.forecast(0).log_rate.to_numpy()[data.observed]
    np.testing.assert_allclose(ours, design @ oracle.params, atol=1e-7)
    assert fitted.statistics["deviance"] == pytest.approx(oracle.deviance)
    assert fitted.diagnostics["free_parameters"] == design.shape[1]


@pytest.mark.parametrize("rank", [1, 2])
def test_poisson_lc_solves_its_score_equations(rank):
    data, _ = table(wave=0.1, change=holes)
    fitted = mg.models.PoissonLC(rank=rank).fit(data)
    residuals = (data.deaths - data.exposure * np.exp(fitted.forecast(0).log_rate)).fillna(0)
    assert fitted.converged
    for by, over in ((1, "year"), (fitted.parameters["index"], "year"), (fitted.parameters.loadings, "age")):
        np.testing.assert_allclose((residuals * by).sum(over), 0, atol=1e-5)


@pytest.mark.parametrize("name", ["apc", "m7"])
def test_a_cohort_wave_is_found_and_carried_on_in_five_year_groups(name):
    data, truth = table(width=5, years=35, exposure=1e7, wave=0.1)
    forecast = mg.models.create(name).fit(data.select(years=(2000, 2029))).forecast(5)
    error = forecast.log_rate.to_numpy()[0] - truth
    assert abs(error[:, :30]).max() < 0.02
    assert error[2:, -1].std() < 0.015  # the wave's own is 0.07; the period's error is common to the ages


@pytest.mark.parametrize("name", ["poisson_lc", "cbd", "apc", "m7"])
def test_a_weight_of_zero_is_a_gap(name):
    def shock(deaths):
        deaths[:, -1] *= 3

    def gap(deaths):
        deaths[:, -1] = np.nan

    weighted = mg.models.create(name, weights=[{"years": (2015, 2015), "weight": 0}], jump_off="observed")
    ours = weighted.fit(table(change=shock)[0]).forecast(3)
    theirs = weighted.with_options(weights=[]).fit(table(change=gap)[0]).forecast(3)
    np.testing.assert_allclose(ours.log_rate, theirs.log_rate)
    np.testing.assert_allclose(ours.predictive_sd, theirs.predictive_sd)


@pytest.mark.parametrize("excess", [0.0, 0.1])
def test_the_noise_and_the_bootstrap_follow_the_dispersion(excess):
    data, truth = table(ages=20, years=20, excess=excess)
    forecast = mg.models.CBD(bootstrap=60).fit(data).forecast(0)
    assert ((data.log_rate - truth) / forecast.noise_sd).std() == pytest.approx(1, abs=0.1)
    oracle, design = glm("cbd", data)
    hat = design @ oracle.cov_params() @ design.T
    variance = hat**2 @ (oracle.mu + (excess * oracle.mu) ** 2)  # the sandwich
    assert np.mean(forecast.log_rate_sd.to_numpy().ravel() / variance**0.5) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("name", ["poisson_lc", "apc", "m7"])
def test_the_bootstrap_gives_fitted_years_a_spread(name):
    data, _ = table()
    plain, wide = (mg.models.create(name, bootstrap=n).fit(data).forecast(2) for n in (0, 6))
    assert plain.log_rate_sd[..., :16].max() < 1e-12 < wide.log_rate_sd.min()
    assert abs(wide.log_rate - plain.log_rate).mean() < 0.02


@pytest.mark.parametrize("name", ["poisson_lc", "apc", "m7"])
def test_an_age_without_deaths_stays_finite_and_is_reported(name):
    def none(deaths):
        deaths[0] = 0

    fitted = mg.models.create(name).fit(table(exposure=500, change=none)[0])
    assert any("shared out" in notice for notice in fitted.notices)
    assert np.isfinite(fitted.forecast(5).predictive_sd).all()


def test_a_poor_fit_is_reported():
    def hump(deaths):
        deaths[4] *= 2

    assert "at ages 54." in mg.models.CBD().fit(table(change=hump)[0]).notices[0]


def test_a_year_with_too_few_ages_and_an_idle_weight_are_reported():
    def thin(deaths):
        deaths[2:, 7] = np.nan

    notices = (
        mg.models.M7(weights=[{"cohorts": (1800, 1801), "weight": 0}]).fit(table(change=thin)[0]).notices
    )
    assert "meets no data" in notices[0] and "fewer than 3 ages: 2007" in notices[1]


@pytest.mark.parametrize(
    ("name", "options", "shape", "message"),
    [
        ("m7", {}, {"ages": 4}, "at least 5 ages"),
        ("apc", {}, {"ages": 3, "years": 5, "width": 5}, "at least 5 cohorts"),
        ("cbd", {"clip": 30}, {}, "after its weights and clip"),
        ("apc", {"weights": [{"years": (2003, 2012), "weight": 0}]}, {"ages": 4}, "do not determine"),
        ("cbd", {"weights": [{"years": (2003, 2001), "weight": 0}]}, {}, "first, last"),
        ("cbd", {"weights": [{"year": (2003, 2003), "weight": 0}]}, {}, "Did you mean 'years'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(name, options, shape, message):
    with pytest.raises(mg.MortgpError, match=message):
        mg.models.create(name, **options).fit(table(**shape)[0])


@pytest.mark.parametrize("name", ["cbd", "m7"])
def test_curves_in_age_refuse_childhood(name):
    frame = table()[0].to_frame()
    with pytest.raises(mg.MortgpError, match="childhood"):
        mg.models.create(name).fit(mg.MortalityData.from_frame(frame.assign(age=frame.age - 50)))
