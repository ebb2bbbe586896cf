"""`fold_1.nc` is a kept fold of `lee_carter` on `mg.simulate(countries="SIM_EAST", sexes="male", ages=(75, 84))`,
at origin 2014 with a horizon of 2.
"""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mortgp as mg
from mortgp.evaluation.running import load_outcome


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("fold_*.nc")), ids=lambda path: path.name)
def test_a_stored_fold_opens(path):
    outcome = load_outcome(path)
    (cells,) = outcome.parts
    observed = mg.simulate(countries="SIM_EAST", sexes="male", ages=(75, 84)).log_rate[..., -2:]
    density = stats.norm.logpdf(observed, cells["log_rate"], cells["predictive_sd"])
    np.testing.assert_allclose(cells["log_score"], -density)
    assert outcome.converged and outcome.error is None
