"""What every model must do. A model's tests subclass `ModelContract` and set `model`."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from mortgp.data import AgeGroups, Grid, MortalityData
from mortgp.errors import MortgpError
from mortgp.forecast import FittedModel, Forecast, Model
from mortgp.forecast.plugins import foreign_code
from mortgp.models.loading import load_model
from mortgp.models.registry import is_registered
from mortgp.report.page import section_figure

HORIZON, DRAWS = 4, 1500


def small_data(seed: int = 0) -> MortalityData:
    """Simulated: two countries by two causes, six five-year age groups, 18 years, Poisson counts."""
    rng = np.random.default_rng(seed)
    keys = tuple((country, cause) for country in ("north", "south") for cause in ("heart", "other"))
    grid = Grid(("country", "cause"), keys, AgeGroups.of(range(55, 85, 5), [5] * 6), range(2000, 2018))
    age, year = grid.ages.centres[:, None] - 70, np.arange(18)
    walk = np.cumsum(rng.normal(-0.02, 0.01, 18)) + np.cumsum(rng.normal(0, 0.005, (4, 1, 18)), axis=2)
    level = np.array([-4.6, -4.1, -4.4, -4.0])[:, None, None]
    log_rate = level + 0.09 * age + (1 - age / 40) * walk + 0.03 * np.sin(age / 6 + year / 5)
    exposure = np.broadcast_to(2e5 * np.exp(-0.04 * age), grid.shape)
    return MortalityData(grid, deaths=rng.poisson(exposure * np.exp(log_rate)), exposure=exposure)


def with_deaths(data: MortalityData, change: Callable[[np.ndarray], object]) -> MortalityData:
    """The data after `change` has edited their deaths in place."""
    deaths = data.deaths.to_numpy().copy()
    change(deaths)
    return MortalityData(data.grid, deaths=deaths, exposure=data.exposure.to_numpy())


class ModelContract:
    """Checks labels, seeds, moments, storage, zeros, gaps and report sections, on a small simulated table."""

    model: Model
    tolerance = 0.06  # on the mean absolute error of the fitted log rates

    @pytest.fixture(scope="class")
    @classmethod
    def fitted(cls) -> FittedModel:
        return cls.model.fit(small_data(), seed=1)

    @pytest.fixture(scope="class")
    @classmethod
    def forecast(cls, fitted: FittedModel) -> Forecast:
        return fitted.forecast(HORIZON, draws=DRAWS)

    def test_labels_are_kept(self, forecast: Forecast) -> None:
        data = small_data()
        assert forecast.draws.dims == ("draw", "series", "age", "year")
        assert list(forecast.draws.year) == list(range(2000, 2018 + HORIZON))
        for name in ("series", "country", "cause", "age", "age_width"):
            assert list(forecast.draws[name]) == list(data.deaths[name])

    def test_each_series_follows_its_own_data(self, forecast: Forecast) -> None:
        error = abs(forecast.log_rate - small_data().log_rate).mean(["age", "year"])
        assert (error < self.tolerance).all()

    def test_forecasts_continue_the_past_and_grow_less_certain(self, forecast: Forecast) -> None:
        assert abs(forecast.log_rate.sel(year=slice(2017, None)).diff("year")).max() < 0.2
        spread = forecast.predictive_sd.mean("age")
        assert (spread.sel(year=2017 + HORIZON) > spread.sel(year=2017)).all()
        assert np.isfinite(forecast.to_frame().drop(columns="observed_rate").select_dtypes(float)).all(
            axis=None
        )

    def test_same_seed_gives_same_draws(self, fitted: FittedModel, forecast: Forecast) -> None:
        again = self.model.fit(small_data(), seed=1).forecast(HORIZON, draws=DRAWS)
        np.testing.assert_allclose(again.draws, forecast.draws, rtol=0, atol=1e-9)
        assert not np.allclose(fitted.forecast(HORIZON, draws=DRAWS, seed=2).draws, forecast.draws)

    def test_draws_agree_with_the_moments(self, forecast: Forecast) -> None:
        sd = forecast.log_rate_sd
        # Six standard errors, since the suite compares some 15,000 cells: five would fail one seed in a hundred.
        assert (abs(forecast.draws.mean("draw") - forecast.log_rate) <= 6 * sd / DRAWS**0.5 + 1e-10).all()
        np.testing.assert_allclose(forecast.draws.std("draw"), sd, rtol=0.12, atol=1e-10)
        np.testing.assert_allclose(
            forecast.predictive_draws().std("draw"), forecast.predictive_sd, rtol=0.12, atol=1e-10
        )

    def test_save_and_load_round_trip(self, fitted: FittedModel, forecast: Forecast, tmp_path: Path) -> None:
        fitted.save(tmp_path / "model.nc")
        by_itself = is_registered(self.model) and not foreign_code(self.model.options())
        loaded = load_model(tmp_path / "model.nc", None if by_itself else self.model)
        assert loaded.model == self.model
        assert (loaded.statistics, loaded.notices) == (fitted.statistics, fitted.notices)
        assert json.dumps(loaded.diagnostics) == json.dumps(fitted.diagnostics)
        xr.testing.assert_equal(loaded.parameters, fitted.parameters)
        np.testing.assert_allclose(
            loaded.forecast(HORIZON, draws=DRAWS).draws, forecast.draws, rtol=0, atol=1e-9
        )

    def test_report_sections_can_be_shown(self, fitted: FittedModel, forecast: Forecast) -> None:
        for section in self.model.report_sections(fitted, forecast):
            figure = section_figure(section, fitted, HORIZON)
            assert section.title and (section.text or figure is not None or section.table is not None)

    def test_zeros_and_gaps_are_handled(self) -> None:
        def damage(deaths: np.ndarray) -> None:
            deaths[0, 0, 3] = 0
            deaths[1, 2, 5] = deaths[2:, :, -1] = deaths[:, :, 8] = np.nan

        fitted = self.model.fit(with_deaths(small_data(), damage), seed=1)
        forecast = fitted.forecast(HORIZON, draws=200)
        assert np.isfinite(forecast.draws).all() and np.isfinite(forecast.predictive_sd).all()
        assert fitted.diagnostics.get("zero_cells", 1) == 1
        # A zero where a thousand deaths are due is a wild outlier, so only the other country is judged.
        error = abs(forecast.log_rate - small_data().log_rate).sel(series=["south/heart", "south/other"])
        assert error.sel(year=[2008, 2017]).mean() < max(0.2, self.tolerance)

    def test_rates_alone_are_fitted_or_refused(self) -> None:
        data = small_data()
        rates = MortalityData(data.grid, rate=data.rate.to_numpy())
        if self.model.needs_counts():
            with pytest.raises(MortgpError, match="deaths and exposures"):
                self.model.fit(rates)
        else:
            assert (
                abs(self.model.fit(rates).forecast(1, draws=200).log_rate - data.log_rate).mean()
                < self.tolerance
            )
