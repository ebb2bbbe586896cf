"""A pattern over age that the age basis cannot hold."""

import numpy as np

import mortgp as mg
from mortgp.data import AgeGroups, Grid


def test_cohorts_that_stand_in_for_the_age_basis_bring_a_finer_one(tmp_path):
    keys = (("SIM_A",), ("SIM_B",), ("SIM_C",))
    grid = Grid(("country",), keys, AgeGroups.of(range(30, 85, 5), [5] * 11), range(1980, 2015))
    age, exposure = grid.ages.centres[:, None], np.full(grid.shape, 1e6)
    log_rate = -9 + 0.085 * age - (0.015 + 0.015 * np.exp(-0.5 * ((age - 57) / 4) ** 2)) * np.arange(35)
    deaths = np.random.default_rng(0).poisson(exposure * np.exp(log_rate))
    data = mg.MortalityData(grid, deaths=deaths, exposure=exposure).take(years=slice(30))
    coarse, finer = (mg.models.Structural(age_basis=x, inference="map").fit(data) for x in (6, None))
    assert any("Raise age_basis above 6" in x for x in coarse.notices)
    assert "so the fit was repeated with 11" in finer.notices[0]
    finer.save(tmp_path / "model.nc")
    finer = mg.load_model(tmp_path / "model.nc")
    errors = [abs(x.forecast(5, draws=2).log_rate[0] - log_rate)[:, -1].max() for x in (coarse, finer)]
    assert errors[0] > 0.5 and errors[1] < 0.05
