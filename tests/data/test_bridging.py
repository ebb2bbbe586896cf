import numpy as np
import pytest

import mortgp as mg
from mortgp.data import AgeGroups, Grid


def series(*ages):
    deaths = np.array([ages], dtype=float)
    groups = AgeGroups.of(range(len(ages)), [1] * len(ages))
    grid = Grid(("country",), (("A",),), groups, range(2000, 2000 + deaths.shape[2]))
    return mg.MortalityData(grid, deaths=deaths, exposure=np.full(grid.shape, 1000.0))


def scaled(data, years, factor):
    deaths = data.deaths.to_numpy().copy()
    deaths[0, :, years] *= factor
    return mg.MortalityData(data.grid, deaths=deaths, exposure=data.exposure.to_numpy())


def test_ratios_chain_backwards():
    data = series([9, 4, 6, 8, 12, 25, 35, 31]).bridge_icd([2005, 2003])
    np.testing.assert_allclose(data.deaths[0, 0], [54, 24, 36, 24, 36, 25, 35, 31])
    assert data.provenance.bridged_to == 2006


def test_each_country_meets_the_papers_condition_at_its_own_change():
    data = mg.simulate()
    first, second, third = data.grid.levels("country")
    bridged = data.bridge_icd({first: 2003, second: [2008]})
    for country, year in ((first, 2003), (second, 2008)):
        rate = bridged.select(country=country, cause="lung", years=(year - 2, year + 1)).rate.to_numpy()
        np.testing.assert_allclose(rate[..., :2].mean(axis=2), rate[..., 2:].mean(axis=2))
    for kept in ({"country": third}, {"years": (2008, 2016)}):
        np.testing.assert_array_equal(bridged.select(**kept).deaths, data.select(**kept).deaths)
    np.testing.assert_array_equal(bridged.exposure, data.exposure)
    assert third in bridged.provenance.notices[-1]


def test_a_zero_or_a_gap_takes_the_ratio_of_the_series():
    data = series([5, 10, 10, 20, 20], [3, 0, 0, 10, 10], [2, np.nan, 1, 1, 1]).bridge_icd(2003)
    np.testing.assert_allclose(data.deaths[0, :, 0], [10, 9, 6])


@pytest.mark.parametrize(
    ("changes", "message"),
    [([2001], "needs the years"), ([2005], "needs the years"), ([2002, 2003], "apart"), ("x", "first years")],
)
def test_impossible_changes_are_refused(changes, message):
    with pytest.raises(mg.MortgpError, match=message):
        series([1, 2, 3, 4, 5, 6]).bridge_icd(changes)


@pytest.mark.parametrize("origin", [2008, 2009])
def test_a_backtest_says_when_the_ratios_read_past_an_origin(origin, caplog):
    data = mg.simulate().take(np.arange(1)).bridge_icd(2008)
    mg.backtest(mg.models.LeeCarter(), data, origins=[origin], horizon=2, draws=20)
    assert ("Not out of sample" in caplog.text) == (origin == 2008)


def test_a_step_is_a_break_and_a_spike_is_not():
    data = mg.simulate().sum("cause")
    assert data.likely_breaks().empty
    assert scaled(data, 8, 1.3).likely_breaks().empty
    stepped = scaled(data, slice(8, None), 1.3)
    found = stepped.likely_breaks()
    assert found[["series", "year"]].to_numpy().tolist() == [[data.grid.labels[0], 2006]]
    assert found["step"].item() == pytest.approx(0.3, abs=0.05)
    assert stepped.bridge_icd(2006).likely_breaks().empty
