"""Death counts and cause shares from any forecast's draws."""

import numpy as np
import pytest
from scipy import stats

import mortgp as mg
from mortgp.forecast.counts import Dispersion, draw_deaths
from mortgp.forecast.draws import Draws
from mortgp.testing.models import small_data


@pytest.fixture(scope="module")
def forecast():
    return mg.models.LeeCarter().fit(small_data()).forecast(2, draws=400)


def test_counts_are_poisson_around_each_draw_where_the_exposure_is_known(forecast):
    future = forecast.to_frame().query("year == 2018")[["country", "age", "year"]].assign(exposure=5e4)
    deaths = forecast.death_draws(future)
    assert deaths.sel(year=2019).isnull().all() and forecast.death_draws().sel(year=2018).isnull().all()
    expected = 5e4 * np.exp(forecast.draws.sel(year=2018))
    standard = (deaths.sel(year=2018) - expected) / np.sqrt(expected)
    assert abs(standard.mean()) < 0.04 and abs(standard.std() - 1) < 0.03
    np.testing.assert_allclose(forecast.deaths(future)["deaths"], deaths.to_numpy().mean(axis=0).ravel())


def test_shares_are_of_each_population(forecast):
    rate = np.exp(forecast.draws.to_numpy())
    np.testing.assert_allclose(forecast.share_draws()[:, 2], rate[:, 2] / (rate[:, 2] + rate[:, 3]))
    np.testing.assert_allclose(forecast.shares().groupby(["country", "age", "year"])["share"].sum(), 1)
    with pytest.raises(mg.MortgpError, match="has none"):
        forecast.sum("cause").shares()


@pytest.mark.parametrize("phi", [1e-3, 5.0])
def test_a_dispersed_total_is_drawn_whole_and_then_split(phi):
    grid = small_data().select(country="north").grid
    log_rate = np.log([0.01, 0.03])[:, None, None] + np.zeros((200, *grid.shape))

    def draw(psi):
        law = Dispersion(np.full((1, 2, 6), phi), np.full((1, 2, 6), psi))
        return draw_deaths(
            Draws.of(log_rate), np.full(grid.shape, 1e3), grid, law, np.random.default_rng(0)
        ).view()

    deaths = draw(np.inf)
    total = deaths.sum(axis=1)
    assert (deaths == deaths.round()).all()
    assert (total.mean(), total.var()) == pytest.approx((40, 40), rel=0.04)
    assert draw(10.0).sum(axis=1).var() == pytest.approx(40 + 40**2 / 10, rel=0.05)
    variance = stats.betabinom(total, phi / 4, 3 * phi / 4).var()
    assert np.mean((deaths[:, 0] - total / 4) ** 2 / variance) == pytest.approx(1, rel=0.05)
