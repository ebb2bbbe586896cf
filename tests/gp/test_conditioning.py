"""A stored fit, conditioned on new series."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import IndexKernel

import mortgp as mg
from mortgp.data import AgeGroups, Grid
from mortgp.gp import kernels as k
from mortgp.gp import member
from mortgp.gp.inputs import ROW, Inputs
from mortgp.gp.kernels.networks import readers
from mortgp.gp.likelihoods import Gaussian
from mortgp.gp.regressors import _bends

OLD, AGES, YEARS = ["B", "D", "F", "G"], (60, 79), (2002, 2011)
QUICK = {"tuning": "stand_in", "max_iterations": 1, "inference": "map", "restarts": 0}


def simulated(cluster=0.0, shock=0.0):
    """Seven countries. A, B and D follow a walk, and the others its opposite; C has a shock in 2009."""
    keys = tuple((country, sex) for country in "ABCDEFG" for sex in ("female", "male"))
    grid = Grid(("country", "sex"), keys, AgeGroups.of(range(55, 85, 5), [5] * 6), range(2000, 2014))
    rng, (series, age, year) = np.random.default_rng(0), np.indices(grid.shape)
    log_rate = -5 + 0.45 * age - 0.02 * year + 0.4 * (series % 2) + rng.normal(0, 0.1, 7)[series // 2]
    log_rate += cluster * np.where(np.isin(series // 2, [0, 1, 3]), 1, -1) * rng.normal(size=14).cumsum()
    log_rate += shock * (series // 2 == 2) * (year == 9) + 0.2 * (year == 5)
    exposure = np.full(grid.shape, 1e5)
    return mg.MortalityData(grid, deaths=rng.poisson(exposure * np.exp(log_rate)), exposure=exposure)


DATA = simulated(0.03, 0.3)
FACTORS = k.Term(k.Factors("country", rank=1, sd=0.02), k.Tilted(40), k.RandomWalk(), name="factor")
LEVEL = k.Term(k.Shared(sd=4.0), k.Stretched()) + k.Term(k.Independent(common=True, sd=0.2), k.Stretched())


def part(country="C", ages=AGES, years=(2007, 2011), data=DATA, **factors):
    return data.select(country=country, ages=ages, years=years, **factors)


def small(*further, **options):
    """Like `structural`, with far fewer terms: they, and not the cells, take the time of so small a table."""
    shared = k.Hierarchy()
    level = k.Term(k.Pooled(shared, 4.0, 0.3, 0.1), k.Stretched(), name="level")
    walk = k.Term(k.Pooled(shared, 0.025, 0.002, 0.002), k.Stretched(), k.RandomWalk(), name="walk")
    usual = {"mean": "zero", "likelihood": "pooled", "solver": "layered", **QUICK}
    return mg.models.GP(kernel=sum(further, level + walk), **usual | options)


@cache
def stored():
    """With its summary, as a large fit has."""
    with patch("mortgp.gp.process.LARGE_TABLE", 0):
        return small(k.Shocks(), FACTORS, max_iterations=4).fit(part(OLD, years=YEARS))


@cache
def males():
    return small(shock_years=[2009]).fit(part(OLD, years=YEARS, sex="male"))


@cache
def conditioned():
    return stored().condition_on(part(["A", "C", "E"]))


@cache
def a_male():
    return males().condition_on(part(sex="male"))


@torch.no_grad()
def covariance(process, last):
    """By the kernel's own `forward`, on (series, age, year) twice."""
    inputs = Inputs.of(process.data.grid, years=range(process.data.grid.years.stop, last + 1))
    rows = inputs.points(ROW)
    return process.kernel(rows).to_dense().numpy().reshape(2 * inputs.shape)


@torch.no_grad()
def oracle(fitted, horizon):
    """The mean and the covariance of the new cells, by the textbook formula on the cells of all series."""
    process, own = fitted.module, fitted.data.grid.extended(horizon)
    grid, seen, prior = process.data.grid, process.observations(), covariance(process, own.years[-1])
    numbers = np.arange(np.prod(prior.shape[:3])).reshape(prior.shape[:3])
    prior, observed = prior.reshape(numbers.size, -1), seen.observed.numpy()
    known = numbers[..., : len(grid.years)][observed]
    wanted = numbers[np.isin(grid.labels, own.labels)][:, np.isin(grid.ages.lower, own.ages.lower)]
    wanted = wanted[..., np.array(own.years) - grid.years[0]].ravel()
    noise = process.likelihood.variance(seen.deaths).expand(grid.shape).numpy()[observed]
    gain = np.linalg.solve(prior[np.ix_(known, known)] + np.diag(noise), prior[np.ix_(known, wanted)]).T
    return gain @ seen.log_rate.numpy()[observed], prior[np.ix_(wanted, wanted)] - gain @ prior[
        np.ix_(known, wanted)
    ]


