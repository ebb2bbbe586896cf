import numpy as np
import pytest
import torch

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.gp import fit_shocks, kernels, rows, shock_sizes
from mortgp.gp.summaries import death_shares
from mortgp.report.page import forecast_page
from tests.gp.simulated import trend

KEYS = tuple((country, sex) for country in ("north", "south") for sex in ("female", "male"))
GRID = Grid(("country", "sex"), KEYS, AgeGroups.of([60, 65, 70], [5] * 3), range(1996, 2020))
YEARS, NORTH, MALE = (
    np.array(GRID.years),
    np.array([1, 1, 0, 0])[:, None, None],
    np.array([0, 1, 0, 1])[:, None, None],
)


def simulated(planted=0.0, seed=0):
    rng, exposure = np.random.default_rng(seed), np.full(GRID.shape, 3e5)
    unrest = rng.normal(0, 0.008, 24).cumsum() + rng.normal(0, 0.008, 24)
    rate = np.exp(trend(GRID) + 0.3 * MALE + unrest + planted)
    return mg.MortalityData(GRID, deaths=rng.poisson(exposure * rate), exposure=exposure)


def fading(year, size, kept=0.7):
    return size * (year <= YEARS) * kept ** np.maximum(YEARS - year, 0)


def at_priors(data, **options):
    fit_shocks(process := mg.models.Structural(**options).recipe(data).process(data))
    with torch.no_grad():
        return process, shock_sizes.sizes(process, process.conditioned())


@pytest.fixture(scope="module")
def struck():
    return mg.models.Structural().fit(simulated(fading(2018, 0.2) + NORTH * fading(2005, 0.15, kept=1)))


def test_a_fading_shock_and_a_step_are_told_apart_and_recovered(struck):
    found = shock_sizes.table(struck.parameters)
    assert found[["year", "kind", "series"]].to_numpy().tolist() == [
        [2005, "lasting", "north"],
        [2018, "fading", "all series"],
    ]
    assert (found["lower"] < np.expm1([0.15, 0.2])).all() and (np.expm1([0.15, 0.2]) < found["upper"]).all()
    np.testing.assert_allclose(np.log1p(found["left"]), [0.15, 0.2 * 0.7**2], atol=0.025)
    assert struck.diagnostics["likely_shock_years"] == [2018]
    assert "2018 in all series" in struck.notices[-1]
    assert "Large shocks" in forecast_page(struck, struck.forecast(1, draws=10))


def test_the_forecast_returns_to_the_trend_and_its_bands_widen(struck):
    calm, after = (
        mg.models.Structural().fit(simulated(NORTH * fading(2005, 0.15, 1))).forecast(12),
        struck.forecast(12),
    )
    assert abs(after.log_rate - calm.log_rate).sel(year=2031).max() < 0.05
    assert (after.log_rate_sd / calm.log_rate_sd).sel(year=2021).min() > 2
    np.testing.assert_allclose(
        struck.parameters["large_shock_effect"].sel(year=2022),
        (struck.terms(3).sel(term="large_shock", year=2022).sum("part") * death_shares(struck.data)).sum(
            "age"
        ),
    )


@pytest.mark.parametrize(
    "planted", [0.0, 0.03 * np.maximum(YEARS - 2012, 0)], ids=["calm", "change of trend"]
)
def test_no_shock_is_named_where_there_is_none(planted):
    assert not any(at_priors(simulated(planted, seed))[1].sizes["shock"] for seed in range(2))


def test_a_lasting_change_of_trend_is_carried_on():
    turned, calm = (mg.models.Structural().fit(simulated(x * np.maximum(YEARS - 2010, 0))) for x in (0.03, 0))
    further = (turned.forecast(5).log_rate - calm.forecast(5).log_rate).mean(["series", "age"])
    assert not turned.notices and 0.08 < further[-1] - further[-6] < 0.16


@pytest.mark.parametrize("half_life", [0, 2])
def test_a_fixed_half_life_is_kept(half_life):
    effect = at_priors(simulated(fading(2019, 0.3)), half_life=half_life)[1]["large_shock_effect"]
    assert effect.sel(year=2019).min() > 0.25
    np.testing.assert_allclose(
        effect.sel(year=2021), effect.sel(year=2019) * (0.5 if half_life else 0), atol=1e-12
    )


def test_the_shock_of_a_country_with_one_sex_is_named_once():
    found = at_priors(simulated(NORTH * fading(2010, 0.3)).take([1, 2, 3]))[1]
    assert list(found["shock"]) == ["2010, fading, north/male"]


@torch.no_grad()
def test_a_shocks_size_and_interval_are_those_of_dense_algebra():
    data = simulated(NORTH * fading(2010, 0.3))
    process, found = at_priors(data, age_basis=3)
    assert list(found["shock"]) == ["2010, fading, north"]
    x, shocks, seen = rows(data)[0], process.layering.shocks, process.observations()
    whole = process.kernel(x).to_dense() + process.likelihood.variance(seen.deaths).flatten().diag()
    only = torch.zeros_like(shocks.variance)
    only[4, 14] = shocks.variance[4, 14]
    shocks.variance = only
    weights = torch.zeros(GRID.shape, dtype=torch.float64)
    weights[0, :, 14] = torch.tensor(death_shares(data, NORTH[:, 0])[0])
    reach = shocks(x).to_dense() @ weights.flatten()
    mean, explained = reach @ torch.linalg.solve(whole, torch.stack([seen.log_rate.flatten(), reach], dim=1))
    upper = mean + 1.959964 * (weights.flatten() @ reach - explained).sqrt()
    np.testing.assert_allclose(
        [found["large_shock"], found["large_shock_upper"]], [[mean], [upper]], atol=1e-6
    )


