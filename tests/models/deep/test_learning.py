"""Model deep, on small simulated tables."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import mortgp as mg
from mortgp.data import AgeGroups, Grid, Provenance
from mortgp.forecast import FitContext
from mortgp.gp import kernels
from mortgp.models.deep import trial
from mortgp.report.page import section_figure
from mortgp.report.plots import learned_chart
from tests.gp.simulated import grid_of

QUICK = {"folds": 2, "fold_horizon": 4, "tuning": "stand_in"}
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


def keep(monkeypatch, changes, weight):
    monkeypatch.setattr(trial, "Trial", lambda *_: None)
    monkeypatch.setattr(trial, "choose", lambda *_: (changes, weight, []))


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
    assert (
        list(section.table["kept"]) == ["yes", "no"] and "Not tried (fewer than 4 age groups)" in section.text
    )
    (axes,) = section_figure(section, fitted, 1).axes
    sides = [SIDE[int(x.get_text()[-1])] for x in axes.get_yticklabels()]
    assert abs(sum(sides[:3])) == 3


def test_a_planted_age_pattern_is_found_and_its_uncertainty_is_in_the_bands(monkeypatch):
    monkeypatch.setattr("mortgp.models.deep.model.ROUNDS", [["sizes"]])
    shocks = np.random.default_rng(0).normal(0, 0.02, (6, 1, 16))
    fitted = mg.models.Deep(rank=0, **QUICK).fit(table(shocks * BUMP[:, None]))
    assert fitted.diagnostics["learned"]["kept"] == ["sizes"]
    size = (fitted.parameters["shock_size"] * fitted.parameters["shock_size_by_age"]).to_numpy()
    assert size[2:4].min() > 3 * size[[0, 1, 4, 5]].max()
    names = [name for name, x in fitted.module.named_parameters() if x.requires_grad for _ in x.flatten()]
    spread = fitted.estimates[0].state["spread"]
    assert spread[:, ["network" in name for name in names]].any(axis=0).tolist() == [True] * 24
    assert len(learned_chart(fitted).axes[0].lines) == 5


def test_a_hump_in_the_improvement_is_found_beside_a_covariate(monkeypatch):
    monkeypatch.setattr("mortgp.models.deep.model.ROUNDS", [["pattern"]])
    rng, hump = np.random.default_rng(0), np.array([0, 0, 0, 1, 0, 0, 0])
    smoking = rng.normal(0, 1, (2, 1, 12))
    data = table(-0.02 * hump[:, None] * np.arange(12) + 0.03 * smoking)
    index = pd.MultiIndex.from_product([["SIM_0", "SIM_1"], data.grid.years], names=["country", "year"])
    data = data.with_covariates(pd.DataFrame({"smoking": smoking.ravel()}, index).reset_index())
    fitted = mg.models.Deep(covariates=["smoking"], hidden=3, **QUICK).fit(data)
    assert "pattern" in fitted.diagnostics["learned"]["kept"]
    np.testing.assert_allclose(fitted.parameters["covariate_effect"], 0.03, atol=0.003)
    falls = learned_chart(fitted).axes[0].lines[0].get_ydata()
    assert falls[3] - falls[[2, 4]].mean() == pytest.approx(2, abs=0.2)  # the drift takes what is smooth


def test_a_descent_trains_the_kept_networks(monkeypatch):
    keep(monkeypatch, ["sizes"], 1.0)
    data = table(np.random.default_rng(0).normal(0, 0.02, (1, 4, 10)))
    descent = {"max_steps": 3, "validation_years": 0}
    fitted = mg.models.Deep(descent=descent, max_iterations=2, inference="map", **QUICK).fit(data)
    assert fitted.diagnostics["steps"] == 3 and np.ptp(fitted.parameters["walk_size"].to_numpy()) > 0


def test_without_a_gain_it_is_structural_and_says_so():
    data = table(np.random.default_rng(0).normal(0, 0.01, (4, 2, 12)).cumsum(axis=2))
    options = {"tuning": "stand_in", "shock_years": [2010], "max_iterations": 5}
    fitted = mg.models.Deep(folds=1, min_gain=0.2, **options).fit(data)
    found, plain = (x.forecast(2, draws=3) for x in (fitted, mg.models.Structural(**options).fit(data)))
    np.testing.assert_array_equal(found.draws, plain.draws)
    assert "Model deep is structural here" in fitted.notices[0] and "Too little evidence" in fitted.notices[0]
    assert fitted.diagnostics["learned"]["origins"] == [2007]  # which forecasts 2008, 2009 and 2011


def test_an_even_mixture_is_stored_and_its_views_agree(monkeypatch, tmp_path):
    keep(monkeypatch, ["trends", "pattern", "sizes"], 0.5)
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
    """A trial in which each change adds given evidence, and has a given CRPS on (origin, weight)."""

    def __init__(self, origins, **changes):
        self.plain, self.changes = SimpleNamespace(density=0, crps=np.ones((origins, 2))), changes

    def changed(self, before, change):
        evidence, crps = self.changes[change]
        return SimpleNamespace(density=before.density + evidence, crps=np.array(crps))

    def crps(self, candidate):
        return candidate.crps


GOOD, BETTER = [[0.9, 0.8]] * 3, [[0.85, 0.7]] * 3


@pytest.mark.parametrize(
    ("rounds", "a", "b", "kept", "weight"),
    [
        ("a b", (9, GOOD), (9, BETTER), "ab", 1),
        ("a b", (9, GOOD), (9, GOOD), "a", 1),  # no gain on top of the first
        ("a b", (9, GOOD), (4, BETTER), "a", 1),  # no evidence on top of it
        ("a b", (9, [[0.995, 0.995]] * 3), (-1, BETTER), "", 0),
        ("a", (9, [[1.01, 1.02], *GOOD[1:]]), None, "a", 0.5),
        ("a", (9, [[0.5, 0.5], *[[1.01, 1.01]] * 2]), None, "", 0),
        ("ab", (9, GOOD), (9, BETTER), "b", 1),
        ("ab", (9, GOOD), (9, [[0.9, 0.795]] * 3), "a", 1),
    ],
)
def test_a_change_needs_evidence_and_a_steady_gain(rounds, a, b, kept, weight):
    found = trial.choose(Scores(3, a=a, b=b), [list(x) for x in rounds.split()], 0.01)
    assert found[:2] == (list(kept), weight)


def test_the_held_out_density_is_that_of_the_forecast():
    """With one cell held out, it is the normal density of that cell's forecast."""
    counts = table(np.random.default_rng(1).normal(0, 0.02, (1, 1, 10)).cumsum(axis=2))
    model = mg.models.Structural(inference="map", max_iterations=2).recipe(counts)
    tried = trial.Trial(model, counts, [2008], None, FitContext())
    (found,) = tried.plain_forecasts
    mean, sd = found.mean[0, 0, -1], np.hypot(found.sd, found.noise_sd)[0, 0, -1]
    assert tried.plain.density == pytest.approx(norm.logpdf(counts.log_rate[0, 0, -1], mean, sd), abs=0.1)


