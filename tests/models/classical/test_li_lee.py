"""li_lee and nested_li_lee, against the paper's equations written out with a plain SVD."""

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.ar_model import AutoReg

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.evaluation import explanation_ratio
from mortgp.models import LiLee, NestedLiLee
from mortgp.models.classical.pooled_rate import pooled_log_rate
from mortgp.testing.models import small_data, with_deaths


def panel(falls, factor="cause", years=35):
    """Simulated: three countries whose gaps revert, at each level of `factor` with its yearly fall."""
    rng = np.random.default_rng(0)
    keys = tuple((country, level) for country in "abc" for level in falls)
    grid = Grid(
        ("country", factor), keys, AgeGroups.of([50, 60, 70, 80], [10] * 4), range(1980, 1980 + years)
    )
    trend = -np.array([falls[level] for _, level in keys])[:, None, None] * np.arange(years)
    own = lfilter([1], [1, -0.5], rng.normal(0, 0.02, (len(keys), 1, years)))
    log_rate = np.array([[-6], [-5], [-4], [-3]]) + trend + own + rng.normal(0, 0.02, years).cumsum()
    exposure = np.repeat([1e6, 3e6, 9e6], len(falls))[:, None, None] * np.ones(grid.shape)
    return mg.MortalityData(grid, deaths=rng.poisson(exposure * np.exp(log_rate)), exposure=exposure)


def first_factor(table):
    u, s, v = np.linalg.svd(table - table.mean(axis=1, keepdims=True))
    return u[:, 0] / u[:, 0].sum(), s[0] * v[0] * u[:, 0].sum()


@pytest.mark.parametrize(
    ("model", "causes"),
    [
        (LiLee(), ["x"]),
        (NestedLiLee(groups=[["x", "z"]]), ["x", "z"]),
        (NestedLiLee(groups=[["x", "z"]]), ["y"]),
    ],
)
def test_forecasts_follow_the_papers_equations(model, causes):
    data = panel({"x": 0.02, "y": 0.01, "z": 0.022})
    fitted = model.fit(data)
    forecast, group = fitted.forecast(12), data.select(cause=causes)
    big_b, big_k = first_factor(
        np.log(group.deaths.sum("series") / group.sum("cause").exposure.sum("series")).data
    )
    trend = np.r_[big_k, big_k[-1] + np.diff(big_k).mean() * np.arange(1, 13)]
    for label, observed in zip(group.grid.labels, group.log_rate.data, strict=True):
        level = observed.mean(axis=1, keepdims=True)
        b, k = first_factor(observed - np.outer(big_b, big_k))
        ar = AutoReg(k, 1).fit()
        expected = level + np.outer(big_b, trend) + np.outer(b, np.r_[k, ar.forecast(12)])
        np.testing.assert_allclose(forecast.log_rate.sel(series=label), expected, atol=1e-9, rtol=0)
        found, total = fitted.parameters.sel(series=label), ((observed - level) ** 2).sum()
        ratio = 1 - ((observed - expected[:, :35]) ** 2).sum() / total
        assert found["ar"].item() == pytest.approx(ar.params[1])
        assert [found["explanation_ratio"], explanation_ratio(forecast)[label]] == pytest.approx([ratio] * 2)
        common = 1 - ((observed - level - np.outer(big_b, big_k)) ** 2).sum() / total
        assert found["common_explanation_ratio"] == pytest.approx(common)


def test_gaps_stay_bounded_over_a_century_where_lee_carters_grow():
    data = panel({"female": 0.02, "male": 0.021}, "sex")
    late = {}
    for model in (LiLee(across=["country", "sex"]), mg.models.LeeCarter()):
        draws = model.fit(data).forecast(100, draws=400).draws
        size = np.sqrt(((draws - draws.mean("series")) ** 2).mean(["draw", "series", "age"]))
        late[model.name] = size.sel(year=[2064, 2114]).data
    assert late["li_lee"][1] == pytest.approx(late["li_lee"][0], rel=0.05) and late["li_lee"][1] < 0.05
    assert late["lee_carter"][1] > max(1.4 * late["lee_carter"][0], 0.3)


