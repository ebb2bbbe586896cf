"""A fit that was conditioned on a new series, and stored with its source in format 2. The data are simulated.

`python tests/stored/test_conditioned.py` made the folder, which is never rewritten.
"""

from pathlib import Path

import numpy as np

import mortgp as mg

FOLDER = Path(__file__).parent / "conditioned_2"


def moments(fitted):
    forecast = fitted.forecast(2, draws=2)
    return np.array([forecast.log_rate, forecast.log_rate_sd])


def test_it_gives_the_forecast_that_it_gave():
    fitted = mg.load_model(FOLDER / "model.nc")
    assert fitted.source.data.grid.levels("country") == ["SIM_EAST", "SIM_NORTH"]
    np.testing.assert_allclose(moments(fitted), np.load(FOLDER / "moments.npy"), atol=1e-6)


if __name__ == "__main__":
    data = mg.simulate(sexes="male", ages=(60, 79), years=(2005, 2016)).sum("cause")
    source = mg.models.Structural(tuning="stand_in").fit(data.select(country=["SIM_EAST", "SIM_NORTH"]))
    conditioned = source.condition_on(data.select(country="SIM_WEST", years=(2012, 2016)))
    conditioned.save(FOLDER / "model.nc")
    np.save(FOLDER / "moments.npy", moments(conditioned))
