import numpy as np
import pytest
import torch

import mortgp as mg
from mortgp.gp import kernels
from mortgp.gp.solvers.dense import dense_matrix
from mortgp.report.page import forecast_page
from mortgp.testing.models import small_data, with_deaths
from tests.gp.simulated import grid_of, trend


@pytest.fixture(scope="module")
def fitted():
    return mg.models.Structural(age_basis=3).fit(small_data())


@torch.no_grad()
def exact_mean(fitted):
    """Dense kriging with the GPyTorch kernels themselves, which know nothing of the age basis."""
    process, observations = fitted.module, fitted.module.observations()
    kernel = process.kernel(mg.gp.rows(fitted.data)[0]).to_dense()
    noise = process.likelihood.variance(observations.deaths).flatten().diag()
    mean = kernel @ torch.linalg.solve(kernel + noise, observations.log_rate.flatten())
    return mean.reshape(fitted.data.grid.shape).numpy(), kernel, dense_matrix(process.terms(process.inputs))


def test_a_whole_age_basis_is_the_exact_kernel():
    whole = mg.models.Structural(age_basis=6, max_iterations=2).fit(small_data())
    mean, kernel, projected = exact_mean(whole)
    torch.testing.assert_close(projected, kernel, rtol=0, atol=1e-10)
    np.testing.assert_allclose(whole.forecast(0).log_rate, mean, rtol=0, atol=1e-6)


def test_the_default_age_basis_is_recorded_and_near_the_exact_fit():
    usual = mg.models.Structural().fit(small_data())
    assert usual.diagnostics["age_basis"] < 6 and 0 < usual.diagnostics["age_basis_loss"] < 0.01
    forecast = usual.forecast(0)
    gap = abs(forecast.log_rate - exact_mean(usual)[0]) / forecast.log_rate_sd
    assert gap.mean() < 0.1 and gap.max() < 0.33


def test_the_terms_add_up_to_the_forecast(fitted):
    terms = fitted.terms(5)
    assert list(terms["term"]) == [
        "level",
        "drift",
        "walk",
        "improvement",
        "shock",
        "swing",
        "gap",
        "cohort",
        "large_shock",
    ]
    np.testing.assert_allclose(terms.sum(["term", "part"]), fitted.forecast(5).log_rate, rtol=0, atol=1e-6)
    by_country = terms.sel(part="country")
    np.testing.assert_allclose(by_country.sel(series="north/heart"), by_country.sel(series="north/other"))
    assert "What the forecast is made of" in forecast_page(fitted, fitted.forecast(2, draws=10))


def test_a_term_of_ones_own_joins_the_layered_solver_and_finds_a_planted_step():
    class Step(kernels.AxisKernel):
        def between(self, a, b):
            return ((a >= 2010) & (b >= 2010)).to(a)

    def step(deaths):
        deaths[:2, :, 10:] *= 1.3

    extra = kernels.Term(kernels.Shared("country"), year=Step(), name="step")
    fitted = mg.models.Structural(age_basis=4, extra_kernel=extra).fit(with_deaths(small_data(), step))
    found = fitted.terms(0).sel(term="step", year=2015).sum("part").mean("age")
    assert fitted.diagnostics["solver"] == "layered"
    np.testing.assert_allclose(found, [np.log(1.3)] * 2 + [0] * 2, atol=0.03)


def test_the_data_decide_who_shares_the_shocks_and_how_noisy_counts_are():
    rng, grid = np.random.default_rng(0), grid_of(5, 25, country=4, cause=2)
    shocks = np.repeat(rng.normal(0, 0.04, (4, 1, 25)), 2, axis=0)
    exposure = np.full(grid.shape, 1e5)
    deaths = 2 * rng.poisson(exposure * np.exp(trend(grid) + shocks) / 2)
    found = mg.models.Structural().fit(mg.MortalityData(grid, deaths=deaths, exposure=exposure)).parameters
    size = found["shock_sd"].mean("series")
    assert size.sel(part="country") == pytest.approx(0.04, rel=0.25)
    assert (size.drop_sel(part="country") < 0.015).all()
    assert found["dispersion"].mean() == pytest.approx(2, rel=0.25)


def test_sparse_counts_are_fitted_without_bias():
    rng, grid = np.random.default_rng(0), grid_of(10, 20, country=4)
    exposure = np.full(grid.shape, 80.0)
    data = mg.MortalityData(grid, deaths=rng.poisson(exposure * np.exp(trend(grid))), exposure=exposure)
    assert (data.deaths == 0).mean() > 0.15
    assert abs((mg.models.Structural().fit(data).forecast(0).log_rate - trend(grid)).mean()) < 0.06


def test_a_shock_once_named_changes_nothing():
    def pandemic(size):
        return with_deaths(
            small_data(), lambda deaths: np.multiply(deaths[..., -2:], size, out=deaths[..., -2:])
        )

    model = mg.models.Structural(age_basis=3, shock_years=[2016, 2017])
    mild, severe = model.fit(pandemic(1.25)), model.fit(pandemic(3))
    assert not mild.notices
    np.testing.assert_array_equal(
        mild.forecast(5).quantile([0.1, 0.9]), severe.forecast(5).quantile([0.1, 0.9])
    )
    np.testing.assert_allclose(
        mild.parameters["observed_deaths"] / mild.parameters["expected_deaths"], 1.25, rtol=0.05
    )
    assert "Deaths in the shock years" in forecast_page(mild, mild.forecast(1, draws=10))


@pytest.mark.parametrize(
    ("options", "years", "message"),
    [({"share": ["contry"]}, 2000, "Did you mean 'country'"), ({}, 2016, "3 years")],
)
def test_mistakes_are_named(options, years, message):
    with pytest.raises(mg.MortgpError, match=message):
        mg.models.Structural(**options).fit(small_data().select(years=(years, 2017)))


def test_naming_the_pandemic_keeps_the_forecast_of_2019(real_data):
    data = mg.read_hmd(real_data / "recent" / "hmd", countries="ESP", ages=(60, 84), years=(1995, 2022))
    before = mg.models.Structural().fit(data.select(years=(1995, 2019))).forecast(11)
    after = mg.models.Structural(shock_years=[2020, 2021, 2022]).fit(data).forecast(8).log_rate.sel(year=2030)
    lower, upper = before.quantile([0.1, 0.9]).sel(year=2030)
    assert ((lower < after) & (after < upper)).all()
    unnamed = mg.models.Structural().fit(data)
    assert unnamed.diagnostics["likely_shock_years"] == [2020]
    after = unnamed.forecast(8).log_rate.sel(year=2030)
    assert ((lower < after) & (after < upper)).all()