def test_an_explosive_index_is_reported_and_its_gap_still_settles():
    def run_away(deaths):
        deaths[0] *= np.exp(0.03 * 1.1 ** np.arange(35))

    fitted = LiLee(ar_cap=0.9).fit(with_deaths(panel({"x": 0.02}), run_away))
    assert "a/x" in fitted.diagnostics["explosive"]
    assert fitted.parameters["ar"].sel(series="a/x").item() > 1
    assert "Explosive AR(1)" in fitted.notices[0] and "a/x" in fitted.notices[0]
    log_rate = fitted.forecast(100).log_rate
    assert abs((log_rate[0] - log_rate[1]).diff("year")[:, -1]).max() < 1e-4


def test_across_chooses_who_shares_a_trend():
    data = panel({"female": 0.01, "male": 0.03}, "sex")

    def trends(data, **options):
        return len(np.unique(LiLee(**options).fit(data).parameters["common_index"][:, 0, -1]))

    assert [trends(data), trends(data, across="sex"), trends(data, across=["country", "sex"])] == [2, 3, 1]
    assert trends(data.select(country="a")) == 1
    assert "alone" in " ".join(LiLee().fit(data.select(country="a", sex="male")).notices)


def test_groups_are_found_and_named():
    data = panel({"w": 0.0, "x": 0.03, "y": 0.015, "z": 0.03})
    fitted = NestedLiLee().fit(data)
    assert list(fitted.diagnostics["trends"]) == ["w", "x+z", "y"]
    assert "w, x+z, y" in fitted.notices[0]
    given = NestedLiLee(groups=[["z", "x"]]).fit(data)
    np.testing.assert_array_equal(fitted.forecast(5, draws=5).draws, given.forecast(5, draws=5).draws)


def test_a_missing_member_does_not_move_the_pooled_rate():
    grid = Grid(("country",), (("a",), ("b",)), AgeGroups.of([60, 70], [10, 10]), range(2000, 2020))
    rate = np.array([0.01, 0.05])[:, None, None] * np.exp(np.sin(np.arange(20))) * np.ones(grid.shape)
    whole = mg.MortalityData(grid, rate=rate, exposure=np.full(grid.shape, 1e6))

    def damage(deaths):
        deaths[1, :, -4:] = deaths[0, :, :3] = deaths[1, 0, 9] = deaths[:, :, 12] = np.nan

    expected = np.log(rate.mean(axis=0))
    expected[:, 12] = np.nan
    np.testing.assert_allclose(pooled_log_rate(with_deaths(whole, damage)), expected, atol=1e-12)


def test_more_factors_explain_more_and_the_observed_jump_off_shifts_the_future():
    data = small_data()
    one, two = LiLee().fit(data), LiLee(rank=2, own_rank=2).fit(data)
    assert (two.parameters["explanation_ratio"] > one.parameters["explanation_ratio"]).all()
    ratios = two.parameters["explanation_ratio"].to_series()
    assert explanation_ratio(two.forecast(0)).to_dict() == pytest.approx(ratios.to_dict())
    plain = one.forecast(3).log_rate
    shift = LiLee(jump_off="observed").fit(data).forecast(3).log_rate - plain
    np.testing.assert_allclose(shift.sel(year=2020), (data.log_rate - plain).sel(year=2017), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: LiLee(across="cause").fit(data), "nested_li_lee"),
        (lambda data: LiLee(across="sex").fit(data), "Unknown factor in across"),
        (lambda data: LiLee(ar_cap=1), "ar_cap"),
        (lambda data: LiLee(own_rank=7).fit(data), "as many ages"),
        (lambda data: LiLee().fit(data.select(years=(2000, 2002))), "at least 4 years"),
        (lambda data: LiLee(across="sex").fit(panel({"male": 0, "total": 0}, "sex")), "beside its parts"),
        (lambda data: NestedLiLee().fit(data.sum("cause")), "Use li_lee"),
        (lambda data: NestedLiLee().fit(data.select(years=(2000, 2005))), "Name the groups"),
        (lambda data: NestedLiLee(groups=[["hart"]]).fit(data), "Did you mean 'heart'"),
        (lambda data: NestedLiLee(groups=[["heart"], ["heart", "other"]]), "listed twice"),
    ],
)
def test_mistakes_are_named_at_fit_time(call, message):
    with pytest.raises(mg.MortgpError, match=message):
        call(small_data())
