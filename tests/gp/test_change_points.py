import logging

import numpy as np
import pytest
import torch

import mortgp as mg
from mortgp.gp import GP
from mortgp.gp import kernels as k
from mortgp.report.plots import change_chart
from mortgp.testing import KernelContract
from tests.gp.simulated import grid_of, observed_rates, trend

GRID = grid_of(4, 20, country=2, sex=2)  # 1990-2009
YEARS = np.array(GRID.years)
BOTH = [{"year": 2000, "kind": kind, "country": "country00"} for kind in ("step", "slope")]


def simulated(step=0.0, slope=0.0, seed=0):
    """With a walk that all share, and the changes of 2000 in the first country."""
    rng = np.random.default_rng(seed)
    log_rate = np.broadcast_to(trend(GRID) + rng.normal(0, 0.01, 20).cumsum(), GRID.shape).copy()
    log_rate[:2] += step * (YEARS >= 2000) + slope * np.maximum(YEARS - 2000, 0)
    exposure = np.full(GRID.shape, 200_000.0)
    return mg.MortalityData(GRID, deaths=rng.poisson(exposure * np.exp(log_rate)), exposure=exposure)


def fixed(change_points, **options):
    """With no hyperparameter to search for."""
    walk = k.Term(k.Shared(sd=0.01), k.Stretched(), k.RandomWalk(origin=1995))
    walk += k.Term(k.Shared(sd=0.01), k.WhiteNoise(), k.WhiteNoise())
    walk += k.Term(k.Independent(sd=0.01), k.WhiteNoise(), k.WhiteNoise())
    return GP(kernel=walk.requires_grad_(False), likelihood=Known(), change_points=change_points, **options)


class Known(mg.gp.likelihoods.Likelihood):
    def variance(self, deaths):
        return deaths.new_full((1, 1, 1), 4e-4)


def matern(lengthscale):
    age = GRID.ages.centres + 10 * np.log1p(GRID.ages.centres)
    r = 5**0.5 * abs(age[:, None] - age) / lengthscale
    return (1 + r + r**2 / 3) * np.exp(-r)


@pytest.mark.parametrize(("solver", "age_basis"), [("latent", None), ("layered", None), ("latent", 4)])
def test_sizes_and_forecast_are_those_of_a_regression_with_the_changes_as_coefficients(solver, age_basis):
    data = simulated(0.1, 0.02)
    fitted = fixed(BOTH, solver=solver, age_basis=age_basis).fit(data)

    # A series' own white noise counts with the noise.
    # Coefficients: the step and the slope by series and age, the walk's values, and the mean's, whose prior is flat.
    years, chosen = np.arange(1990, 2015), np.eye(4)[:, :2]
    slope = np.clip(years - 2000, 0, 9) + 9 * (1 - np.exp(-np.maximum(years - 2009, 0) / 9))
    age, time = np.indices((4, 25)).reshape(2, -1)
    design = np.hstack(
        [np.kron(chosen, np.kron(np.eye(4), g[:, None])) for g in (years >= 2000, slope)]
        + [np.kron(np.ones((4, 1)), np.eye(100)), np.kron(np.eye(4), np.c_[age**0, age, age**2, time])]
    )
    since = years - 1995
    walk = np.where(np.outer(since, since) > 0, np.minimum.outer(abs(since), abs(since)), 0)
    values, vectors = np.linalg.eigh(1e-4 * (np.kron(matern(40), walk) + np.eye(100)))
    root = np.zeros((132, 132))
    root[:16, :16] = np.kron(np.diag([0.3, 0.3, 0.1, 0.1]), np.linalg.cholesky(matern(40)))
    root[16:116, 16:116], root[116:, 116:] = vectors * np.sqrt(values.clip(0)), np.eye(16)
    seen = (design @ root).reshape(4, 4, 25, -1)[:, :, :20].reshape(320, -1)
    covariance = np.linalg.inv(seen.T @ seen / 5e-4 + np.diag(np.arange(132) < 116))
    mean = root @ covariance @ seen.T @ data.log_rate.to_numpy().ravel() / 5e-4
    covariance = root @ covariance @ root.T

    deaths = data.deaths.sum("year").to_numpy()[[0, 1, 0, 1]]
    overall = (np.eye(4)[:, :, None] * deaths / deaths.sum(axis=1, keepdims=True)).reshape(4, 16)
    found, forecast = fitted.parameters.isel(series=[0, 1]), fitted.forecast(5, draws=2)
    for rows, size, sd in [
        (np.eye(16, 132), found["change_by_age"], found["change_by_age_sd"]),
        (overall @ np.eye(16, 132), found["change"], found["change_sd"]),
        (
            design[np.tile(years, 16) > 2009],
            forecast.log_rate[..., 20:],
            np.sqrt(forecast.log_rate_sd[..., 20:] ** 2 - 1e-4),
        ),
    ]:
        np.testing.assert_allclose(size.to_numpy().ravel(), rows @ mean, atol=1e-8)
        np.testing.assert_allclose(
            sd.to_numpy().ravel(), np.sqrt((rows @ covariance * rows).sum(axis=1)), atol=1e-8
        )
    np.testing.assert_allclose(
        found["change_upper"] - found["change"], 1.959964 * found["change_sd"], rtol=1e-6
    )
    assert fitted.parameters["change"].isel(series=[2, 3]).isnull().all()


