"""Model deep, on small simulated tables."""

import numpy as np
import pytest

import mortgp as mg
from mortgp.data import AgeGroups, Grid, Provenance
from mortgp.gp import kernels
from mortgp.models.deep import trial
from mortgp.report.page import section_figure
from mortgp.report.plots import learned_chart
from tests.gp.simulated import grid_of

QUICK = {"folds": 2, "fold_horizon": 2, "tuning": "stand_in"}
SIDE = np.array([1, -1, 1, -1, -1, 1])
BUMP = np.array([0.2, 0.2, 3.0, 3.0, 0.2, 0.2])


def table(moves):
    countries, ages, years = moves.shape
    keys = tuple((f"SIM_{x}",) for x in range(countries))
    grid = Grid(
        ("country",), keys, AgeGroups.of(range(40, 40 + 8 * ages, 8), [8] * ages), range(2000, 2000 + years)
    )
    exposure = np.full(grid.shape, 1e7)
    rate = np.exp(-5 + 0.5 * np.arange(ages)[:, None] - 0.01 * np.arange(years) + moves)
    deaths = np.random.default_rng(0).poisson(exposure * rate)
    return mg.MortalityData(grid, deaths=deaths, exposure=exposure, provenance=Provenance(simulated=True))


def without(data, series, years):
    deaths = data.deaths.to_numpy().copy()
    deaths[series, :, years] = np.nan
    return mg.MortalityData(data.grid, deaths=deaths, exposure=data.exposure.to_numpy())


@pytest.fixture(scope="module")
def clustered():
    """Two sides that move against each other, and a country of each that reports three years late."""
    shocks = 0.05 * np.sin(2.0 * np.arange(16))
    data = table(SIDE[:, None, None] * shocks * np.ones((1, 2, 1)))
    return data, mg.models.Deep(rank=1, **QUICK).fit(without(data, [0, 1], slice(-3, None)))


def test_planted_clusters_are_found_and_fill_in_the_late_countries(clustered):
    data, fitted = clustered
    assert fitted.diagnostics["learned"]["kept"] == ["loadings"]
    loadings = fitted.parameters["factor_loading"].to_numpy()[:, 0]
    assert abs(np.corrcoef(loadings, SIDE)[0, 1]) > 0.99
    np.testing.assert_allclose(fitted.forecast(0).log_rate[:2, :, -3:], data.log_rate[:2, :, -3:], atol=0.015)


def test_the_report_draws_the_loadings(clustered):
    fitted = clustered[1]
    section = fitted.model.report_sections(fitted, fitted.forecast(1))[0]
    assert list(section.table["kept"]) == ["yes"] and "were not tried: they need 4 age groups" in section.text
    (axes,) = section_figure(section, fitted, 1).axes
    sides = [SIDE[int(x.get_text()[-1])] for x in axes.get_yticklabels()]
    assert abs(sum(sides[:3])) == 3


def test_a_planted_age_pattern_is_found_and_its_uncertainty_is_in_the_bands():
    shocks = np.random.default_rng(0).normal(0, 0.02, (6, 1, 16))
    fitted = mg.models.Deep(rank=0, **QUICK).fit(table(shocks * BUMP[:, None]))
    assert fitted.diagnostics["learned"]["kept"] == ["sizes"]
    size = fitted.parameters["shock_size_by_age"].to_numpy()
    assert size[2:4].min() > 3 * size[[0, 1, 4, 5]].max()
    names = [name for name, x in fitted.module.named_parameters() if x.requires_grad for _ in x.flatten()]
    spread = fitted.estimates[0].state["spread"]
    assert spread[:, ["network" in name for name in names]].any(axis=0).tolist() == [True] * 24
    assert len(learned_chart(fitted).axes[0].lines) == 5


def test_without_a_gain_it_is_structural_and_says_so():
    data = table(np.random.default_rng(0).normal(0, 0.01, (4, 2, 12)).cumsum(axis=2))
    options = {"tuning": "stand_in", "shock_years": [2010], "max_iterations": 5}
    fitted = mg.models.Deep(folds=1, min_gain=0.2, **options).fit(data)
    found, plain = (x.forecast(2, draws=3) for x in (fitted, mg.models.Structural(**options).fit(data)))
    np.testing.assert_array_equal(found.draws, plain.draws)
    assert "Model deep is structural here" in fitted.notices[0] and "did not gain enough" in fitted.notices[0]
    assert fitted.diagnostics["learned"]["origins"] == [2008]  # which forecasts 2009 and 2011


