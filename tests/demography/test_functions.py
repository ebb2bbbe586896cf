"""The public functions against closed forms, plain loops, HMD's tables and sums that must hold."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mortgp as mg
from mortgp import demography as dm
from mortgp.data import AgeGroups, Grid
from mortgp.demography.standardised import STANDARDS

FLAT = {"infant": "constant_hazard", "closed": "constant_hazard"}
SINGLE = AgeGroups.of(range(60, 71), [1] * 10 + [None])
ABRIDGED = AgeGroups.of([0, 1, *range(5, 90, 5)], [1, 4, *[5] * 16, None])


def rates(rate, ages=SINGLE, years=15, causes=None):
    keys = tuple((cause,) for cause in causes or "") or ((),)
    grid = Grid(("cause",) if causes else (), keys, ages, range(2000, 2000 + years))
    data = mg.MortalityData(grid, rate=np.broadcast_to(rate, grid.shape))
    return data.with_provenance(all_causes=True)


@pytest.fixture(scope="module")
def forecast():
    data = mg.simulate(countries="SIM_EAST").with_provenance(all_causes=True)
    return mg.models.RandomWalk().fit(data).forecast(12, draws=60)


@pytest.mark.parametrize(
    ("file", "sex", "tolerance"),
    [("fltper_1x1", "female", 0.01), ("mltper_1x1", "male", 0.01), ("mltper_5x1", "male", 0.1)],
)
def test_hmd_tables(real_data, file, sex, tolerance):
    hmd = pd.read_csv(real_data / "life_tables" / "AUS" / f"{file}.txt", sep=r"\s+", skiprows=2)
    age = hmd["Age"].str.extract(r"(\d+)")[0].astype(int)
    width = (age.shift(-1) - age).where(age < 110)
    tidy = pd.DataFrame({"sex": sex, "age": age, "age_width": width, "year": hmd["Year"], "rate": hmd["mx"]})
    table = dm.life_table(mg.MortalityData.from_frame(tidy))
    assert (table["life_expectancy"] - hmd["ex"]).abs().max(skipna=False) < tolerance


@pytest.mark.parametrize("cohort", [False, True])
def test_closed_forms_under_a_constant_hazard(cohort):
    data, how = rates(0.05), {"cohort": cohort, **FLAT}
    np.testing.assert_allclose(dm.life_expectancy(data, [60, 65], **how)["life_expectancy"], 20)
    truncated = dm.life_expectancy(data, 62, to_age=68, **how)["life_expectancy"]
    np.testing.assert_allclose(truncated, -np.expm1(-0.3) / 0.05)
    r = np.exp(-0.05) / 1.03
    for terms, value in [
        ({}, 1 / (1 - r)),
        ({"timing": "arrears"}, r / (1 - r)),
        ({"to_age": 65}, (1 - r**5) / (1 - r)),
        ({"to_age": 65, "timing": "arrears"}, r * (1 - r**5) / (1 - r)),
    ]:
        np.testing.assert_allclose(dm.annuity(data, interest=0.03, **terms, **how)["annuity"], value)


@pytest.mark.parametrize("maturities", [3, 25])
def test_a_cohort_annuity_on_a_curve_is_the_plain_sum(maturities):
    rate = np.random.default_rng(0).uniform(0.02, 0.3, (11, 15))
    spot = np.linspace(0.01, 0.04, maturities)
    alive, value = 1.0, 0.0
    for k in range(1, 2000):
        step = min(k - 1, 8)
        alive *= np.exp(-rate[2 + step, 3 + step])
        value += alive / (1 + spot[min(k, maturities) - 1]) ** k
    found = dm.annuity(rates(rate), [60, 62], interest=spot, timing="arrears", years=2003, **FLAT)
    assert found["annuity"][1] == pytest.approx(value, rel=1e-12)


def test_cohorts_and_abridging_keep_life_expectancy_when_rates_stand_still():
    data = rates(np.exp(-8 + 0.07 * ABRIDGED.centres)[:, None], ABRIDGED, 90)
    period = dm.life_table(data, years=2000).set_index("age")
    again = dm.life_table(data, cohort=True, age_groups=ABRIDGED.lower).set_index("age")
    pd.testing.assert_frame_equal(again, period, rtol=1e-10)
    assert period["deaths"].sum() == pytest.approx(1e5)
    assert period["person_years"].sum() == pytest.approx(1e5 * period["life_expectancy"][0])


@pytest.mark.parametrize("ages", [SINGLE, ABRIDGED])
def test_a_percentage_multiplies_every_one_year_q(ages):
    data, q = rates(0.05, ages), 0.8 * -np.expm1(-0.05)
    how = {"percent": 80, "cohort": False, **FLAT}
    np.testing.assert_allclose(dm.annuity(data, interest=0.03, **how)["annuity"], 1 / (1 - (1 - q) / 1.03))
    np.testing.assert_allclose(dm.life_expectancy(data, **how)["life_expectancy"], -1 / np.log1p(-q))
    capped = dm.annuity(data, interest=0.03, **how | {"percent": 5000})
    np.testing.assert_allclose(capped["annuity"], 1)


def test_kannisto_recovers_its_own_curve():
    curve = expit(-11 + 0.11 * np.arange(60, 111))[:, None]
    whole = rates(curve, AgeGroups.of(range(60, 111), [1] * 50 + [None]))
    cut = rates(curve[:25], AgeGroups.of(range(60, 85), [1] * 25))
    pd.testing.assert_frame_equal(dm.life_table(cut, kannisto=True), dm.life_table(whole), rtol=1e-9)


def test_bands_are_those_of_each_draws_own_table(forecast):
    draws = dm.life_expectancy_draws(forecast, to_age=85, **FLAT)
    m = np.exp(forecast.sum("cause").draws.to_numpy())
    np.testing.assert_allclose(
        draws[:, :, 0], (np.exp(-5 * (m.cumsum(2) - m)) * -np.expm1(-5 * m) / m).sum(2)
    )
    table = dm.life_expectancy(forecast, to_age=85, level=0.8, **FLAT)
    np.testing.assert_allclose(table["life_expectancy_upper"], np.quantile(draws, 0.9, axis=0).ravel())
    terms = {"interest": 0.02, "to_age": 75, "years": [2017, 2018]}
    tail = np.quantile(dm.annuity_draws(forecast, [65, 70], **terms), 0.995, axis=0)
    np.testing.assert_allclose(dm.annuity(forecast, [65, 70], **terms)["annuity_q995"], tail.ravel())


def test_causes_under_constant_hazards():
    data = rates(np.array([0.01, 0.015, 0.025])[:, None, None], causes="abc")
    table = dm.decrements(data, years=2000, **FLAT)
    np.testing.assert_allclose(table["eventual"], np.repeat([0.2, 0.3, 0.5], 11))
    np.testing.assert_allclose(table.groupby("cause")["deaths"].sum(), [2e4, 3e4, 5e4])
    np.testing.assert_allclose(dm.cause_gain(data, years=2000, **FLAT)["gain"], [5, 1 / 0.035 - 20, 20])
    halved = dm.cause_gain(data, causes=["a", "c"], reduction=0.5, cohort=True, **FLAT)
    assert halved["gain"].item() == pytest.approx(1 / 0.0325 - 20)


@pytest.mark.parametrize("span", [{"to_age": 80}, {"kannisto": [50, 84]}])
@pytest.mark.parametrize("by", [("age", "cause"), "age", "cause", ()])
def test_the_decomposition_adds_up_to_the_change(forecast, span, by):
    e = dm.life_expectancy(forecast, 55, **span).pivot(index="sex", columns="year", values="life_expectancy")
    parts = dm.decompose(forecast, 55, years=[2000, 2020], by=by, **span)
    np.testing.assert_allclose(parts.groupby("sex")["contribution"].sum(), e[2020] - e[2000], atol=1e-11)


def test_causes_whose_changes_cancel_still_contribute():
    rate = np.full((2, 11, 2), 0.025)
    rate[:, 0, 1] = 0.02, 0.03
    parts = dm.decompose(rates(rate, years=2, causes="ab"), years=[2000, 2001], by="cause", **FLAT)
    worth = 0.005 * -np.expm1(-0.05) / 0.05**2  # the change of rate, times the integral of l e over its year
    np.testing.assert_allclose(parts["contribution"], [worth, -worth], rtol=1e-5)


def test_standardised_rates():
    assert [sum(weights.values()) for weights in STANDARDS.values()] == [1000, 10003.5]
    data = mg.simulate(countries="SIM_EAST", ages=[50, 64], years=[2000, 2000])
    deaths, exposure, rate = (x.to_numpy()[..., 0] for x in (data.deaths, data.exposure, data.rate))
    np.testing.assert_allclose(
        dm.standardised_rate(data)["standardised_rate"], 1e5 * rate @ [70, 65, 60] / 195
    )
    own = 0.75 * deaths[:, :2].sum(1) / exposure[:, :2].sum(1) + 0.25 * rate[:, 2]
    np.testing.assert_allclose(
        dm.standardised_rate(data, standard={50: 3, 60: 1})["standardised_rate"], 1e5 * own
    )


def test_exported_labels_stay_text(tmp_path):
    data = rates(0.05, years=2)
    names = ["007", "=1+1", "{=1+1}"]
    q = dm.death_probabilities(
        mg.MortalityData.combine([data.with_factor("region", x) for x in names]), **FLAT
    )
    for file in ("q.csv", "q.xlsx"):
        dm.export_q(q, tmp_path / file)
    sheet = pd.read_excel(tmp_path / "q.xlsx", engine="calamine", dtype={"region": object})
    assert list(sheet["region"].unique()) == names
    np.testing.assert_allclose(sheet[2001], ([-np.expm1(-0.05)] * 10 + [1]) * 3)
    assert list(pd.read_csv(tmp_path / "q.csv")["region"].unique()) == ["007", "'=1+1", "{=1+1}"]


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda f: dm.life_expectancy(f, 0, to_age=85), "from birth.*50-84"),
        (lambda f: dm.life_expectancy(f), "to_age=85.*kannisto"),
        (lambda f: dm.life_expectancy(f, 52, to_age=85), "No age group starts at 52"),
        (lambda f: dm.life_expectancy(f, to_age=84), "to_age must be"),
        (lambda f: dm.life_expectancy(f, 65, to_age=85, cohort=True), "horizon=20"),
        (lambda f: dm.life_expectancy(f, to_age=85, years=2050), "within 1998-2028"),
        (lambda f: dm.life_expectancy(f, kanisto=True), "Did you mean 'kannisto'"),
        (lambda f: dm.life_expectancy(f, kannisto=[50, 54]), "needs two closed.*takes 70-84"),
        (lambda f: dm.life_expectancy(mg.simulate().sum("cause"), to_age=85), "only some causes"),
        (lambda f: dm.life_expectancy(f.data.with_provenance(all_causes=None), to_age=85), "all_causes=True"),
        (lambda f: dm.annuity(f, 80, to_age=85, interest=3), "0.03 for 3%"),
        (lambda f: dm.cause_gain(f, to_age=85, causes="lungs"), "Did you mean 'lung'"),
        (lambda f: dm.cause_gain(rates(0.05, causes="ab"), causes=["a", "b"]), "infinite"),
        (lambda f: dm.decrements(rates(0.05)), "no causes"),
        (lambda f: dm.standardised_rate(rates(0.05), 62), "cut through"),
    ],
)
def test_refusals_give_the_reason(forecast, ask, reason):
    with pytest.raises(mg.MortgpError, match=reason):
        ask(forecast)
