import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mortgp as mg
from mortgp.files import load_groups, save_groups
from mortgp.forecast import Estimate, Prediction
from mortgp.testing.models import small_data, with_deaths


class Level(mg.Model):
    """Each country's mean log rate, with a spread that is one draw for all its cells."""

    name = "level"
    sd: float = 0.1
    exact: bool = True

    def joint_factors(self, data):
        return ["cause"]

    def fit_group(self, data, context):
        level = data.log_rate.mean(["age", "year"])
        parameters = xr.Dataset({"level": level, "highest": float(level.max())})
        notices = ("Cold.",) if "north" in data.grid.levels("country") else ()
        return Estimate(parameters, statistics={"bic": 2.0}, notices=notices, converged=not notices)

    def predict_group(self, data, estimate, horizon):
        mean = estimate.parameters["level"].to_numpy()[:, None, None] + np.zeros(
            data.grid.extended(horizon).shape
        )
        moments = (mean, np.full(mean.shape, self.sd), True) if self.exact else ()
        return Prediction(
            lambda n, rng: mean + rng.normal(0, self.sd, (n, 1, 1, 1)), np.array(0.05), *moments
        )


def test_separate_fits_are_joined_under_their_labels():
    data = small_data()
    fitted = Level().fit(data)
    np.testing.assert_allclose(fitted.parameters["level"], data.log_rate.mean(["age", "year"]))
    assert list(fitted.parameters["highest"].group) == ["north", "south"]
    assert (fitted.statistics, fitted.notices, fitted.converged) == ({"bic": 4.0}, ("north: Cold.",), False)
    correlation = np.corrcoef(fitted.forecast(1, draws=2000).draws[:, :, 0, 0].T)
    np.testing.assert_allclose(correlation[0], [1, 1, 0, 0], atol=0.08)


@pytest.mark.parametrize(("exact", "tolerance"), [(True, 1e-12), (False, 0.015)])
def test_the_table_holds_the_normal_quantiles(exact, tolerance):
    frame = Level(exact=exact).fit(small_data()).forecast(2, draws=4000).to_frame()
    np.testing.assert_allclose(
        np.log(frame.rate_upper), stats.norm.ppf(0.975, frame.log_rate, 0.1), atol=tolerance
    )
    np.testing.assert_allclose(frame.predictive_sd, np.hypot(0.1, 0.05), atol=tolerance)
    assert frame.observed_rate.isna().equals(frame.year > 2017)


def test_the_zero_rule_is_counted():
    fitted = Level().fit(with_deaths(small_data(), lambda deaths: deaths[0, 0, :3].fill(0)))
    assert fitted.diagnostics["zero_cells"] == 3
    assert "3 of 432 cells" in fitted.notices[-1]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Level(sdd=1), "Did you mean 'sd'"),
        (lambda: Level(sd="wide"), "Invalid sd='wide' for level"),
        (lambda: mg.models.create("imc"), "Unknown model 'imc'"),
        (lambda: Level().fit(small_data().to_frame()), "takes MortalityData"),
        (lambda: Level().fit(small_data(), seed=-1), "seed must be"),
        (lambda: Level().fit(with_deaths(small_data(), lambda d: d[1].fill(0))), "No deaths .* north/other"),
        (lambda: Level().fit(small_data()).forecast(100_000), "horizon must be"),
        (lambda: Level().fit(small_data()).forecast(300, draws=10**6).draws, "GB"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(mg.MortgpError, match=message):
        mistake()


@pytest.mark.parametrize("exact", [True, False])
def test_a_forecast_is_stored_whole(exact, tmp_path):
    forecast = Level(exact=exact).fit(small_data().noting("A notice.")).forecast(2, draws=20)
    forecast.save(tmp_path / "draws.nc")
    loaded = mg.Forecast.load(tmp_path / "draws.nc")
    assert loaded.to_frame().equals(forecast.to_frame())
    assert loaded.predictive_draws().identical(forecast.predictive_draws())
    assert loaded.data.provenance == forecast.data.provenance


def test_the_wrong_file_is_refused(tmp_path):
    path = tmp_path / "file.nc"
    Level().fit(small_data()).save(path)
    with pytest.raises(mg.MortgpError, match="it is a mortgp fitted model"):
        mg.Forecast.load(path)
    save_groups(path, "forecast", 99, {})
    with pytest.raises(mg.MortgpError, match="Upgrade"):
        load_groups(path, "forecast", 1)
    path.write_text("age,year")
    with pytest.raises(mg.MortgpError, match="does not open"):
        mg.load_model(path)


def test_impossible_rates_are_pointed_out(caplog):
    data = mg.simulate(countries="SIM_WEST", sexes="male").select(cause="lung")
    rising = mg.MortalityData(data.grid, rate=data.rate.to_numpy() * np.exp(0.1 * np.arange(19)))
    fitted = mg.models.LeeCarter().fit(rising)
    fitted.forecast(5)
    assert not caplog.text
    fitted.forecast(100)
    assert "implausible" in caplog.text
