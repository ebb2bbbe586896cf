"""The convergence tests, against regressions written out by hand and panels whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import fft, signal, stats

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.evaluation import beta_convergence, coherent_groups, gap_test


def as_data(log_rate, factor="country"):
    """Simulated log rates on (panel, member, year), as one age group."""
    count, members, years = log_rate.shape
    keys = tuple((f"m{member}", f"{panel:04d}") for panel in range(count) for member in range(members))
    grid = Grid((factor, "panel"), keys, AgeGroups.of([60], [5]), range(1980, 1980 + years))
    return mg.MortalityData(
        grid, rate=np.exp(log_rate).reshape(grid.shape), exposure=np.full(grid.shape, 1e9)
    )


def walks(falls, ar=1.0, count=1, years=35):
    rng = np.random.default_rng(0)
    own = signal.lfilter([1], [1, -ar], rng.normal(0, 0.015, (count, len(falls), years)))
    return -4 + rng.normal(0, 0.02, (count, 1, years)).cumsum(axis=2) + own - np.outer(falls, range(years))


@pytest.mark.parametrize(
    ("window", "lags", "across"), [(1, 0, "country"), (5, 1, "cause"), (3, 2, "country")]
)
def test_regressions_agree_with_statsmodels_formulas(window, lags, across):
    values = walks([0.01, 0.02, 0.03])
    values[0, 1, 12] = values[0, 2, -2:] = np.nan
    found = beta_convergence(as_data(values, across), across, windows=window, lags=lags).iloc[0]
    table = pd.DataFrame({"member": np.repeat(list("abc"), 35), "y": values.ravel()})
    table["d"] = table.groupby("member").y.shift(-window) - table.y
    table["dd"] = table.groupby("member").d.shift(-1) - table.d
    for step, left, right in (("level", "d", "y"), ("trend", "dd", "d")):
        lagged = {f"lag{lag}": table.groupby("member")[left].shift(lag) for lag in range(1, lags + 1)}
        fit = smf.ols(f"{left} ~ {' + '.join(['C(member)', right, *lagged])}", table.assign(**lagged)).fit()
        assert found[f"beta_{step}"] == pytest.approx(fit.params[right], rel=1e-8)
        assert found[f"p_{step}"] == pytest.approx(fit.pvalues[right], rel=1e-6, abs=0)


def test_verdicts_follow_table_2():
    noise = np.random.default_rng(1).normal(0, 0.002, (1, 3, 35))
    cases = {
        "converging": -4 + noise,
        "coherent": walks([0.01, 0.02, 0.04]),  # the published test's blind spot
        "diverging": -4 + noise + np.outer([0.05, -0.05, 0.1], 1.1 ** np.arange(35)),
    }
    for verdict, values in cases.items():
        assert beta_convergence(as_data(values), windows=5, lags=0)["verdict"].item() == verdict


def test_ages_are_standardised_by_the_pooled_exposure():
    rng = np.random.default_rng(2)
    grid = Grid(("country",), (("a",), ("b",)), AgeGroups.of([60, 70], [10, 10]), range(2000, 2020))
    rate, exposure = rng.uniform(0.01, 0.03, grid.shape), rng.uniform(1e5, 9e5, grid.shape)
    level = np.log(np.average(rate, axis=1, weights=exposure.sum(axis=(0, 2))))
    found = gap_test(mg.MortalityData(grid, rate=rate, exposure=exposure))
    steps = np.diff(level[0] - level[1]) / 2
    waves = fft.dct(steps, norm="ortho")
    assert found["drift"].tolist() == pytest.approx([steps.mean(), -steps.mean()])
    assert found["p_value"][0] == pytest.approx(stats.f.sf(waves[0] ** 2 / (waves[1:7] ** 2).mean(), 1, 6))


def test_the_gap_test_tells_diverging_from_coherent():
    apart = gap_test(as_data(walks([0.01, 0.02, 0.04], count=100)))
    together = gap_test(as_data(walks([0.02] * 3, ar=0.7, count=100)))
    assert (apart["verdict"] == "diverging").mean() > 0.95
    assert (together["verdict"] == "coherent").mean() > 0.95
    np.testing.assert_allclose(
        apart.groupby("country")["drift"].mean(), np.array([4, 1, -5]) / 300, atol=1e-3
    )


def test_p_values_are_uniform_for_random_walks_with_missing_years():
    values = walks([0.02, 0.02], count=400)
    values[:, 0, 5:12] = values[:, 1, -3:] = np.nan
    assert stats.kstest(gap_test(as_data(values))["p_value"][::2], "uniform").pvalue > 0.05


def test_a_member_that_catches_up_is_converging():
    values = walks([0.01, 0.04]) + np.array([[0], [1.5]])
    assert set(gap_test(as_data(values))["verdict"]) == {"converging"}


def test_groups_are_recovered():
    table = coherent_groups(as_data(walks([0.04, 0.0, 0.04, 0.02, 0.0], ar=0.5, count=20), "cause"), "cause")
    assert table.groupby("panel")["group"].agg(tuple).tolist() == [(1, 2, 1, 3, 2)] * 20


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: gap_test(data, "contry"), "Did you mean 'country'"),
        (lambda data: gap_test(data, "panel"), "two series or more"),
        (lambda data: gap_test(data, alpha=5), "alpha"),
        (lambda data: coherent_groups(data.select(years=(1980, 1985))), "needs 8 years"),
        (lambda data: beta_convergence(data, windows=33), "too few complete years"),
        (lambda data: beta_convergence(data, windows=[0]), "whole number"),
        (lambda data: beta_convergence(as_data(np.full((1, 2, 30), -4.0))), "collinear"),
        (lambda data: beta_convergence(data.to_frame()), "takes MortalityData"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(mg.MortgpError, match=message):
        call(as_data(walks([0.02, 0.02])))
