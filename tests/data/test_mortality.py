import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mortgp import MortalityData, MortgpError, read_table, simulate
from mortgp.data import AgeGroups, Grid
from mortgp.data.mortality import from_stored, to_stored

quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)


@st.composite
def data_sets(draw, holes=0.0):
    widths = draw(st.lists(st.integers(1, 5), min_size=2, max_size=5))
    ages = AgeGroups.of(np.cumsum([0, *widths[:-1]]), [*widths[:-1], draw(st.sampled_from([None, 5]))])
    keys = tuple((cause, sex) for sex in ("male", "female") for cause in "cab")
    grid = Grid(("cause", "sex"), keys, ages, range(2000, draw(st.integers(2001, 2004))))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    deaths = np.where(rng.random(grid.shape) < holes, np.nan, rng.poisson(3, grid.shape) * 1.01)
    exposure = np.repeat(rng.uniform(100, 1000, (2, *grid.shape[1:])), 3, axis=0)
    return MortalityData(grid, deaths=deaths, exposure=exposure)


def one_series(**columns):
    return MortalityData.from_frame(pd.DataFrame({"age": 60, "year": [2000, 2001, 2002, 2003], **columns}))


@quick
@given(data_sets(holes=0.2))
def test_frames_and_storage_round_trip(data):
    shuffled = data.to_frame().sample(frac=1, random_state=0).iloc[:, ::-1]
    for copy in (MortalityData.from_frame(shuffled), from_stored(to_stored(data))):
        assert copy.grid == data.grid
        assert_array_equal(copy.deaths, data.deaths)
        assert_array_equal(copy.exposure, data.exposure)


@quick
@given(data_sets())
def test_regrouping_keeps_totals(data):
    merged = data.regroup_ages(data.grid.ages.lower[::2]).regroup_causes({"ab": ["a", "b"], "c": "c"})
    assert_allclose(merged.deaths.sum(["series", "age"]), data.deaths.sum(["series", "age"]))
    assert_allclose(merged.sum(["sex", "cause"]).exposure.sum(), data.exposure.sum() / 3)


@quick
@given(data_sets(holes=0.2))
def test_combining_undoes_splitting(data):
    rest = slice(1, None)
    parts = [
        data.take(np.arange(2), ages=rest),
        data.take(ages=slice(1)),
        data.take(np.arange(2, 6), ages=rest),
    ]
    joined = MortalityData.combine(parts)
    assert joined.grid == data.grid
    assert_array_equal(joined.rate, data.rate)


def test_combining_refuses_a_cell_given_twice():
    with pytest.raises(MortgpError, match="Duplicate rows: SIM_EAST/female/colorectal, age 50-54, 2005"):
        MortalityData.combine([simulate(years=(1998, 2005)), simulate(years=(2005, 2016))])


def test_data_cannot_be_changed():
    source = np.ones((1, 1, 1))
    data = MortalityData(
        Grid((), ((),), AgeGroups((0,), (1,)), range(2000, 2001)), deaths=source, exposure=source
    )
    source[:] = 5
    data.deaths.values = source
    with pytest.raises(ValueError, match="read-only"):
        data.deaths.values[0] = 7
    assert data.deaths.item() == 1


def test_the_zero_rule():
    counts = one_series(deaths=[0, 0.2, 3, np.nan], exposure=100)
    assert_allclose(np.exp(counts.log_rate).squeeze(), [0.005, 0.005, 0.03, np.nan])
    rates = one_series(rate=[0, 0.02, 0.04, np.nan])
    assert_allclose(np.exp(rates.log_rate).squeeze(), [0.01, 0.02, 0.04, np.nan])
    assert (counts.zero_cells, rates.zero_cells, counts.deaths[0, 0, 0]) == (2, 1, 0)


def test_zero_exposure_is_a_gap():
    assert one_series(deaths=1, exposure=[0, 5, 5, 5]).observed.ravel().tolist() == [False, True, True, True]


def test_trimmed_ranges_are_noted(caplog):
    data = simulate(ages=(52, 99), years=(1990, 2000))
    assert (data.grid.ages.span, data.grid.years) == ("55-84", range(1998, 2001))
    assert list(data.provenance.notices) == caplog.messages
    assert len(caplog.messages) == 2
    assert not simulate(ages=(55, 84), years=(1998, 2000)).provenance.notices


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"years": (1900, 1910)}, "cover 1998-2016"),
        ({"years": (2010, 2000)}, "first <= last"),
        ({"ages": (0, 10)}, "cover ages 50-84"),
        ({"countries": ["CZE"]}, "Unknown country 'CZE'"),
        ({"countries": []}, "countries is empty"),
        ({"sexes": "males"}, "Did you mean 'male'"),
        ({"causes": "cancer"}, "Did you mean 'cancer5'"),
        ({"causes": "major6"}, "Cannot derive major6"),
        ({"causes": ["lung"]}, "or a mapping"),
        ({"causes": {"a": ["C16"], "b": ["C15-C17"]}}, "C16 is in both a and b"),
        ({"causes": {"a": ["C16"], "b": ["stomach"]}}, "stomach is in both"),
        ({"causes": {"a": ["C33"]}}, "split evenly"),
        ({"causes": {"a": ["C34.1"]}}, "three-character"),
    ],
)
def test_bad_selections(arguments, message):
    with pytest.raises(MortgpError, match=message):
        simulate(**arguments)


def test_simulated_data_are_seeded_and_selected_from():
    data = simulate()
    assert (data.grid.shape, data.provenance.simulated, data.provenance.all_causes) == (
        (30, 7, 19),
        True,
        False,
    )
    part = simulate(countries="SIM_WEST", sexes=["male"], years=(2000, 2005), causes="cancer5")
    assert_array_equal(part.deaths, data.select(country="SIM_WEST", sex="male", years=(2000, 2005)).deaths)
    assert not np.array_equal(simulate(seed=1).deaths, data.deaths)
    assert np.diff(data.log_rate.mean(["series", "year"]), 2).max() < 0


def test_from_frame_reads_the_age_labels_that_read_table_does(tmp_path):
    frame = pd.DataFrame(
        {"age": [0, "1 to 39", "40-44", "45+"], "year": 2000, "deaths": [1, 2, 3, 4], "exposure": 99}
    )
    frame.to_csv(tmp_path / "t.csv", index=False)
    for form in (frame, frame.astype({"age": "category"})):
        data = MortalityData.from_frame(form)
        assert data.grid.ages.labels == ["0", "1-39", "40-44", "45+"]
        assert data.deaths.equals(read_table(tmp_path / "t.csv").deaths)
    for label, cause in {"forty": "not written like", "04-Jan": "into a date"}.items():
        with pytest.raises(MortgpError, match=cause):
            MortalityData.from_frame(frame.replace("40-44", label))
