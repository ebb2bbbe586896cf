"""CPD and ADAPT as models: recovery, conventions, forecasts and the shared search. The data are simulated."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import tensorly
import torch

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.evaluation import select
from mortgp.forecast import FitContext
from mortgp.models.tensor import layout
from mortgp.models.tensor.projection import continued, predict
from mortgp.report.plots import factor_chart

CPD, ADAPT = mg.models.CPD, mg.models.ADAPT
METHODS = ["random_walk", "last_slope", "spline"]
YEARS = 20


def known(noise=0.0, hide=None):
    """Two sexes by three causes: the true log rates, exactly of rank 2 about their mean, and the data."""
    rng = np.random.default_rng(0)
    age, year = np.linspace(-1, 1, 7), np.linspace(-1, 1, YEARS)
    first = np.einsum("s,c,a,t->scat", [1, 1.2], [1, 0.7, 0.5], age, 1 - 0.1 * year)
    second = np.einsum("s,c,a,t->scat", [1, 0.5], [0.5, -0.2, -0.3], 1 + age**2, 0.5 + 0.3 * year)
    truth = (first + second - 5).reshape(6, 7, YEARS)
    rate = np.exp(truth + noise * rng.normal(size=truth.shape))
    if hide is not None:
        rate[hide] = np.nan
    keys = tuple(product(("female", "male"), "abc"))
    grid = Grid(("sex", "cause"), keys, AgeGroups.of(range(50, 85, 5), [5] * 7), range(2000, 2000 + YEARS))
    return truth, mg.MortalityData(grid, rate=rate)


def test_known_factors_are_recovered_in_one_form():
    truth, data = known()
    fitted = CPD(rank=2, restarts=1).fit(data)
    np.testing.assert_allclose(fitted.forecast(0).log_rate, truth, atol=1e-3)
    cause, found = np.array([1, 0.7, 0.5]), fitted.parameters
    np.testing.assert_allclose(found["cause_factor"][0], cause / np.linalg.norm(cause), atol=1e-3)
    assert found["scale"][0] > found["scale"][1] > 0 and (found["sex_factor"] > 0).all()
    np.testing.assert_allclose((found["year_factor"] ** 2).sum("year"), 1)
    assert tensorly.get_backend() == "numpy"


def test_missing_cells_and_years_are_recovered():
    hide = np.random.default_rng(1).random((6, 7, YEARS)) < 0.2
    hide[..., [0, 7]] = hide[5, 3] = True
    truth, data = known(hide=hide)
    fitted = CPD(rank=2).fit(data)
    np.testing.assert_allclose(fitted.forecast(0).log_rate, truth, atol=0.02)
    assert "1 ages of a series have no data" in fitted.notices[0]


def test_a_year_of_one_cell_is_bridged_with_a_notice():
    hide = np.zeros((6, 7, YEARS), dtype=bool)
    hide[..., -1] = True
    hide[0, 0, -1] = False
    truth, data = known(0.01, hide)
    fitted = CPD(rank=2).fit(data)
    assert "2019 do not determine" in fitted.notices[0]
    np.testing.assert_allclose(fitted.forecast(0).log_rate, truth, atol=0.03)


def test_one_series_gives_the_truncated_svd():
    data = known(0.05)[1].take([0])
    table = data.log_rate.to_numpy()[0]
    _, sizes, right = np.linalg.svd(table - table.mean())
    found = CPD(rank=2).fit(data).parameters
    np.testing.assert_allclose(found["scale"], sizes[:2], rtol=0.01)
    np.testing.assert_allclose(abs(found["year_factor"]), abs(right[:2]), atol=1e-6)


def test_rank_by_explained_variation_is_the_least_that_suffices():
    data = known(0.01)[1]
    one = CPD(rank=1).fit(data).diagnostics["explained"]
    for wanted, rank in ((one - 0.01, 1), (one + 0.01, 2)):
        assert CPD(rank="explained", explained=wanted).fit(data).diagnostics["rank"] == rank


def test_too_low_a_rank_is_pointed_out():
    assert "lasting errors" in CPD(rank=1).fit(known(0.01)[1]).notices[0]


@pytest.mark.parametrize(
    ("model", "years", "words"),
    [
        (CPD(rank=50), 20, "more than these data allow"),
        (CPD(), 4, "needs 5 years"),
        (ADAPT(rank=2), 5, "give age_lambda"),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, years, words):
    with pytest.raises(mg.MortgpError, match=words):
        model.fit(known(0.01)[1].take(years=slice(years)))


def test_the_extrapolations_are_the_papers():
    factors, ahead = np.random.default_rng(0).normal(size=(2, 3, 12)), np.arange(1, 5)
    last = factors[..., -1:]
    for method, slope in (
        ("random_walk", (last - factors[..., :1]) / 11),
        ("last_slope", last - factors[..., -2:-1]),
    ):
        np.testing.assert_allclose(continued(method, factors, 4)[..., 12:], last + ahead * slope, atol=1e-9)


@pytest.mark.parametrize("method", METHODS[:2])
def test_components_that_cancel_leave_the_bands_alone(method):
    rng = np.random.default_rng(0)
    loadings, factors = rng.normal(size=(3, 5, 2)), rng.normal(size=(2, 25)).cumsum(axis=1)
    log_rate, mix = loadings @ factors + rng.normal(0, 0.1, (3, 5, 25)), np.array([[1, 1], [1, 1.01]])
    plain, mixed = (
        predict(method, log_rate, 0.0, loadings @ m, np.linalg.solve(m, factors), np.ones((3, 5)), 6)
        for m in (np.eye(2), mix)
    )
    np.testing.assert_allclose(mixed.sd[..., 25:], plain.sd[..., 25:], rtol=1e-6)


def test_bands_cover_simulated_random_walks_however_smooth_the_fitted_factors():
    rng, covered = np.random.default_rng(0), []
    loadings = rng.normal(size=(2, 4, 1))
    for _ in range(300):
        walk = rng.normal(-0.5, 1, (1, 35)).cumsum(axis=1)
        truth, line = loadings @ walk, np.linspace(walk[0, 0], walk[0, 29], 30)[None]
        found = predict("random_walk", truth[..., :30], 0.0, loadings, line, np.zeros((2, 4)), 5)
        covered.append(abs(found.mean - truth)[0, 0, -1] < 1.96 * found.sd[0, 0, -1])
    assert 0.9 < np.mean(covered) < 0.98


def test_no_penalty_is_cpd_and_the_search_for_lambdas_removes_noise():
    truth, data = known(0.1)
    plain, zero, tuned = (
        model.fit(data) for model in (CPD(rank=2), ADAPT(rank=2, age_lambda=0, year_lambda=0), ADAPT(rank=2))
    )
    np.testing.assert_allclose(zero.forecast(3).log_rate, plain.forecast(3).log_rate, atol=1e-12)
    errors = [float(abs(fit.forecast(0).log_rate - truth).mean()) for fit in (tuned, plain)]
    assert errors[0] < errors[1]
    assert f"year_lambda={tuned.parameters['year_lambda'].item():g}" in tuned.notices[-1]


@pytest.mark.parametrize("adaptive", [True, False])
def test_each_option_reaches_its_own_mode(adaptive):
    data = known(0.05)[1]
    options = {"age_order": 2, "age_lambda": 0.003, "year_order": 0, "year_lambda": 0.02, "factor_order": 1}
    fitted = ADAPT(rank=2, **options, factor_lambdas={"cause": 0.01}, adaptive=adaptive, pull=0.5).fit(data)
    log_rate = data.log_rate.to_numpy().reshape(2, 3, 7, YEARS)
    tensor, level = log_rate - log_rate.mean(), log_rate.mean()
    lambdas, orders = {1: 0.01, 2: 0.003, 3: 0.02}, {1: 1, 2: 2, 3: 0}
    expected = mg.tensor.adapt(tensor, 2, lambdas, orders=orders, adaptive=adaptive, pull=0.5).to_tensor()
    np.testing.assert_allclose(fitted.forecast(0).log_rate, level + expected.reshape(6, 7, YEARS), atol=1e-7)


@pytest.mark.parametrize(("stiff", "free"), [("age", "year"), ("year", "age")])
def test_a_huge_lambda_straightens_its_own_factors_alone(stiff, free):
    found = ADAPT(rank=2, **{f"{stiff}_lambda": 1e6, f"{free}_lambda": 0}).fit(known(0.1)[1]).parameters
    bend = {x: float(abs(found[f"{x}_factor"].diff(x, 2)).max()) for x in (stiff, free)}
    assert bend[stiff] < 1e-6 < 1e-3 < bend[free]


def test_numbered_levels_are_neighbours_by_their_size():
    data = known(0.05)[1].select(sex="male")
    grid = Grid(("decile",), (("10",), ("8",), ("9",)), data.grid.ages, data.grid.years)
    data = mg.MortalityData(grid, rate=data.rate.to_numpy())
    model = ADAPT(rank=2, age_lambda=0, year_lambda=0, factor_lambdas={"decile": 1e6}, factor_order=1)
    found = model.fit(data).parameters["decile_factor"].sel(decile_level=["8", "9", "10"])
    np.testing.assert_allclose(np.diff(found, 2), 0, atol=1e-6)


def test_the_seed_changes_nothing_and_a_rival_start_is_named():
    data, model = known(0.2)[1], CPD(rank=5, extrapolation="last_slope")
    one, other = (model.fit(data, seed=seed) for seed in (0, 1))
    np.testing.assert_array_equal(one.forecast(5).log_rate, other.forecast(5).log_rate)
    assert f"differ by {one.diagnostics['rival_gap']:.2f}" in " ".join(one.notices)
    assert CPD(rank=2).fit(data).diagnostics["rival_gap"] < 1e-5


@pytest.mark.parametrize("adaptive", [True, False])
def test_a_batch_forecasts_as_single_fits_do(adaptive):
    data, model = known(0.05, np.s_[..., 6])[1], ADAPT(rank=2, restarts=0, age_lambda=0, adaptive=adaptive)
    changes = [
        {"year_order": order, "year_lambda": size, "extrapolation": method}
        for order, size, method in product((1, 2), (0, 1e-4, 1e-2), METHODS)
    ]
    batch, _ = model.point_forecasts(data, changes, 3, FitContext())
    for change, found in list(zip(changes, batch, strict=True))[1::4]:
        single = model.with_options(**change).fit(data).forecast(3, draws=2)
        np.testing.assert_allclose(found, single.log_rate[..., -3:], atol=1e-7)


def test_a_search_fits_one_pilot_for_each_rank_and_fold(monkeypatch):
    calls, cpd = [], layout.cpd
    monkeypatch.setattr(layout, "cpd", lambda *x, **y: calls.append(x[1]) or cpd(*x, **y))
    grid = {"rank": [1, 2], "year_order": [0, 1], "year_lambda": [1e-5, 1e-3], "extrapolation": METHODS}
    model = ADAPT(restarts=0, age_lambda=0)
    found = select(model, grid, known(0.05)[1], score="tensor_norm", origins=[2014, 2015], horizon=4)
    assert sorted(calls) == [1, 1, 2, 2] and found.options["rank"] == 2


def test_every_tensor_is_made_on_the_device_asked_for():
    with torch.device("meta"):
        model = ADAPT(rank=2, restarts=0, age_lambda=1e-4, year_lambda=1e-4)
        assert model.fit(known(0.05, np.s_[0, 0, 0])[1], device="cpu").diagnostics["explained"] > 0.9


def test_a_share_is_a_components_variation_over_the_fits():
    fitted = CPD(rank=2, restarts=0).fit(known(0.05)[1])
    forecast, found = fitted.forecast(0), fitted.parameters
    expected = found["scale"] ** 2 / ((forecast.log_rate - found["grand_mean"]) ** 2).sum()
    np.testing.assert_allclose(found["share"], expected)
    assert f"add up to {float(expected.sum()):.0%}" in fitted.model.report_sections(fitted, forecast)[0].text


def test_the_chart_shows_the_fitted_factors():
    fitted = CPD(rank=2).fit(known(0.05)[1])
    panels = factor_chart(fitted).axes
    assert [axes.get_title("left") for axes in panels[:4]] == ["sex", "cause", "age", "year"]
    np.testing.assert_array_equal(panels[7].lines[0].get_ydata(), fitted.parameters["year_factor"][1])


def test_the_pilot_is_no_worse_than_the_authors(real_data):
    """The R code of Zhang et al. (2023) leaves a residual norm of 2.6296 on this tensor. Restarts only lower ours."""
    data = mg.read_hmd(real_data / "hmd", countries=["ESP", "FRATNP", "GBR_NP"])
    data = data.select(sex=["female", "male"], years=(1960, 2007)).regroup_ages([0, 1, *range(5, 90, 5)])
    grid = Grid(
        ("population",), tuple(("-".join(key),) for key in data.grid.keys), data.grid.ages, data.grid.years
    )
    fitted = CPD(rank=11, restarts=0).fit(mg.MortalityData(grid, rate=data.rate.to_numpy()))
    assert fitted.converged and fitted.diagnostics["residual_norm"] < 2.6296


def test_the_spline_forecasts_as_mgcv_does(real_data):
    """Ten years on from the authors' 11 year factors, the largest gap is 0.0009: 0.24% of that factor's range."""
    path = real_data.parent / "reference" / "adapt_gam_extrapolation.csv"
    if not path.exists():
        pytest.skip("needs mgcv's forecasts in a folder 'reference' beside MORTGP_DATA")
    table = pd.read_csv(path).pivot(index="component", columns="t")
    factors, theirs = table["w"].to_numpy()[:, :48], table["gam"].to_numpy()[:, 48:]
    gap = abs(continued("spline", factors, 10)[:, 48:] - theirs).max(axis=1)
    assert (gap / np.ptp(factors, axis=1)).max() < 0.0025
