"""Kernels that read a covariate's path over the years."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from torch import nn

import mortgp as mg
from mortgp.gp import kernels as k
from mortgp.testing.models import small_data

PLAIN = small_data().select(ages=(60, 79), years=(2010, 2017))
COUNTRIES, YEARS = PLAIN.grid.levels("country"), np.arange(2010, 2020)
GDP, SMOKING = np.random.default_rng(0).normal(20, 3, 10), np.random.default_rng(1).normal(30, 5, (2, 10))
TABLE = pd.DataFrame(
    {"country": np.repeat(COUNTRIES, 10), "year": [*YEARS] * 2, "gdp": [*GDP] * 2, "smoking": SMOKING.ravel()}
)
DATA, FUTURE = PLAIN.with_covariates(TABLE.query("year <= 2017")), TABLE.query("year > 2017")
BRIEF = {"restarts": 0, "max_iterations": 2}


def linear(name):
    return k.Deep("linear", nn.Identity(), name)


@pytest.mark.parametrize(
    ("name", "kernel", "solver"),
    [
        ("gdp", k.Term(k.Shared(sd=0.5), year=linear("gdp")), "kronecker"),
        ("smoking", ScaleKernel(linear("smoking")), "dense"),
    ],
)
def test_a_linear_kernel_on_a_path_is_a_ridge_regression_under_any_scenario(name, kernel, solver, caplog):
    fitted = mg.models.GP(kernel=kernel, mean="zero", **BRIEF).fit(DATA)
    assert fitted.module.solver.name == solver
    country = [COUNTRIES.index(x) for x in DATA.grid.column("country")]
    path = TABLE[name].to_numpy().reshape(2, 10)[country]
    x = (path - path[:, :8].mean()) / path[:, :8].std()
    with torch.no_grad():
        size = fitted.module.kernel(mg.gp.rows(DATA)[0][:1]).to_dense().item() / x[0, 0] ** 2
    weight = x[:, None, :8] / fitted.parameters["noise_variance"].to_numpy()[:, None, None]
    precision = 1 / size + len(DATA.grid.ages) * (weight * x[:, None, :8]).sum()
    slope = (weight * DATA.log_rate.to_numpy()).sum() / precision
    forecast = fitted.forecast(2, scenario=FUTURE[["country", "year", name]], draws=2)
    np.testing.assert_allclose(forecast.log_rate[:, 0], slope * x, atol=1e-7)
    np.testing.assert_allclose(forecast.log_rate_sd[:, 0], abs(x) / precision**0.5, rtol=1e-5)
    assert "not among the covariates" not in caplog.text
    with pytest.raises(mg.MortgpError, match=f"'{name}' has no value in 2018.*as a scenario"):
        fitted.forecast(1)


def test_a_path_that_differs_between_series_needs_whole_rows():
    with pytest.raises(mg.MortgpError, match=r"'smoking' differs between series.*whole rows"):
        mg.models.GP(kernel=k.Term(year=linear("smoking")), **BRIEF).fit(DATA)
    fitted = mg.models.GP(kernel=k.Term(year=linear("gdp")), **BRIEF).fit(DATA)
    with pytest.raises(mg.MortgpError, match="'gdp' differs between series"):
        fitted.forecast(2, scenario=FUTURE.assign(gdp=[1, 2, 3, 4]))


def test_a_fitted_kernel_reads_the_paths_of_the_data_that_it_is_given():
    kernel = mg.gp.bind(ScaleKernel(linear("smoking")), DATA)
    longer = PLAIN.with_covariates(TABLE)
    one, other = (
        mg.models.GP(kernel=x, **BRIEF).fit(longer).forecast(2, draws=2).log_rate
        for x in (kernel, ScaleKernel(linear("smoking")))
    )
    np.testing.assert_allclose(one, other)


@pytest.mark.parametrize(
    ("kernel", "solver"),
    [
        (k.Term(k.Independent(sd=0.01), "rbf", k.Deep("rbf", [2], "gdp")), "layered"),
        (ScaleKernel(k.Deep("rbf", [2], "smoking")), "dense"),
    ],
)
def test_structural_takes_such_a_term(kernel, solver):
    small = DATA.take([0, -1]).select(ages=(60, 69))
    fitted = mg.models.Structural(extra_kernel=kernel, max_iterations=1, inference="map").fit(small)
    assert fitted.module.solver.name == solver
    low, high = (
        fitted.forecast(2, scenario=x, draws=2).log_rate for x in (FUTURE, FUTURE.assign(gdp=0, smoking=0))
    )
    np.testing.assert_allclose(low[..., :8], high[..., :8], atol=1e-8)
    assert abs(low - high).max() > 1e-5
