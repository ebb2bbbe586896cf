"""Against StMoMo 0.4.1 and demography 1.22 on HMD's GBR_NP males, ages 55-89, 1961-2011."""

import numpy as np
import pandas as pd
import pytest

import mortgp as mg


@pytest.fixture(scope="module")
def data(real_data):
    whole = mg.read_hmd(real_data / "hmd", countries=["GBR_NP"])
    return whole.select(sex="male", ages=(55, 89), years=(1961, 2011))


@pytest.mark.parametrize(
    ("name", "clip", "deviance", "log_likelihood", "size", "at_65_in_2021", "within"),
    [
        ("poisson_lc", 0, 12210.4329, -15617.9618, 119, -4.641936, 1e-5),
        ("cbd", 0, 22785.5635, -20905.5271, 102, -4.563366, 1e-5),
        ("apc", 0, 6851.5700, -12938.5303, 168, -4.411046, 1e-5),
        ("m7", 0, 2507.8455, -10766.6681, 235, -4.600403, 1e-5),
        ("apc", 3, 6828.2705, -12868.8012, 162, -4.430077, 1e-4),
        ("m7", 3, 2489.9231, -10699.6274, 229, -4.567174, 1e-4),
    ],
)
def test_stmomo(data, name, clip, deviance, log_likelihood, size, at_65_in_2021, within):
    fitted = mg.models.create(name, clip=clip).fit(data)
    assert fitted.converged and not fitted.notices
    assert fitted.statistics["deviance"] == pytest.approx(deviance, abs=1e-3)
    assert fitted.statistics["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-3)
    assert fitted.diagnostics["free_parameters"] == size
    forecast = fitted.forecast(10).log_rate.sel(age=65, year=2021).item()
    assert forecast == pytest.approx(at_65_in_2021, abs=within)


# From R: gnm 1.1.5 and glm, StMoMo's engines, with its constraints and stats::arima for the cohort effect.
@pytest.mark.parametrize(
    ("name", "options", "deviance", "size", "in_2021"),
    [
        ("renshaw_haberman", {"cohort_trend": True}, 3041.6326, 197, [-4.576789, -2.664079]),
        ("plat", {}, 2822.7729, 211, [-4.367461, -2.476454]),
        ("plat", {"rank": 3}, 2348.5677, 261, [-4.405234, -2.448274]),
    ],
)
def test_gnm(data, name, options, deviance, size, in_2021):
    fitted = mg.models.create(name, clip=3, **options).fit(data)
    assert fitted.converged and fitted.diagnostics["free_parameters"] == size
    assert fitted.statistics["deviance"] == pytest.approx(deviance, abs=1e-3)
    np.testing.assert_allclose(
        fitted.forecast(10).log_rate[0].sel(age=[65, 85], year=2021), in_2021, atol=1e-4
    )


def test_demography(data):
    forecast = mg.models.LeeCarter().fit(data).forecast(10)
    assert forecast.log_rate.sel(age=65, year=2021).item() == pytest.approx(-4.6050911, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "file", "within"),
    [
        ("lee_carter", "demography_lca", 1e-6),
        ("poisson_lc", "stmomo_lc", 1e-6),
        ("cbd", "stmomo_cbd", 1e-6),
        ("apc", "stmomo_apc", 1e-4),
        ("m7", "stmomo_m7", 2e-4),  # two optimisers of a nearly flat AR(2) likelihood
    ],
)
def test_whole_forecasts(data, real_data, name, file, within):
    path = real_data.parent / "reference" / f"{file}_forecast_logm.csv"
    if not path.exists():
        pytest.skip("needs the R packages' forecasts in a folder 'reference' beside MORTGP_DATA")
    ours = mg.models.create(name).fit(data).forecast(10).log_rate[0, :, -10:]
    np.testing.assert_allclose(ours, pd.read_csv(path, index_col="age"), rtol=0, atol=within)