def test_a_batch_has_whole_levels_and_the_seed_decides_it():
    grid = grid_of(1, 2, country=150, sex=2)
    data = mg.MortalityData(grid, deaths=np.ones(grid.shape), exposure=np.full(grid.shape, 9.0))
    first, again, other = (trial.batch(data, ("country",), seed).grid for seed in (0, 0, 1))
    assert len(first.keys) == 100 and len(first.levels("country")) == 50
    assert first == again != other


def test_a_fold_sees_no_later_year_and_its_series_are_as_late_as_the_datas():
    data = without(without(table(np.zeros((3, 2, 12))), 0, slice(-2, None)), 1, slice(7))
    training = trial.up_to(data, 2008)
    assert not training.observed[..., 9:].any() and training.observed[:, 0].sum(axis=1).tolist() == [7, 2, 9]
    assert trial.too_short(data, [], 2008).tolist() == [False, True, False]


def test_later_deaths_reach_no_forecast_of_the_trial_and_a_named_step_is_not_scored():
    moves, found = np.zeros((1, 1, 12)), []
    for size in (0.0, 0.4):
        moves[0, :, 10:] = size
        data = table(moves)
        model = mg.models.Deep(change_points=[{"year": 2010, "country": "SIM_0"}], inference="map", **QUICK)
        tried = trial.Trial(model.fitted_recipe(data), data, [2008], None, FitContext())
        found.append((tried.plain_forecasts[0].mean, tried.crps(tried.plain)))
    np.testing.assert_array_equal(found[0][0], found[1][0])
    np.testing.assert_array_equal(found[0][1], found[1][1])


def test_a_changed_model_that_cannot_be_fitted_leaves_structural(monkeypatch):
    keep(monkeypatch, ["loadings"], 1.0)
    ranks = pd.DataFrame({"country": [f"SIM_{x}" for x in range(6)], "rank": [1, 2, 4, 5, 6, 3]})
    data = table(np.zeros((5, 4, 12))).with_covariates(ranks, new_series=True)
    fitted = mg.models.Deep(covariates=["rank"], inference="map", **QUICK).fit(data)
    assert fitted.diagnostics["learned"]["untried"]["loadings"] == "a series has no deaths yet"
    assert fitted.diagnostics["learned"]["kept"] == [] and "cannot be fitted" in " ".join(fitted.notices)


def test_many_ages_are_merged_for_the_trial():
    grid = grid_of(40, 2, country=1)
    data = mg.MortalityData(grid, deaths=np.ones(grid.shape), exposure=np.full(grid.shape, 9.0))
    assert trial.coarse(data).deaths.to_numpy().tolist() == [[[2, 2]] * 20]


def test_bad_input_is_named():
    with pytest.raises(mg.MortgpError, match="contry"):
        mg.models.Deep(by=["contry"]).fit(table(np.zeros((4, 2, 12))))
    with pytest.raises(mg.MortgpError, match="names of factors"):
        kernels.Factors(2)
