"""Draws that are made in pieces and kept on disk, against the same draws in memory and against NumPy."""

import errno
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mortgp as mg
from mortgp.evaluation.scores import judge
from mortgp.forecast import Prediction, draws
from mortgp.forecast.bands import band_table
from mortgp.forecast.counts import Dispersion
from mortgp.forecast.draws import draw_count
from mortgp.report.count_checks import predictive_checks
from mortgp.runtime import in_threads, meanwhile
from mortgp.testing.models import small_data

DATA = small_data().select(years=(2014, 2017)).with_provenance(all_causes=True)
MEAN = np.pad(DATA.log_rate, ((0, 0), (0, 0), (0, 2)), mode="edge")


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(draws, "PIECE_VALUES", 300 * MEAN.size)
    monkeypatch.setattr(draws, "_BLOCK_VALUES", 10_000)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


def forecast_of(count, sample=None, calls=None, law=None):
    """Its own sampler gives the same draws however they are split."""

    def usual(n, rng):
        if calls is not None:
            calls.append(n)
        return MEAN + 0.1 * rng.standard_normal((n, *MEAN.shape))

    prediction = Prediction(sample or usual, np.array(0.05), dispersion=law)
    return mg.Forecast(DATA, prediction, horizon=2, draws=count, seed=3, model="known")


def test_every_result_is_that_of_the_draws_in_memory_and_they_are_made_once(tmp_path):
    calls = []
    whole, pieces = forecast_of(1000, calls=calls), forecast_of(None, calls=calls)
    for table in (
        mg.Forecast.to_frame,
        mg.Forecast.shares,
        mg.Forecast.improvement,
        lambda x: x.sum("cause").to_frame(),
        lambda x: x.sum(["cause", "country"]).improvement(span=2),
        lambda x: mg.demography.life_expectancy(x, to_age=85),
        lambda x: mg.demography.cause_gain(x, to_age=85),
    ):
        pd.testing.assert_frame_equal(table(whole), table(pieces), rtol=1e-12)
    assert_array_equal(whole.draws, pieces.draws)
    assert_allclose(pieces.improvement_draws(), 1 - np.exp(np.diff(whole.draws)), atol=1e-14)
    pieces.save(tmp_path / "draws.nc")
    assert calls == [1000, 300, 300, 300, 100]
    assert pieces.drawn.on_disk and pieces.sum("cause").drawn.on_disk and not whole.drawn.on_disk


def test_a_number_of_draws_is_split_only_past_the_larger_limit(monkeypatch):
    calls = []
    monkeypatch.setattr(draws, "MAX_VALUES_AT_ONCE", 700 * MEAN.size)
    assert [len(forecast_of(count, calls=calls).draws) for count in (700, 701)] == [700, 701]
    assert calls == [700, 300, 300, 101]


def test_noise_and_deaths_have_their_spread_and_scores_use_the_same_noise():
    forecast = forecast_of(None)
    noisy = forecast.predictive_draws()
    noise = (noisy - forecast.draws).to_numpy()
    assert noise.std() == pytest.approx(0.05, rel=0.01)
    assert abs(np.corrcoef(noise[:, 0].ravel(), noise[:, 1].ravel())[0, 1]) < 0.02
    assert_allclose(forecast.quantile([0.1], predictive=True), np.quantile(noisy, [0.1], axis=0))
    upper = np.quantile(noisy[..., -2:], 0.975, axis=0, method="weibull")
    assert_allclose(judge(forecast, MEAN[..., -2:])["upper_95"], upper)
    expected = DATA.exposure * np.exp(forecast.draws)
    standard = (forecast.death_draws() - expected) / np.sqrt(expected)
    assert abs(standard.mean()) < 0.02 and abs(standard.std() - 1) < 0.02
    assert (predictive_checks(forecast)["coverage_95"] == 1).all()


