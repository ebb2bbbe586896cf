import numpy as np
import pytest

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.testing.models import small_data, with_deaths


def rates(log_rate, first_age=60):
    series, ages, years = log_rate.shape
    keys = tuple((f"s{i:02}",) for i in range(series))
    grid = Grid(
        ("country",),
        keys,
        AgeGroups.of(range(first_age, first_age + ages), [1] * ages),
        range(1990, 1990 + years),
    )
    return mg.MortalityData(grid, rate=np.exp(log_rate))


def test_mean_coefficients_come_in_years():
    age, year = np.arange(60, 72)[:, None], np.arange(1990, 2005)
    truth = 30 + 0.15 * age - 4e-4 * age**2 - 0.02 * year
    noise = np.random.default_rng(0).normal(0, 1e-4, (2, 12, 15))
    found = mg.models.ICM(rank=1, restarts=0).fit(rates(truth + noise - 3)).parameters
    for name, value in {
        "intercept": 27,
        "age_slope": 0.15,
        "age_curvature": -4e-4,
        "year_slope": -0.02,
    }.items():
        np.testing.assert_allclose(found[name], value, rtol=0.01)


def test_intervals_widen_inside_a_gap():
    data = with_deaths(small_data(), lambda deaths: deaths[:, :, 6:12].fill(np.nan))
    sd = mg.models.ICM(rank=2, restarts=0).fit(data).forecast(0).log_rate_sd
    assert (sd.sel(year=2009) > 1.1 * sd.sel(year=[2003, 2014]).max("year")).all()


def test_the_dense_solver_finds_the_same_fit():
    data = small_data().select(country="north", years=(2005, 2017))
    fast, dense = (mg.models.ICM(rank=1, restarts=0, solver=name).fit(data) for name in ("auto", "dense"))
    assert (fast.diagnostics["solver"], dense.diagnostics["solver"]) == ("kronecker", "dense")
    assert fast.statistics == pytest.approx(dense.statistics, abs=1e-3)


def test_a_fit_that_is_cut_short_says_so():
    fitted = mg.models.ICM(restarts=0, max_iterations=2).fit(small_data())
    assert not fitted.converged and "did not converge" in fitted.notices[0]


def test_a_rank_above_the_number_of_series_is_lowered_with_a_notice():
    fitted = mg.models.ICM(rank=3, restarts=0).fit(small_data().select(country="north"))
    assert fitted.parameters.sizes["latent"] == 2 and "rank 2" in fitted.notices[0]


def test_one_age_group_is_enough():
    fitted = mg.models.ICM(rank=1, restarts=0).fit(small_data().select(ages=(70, 74)))
    assert "age_slope" not in fitted.parameters
    assert abs(fitted.forecast(2).log_rate - fitted.data.log_rate).mean() < 0.03


@pytest.mark.parametrize("mean", ["quadratic", "offsets_trend"])
def test_one_year_cannot_give_a_trend(mean):
    with pytest.raises(mg.MortgpError, match="Too few ages or years"):
        mg.models.ICM(mean=mean).fit(small_data().select(years=(2010, 2010)))


@pytest.mark.parametrize(
    ("name", "options", "idle"),
    [
        ("icm", {"chains": 3}, "chains=3"),
        ("full_rank", {"samples": 50, "inference": "laplace"}, "samples=50"),
        ("gp", {"warmup": 20}, "warmup=20"),
        ("gp", {"age_basis": 2}, "age_basis"),
        ("icm", {"mean_trend": "historical"}, "mean_trend=historical"),
        ("deep_icm", {"validation_years": 0, "patience": 3, "max_steps": 1}, "patience=3"),
        ("deep_icm", {"max_steps": 0, "learning_rate": 0.1}, "learning_rate=0.1"),
        ("icm", {"mean_trend": "historical", "mean": "offsets"}, None),
    ],
)
def test_an_option_without_effect_gets_a_notice(name, options, idle):
    fitted = mg.models.create(name, restarts=0, max_iterations=1, **options).fit(small_data())
    found = [notice.partition(" has no effect")[0] for notice in fitted.notices if "no effect" in notice]
    assert found == ([idle] if idle else [])