@pytest.mark.parametrize("planted", [(0.0, 0.0), (0.12, 0.0), (0.0, 0.03)])
def test_structural_tells_a_planted_step_from_a_planted_change_of_slope(planted):
    fitted = mg.models.Structural(change_points=BOTH, tuning="stand_in", inference="map").fit(
        simulated(*planted)
    )
    assert fitted.diagnostics["solver"] == "layered" and fitted.diagnostics["tuning"]["method"] == "stand_in"
    assert "nugget_blocks" not in fitted.diagnostics
    for name, true in zip(("step_2000", "slope_2000"), planted, strict=True):
        found = fitted.parameters.sel(change_point=name).isel(series=[0, 1])
        assert (found["change_lower"] < true).all() and (true < found["change_upper"]).all()
        assert ((found["change_lower"] > 0) == (true > 0)).all()


@pytest.mark.parametrize(("memory", "further"), [(None, 9), (4, 4), ("forever", 200)])
def test_a_step_lasts_and_a_change_of_slope_fades(memory, further):
    fitted = fixed([BOTH[0], BOTH[1] | {"memory": memory}]).fit(simulated(0.1, 0.02))
    terms, sizes = fitted.terms(200).sum("part").isel(series=0), fitted.parameters["change_by_age"][:, 0]
    np.testing.assert_allclose(terms.sel(term="step_2000", year=2209), sizes[0], atol=1e-9)
    np.testing.assert_allclose(terms.sel(term="slope_2000", year=2209), (9 + further) * sizes[1], atol=1e-7)


def test_what_the_data_cannot_show_is_left_out_and_said():
    rate = observed_rates(GRID, 0, 0.02, np.random.default_rng(0)).rate.to_numpy().copy()
    rate[3, :, :12] = np.nan
    data = mg.MortalityData(GRID, rate=rate)
    outside = [{"year": 1990}, {"year": 2010}, {"year": 2009, "kind": "slope"}]
    fitted, plain = fixed(outside).fit(data), fixed([]).fit(data)
    assert [notice.split(":")[0] for notice in fitted.notices] == [
        "The step in 1990 is left out",
        "The step in 2010 is left out",
        "The change of slope in 2009 is left out",
    ]
    assert fitted.parameters.identical(plain.parameters)
    assert fitted.forecast(5, draws=2).log_rate_sd.identical(plain.forecast(5, draws=2).log_rate_sd)
    with pytest.raises(mg.MortgpError, match="no change point"):
        change_chart(fitted)

    fitted = fixed([{"year": 2000}, {"year": 2009, "sex": "sex00"}]).fit(data)
    assert "2000 is left out for country01/sex01: no earlier year" in fitted.notices[0]
    assert "2009 rests on under 3 years for country00/sex00, country01/sex00" in fitted.notices[1]
    assert fitted.parameters["change"].notnull().to_numpy().tolist() == [[1, 1, 1, 0], [1, 0, 1, 0]]