def test_each_draw_keeps_its_own_dispersion():
    psi = np.broadcast_to(np.where(np.arange(1000) < 900, 1e12, 1.0)[:, None, None], (1000, 4, 6))
    forecast = forecast_of(None, law=Dispersion(np.full(psi.shape, 1e12), psi))
    ratio = forecast.death_draws() / np.exp(forecast.draws) / DATA.exposure
    assert ratio[:900].std() < 0.05 and ratio[900:].std() > 0.9


def test_a_posterior_goes_on_from_piece_to_piece(monkeypatch):
    fitted = mg.load_model(Path(__file__).parents[1] / "stored/dmp_1/model.nc")
    whole = fitted.forecast(0, draws=1000).draws
    monkeypatch.setattr(draws, "PIECE_VALUES", 333 * whole[0].size)
    assert_allclose(fitted.forecast(0, draws=None).draws, whole)


def test_a_sampler_that_starts_again_or_ignores_the_count_is_pointed_out(caplog):
    stored = forecast_of(1000).draws.to_numpy()
    assert len(forecast_of(None, lambda n, rng: np.broadcast_to(MEAN, (n, *MEAN.shape))).draws) == 1000
    assert not caplog.text
    assert len(forecast_of(None, lambda n, rng: stored[:n]).draws) == 1000
    assert "only 300 of the 1,000 differ" in caplog.text
    with pytest.raises(mg.MortgpError, match=r"sample\(300, rng\) gave the shape \(1000,"):
        forecast_of(None, lambda n, rng: stored).improvement()


def test_a_disk_without_room_is_named(monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.raises(mg.MortgpError, match=r"Cannot keep the draws.*No space"),
    ):
        patch.setattr(np, "ascontiguousarray", full)
        forecast_of(None).improvement()
    monkeypatch.setattr(draws.shutil, "disk_usage", lambda place: SimpleNamespace(free=1000))
    with pytest.raises(mg.MortgpError, match=r"GB of disk.*TMPDIR"):
        forecast_of(None).improvement()


@pytest.mark.parametrize("count", [2, None])
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_stored_draws_are_plain_netcdf_and_outlive_their_file(count, precision, tmp_path):
    forecast, path = forecast_of(count), tmp_path / "draws.nc"
    forecast.save(path, precision=precision)
    expected = forecast.draws.astype(precision)
    with xr.open_dataset(path, group="forecast") as stored:
        xr.testing.assert_equal(stored["draws"], expected)
        assert ("rounded" in stored["draws"].attrs["precision"]) == (precision == "float32")
    loaded = mg.Forecast.load(path)
    path.write_text("")
    assert loaded.draws.dtype == float and loaded.drawn.on_disk == forecast.drawn.on_disk
    assert_array_equal(loaded.draws, expected)
    assert_array_equal(loaded.log_rate, forecast.log_rate)


def test_bands_are_those_of_numpy(monkeypatch):
    monkeypatch.setattr("mortgp.forecast.bands._CACHED_VALUES", 700)
    values = np.random.default_rng(0).normal(size=(37, *DATA.grid.shape))
    values[5, 1, 2, 3] = np.nan
    table = band_table(DATA.grid, "x", values.swapaxes(0, 1), 0.9)
    expected = [values.mean(0), values.std(0, ddof=1), *np.quantile(values, [0.05, 0.95], axis=0)]
    assert_allclose(table.iloc[:, -4:].T, np.reshape(expected, (4, -1)), rtol=1e-12)


def test_threads_keep_the_order_and_hand_on_an_error():
    assert list(in_threads(lambda x: 12 // x, [1, 2, 3, 4, 6])) == [12, 6, 4, 3, 2]
    with pytest.raises(ZeroDivisionError):
        list(in_threads(lambda x: 12 // x, [1, 2, 0, 4]))
    with pytest.raises(ZeroDivisionError), meanwhile(lambda: 1 / 0, True):
        pass


def test_the_usual_number_of_draws_falls_on_a_large_grid():
    counts = [draw_count(None, (series, 100, 50)) for series in (10, 25, 52, 600)]
    assert (counts, draw_count(5000, (600, 100, 50))) == ([1000, 500, 250, 250], 5000)
