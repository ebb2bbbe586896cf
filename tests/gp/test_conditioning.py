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
from mortgp.gp.likelihoods import Gaussian

OLD, AGES, YEARS = ["B", "D", "F", "G"], (60, 79), (2002, 2011)
QUICK = {"tuning": "stand_in", "max_iterations": 4, "age_basis": 4, "inference": "map", "sexes_cross": True}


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


@cache
def stored():
    """With its summary, as a large fit has."""
    with patch("mortgp.gp.process.LARGE_TABLE", 0):
        return mg.models.Structural(**QUICK, extra_kernel=FACTORS).fit(part(OLD, years=YEARS))


@cache
def conditioned():
    return stored().condition_on(part())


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
    "earlier years": lambda: part(years=(2000, 2005)),
    "one year after a gap": lambda: part(years=(2013, 2013)),
    "later years, some ages, one sex": lambda: part(ages=(65, 74), years=(2009, 2013), sex="male"),
    "several, of one sex": lambda: part(["A", "C", "E"], sex="female"),
    "several, uneven": lambda: mg.MortalityData.combine(
        [part("A", sex="male", years=(2005, 2009)), part("E")]
    ),
    "a new sex": lambda: relabelled(part(), "sex", "total"),
    "a new sex of a stored country": lambda: relabelled(part("B"), "sex", "total"),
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
    source = mg.models.Structural(tuning="stand_in", max_iterations=4).fit(part(OLD, years=YEARS))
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
    fitted = stored().condition_on(part(["A", "C", "E"]))
    factors = next(x for x in fitted.module.modules() if isinstance(x, k.Factors))
    loading = pd.Series(factors.loadings().detach().numpy()[:, 0], fitted.module.data.grid.labels)
    assert loading["A/male"] * loading["B/male"] > 0 > loading["E/male"] * loading["B/male"]
    doubt = dict(zip("ABCDEFG", factors.doubt.tolist(), strict=True))
    assert doubt["B"] == 0 < doubt["A"] < 1
    (label,) = fitted.parameters["shock"].to_numpy()
    assert label.startswith("2009") and label.endswith(", C")
    assert fitted.parameters["large_shock"].item() == pytest.approx(0.3, abs=0.06)


def test_it_is_stored_and_conditioned_again_without_the_stored_series(tmp_path, monkeypatch):
    monkeypatch.setattr(member, "summary", None)
    fitted = conditioned()
    fitted.save(tmp_path / "model.nc")
    again = mg.load_model(tmp_path / "model.nc", model=fitted.model)
    np.testing.assert_allclose(again.forecast(2, draws=5).draws, fitted.forecast(2, draws=5).draws, rtol=1e-9)
    assert again.source.data.grid == stored().data.grid
    other = again.condition_on(part("A"))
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
    one, other, both = (x.condition_on(new).forecast(1).log_rate for x in (changed, plain, mixed))
    np.testing.assert_allclose(both, (one + other) / 2, atol=1e-10)


def test_a_fit_of_format_1():
    source, first, new = twin("models_1/structural.nc")
    found, expected = (
        source.condition_on(new).forecast(2),
        source.forecast(2).log_rate.sel(series=first.grid.labels),
    )
    assert (abs(found.log_rate - expected.to_numpy()[..., -7:]) < 2 * found.log_rate_sd).all()


def test_shock_years_are_left_out():
    source = mg.models.Structural(**QUICK, shock_years=[2009]).fit(part(OLD, years=YEARS, sex="male"))
    fitted = source.condition_on(part(sex="male"))
    assert_exact(fitted)
    excess = fitted.parameters["observed_deaths"] / fitted.parameters["expected_deaths"]
    assert np.log(excess.item()) == pytest.approx(0.3, abs=0.08)
    with pytest.raises(mg.MortgpError, match="Give another year too"):
        source.condition_on(part(sex="male", years=(2009, 2009)))
    assert source.condition_on(part(sex="male", years=(2009, 2010))).source is source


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
    np.testing.assert_allclose(
        covariance(fitted.module, 2012)[1:, :, :, 1:], covariance(source.module, 2012), atol=1e-9
    )


def test_a_series_without_deaths():
    old = part(OLD, data=RANKED)
    every = old.with_covariates(RANKS, new_series=True)
    new = every.take(every.grid.matching({"country": "C"}))
    model = mg.models.GP(kernel=LEVEL, mean="zero", likelihood="pooled", restarts=0, max_iterations=1)
    with pytest.raises(mg.MortgpError, match="Store one that names them in its option covariates"):
        model.fit(old).condition_on(new)
    found = model.with_options(covariates=["rank"]).fit(old).condition_on(new).forecast(0)
    assert (abs(found.log_rate - part(data=RANKED).log_rate) < 3 * found.predictive_sd).all()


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
    source = mg.models.Structural(**QUICK, covariates=["z", "area"]).fit(part(OLD, years=YEARS, data=known))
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
    found = stored().condition_on(rates(part(), exposure=part().exposure.to_numpy()))
    np.testing.assert_allclose(found.forecast(1).log_rate, conditioned().forecast(1).log_rate, atol=1e-8)
    source = mg.models.Structural(**QUICK).fit(rates(part(OLD, years=YEARS, sex="male")))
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
    np.testing.assert_allclose(
        stored().condition_on(mended).forecast(1).log_rate, conditioned().forecast(1).log_rate, atol=1e-8
    )


def test_other_mistakes_in_the_data():
    def refused(data, message, source=None):
        with pytest.raises(mg.MortgpError, match=message):
            (source or stored()).condition_on(data)

    refused(part().to_frame(), "takes MortalityData")
    refused(part("B"), "already has B/female, B/male.*another label")
    refused(part().sum("country"), r"data.with_factor\('country', LABEL\)")
    refused(part().with_factor("region", "x"), r"data.sum\('region'\)")
    assert (
        stored()
        .condition_on(relabelled(part("B").with_factor("region", "x").sum("region"), "country", "X"))
        .converged
    )
    refused(coarse := part().regroup_ages([60, 70]), "store a fit with the new data's age groups")
    source = mg.models.Structural(**QUICK).fit(part(OLD, sex="male").regroup_ages([60, 70]))
    refused(coarse, "has only the sex male.*Keep the new data to that sex", source)
    assert source.condition_on(coarse.select(sex="male")).converged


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


def test_other_models_and_sampled_fits_are_refused():
    (estimate,) = stored().estimates
    with pytest.raises(mg.MortgpError, match="Store one of inference=laplace"):
        draws = estimate.parameters[["scatter"]].expand_dims(["chain", "draw"])
        replace(stored(), estimates=(replace(estimate, posterior=draws),)).condition_on(part())
    with pytest.raises(mg.MortgpError, match="model random_walk cannot be conditioned"):
        mg.models.RandomWalk().fit(part(OLD)).condition_on(part())
