import numpy as np
import pytest

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.gp import tapering

QUICK = {"rank": 2, "restarts": 0, "max_iterations": 3}


def whole_life(ages=30, years=6):
    """Simulated, with a peak at birth, an accident hump, zeros, and a year that one series lacks."""
    keys, single = (("a",), ("b",)), AgeGroups.of(range(ages), [1] * ages)
    grid = Grid(("country",), keys, single, range(2000, 2000 + years))
    age, year = np.indices(grid.shape[1:])
    rate = 6e-3 * (1 + age) ** -3.0 + 6e-4 * np.exp(-(((age - 21) / 4) ** 2)) + 4e-5 * np.exp(0.09 * age)
    exposure = np.broadcast_to(np.array([2e6, 4e4])[:, None, None], grid.shape)
    deaths = np.random.default_rng(0).poisson(exposure * rate * np.exp(-0.02 * year)).astype(float)
    deaths[1, :, 0] = np.nan
    return mg.MortalityData(grid, deaths=deaths, exposure=exposure)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_a_fit_on_the_basis_keeps_the_age_profile_of_the_exact_one(likelihood):
    data = whole_life()
    fitted = mg.models.SLFM(age_basis=6, likelihood=likelihood, inference="mle", **QUICK).fit(data)
    assert fitted.diagnostics["age_basis"] == 6 and 0 < fitted.diagnostics["age_basis_loss"] < 0.1
    parts = {name: getattr(fitted.module, name).requires_grad_(False) for name in ("kernel", "likelihood")}
    exact = mg.models.GP(**parts).fit(data)
    ours, theirs = fitted.forecast(3), exact.forecast(3)
    assert (abs(ours.log_rate - theirs.log_rate) / theirs.log_rate_sd).mean() < 0.1
    assert abs(ours.log_rate_sd / theirs.log_rate_sd - 1).max() < 0.1
    points = np.array([0.5, 20.8]), np.array([2002.0, 2009.5])
    (mean, sd), (exact_mean, exact_sd) = (
        x.model.predict_at(data, x.estimates[0], *points) for x in (fitted, exact)
    )
    assert (abs(mean - exact_mean) < 0.3 * exact_sd).all() and np.allclose(sd, exact_sd, rtol=0.1)


@pytest.mark.parametrize(("fitted_with", "opened_with"), [(0, 10**6), (10**6, 0)])
def test_a_stored_fit_keeps_its_algebra_whatever_auto_would_take(
    fitted_with, opened_with, monkeypatch, tmp_path
):
    monkeypatch.setattr(tapering, "COEFFICIENTS", 10)
    monkeypatch.setattr(tapering, "MAX_EXACT", fitted_with)
    fitted = mg.models.LMC(rank=3, restarts=0, max_iterations=1).fit(whole_life(ages=10))
    assert ("age_basis" in fitted.diagnostics) == (fitted_with == 0)
    assert any("rank 2 was used" in notice for notice in fitted.notices)
    expected = fitted.forecast(2).log_rate.to_numpy()
    fitted.save(tmp_path / "model.nc")
    monkeypatch.setattr(tapering, "MAX_EXACT", opened_with)
    np.testing.assert_allclose(
        mg.load_model(tmp_path / "model.nc").forecast(2).log_rate, expected, rtol=1e-10
    )
