"""A stored Bayesian fit of simulated counts, from the first release that made one, must keep opening."""

from pathlib import Path

import numpy as np
import xarray as xr

import mortgp as mg

FOLDER = Path(__file__).parent / "dmp_1"


def test_the_model_its_posterior_and_its_draws_still_agree():
    fitted, stored = mg.load_model(FOLDER / "model.nc"), mg.Forecast.load(FOLDER / "draws.nc")
    with xr.open_dataset(FOLDER / "posterior.nc", group="posterior") as posterior:
        xr.testing.assert_equal(posterior, fitted.posterior)
    again = fitted.forecast(1, draws=4)
    np.testing.assert_allclose(again.draws[..., :-1], stored.draws[..., :-1])
    assert stored.has_dispersion
    np.testing.assert_allclose(again.sum("cause").noise_sd[..., :-1], stored.sum("cause").noise_sd[..., :-1])
