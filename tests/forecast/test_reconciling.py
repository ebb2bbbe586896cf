"""Causes that add up to a total, against the conditional normal and the total's own forecast."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortgp as mg
from mortgp.forecast import Prediction, draws
from mortgp.forecast.counts import Dispersion
from mortgp.testing.models import small_data

DATA = small_data().with_provenance(all_causes=True)


def forecast_of(data, model="lee_carter", horizon=3, count=60):
    return mg.models.create(model).fit(data).forecast(horizon, draws=count)


def normal(data, mean, root, count, law=None):
    """Every cell's log rates are `mean + root @ z`. As in a model, one seed gives every forecast the same z."""

    def sample(n, rng):
        values = mean + (root @ rng.standard_normal((root.shape[1], n))).T
        return values[..., None, None] + np.zeros(data.grid.shape[1:])

    prediction = Prediction(sample, np.zeros(()), dispersion=law)
    return mg.Forecast(data, prediction, horizon=0, draws=count, seed=0, model="known")


def test_causes_keep_their_distribution_given_their_sum():
    data = DATA.select(country="north", ages=(55, 59), years=(2017, 2017))
    mean, root = data.log_rate.to_numpy().ravel(), 1e-3 * np.array([[4, 0], [0.5, 1]])
    share, covariance, level = np.exp(mean) / np.exp(mean).sum(), root @ root.T, np.logaddexp(*mean)
    total = normal(data.sum("cause"), level + 0.002, np.array([[0.0015]]), 20_000)
    found = normal(data, mean, root, 20_000).reconcile(total).draws.to_numpy()[..., 0, 0]
    of_sum = share @ covariance @ share
    slope = covariance @ share / of_sum
    assert_allclose(found.mean(axis=0) - mean, 0.002 * slope, rtol=0.04)
    assert_allclose(np.cov(found.T), covariance + (0.0015**2 - of_sum) * np.outer(slope, slope), rtol=0.06)


@pytest.mark.parametrize("on_disk", [False, True])
def test_every_draw_adds_up_and_is_stored(on_disk, monkeypatch, tmp_path):
    if on_disk:
        for name in ("MAX_VALUES_AT_ONCE", "PIECE_VALUES", "_BLOCK_VALUES"):
            monkeypatch.setattr(draws, name, 5000)
    total = forecast_of(DATA.sum("cause"), "random_walk")
    found = forecast_of(DATA).reconcile(total)
    assert found.drawn.on_disk == on_disk
    found.save(tmp_path / "draws.nc")
    for each in (found, mg.Forecast.load(tmp_path / "draws.nc")):
        assert_allclose(np.exp(each.draws).groupby("country").sum(), np.exp(total.draws), rtol=1e-12)
        assert_allclose(each.log_rate, each.draws.mean("draw"), rtol=1e-12)
        assert_allclose(each.quantile([0.1])[0], np.quantile(each.draws, 0.1, axis=0), rtol=1e-12)
    assert_allclose(found.reconcile(total).draws, found.draws, rtol=1e-12)


def test_a_wide_gap_is_closed_without_crushing_a_cause_and_a_law_of_counts_follows_its_draws():
    data = DATA.select(country="north", ages=(55, 59), years=(2017, 2017))
    mean, phi = data.log_rate.to_numpy().ravel(), np.arange(1.0, 201)[:, None, None].repeat(2, axis=1)
    causes = normal(data, mean, np.diag([1, 0.05]), 200, Dispersion(phi, phi))
    total = normal(data.sum("cause"), np.logaddexp(*mean) - 1, np.zeros((1, 1)), 200)
    found = causes.reconcile(total)
    assert_allclose(found.sum("cause").draws, total.draws, rtol=1e-12)
    assert (found.log_rate.to_numpy().ravel() > mean - 7).all()
    assert list(found._prediction.dispersion.phi[:3, 0, 0]) == [200, 1, 2]


def test_the_model_gives_the_total_that_its_member_forecasts_alone():
    model = mg.models.Reconciled(by_cause="lee_carter", total={"name": "lee_carter", "rank": 2})
    shared = {"origins": [2014], "horizon": 3, "draws": 30, "life_expectancy": True}
    found = mg.backtest(model, DATA, **shared, sums=["cause"], fit_pseudo_deaths=40).sum("cause").cells
    past = DATA.select(years=(2000, 2014)).sum("cause")
    padded = mg.MortalityData(past.grid, deaths=past.deaths + 80, exposure=past.exposure)
    alone = model.total.fit(padded).forecast(3, draws=30).draws.mean("draw")[..., -3:]
    assert_allclose(found["log_rate"], alone.to_numpy().ravel(), rtol=1e-12)


