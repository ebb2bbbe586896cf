"""Kernel structures as text, and the search over them."""

import numpy as np
import pytest
import torch

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.gp import formula, kernels

APC = "matern52(age)*walk(year)+matern12(cohort)"
QUICK = mg.models.GP(restarts=0, solver="dense", max_iterations=30)
SEARCH = {"kernel": "search"}


def simulated(sexes=("male",), cohort_sd=0.05):
    """Gompertz, with a walk that all ages share and an independent effect of each year of birth."""
    grid = Grid(("sex",), tuple((x,) for x in sexes), AgeGroups.of(range(60, 66), [1] * 6), range(2000, 2010))
    rng, age, year = np.random.default_rng(0), np.arange(6)[:, None], np.arange(10)
    log_rate = (
        -4 + 0.1 * age + rng.normal(0, 0.03, 10).cumsum() + rng.normal(0, cohort_sd, 15)[year - age + 5]
    )
    exposure = np.full(grid.shape, 1e6)
    return mg.MortalityData(grid, deaths=rng.poisson(exposure * np.exp(log_rate)), exposure=exposure)


def test_a_text_builds_the_covariance_that_it_names():
    data = simulated()
    kernel = mg.gp.bind(formula.build(APC), data)
    x, _ = mg.gp.rows(data)
    with torch.no_grad():
        surface, cohort = kernel.kernels
        found, age, year = kernel(x).to_dense().numpy(), x[:, 1:2].numpy(), x[:, 2:].numpy()
        r = np.sqrt(5) * abs(age - age.T) / surface.age.lengthscale.item()
        since = year - surface.year.origin
        walk = np.minimum(abs(since), abs(since.T)) * (since * since.T > 0)
        born = np.exp(-abs((year - age) - (year - age).T) / cohort.cohort.lengthscale.item())
        first, second = (term.series.sd().max().item() ** 2 for term in kernel.kernels)
    np.testing.assert_allclose(
        found, first * (1 + r + r**2 / 3) * np.exp(-r) * walk + second * born, atol=1e-9
    )


def test_spellings_of_one_structure_are_one_model():
    assert mg.models.GP(kernel=" matern12( cohort ) + walk(year) * matern52(age)").kernel == APC


@pytest.mark.parametrize(
    ("text", "solver"),
    [("coupled(series)*rbf(age)*walk(year)", "kronecker"), (f"{APC}+shared(sex)*white(year)", "latent")],
)
def test_a_text_takes_a_fast_solver_and_its_fit_reloads(text, solver, tmp_path):
    fitted = mg.models.GP(kernel=text, restarts=0, max_iterations=3).fit(simulated(("female", "male")))
    assert fitted.diagnostics["solver"] == solver
    fitted.save(tmp_path / "model.nc")
    again = mg.load_model(tmp_path / "model.nc")
    assert again.model.kernel == formula.canonical(text)
    np.testing.assert_allclose(again.forecast(3).log_rate, fitted.forecast(3).log_rate, rtol=1e-12)


def test_structural_takes_a_text_as_its_extra_kernel():
    data = simulated()
    kernel = mg.models.Structural(extra_kernel="rbf(age)*drift(year)").recipe(data).process(data).kernel
    (term,) = (x for x in kernel.modules() if isinstance(x, kernels.Term) and x.name == "age_year")
    assert isinstance(term.year, kernels.Drift)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("matern5(age)", "Did you mean 'matern52'"),
        ("walk(period)", "Unknown axis of walk: 'period'"),
        ("own(age)", "Available: series"),
        ("rbf(age)*(walk(year)+white(year))", "Write a sum of products"),
        ("rbf(age)+", "Cannot read ''"),
        ("rbf(age)*white(age)", "two kernels over age"),
        ("own(series)", "needs a kernel over age, year or cohort"),
    ],
)
def test_a_bad_text_is_refused(text, cause):
    with pytest.raises(mg.MortgpError, match=cause):
        mg.models.GP(kernel=text)


def test_neighbours_grow_prune_and_change():
    found = {x for step in formula.neighbours(APC, []) for x in step}
    assert {
        f"matern52(age)+{APC}",
        "matern52(age)*walk(year)",
        "walk(year)+matern12(cohort)",
        "rbf(age)*walk(year)+matern12(cohort)",
        "matern52(age)*walk(year)+matern52(age)*matern12(cohort)",
    } <= found
    assert all(formula.canonical(x) == x != APC and "series" not in x for x in found)
    assert not any(x == "matern52(age)" for step in formula.neighbours(formula.first([]), []) for x in step)
    several = {x for step in formula.neighbours(APC, ["country", "sex"]) for x in step}
    assert {f"shared(sex)*{APC}", f"own(series)*{APC}", f"coupled(series)*{APC}"} <= several - found


@pytest.mark.parametrize(
    ("sexes", "cohort_sd"), [(["male"], 0.05), (["male"], 0), (["female", "male"], 0.05)]
)
def test_the_search_adds_a_cohort_term_only_where_there_is_one(sexes, cohort_sd):
    data, start = simulated(sexes, cohort_sd), QUICK.with_options(kernel="walk(year)")
    found = mg.select(start, SEARCH, data, score="bic", budget=9 if sexes[1:] else 5)
    assert ("cohort" in found.model.kernel) == bool(cohort_sd)
    assert found.candidates["kernel"].is_unique
    assert found.candidates["bic"][0] == pytest.approx(found.model.fit(data).statistics["bic"])


def test_a_search_by_backtest_is_blind_to_the_test_years(caplog):
    data = simulated()
    deaths = data.deaths.to_numpy() * np.where(np.arange(10) < 8, 1, 3)
    other = mg.MortalityData(data.grid, deaths=deaths, exposure=data.exposure.to_numpy())
    first, second = (
        mg.select(QUICK, SEARCH, x, test_years=2, origins=[2005], horizon=2, budget=2) for x in (data, other)
    )
    assert first.candidates.equals(second.candidates) and len(first.candidates) == 2
    assert second.test.scores()["crps"][0] > 1 > first.test.scores()["crps"][0]
    assert "used up its budget of 2" in caplog.text


def test_what_cannot_be_searched_or_compared_is_refused():
    data = simulated()
    with pytest.raises(mg.MortgpError, match="starts from a kernel that is a text"):
        mg.select(mg.models.GP(kernel=kernels.ICMKernel()), SEARCH, data)
    with pytest.raises(mg.MortgpError, match="cannot search for its mean"):
        mg.select(QUICK, {"mean": "search"}, data)
    model = QUICK.with_options(kernel="walk(year)", max_iterations=2)
    for grid in ({"shock_years": [[], [2003]]}, {"likelihood": ["gaussian", "poisson"]}):
        with pytest.raises(mg.MortgpError, match="BIC cannot compare"):
            mg.select(model, grid, data, score="bic")
        assert mg.select(model, grid, data, origins=[2007], horizon=2).candidates["crps"].notna().all()