def test_a_fold_that_ends_before_the_change_knows_nothing_of_it(caplog):
    caplog.set_level(logging.ERROR)
    models = {"named": fixed(BOTH), "plain": fixed([])}
    result = mg.backtest(models, simulated(0.2), origins=[1998, 2004], horizon=3)
    crps = result.scores(by="origin").pivot(index="origin", columns="model", values="crps")
    assert crps.loc[1998, "named"] == crps.loc[1998, "plain"]
    assert crps.loc[2004, "named"] < crps.loc[2004, "plain"] / 1.5


def test_separate_fits_are_stored_and_reported(tmp_path):
    kernel = {"_target_": "mortgp.gp.kernels.ICMKernel", "rank": 1}
    model = GP(
        kernel=kernel, across="sex", change_points=BOTH[0], restarts=0, max_iterations=3, inference="mle"
    )
    model.fit(simulated(0.3)).save(tmp_path / "model.nc")
    fitted = mg.load_model(tmp_path / "model.nc")
    forecast = fitted.forecast(2, draws=2)
    assert fitted.model == model and not any("priors" in notice for notice in fitted.notices)
    np.testing.assert_allclose(fitted.terms(2).sum(["term", "part"], skipna=False), forecast.log_rate)
    section = model.report_sections(fitted, forecast)[0]
    assert section.printed and section.table["series"].tolist() == GRID.labels[:2]
    assert section.table["size"][0] == f"{np.expm1(fitted.parameters['change'][0, 0].item()):+.1%}"
    line = change_chart(fitted).axes[1].lines[0]
    np.testing.assert_allclose(line.get_ydata(), 100 * fitted.parameters["change_by_age"][0, 1])


def test_the_papers_models_take_them_also_where_each_series_is_fitted_alone():
    data = simulated(0.3).select(sex="sex00", years=(1995, 2004))
    fitted = mg.models.SOGP(change_points=BOTH[0], restarts=0, max_iterations=5).fit(data)
    np.testing.assert_allclose(fitted.parameters["change"], [[0.3, np.nan]], atol=0.05)
    np.testing.assert_allclose(
        fitted.terms(1).sum(["term", "part"], skipna=False), fitted.forecast(1, draws=2).log_rate
    )
    with pytest.raises(mg.MortgpError, match="takes no change_points"):
        mg.models.DeepICM(change_points=BOTH)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([2000], "each change needs a year"),
        ([{"year": 2000, "kind": "ramp"}], "'step' or 'slope'"),
        ([{"year": 2000, "memory": 5}], "only kind: slope takes a memory"),
        ([{"year": 2000, "country": []}], "list of levels"),
        ([{"year": 2000, "country": "country02"}], "step in 2000: Unknown country 'country02'"),
        ([{"year": 2000, "knid": "slope"}], "Unknown factor 'knid'.*other keys are year, kind"),
        ([{"year": 2000, "series": "nowhere"}], "Unknown series 'nowhere'"),
        ([{"year": 2000}, {"year": 2000, "sex": "sex01"}], "twice for country00/sex01"),
    ],
)
@pytest.mark.parametrize("model", [GP, mg.models.Structural])
def test_mistakes(model, given, message):
    with pytest.raises(mg.MortgpError, match=message):
        model(change_points=given).fit(simulated())


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"country": "country01"}, np.diag([0, 0, 1, 1])),
        ({"country": "country01", "by": []}, np.kron(np.diag([0, 1]), np.ones((2, 2)))),
        ({"sex": ["sex00", "sex01"], "by": []}, np.kron(np.ones((2, 2)), np.eye(2))),
        ({"series": "country00/sex01"}, np.diag([0, 1, 0, 0])),
    ],
)
def test_chosen_series_alone_have_a_field(options, expected):
    kernel = mg.gp.bind(k.Term(k.Chosen(sd=2.0, **options)), simulated()).series
    np.testing.assert_allclose(kernel(torch.arange(4.0)[:, None]).to_dense().detach(), 4 * expected)


class TestKernels(KernelContract):
    kernel = k.Term(k.Chosen(cause="heart", by=[]), "rbf", k.Step(2012)) + k.Term(
        k.Chosen(country="north"), "rbf", k.SlopeChange(2011)
    )