def test_only_a_life_table_from_unreconciled_causes_points_to_the_option(caplog, tmp_path):
    def points(source):
        caplog.clear()
        mg.demography.life_expectancy(source, to_age=85)
        return "model=reconciled" in caplog.text

    def reloaded(forecast):
        forecast.save(tmp_path / "draws.nc")
        return mg.Forecast.load(tmp_path / "draws.nc")

    causes, total = forecast_of(DATA), forecast_of(DATA.sum("cause"))
    joined = mg.models.Reconciled(by_cause="lee_carter").fit(DATA).forecast(3, draws=2)
    assert all(map(points, [causes, causes.sum(["cause", "country"]), reloaded(causes.sum("cause"))]))
    assert not any(map(points, [DATA, total, causes.reconcile(total), joined.sum("cause"), reloaded(joined)]))


def scaled(data, factor):
    return mg.MortalityData(data.grid, deaths=factor * data.deaths, exposure=data.exposure)


@pytest.mark.parametrize(
    ("causes", "total", "options", "message"),
    [
        (DATA.select(cause="heart"), DATA.sum("cause"), {}, "these data hold some"),
        (DATA.sum("cause"), DATA.sum("cause"), {}, "have no causes"),
        (DATA, DATA, {}, "all causes together"),
        (DATA, DATA.select(cause="heart").sum("cause"), {}, "its data hold only some"),
        (DATA, DATA.select(country="north").sum("cause"), {}, "populations differ: the causes have south"),
        (DATA, DATA.select(ages=(60, 84)).sum("cause"), {}, "age groups differ"),
        (DATA, DATA.select(years=(2001, 2017)).sum("cause"), {}, "fitted years differ"),
        (DATA, DATA.sum("cause"), {"horizon": 4}, "horizon=3 and the total horizon=4"),
        (DATA, DATA.sum("cause"), {"count": 9}, "draws=60 and the total draws=9"),
        (small_data(), scaled(DATA.sum("cause"), 1.25), {}, "add up to 80.0% of the observed total"),
    ],
)
def test_a_total_that_is_not_that_of_the_causes_is_refused(causes, total, options, message):
    with pytest.raises(mg.MortgpError, match=message):
        forecast_of(causes, "random_walk").reconcile(forecast_of(total, "random_walk", **options))


def test_a_total_from_a_slightly_different_source_gets_a_notice():
    found = forecast_of(DATA).reconcile(forecast_of(scaled(DATA.sum("cause"), 1 / 0.98)))
    assert "add up to 98.0%" in found.data.provenance.notices[-1]


def test_us_men_live_as_long_by_reconciled_causes_as_by_all(real_data):
    file = real_data / "hcd" / "USA_d_short_idr.csv"
    data = mg.read_hcd(file, sexes="male", causes="major6", ages=(65, 110), years=(1989, 2018))
    causes, total = (forecast_of(x, horizon=40, count=100) for x in (data, data.sum("cause")))
    summed, alone, joined = (
        mg.demography.life_expectancy(x, years=2058)["life_expectancy"][0]
        for x in (causes, total, causes.reconcile(total))
    )
    assert summed < alone - 1 and joined == pytest.approx(alone, rel=1e-10)


def test_the_model_speaks_for_its_members(caplog):
    brief = {"name": "icm", "rank": 1, "restarts": 0, "max_iterations": 5}
    by_cause = brief | {"change_points": [{"year": 2010, "cause": "heart"}]}
    with pytest.raises(mg.MortgpError, match=r"model of the total.*total=structural"):
        mg.models.Reconciled(by_cause=by_cause).fit(DATA)
    fitted = mg.models.Reconciled(by_cause=by_cause, total=brief).fit(
        DATA.select(ages=(55, 69), years=(2005, 2017))
    )
    forecast = fitted.forecast(100, draws=2)
    assert "total: The horizon of 100" in caplog.text
    assert "Change points" in [x.title for x in fitted.model.report_sections(fitted, forecast)]


def test_a_total_may_have_one_cause_that_holds_all():
    total = DATA.sum("cause")
    grid = replace(
        total.grid, factors=DATA.grid.factors, keys=tuple((*key, "all") for key in total.grid.keys)
    )
    labelled = mg.MortalityData(grid, deaths=total.deaths.to_numpy(), exposure=total.exposure.to_numpy())
    whole = forecast_of(labelled.with_provenance(all_causes=True))
    assert_allclose(forecast_of(DATA).reconcile(whole).sum("cause").draws, whole.draws, rtol=1e-10)
