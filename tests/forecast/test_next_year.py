import numpy as np
import pytest

import mortgp as mg
from mortgp.forecast import next_year
from tests.forecast.toys import walk_of, walking


@pytest.fixture(scope="module")
def fitted():
    return walk_of(walking())


def test_a_walk_with_unknown_drift_is_revised_by_its_next_step(fitted):
    """One more step d above the drift moves the mean h years later by `d (1 + h / T)`, with T steps in all."""
    forecast = fitted.forecast(11, draws=2)
    moved = (forecast.one_year_view(2000).draws - forecast.log_rate)[:, 0].mean("age")
    slope = np.polyfit(moved.sel(year=2020), moved.sel(year=2030), 1)[0]
    assert slope == pytest.approx(1 + 10 / 30, rel=0.03)  # less the little that noise hides
    assert moved.sel(year=2020).std().item() == pytest.approx(forecast.log_rate_sd[0, 0, 30].item(), rel=0.06)


def test_a_table_too_large_to_tabulate_gives_the_same(fitted, monkeypatch):
    expected = fitted.forecast(4).one_year_view(7).draws
    monkeypatch.setattr(next_year, "PIECE_VALUES", 0)
    monkeypatch.setattr(next_year, "_BLOCK_VALUES", 500)
    np.testing.assert_allclose(fitted.forecast(4).one_year_view(7).draws, expected, atol=1e-9)


def test_a_classical_model_is_fitted_again():
    forecast = mg.models.LeeCarter().fit(walking()).forecast(11, draws=2)
    moved = (forecast.one_year_view(40).draws - forecast.log_rate)[:, 0].mean("age")
    assert np.polyfit(moved.sel(year=2020), moved.sel(year=2030), 1)[0] == pytest.approx(
        1 + 10 / 30, rel=0.08
    )


def test_a_long_term_rate_starts_again_from_each_revised_path(fitted, tmp_path):
    """With no improvement from the second year on, a revised trend has no lasting effect."""
    plain = fitted.forecast(9, draws=3)
    basis = plain.with_long_run(0.03).with_long_run("none", period=1)
    moved, before = (x.one_year_view().draws - x.log_rate for x in (basis, plain))
    np.testing.assert_allclose(moved[..., :-7], before[..., :-7], atol=1e-12)
    np.testing.assert_allclose(moved[..., -8:].diff("year"), 0, atol=1e-12)
    assert abs(before[..., -8:].diff("year")).max() > 1e-4
    plain.save(tmp_path / "draws.nc")
    with pytest.raises(mg.MortgpError, match="needs the fit"):
        mg.Forecast.load(tmp_path / "draws.nc").one_year_view()
