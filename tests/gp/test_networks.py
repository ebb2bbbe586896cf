"""Kernels whose features, loadings or sizes a network gives."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels as stock
from torch import nn

import mortgp as mg
from mortgp.gp import kernels as k
from mortgp.gp.inputs import Inputs
from mortgp.gp.kernels.networks import network_weights
from mortgp.gp.prediction import predict
from mortgp.testing import KernelContract
from mortgp.testing.models import small_data
from tests.models.gp.test_models import rates

PLAIN = small_data().select(ages=(60, 79), years=(2010, 2017))
KNOWN = pd.DataFrame(
    {"country": PLAIN.grid.levels("country"), "income": [10.0, 30.0], "coast": ["no", "yes"]}
)
DATA = PLAIN.with_covariates(KNOWN)
BRIEF = {"restarts": 0, "max_iterations": 2}


def moved(process):
    """Away from the start, at which a size is one and hides its network."""
    rng = np.random.default_rng(0)
    for weight in network_weights(process):
        weight.data += torch.tensor(rng.normal(0, 0.4, weight.shape))
    return process


def walk(series=None, age="rbf"):
    return k.Term(series or k.Independent(), age, k.RandomWalk())


def layered(*terms):
    return sum(terms, k.Term(k.Independent(), "rbf", k.WhiteNoise()))


DESIGNS = {
    "age and year": (k.Term(k.LowRank(2), k.Deep("matern52", [3]), k.Deep("rbf", [3])), "kronecker"),
    "loadings": (walk(k.Deep("linear", [2], ["cause", "income"]), k.Deep("linear", [3])), "kronecker"),
    "series": (walk(k.Deep("rbf", [3], ["series", "coast"])), "kronecker"),
    "sizes": (walk(k.Sized(k.LowRank(1, diagonal=True), [2]), k.Sized("rbf", [2])), "kronecker"),
    "age, among cells": (k.Term(year="rbf", cells=k.Deep("rbf", [2], "age")), "kronecker"),
    "age, among rows": (walk() * k.Deep(stock.RQKernel(), [2], "age"), "kronecker"),
    "product": (walk(k.Shared("cause") * k.Deep("linear", [2], "income")), "kronecker"),
    "cohort": (k.Term(cohort=k.Deep("rbf", [2])), "latent"),
    "jointly": (k.Term(k.LowRank(1), cells=k.Deep("rbf", [3], ["age", "year", "cohort"])), "latent"),
    "fields": (
        layered(walk(k.Sized(k.Pooled(k.Hierarchy(), 0.1, 0.1, 0.1), [2]), k.Deep("rbf", [2]))),
        "layered",
    ),
    "cohort effect": (layered(k.Term(k.Independent(), cells=k.CohortEffect(k.Deep("rbf", [2])))), "layered"),
    "sum": (k.Sized(layered(walk()), [2], "age"), "layered"),
    "rows": (stock.ScaleKernel(k.Deep("rbf", [3], ["income", "age", "year"])), "dense"),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_a_design_gets_its_fast_solver_which_agrees_with_the_dense_one(design):
    (kernel, solver), found = DESIGNS[design], []
    inputs, (x, y) = Inputs.of(DATA.grid, ages=[90.0], years=[2018, 2025]), mg.gp.rows(DATA)
    for name in ("layered" if solver == "layered" else "auto", "dense"):
        process = moved(mg.models.GP(kernel=kernel, mean="zero", solver=name).process(DATA))
        assert process.solver.name == (name if found else solver)
        process.likelihood.log_variance.data.fill_(-1.0)
        value, ahead = process.log_likelihood(), predict(process, inputs)
        assert all(x.any() for x in torch.autograd.grad(process.log_likelihood(), network_weights(process)))
        found.append((value, *torch.autograd.grad(value, process.free()), ahead.mean, ahead.sd))
    torch.testing.assert_close(*found, rtol=1e-5, atol=1e-5)
    covariance = process.kernel(x).to_dense() + np.exp(-1.0) * torch.eye(len(x), dtype=x.dtype)
    torch.testing.assert_close(value, torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y))


class TestDeep(KernelContract):
    kernel = walk(k.Deep("linear", nn.LazyLinear(2)), k.Deep("rbf", [2]))


class TestSized(KernelContract):
    kernel = walk(
        k.Sized(k.Shared("country"), [2]), k.Sized("rbf", nn.Sequential(nn.Linear(1, 2), nn.Tanh()))
    )


def test_a_network_reads_decades_and_standardised_attributes():
    kernel = mg.gp.bind(k.Deep("linear", nn.Identity(), ["age", "year", "cohort", "income", "coast"]), DATA)
    x = mg.gp.rows(DATA)[0]
    age, year = (x[:, 1] - 69.5) / 10, (x[:, 2] - 2013.5) / 10
    rich = x.new_tensor(np.where(np.array(DATA.grid.column("country")) == KNOWN.country[1], 1, -1))[
        x[:, 0].long()
    ]
    torch.testing.assert_close(kernel.features(x), torch.stack([age, year, year - age, rich, -rich, rich], 1))


def test_the_series_of_a_level_share_its_embedding():
    term = mg.gp.bind(k.Term(k.Sized(k.LowRank(1), [3], "country")), DATA)
    size = moved(term).series.learned(DATA.grid)["size"].to_series()
    by_country = size.groupby(list(DATA.grid.column("country")))
    assert (by_country.std() < 1e-12).all() and by_country.mean().std() > 0.01


@pytest.mark.parametrize("series", [k.LowRank(2), k.Independent()])
def test_sized_starts_as_its_kernel_and_then_multiplies_it(series):
    plain = mg.models.GP(kernel=walk(series)).process(DATA).kernel
    sized = mg.models.GP(kernel=walk(k.Sized(series, [2]), k.Sized("rbf", [2]))).process(DATA).kernel
    x = mg.gp.rows(DATA)[0]
    torch.testing.assert_close(sized(x).to_dense(), plain(x).to_dense())
    with torch.no_grad():
        by_series, by_age = (part.learned(DATA.grid)["size"] for part in (moved(sized).series, sized.age))
        size = torch.tensor((by_series * by_age).data.repeat(len(DATA.grid.years)))
        torch.testing.assert_close(sized(x).to_dense(), size[:, None] * size * plain(x).to_dense())


def test_a_shared_field_has_the_geometric_mean_of_its_series_sizes():
    kernel = moved(mg.gp.bind(k.Term(k.Sized(k.Shared("country", sd=0.1), [3])), DATA)).series
    with torch.no_grad():
        logs = np.log(kernel.learned(DATA.grid)["size"].to_series())
        expected = 0.1 * np.exp(logs.groupby(list(DATA.grid.column("country"))).transform("mean"))
        np.testing.assert_allclose(kernel(torch.arange(4.0).double(), diag=True).sqrt(), expected)


def test_the_prior_is_normal_around_the_starting_weights():
    process = mg.models.GP(kernel=walk(age=k.Deep("rbf", [2], spread=0.5))).process(DATA)
    before = process.log_prior().item()
    network_weights(process)[0].data[0] += 1.5
    assert process.log_prior().item() == pytest.approx(before - 3**2 / 2)
    assert mg.models.GP(kernel=walk(age=k.Deep("rbf", spread=None))).process(DATA).log_prior() == 0


def test_a_hump_in_the_improvement_is_recovered():
    age, year = np.arange(50, 80), np.arange(15)
    hump = 0.005 + 0.03 * np.exp(-0.5 * ((age - 62) / 2.5) ** 2)
    rng = np.random.default_rng(0)
    truth = -4 - rng.normal(1, 0.5, (4, 1, 1)) * hump[:, None] * (year - 7)
    data = rates(truth + rng.normal(0, 0.03, truth.shape), first_age=50)
    term = k.Term(k.Independent(common=True), k.Sized(stock.ConstantKernel(), [6]), k.Drift(), name="hump")
    fitted = mg.models.GP(kernel=term, mean=mg.gp.means.Polynomial(["intercept"], []), restarts=0).fit(data)
    size = fitted.parameters["hump_age_size"].data
    np.testing.assert_allclose(size / size.max(), hump / hump.max(), atol=0.1)


def test_a_series_without_deaths_is_forecast_from_a_network_of_its_attributes():
    rank, rng = np.arange(7.0), np.random.default_rng(0)
    slope = -0.03 * np.tanh(rank - 3)
    log_rate = slope[:, None, None] * (np.arange(9) - 4) + rng.normal(0, 0.005, (7, 2, 9))
    log_rate[4] = np.nan
    data = rates(log_rate - 4)
    data = data.with_covariates(pd.DataFrame({"country": data.grid.levels("country"), "rank": rank}))

    def fit(inputs):
        kernel = k.Term(k.Deep("linear", [3], inputs), year=k.Drift()) + k.Term(k.Shared(sd=4.0))
        noise = mg.gp.likelihoods.Gaussian(common=True)
        return mg.models.GP(kernel=kernel, mean="zero", likelihood=noise, restarts=0, max_iterations=40).fit(
            data
        )

    with pytest.raises(mg.MortgpError, match="attributes as inputs"):
        fit("country")
    found = fit("rank").forecast(1, draws=2).log_rate.diff("year")[4, 0, -1]
    assert found == pytest.approx(slope[4], abs=0.003)


def test_structural_keeps_its_solver_and_a_recipe_reloads_by_itself(tmp_path):
    def part(kind, **arguments):
        return {"_target_": f"mortgp.gp.kernels.{kind}", **arguments}

    series = part("Sized", kernel=part("Independent", sd=0.003), network=[2], inputs="income")
    age = part("Deep", kernel="linear", network=[2])
    extra = part("Term", series=series, age=age, year=part("Drift"), name="deep")
    model = mg.models.Structural(extra_kernel=extra, max_iterations=1, descent={"max_steps": 1})
    fitted = model.fit(DATA.select(cause=DATA.grid.levels("cause")[0]))
    assert fitted.diagnostics["solver"] == "layered"
    assert fitted.parameters["deep_age_features"].dims[0] == "age"
    fitted.save(tmp_path / "model.nc")
    found, expected = (x.forecast(2, draws=2) for x in (mg.load_model(tmp_path / "model.nc"), fitted))
    np.testing.assert_allclose(found.draws, expected.draws, atol=1e-9)


@pytest.mark.parametrize(
    ("kernel", "notice"),
    [
        (k.Term(year=k.Deep("rbf", [2])), "beyond the years"),
        (walk(k.Sized(k.Shared(), [2])), "one field"),
        (walk(age=k.Deep("rbf", nn.Dropout())), "without descent"),
    ],
)
def test_what_may_mislead_gets_a_notice(kernel, notice):
    assert any(notice in x for x in mg.models.GP(kernel=kernel, **BRIEF).fit(DATA).notices)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda: walk(age=k.Deep("rbf", inputs="year")), "cannot read year"),
        (lambda: walk(k.Deep("rbf", inputs="incme")), "Did you mean 'income'"),
        (lambda: walk(k.Deep("rbf", nn.Linear(1, 2))), r"given country \(2\), cause \(2\)"),
        (lambda: walk(age=k.Deep("rbf", nn.Softmax(0))), "other rows"),
        (lambda: walk(age=k.InDecades(k.Deep("rbf"))), "not to InDecades"),
        (lambda: k.Term(age=(both := k.Deep("rbf")), year=both), "Give a new kernel"),
        (lambda: mg.gp.bind(k.Deep("rbf"), DATA.select(country="north")), "bound to the series"),
        (lambda: k.Deep("rbf", "mlp"), "widths of tanh layers"),
        (lambda: k.Sized("rbf", spread=0), "spread must be positive"),
    ],
)
def test_mistakes_are_named(term, message):
    with pytest.raises(mg.MortgpError, match=message):
        mg.models.GP(kernel=term()).process(DATA)