def test_an_even_mixture_is_stored_and_its_views_agree(monkeypatch, tmp_path):
    choice = trial.Choice(("sizes", "loadings"), 0.5, ())
    monkeypatch.setattr(trial, "choose", lambda *_: (choice, []))
    data = table(np.random.default_rng(0).normal(0, 0.02, (4, 4, 10)).cumsum(axis=2))
    options = {"tuning": "stand_in", "max_iterations": 2, "inference": "map"}
    options["change_points"] = [{"year": 2004, "country": "SIM_0"}]
    mg.models.Deep(folds=1, **options).fit(data).save(tmp_path / "model.nc")
    fitted = mg.load_model(tmp_path / "model.nc")
    forecast, points = fitted.forecast(1, draws=2), fitted.predict(years=[2010])
    changed = fitted.model.fitted_recipe(data, fitted.estimates[0]).predict_group(
        data, fitted.estimates[0], 1
    )
    plain = mg.models.Structural(**options).fit(data).forecast(1, draws=2).log_rate
    assert abs(changed.mean - plain).max() > 1e-4
    np.testing.assert_allclose(forecast.log_rate, (changed.mean + plain) / 2, atol=1e-9)
    np.testing.assert_allclose(fitted.terms(1).sum(["term", "part"]), forecast.log_rate, atol=1e-6)
    np.testing.assert_allclose(points.log_rate_sd, forecast.log_rate_sd[..., -1:], atol=1e-8)


class Scores:
    """A fold with given scores, at each weight."""

    def __init__(self, sizes, loadings):
        self.scores = {"sizes": sizes, "loadings": loadings}

    def plain_crps(self):
        return 1.0

    def changed_crps(self, design, changes):
        return self.scores[changes[-1]]


@pytest.mark.parametrize(
    ("folds", "kept", "weight"),
    [
        (
            [([0.9, 0.8], [0.9, 0.85]), ([0.9, 0.8], [0.9, 0.85])],
            ("sizes",),
            1,
        ),  # no gain on top of the sizes
        ([([0.5, 0.5], [0.95, 0.8]), ([1.01, 1.01], [0.98, 1.02])], ("loadings",), 0.5),
        ([([0.995, 0.995], [1, 1])] * 2, (), 0),
        ([([1.01, 1.02], [1, 1]), *[([0.9, 0.8], [1, 1])] * 2], ("sizes",), 0.5),
        ([([0.5, 0.5], [2, 2]), *[([1.01, 1.01], [2, 2])] * 2], (), 0),
        ([([0.95, 0.9], [0.9, 0.8])] * 2, ("sizes", "loadings"), 1),
    ],
)
def test_a_change_must_gain_at_enough_origins_and_enough_on_average(folds, kept, weight):
    choice, _ = trial.choose([Scores(*x) for x in folds], None, ["sizes", "loadings"], 0.01)
    assert (choice.changes, choice.weight) == (kept, weight)


def test_a_fold_sees_no_later_year_and_its_series_are_as_late_as_the_datas():
    data = without(without(table(np.zeros((3, 2, 12))), 0, slice(-2, None)), 1, slice(7))
    training = trial.up_to(data, 2008)
    assert training.grid.years[-1] == 2008 and training.observed[:, 0].sum(axis=1).tolist() == [7, 2, 9]
    assert trial.too_short(data, [], 2008).tolist() == [False, True, False]


def test_many_ages_are_merged_for_the_trial():
    grid = grid_of(40, 2, country=1)
    data = mg.MortalityData(grid, deaths=np.ones(grid.shape), exposure=np.full(grid.shape, 9.0))
    assert trial.coarse(data).deaths.to_numpy().tolist() == [[[2, 2]] * 20]


def test_bad_input_is_named():
    with pytest.raises(mg.MortgpError, match="contry"):
        mg.models.Deep(by=["contry"]).fit(table(np.zeros((4, 2, 12))))
    with pytest.raises(mg.MortgpError, match="names of factors"):
        kernels.Factors(2)