def assert_exact(fitted, horizon=3):
    forecast, (mean, joint) = fitted.forecast(horizon), oracle(fitted, horizon)
    np.testing.assert_allclose(forecast.log_rate.to_numpy().ravel(), mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(
        forecast.log_rate_sd.to_numpy().ravel(), joint.diagonal() ** 0.5, rtol=0, atol=1e-8
    )
    return forecast, mean, joint


def relabelled(data, factor, level):
    return data.sum(factor).with_factor(factor, level)


NEW = {
    "several, of one sex, in earlier years": lambda: part(["A", "C", "E"], years=(2000, 2005), sex="female"),
    "a new sex, in one year after a gap": lambda: relabelled(part(years=(2013, 2013)), "sex", "total"),
    "later years, some ages, one sex": lambda: part(ages=(65, 74), years=(2009, 2013), sex="male"),
    "several, uneven": lambda: mg.MortalityData.combine(
        [part("A", sex="male", years=(2005, 2009)), part("E")]
    ),
    "a new sex of a stored country": lambda: relabelled(part("B"), "sex", "other"),
}


@pytest.mark.parametrize("case", NEW)
def test_it_is_the_joint_posterior_under_the_stored_kernel(case):
    fitted = stored().condition_on(new := NEW[case]())
    assert fitted.data.grid == new.grid and fitted.source is stored()
    assert fitted.diagnostics["conditioning"] == ("on all series" if "stored" in case else "on the summary")
    assert_exact(fitted)
    grid, before = fitted.module.data.grid, covariance(stored().module, 2015)
    cells = (
        np.isin(grid.labels, stored().data.grid.labels),
        np.ones(4, bool),
        np.arange(grid.years[0], 2016) >= 2002,
    )
    np.testing.assert_allclose(
        covariance(fitted.module, 2015)[np.ix_(*cells, *cells)], before, rtol=0, atol=1e-12
    )
    noise = (
        x.likelihood.variance(torch.tensor(100.0)).detach().numpy() for x in (fitted.module, stored().module)
    )
    np.testing.assert_allclose(next(noise)[cells[0]], next(noise), rtol=1e-12)


def test_draws_terms_and_predictions_agree_with_it():
    forecast, mean, joint = assert_exact(fitted := conditioned())
    weights = np.random.default_rng(0).normal(size=(2, *forecast.grid.shape))
    found = forecast._prediction.covariance(weights)
    np.testing.assert_allclose(found.reshape(2, -1), weights.reshape(2, -1) @ joint, rtol=0, atol=1e-8)
    draws = fitted.forecast(3, draws=4000).draws.to_numpy().reshape(4000, -1)
    white = np.linalg.solve(np.linalg.cholesky(joint), (draws - mean).T)
    assert abs(white @ white.T / 4000 - np.eye(len(mean))).max() < 0.1
    np.testing.assert_allclose(fitted.terms(3).sum(["term", "part"]), forecast.log_rate, atol=1e-8)
    found = fitted.predict(ages=[62, 64.5], years=[2014]).sel(age=62)
    np.testing.assert_allclose(found["log_rate_sd"], forecast.log_rate_sd.sel(age=60, year=[2014]), atol=1e-8)


def test_the_summary_gives_what_all_series_give(monkeypatch):
    source = small(k.Shocks(), inference="laplace", max_iterations=4).fit(part(OLD, years=YEARS))
    quick = source.condition_on(part())
    found, terms = quick.forecast(5), quick.terms(5)
    monkeypatch.setattr(member.Root, "of", lambda process: None)
    slow = source.condition_on(part())
    assert slow.diagnostics["conditioning"] == "on all series"
    assert {"2005", "2009"} - {x[:4] for x in quick.parameters["shock"].to_numpy()} == {
        "2005"
    }  # before its years
    for name, values in slow.parameters.items():
        np.testing.assert_allclose(quick.parameters[name], values, atol=1e-7, err_msg=name)
    np.testing.assert_allclose(terms, slow.terms(5), atol=1e-7)
    np.testing.assert_allclose(found.log_rate, (expected := slow.forecast(5)).log_rate, atol=1e-8)
    # The summary does not move with the hyperparameters.
    np.testing.assert_allclose(found.predictive_sd, expected.predictive_sd, rtol=0.05)
    (estimate,) = slow.estimates
    frozen = replace(estimate, state={name: x for name, x in estimate.state.items() if name != "spread"})
    assert (found.log_rate_sd > replace(slow, estimates=(frozen,)).forecast(5).log_rate_sd).all()


def test_a_new_country_finds_its_cluster_and_its_shock():
    fitted = conditioned()
    factors = next(x for x in fitted.module.modules() if isinstance(x, k.Factors))
    loading = pd.Series(factors.loadings().detach().numpy()[:, 0], fitted.module.data.grid.labels)
    assert loading["A/male"] * loading["B/male"] > 0 > loading["E/male"] * loading["B/male"]
    doubt = dict(zip("ABCDEFG", factors.doubt.tolist(), strict=True))
    assert doubt["B"] == 0 < doubt["A"] < 1
    prior = factors(torch.arange(14.0)[:, None]).to_dense().detach().numpy()
    unknown = prior - np.outer(loading, loading)  # one field for both sexes of a country
    np.testing.assert_allclose(
        unknown, np.kron(np.diag(0.02**2 * factors.doubt), np.ones((2, 2))), atol=1e-15
    )
    assert fitted.diagnostics["conditioning"] == "on the summary"
    (label,) = fitted.parameters["shock"].to_numpy()
    assert label.startswith("2009") and label.endswith(", C")
    assert fitted.parameters["large_shock"].item() == pytest.approx(0.3, abs=0.06)


def test_it_is_stored_and_conditioned_again_without_the_stored_series(tmp_path, monkeypatch):
    monkeypatch.setattr(member, "summary", None)
    fitted = stored().condition_on(part(years=(2011, 2013)), shock_years=[2013], long_run=0.01)
    fitted.save(tmp_path / "model.nc")
    again = mg.load_model(tmp_path / "model.nc", model=fitted.model)
    np.testing.assert_allclose(again.forecast(2, draws=5).draws, fitted.forecast(2, draws=5).draws, rtol=1e-9)
    assert again.source.data.grid == stored().data.grid
    assert again.source.model.options() == stored().model.options() != again.model.options()
    other = again.condition_on(part("A", years=(2011, 2011), sex="male"))
    assert other.source is again.source and "C/male" not in other.module.data.grid.labels


def twin(name):
    """A fixture's fit, and the last years of its first cause under another label."""
    source = mg.load_model(Path(__file__).parents[1] / "stored" / name)
    first = source.data.select(cause=source.data.grid.levels("cause")[0])
    return source, first, relabelled(first, "cause", "twin").take(years=slice(-5, None))


def test_deep_mixes_its_members():
    source, _, new = twin("models_2/deep.nc")
    assert source.diagnostics["learned"]["kept"]
    plain = mg.models.Structural(tuning="stand_in", max_iterations=1, inference="map").fit(source.data)
    changed, mixed = (
        replace(source, estimates=(replace(source.estimates[0], parts=x),)) for x in ((), plain.estimates)
    )
    both = mixed.condition_on(new)
    (estimate,) = both.estimates
    members = (changed, (replace(estimate, parts=()),)), (plain, estimate.parts)
    one, other = (replace(both, source=x, estimates=own).forecast(1).log_rate for x, own in members)
    assert abs(one - other).max() > 1e-6
    np.testing.assert_allclose(both.forecast(1).log_rate, (one + other) / 2, atol=1e-10)


def test_a_fit_of_format_1():
    source, first, new = twin("models_1/structural.nc")
    found, expected = (
        source.condition_on(new).forecast(2),
        source.forecast(2).log_rate.sel(series=first.grid.labels),
    )
    assert (abs(found.log_rate - expected.to_numpy()[..., -7:]) < 2 * found.log_rate_sd).all()


def test_shock_years_are_left_out():
    source, fitted = males(), a_male()
    assert_exact(fitted)
    excess = fitted.parameters["observed_deaths"] / fitted.parameters["expected_deaths"]
    assert np.log(excess.item()) == pytest.approx(0.3, abs=0.08)
    with pytest.raises(mg.MortgpError, match="Give another year too"):
        source.condition_on(part(sex="male", years=(2009, 2009)))
    assert source.condition_on(part(sex="male", years=(2009, 2010))).source is source


def test_later_shock_years_and_a_long_run_rate_can_be_given():
    new = part(sex="male", years=(2010, 2013))
    deaths = new.deaths * np.where(np.array(new.grid.years) == 2013, 1.5, 1)
    struck = mg.MortalityData(new.grid, deaths=deaths, exposure=new.exposure)
    fitted = males().condition_on(struck, shock_years=[2013])
    assert fitted.model.shock_years == [2009, 2013] and fitted.parameters["shock_year"] == 2013
    expected = males().condition_on(new.select(years=(2010, 2012))).forecast(3).log_rate
    np.testing.assert_allclose(fitted.forecast(2).log_rate, expected, atol=1e-3)
    found = males().condition_on(new, long_run={"rate": 0.03, "period": 0}).forecast(3).log_rate
    np.testing.assert_allclose(found.diff("year")[..., -1], np.log(0.97))
    with pytest.raises(
        mg.MortgpError, match=r"learned from 2010.*Store a fit that has them in its shock_years"
    ):
        males().condition_on(new, shock_years=[2009, 2010])
    with pytest.raises(mg.MortgpError, match="For another restarts, fit again"):
        males().condition_on(new, restarts=1)


def test_change_points_reach_the_new_series():
    data = simulated().select(sex="male")
    years = np.array(data.grid.years)
    deaths = data.deaths * np.exp(0.3 * (years >= 2008) - 0.2 * (years >= 2012) - 0.2 * (years == 2005))
    data = mg.MortalityData(data.grid, deaths=deaths, exposure=data.exposure)
    model = small(change_points=[{"year": 2008}, {"year": 2012}, {"year": 2010, "country": "B"}])
    old, new = part(OLD, years=YEARS, data=data), part(years=(2004, 2013), data=data)
    fitted, joint = model.fit(old).condition_on(new), model.fit(mg.MortalityData.combine([old, new]))
    assert fitted.diagnostics["conditioning"] == "on the summary"
    forecast, sizes = assert_exact(fitted)[0], fitted.parameters["change"].sel(series="C/male")
    assert sizes["change_point"].to_numpy().tolist() == ["step_2008", "step_2012"]
    np.testing.assert_allclose(sizes, joint.parameters["change"].sel(sizes.coords), atol=0.01)
    np.testing.assert_allclose(sizes, [0.3, -0.2], atol=0.05)
    np.testing.assert_allclose(
        forecast.log_rate,
        joint.forecast(3).log_rate.sel(series=["C/male"], year=forecast.log_rate["year"]),
        atol=0.01,
    )
    step = fitted.terms(0).sel(term="step_2008", year=2013).sum("part")
    np.testing.assert_allclose(
        step, fitted.parameters["change_by_age"].sel(change_point="step_2008"), atol=1e-6
    )
    assert any(x.startswith("The step in 2012 rests on under 3 years") for x in fitted.notices)


RANKS = pd.DataFrame({"country": list("ABCDEFG"), "rank": [9.0, 2, 3, 1, 4, 6, 5], "area": list("zxxxyyy")})
RANKED = DATA.select(sex="male").with_covariates(RANKS)
GPS = {
    "attributes": lambda: LEVEL + k.Term(k.Attributes("rank"), k.Stretched(), k.RandomWalk()),
    "a network": lambda: LEVEL + k.Term(k.Deep("rbf", [2], "rank"), k.Stretched(), k.RandomWalk()),
    "a joint kernel": lambda: LEVEL + k.Term(k.Shared("country"), cells="matern52"),
}


@pytest.mark.parametrize("case", GPS)
def test_other_processes_carry_over(case):
    noise = Gaussian(common=True) if case == "a joint kernel" else "pooled"
    model = mg.models.GP(kernel=GPS[case](), mean="zero", likelihood=noise, restarts=0, max_iterations=2)
    source = model.fit(part(OLD, years=YEARS, data=RANKED))
    assert_exact(fitted := source.condition_on(part("A", data=RANKED)))
    assert any("rank of A/male lies beyond" in x for x in fitted.notices) == (case != "a joint kernel")
    np.testing.assert_allclose(
        covariance(fitted.module, 2012)[1:, :, :, 1:], covariance(source.module, 2012), atol=1e-9
    )


def test_a_series_without_deaths_moves_no_other():
    old, ranks = part(OLD, data=RANKED), RANKS.assign(rank=RANKS["rank"].replace(9, 99))
    every = old.with_covariates(ranks, new_series=True)
    new, both = (every.take(every.grid.matching({"country": x})) for x in ("C", ["A", "C"]))
    with pytest.raises(mg.MortgpError, match="Store one that names them in its option covariates"):
        males().condition_on(new)
    # These have no values for each series, so nothing else can move.
    reading = k.Term(k.Attributes("rank", sd=0.1), k.Stretched())
    kernel = (LEVEL + reading).requires_grad_(False)
    noise = Gaussian(common=True).requires_grad_(False)
    model = mg.models.GP(kernel=kernel, mean="zero", likelihood=noise, restarts=0, covariates=["rank"])
    source, joint = model.fit(old), model.fit(every)
    rows = np.isin(every.grid.labels, old.grid.labels)
    np.testing.assert_allclose(
        covariance(joint.module, 2011)[rows][:, :, :, rows], covariance(source.module, 2011), rtol=1e-9
    )
    network = model.with_options(kernel=GPS["a network"](), covariates=[])
    one, other = (readers(network.process(x).kernel)[0].input_0 for x in (every, old))
    np.testing.assert_allclose(one[rows], other)
    whole, found = joint.forecast(2), source.condition_on(new).forecast(2)
    np.testing.assert_allclose(whole.log_rate[rows], source.forecast(2).log_rate, atol=1e-5)
    for other in (whole, source.condition_on(both).forecast(2)):
        for name in ("log_rate", "log_rate_sd"):
            np.testing.assert_allclose(
                getattr(other, name).sel(series=["C/male"]), getattr(found, name), atol=1e-5
            )
    assert (abs(found.log_rate - part(data=RANKED).log_rate) < 3 * found.predictive_sd[..., :-2]).all()


def test_a_bend_is_smooth_through_the_stored_values():
    x = np.array([-1.5, -1, 0, 0.2, 1, 1.4])
    found = _bends(np.r_[x, x + 1e-7], np.arange(12) < 6)
    np.testing.assert_allclose(found[6:], found[:6], atol=1e-5)


def test_a_path_that_a_kernel_takes_as_common():
    path = pd.DataFrame({"year": DATA.grid.years, "z": np.sin(DATA.grid.years)})
    response = k.Term(k.Independent(common=True), "rbf", k.Deep("linear", torch.nn.Identity(), "z"))
    source = small(response).fit(part(OLD, years=YEARS, sex="male").with_covariates(path))
    fitted = source.condition_on(part(years=(2005, 2009), sex="male").with_covariates(path))
    later = path[path["year"] > 2009]
    with pytest.raises(
        mg.MortgpError, match=r"other values in 2010, 2011\. Give those years the stored values"
    ):
        fitted.forecast(3, scenario=later.assign(z=5.0))
    found = fitted.forecast(3, scenario=later.assign(z=later["z"].where(later["year"] < 2012, 5.0)))
    assert (found.log_rate_sd.diff("year").argmax("year") == 6).all()


def test_covariates_and_scenarios():
    rng = np.random.default_rng(1)
    paths = pd.DataFrame(
        [(x, t, rng.normal()) for x in "ABCDEFG" for t in DATA.grid.years], columns=["country", "year", "z"]
    )
    data, z = simulated().select(sex="male"), paths["z"].to_numpy().reshape(7, 1, -1)
    data = mg.MortalityData(
        data.grid, deaths=data.deaths * np.exp(0.1 * z), exposure=data.exposure
    ).with_covariates(RANKS)
    known = data.with_covariates(paths[paths["year"] <= 2011])
    source = small(covariates=["z", "area"]).fit(part(OLD, years=YEARS, data=known))
    with pytest.raises(mg.MortgpError, match="No series of the stored fit has area=z"):
        source.condition_on(part("A", data=known))
    with pytest.raises(mg.MortgpError, match="with_covariates"):
        source.condition_on(part(sex="male"))
    fitted = source.condition_on(part(data=data).with_covariates(paths[paths["year"].between(2007, 2011)]))
    with pytest.raises(
        mg.MortgpError, match=r"no value in 2012 for C/male\. Give its future values as a scenario"
    ):
        fitted.forecast(1)
    low, high = (
        fitted.forecast(1, scenario=pd.DataFrame({"year": [2012], "z": x})).log_rate for x in (0.0, 1.0)
    )
    np.testing.assert_allclose((high - low)[..., -1], 0.1, atol=0.02)
    np.testing.assert_allclose(high[..., :-1], low[..., :-1], atol=1e-9)


def test_rates_without_counts():
    def rates(data, **exposure):
        return mg.MortalityData(data.grid, rate=data.rate.to_numpy(), **exposure)

    with pytest.raises(mg.MortgpError, match="Give exposures beside the rates"):
        stored().condition_on(rates(part()))
    new = part(sex="male")
    found, expected = males().condition_on(rates(new, exposure=new.exposure.to_numpy())), a_male()
    np.testing.assert_allclose(found.forecast(1).log_rate, expected.forecast(1).log_rate, atol=1e-8)
    source = small().fit(rates(part(OLD, years=YEARS, sex="male")))
    assert_exact(fitted := source.condition_on(rates(part(sex="male"))))
    np.testing.assert_allclose(fitted.module.likelihood.centre[[0, 2, 3, 4]], source.module.likelihood.centre)


def single_ages(data):
    grid = replace(data.grid, ages=AgeGroups.of(range(55, 85), [1] * 30))
    deaths, exposure = (np.repeat(x.to_numpy() / 5, 5, axis=1) for x in (data.deaths, data.exposure))
    return mg.MortalityData(grid, deaths=deaths, exposure=exposure)


@pytest.mark.parametrize(
    "data", [part(ages=(55, 84)), single_ages(part(ages=(55, 84)))], ids=["more", "finer"]
)
def test_the_advice_on_ages_works(data):
    with pytest.raises(mg.MortgpError, match="The stored fit has the age groups") as refusal:
        stored().condition_on(data)
    mended = eval(re.search("Use (.*), or in the command", str(refusal.value))[1])
    assert mended.grid == part().grid
    np.testing.assert_allclose(mended.log_rate, part().log_rate)


def test_other_mistakes_in_the_data():
    def refused(data, message, source=None):
        with pytest.raises(mg.MortgpError, match=message):
            (source or stored()).condition_on(data)

    refused(part().to_frame(), "takes MortalityData")
    refused(part("B"), "already has B/female, B/male.*another label")
    refused(relabelled(part("B"), "sex", "total"), "B/total has deaths in common with .* B/female, B/male")
    refused(relabelled(part(), "country", "b"), "the country 'b', which the stored fit spells 'B'")
    refused(relabelled(part(), "sex", "Male"), "the sex 'Male', which the stored fit spells 'male'")
    refused(part().sum("country"), r"data.with_factor\('country', LABEL\)")
    refused(part().with_factor("region", "x"), r"data.sum\('region'\)")
    renamed = relabelled(part("B", sex="male").with_factor("region", "x").sum("region"), "country", "X")
    assert males().condition_on(renamed).data.grid.labels == ["X/male"]
    refused(coarse := part().regroup_ages([60, 70]), "store a fit with the new data's age groups")
    source = small().fit(part(OLD, sex="male").regroup_ages([60, 70]))
    refused(coarse, "has only the sex male.*Keep the new data to that sex", source)
    assert source.condition_on(coarse.select(sex="male")).source is source


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": k.ICMKernel(1)}, "LowRank has parameters for each series"),
        ({"likelihood": "gaussian"}, "Gaussian has parameters for each series"),
        (
            {"kernel": k.Term(IndexKernel(4).requires_grad_(False), "rbf")},
            "IndexKernel knows series by their numbers",
        ),
        ({"kernel": k.Term(k.Deep("rbf", [2]), "rbf")}, "no embedding can be learned"),
        ({"across": []}, "has none for C/male.*across=null"),
    ],
)
def test_what_does_not_carry_over_is_named(options, message):
    usual = {"kernel": LEVEL, "mean": "zero", "likelihood": "pooled", "restarts": 0, "max_iterations": 1}
    with pytest.raises(mg.MortgpError, match=message):
        mg.models.GP(**usual | options).fit(part(OLD, sex="male")).condition_on(part(sex="male"))


def test_real_data_on_a_simulated_fit_say_so():
    source = replace(males(), data=males().data.with_provenance(simulated=True))
    (notice,) = source.condition_on(part(sex="male")).data.provenance.notices
    assert notice.startswith("The stored fit is of simulated data")


def test_other_models_and_sampled_fits_are_refused():
    (estimate,) = stored().estimates
    with pytest.raises(mg.MortgpError, match="Store one of inference=laplace"):
        draws = estimate.parameters[["scatter"]].expand_dims(["chain", "draw"])
        replace(stored(), estimates=(replace(estimate, posterior=draws),)).condition_on(part())
    with pytest.raises(mg.MortgpError, match="model random_walk cannot be conditioned"):
        mg.models.RandomWalk().fit(part(OLD)).condition_on(part())
