import pytest

import mortgp as mg
from mortgp.evaluation import backtest


@pytest.fixture(scope="session")
def whole():
    """Two simulated causes of one population, passed off as all its deaths."""
    data = mg.simulate(countries="SIM_EAST", sexes="male", ages=(60, 79), years=(2005, 2016))
    return data.select(cause=["lung", "stomach"]).with_provenance(all_causes=True)


@pytest.fixture(scope="session")
def compared(whole):
    models = {name: mg.models.create(name) for name in ("lee_carter", "cbd")}
    return backtest(models, whole, horizon=2, origins=[2012, 2013, 2014], draws=50, workers=1)