def test_gaps_stop_growing_though_a_country_still_catches_up():
    fitted = mg.models.Structural().fit(simulated(NORTH * (0.2 - 0.015 * (YEARS - 2019))))
    north, south = fitted.forecast(150).log_rate.to_numpy().reshape(2, 6, -1).mean(axis=1)
    gap = (north - south)[23:]
    assert gap[0] - gap[5] > 0.04
    assert abs(gap[150] - gap[140]) < 0.01


def test_the_sexes_keep_their_order_unless_allowed_to_cross():
    data = simulated(MALE * (-0.26 - 0.02 * (YEARS - 2019)))
    kept, free = (mg.models.Structural(sexes_cross=x).fit(data) for x in (False, True))
    gap, free_gap = (np.diff(x.forecast(40).log_rate.to_numpy(), axis=0)[::2] for x in (kept, free))
    assert gap.min() > 0 > free_gap.min()
    np.testing.assert_allclose(gap[..., :24], free_gap[..., :24])
    np.testing.assert_allclose(kept.terms(40).sum(["term", "part"]), kept.forecast(40).log_rate, atol=1e-6)


def test_shocks_need_the_layered_solver():
    low_rank = kernels.Term(kernels.LowRank(1), "rbf", "rbf")
    with pytest.raises(mg.MortgpError, match="layered solver"):
        mg.models.GP(kernel=[low_rank, kernels.Shocks()]).fit(simulated())
    joint = kernels.Term(kernels.LowRank(1), cells="matern52")
    fitted = mg.models.Structural(extra_kernel=joint, max_iterations=1).fit(
        simulated().select(years=(2014, 2019))
    )
    assert "no large shocks are sought" in fitted.notices[-1]


def test_shocks_are_found_beside_a_mere_random_walk():
    walk = kernels.Term(kernels.Shared(), "matern52", kernels.RandomWalk())
    fitted = mg.models.GP(kernel=[walk, kernels.Shocks()], restarts=1, max_iterations=5).fit(
        simulated(fading(2010, 0.3))
    )
    assert list(fitted.parameters["shock"]) == ["2010, fading, all series"]
    assert fitted.parameters["large_shock"].item() == pytest.approx(0.3, abs=0.04)


def test_a_named_year_is_free_of_what_is_left_of_a_found_shock():
    found = (
        mg.models.Structural(shock_years=[2018], max_iterations=5)
        .fit(simulated(fading(2017, 0.3)))
        .parameters
    )
    np.testing.assert_allclose(np.log(found["observed_deaths"] / found["expected_deaths"]), 0.21, atol=0.04)


@pytest.mark.parametrize(
    ("factor", "gaps", "own"), [("site", None, True), ("site", "site", False), ("country", [], True)]
)
def test_only_populations_lack_trends_of_their_own(factor, gaps, own):
    grid, data = Grid((factor, "sex"), KEYS, GRID.ages, GRID.years), simulated()
    data = mg.MortalityData(grid, deaths=data.deaths.to_numpy(), exposure=data.exposure.to_numpy())
    (drift,) = (
        x for x in mg.models.Structural(gaps=gaps).recipe(data).process(data).products if x.name == "drift"
    )
    between = drift.series(mg.gp.inputs.Inputs.of(grid))[0]
    assert (not torch.equal(between[0], between[2])) == own


def test_unseen_cohorts_do_not_undo_a_long_history_of_improvement(real_data, caplog):
    """Left free, the cohort effect of those aged 60 at the end is -0.6, and m80 then rises from 0.05 to 0.09."""
    data = mg.read_hmd(real_data / "world", countries="USA", ages=(60, 100))
    rate = np.exp(mg.models.Structural().fit(data).forecast(55, draws=2).log_rate.sel(age=80)[1, -56:])
    assert (np.diff(rate[::11]) < 0).all() and "have been falling" not in caplog.text


@pytest.mark.parametrize("starts", [range(50, 81, 5), range(50, 86)])
def test_a_young_open_group_gives_the_annuity_of_single_ages(real_data, starts):
    """From single ages to 100+ it is 17.37, with a standard deviation of 0.31."""
    data = mg.read_hmd(
        real_data / "world", countries="ESP", sexes="female", ages=(50, 110), years=(1985, 2019)
    )
    forecast = mg.models.Structural().fit(data.regroup_ages(starts)).forecast(56, draws=100)
    found = mg.demography.annuity(forecast, 65, interest=0.03, max_age=120).iloc[0]
    assert found["annuity_central"] == pytest.approx(17.37, abs=0.35) and found["annuity_sd"] < 0.5
