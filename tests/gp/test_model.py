"""`GP` with parts of one's own."""

import runpy
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from gpytorch.priors import NormalPrior, UniformPrior
from scipy import stats

import mortgp as mg
from mortgp.cli import main
from mortgp.gp import kernels, likelihoods, means
from mortgp.testing.models import small_data
from tests.gp.simulated import grid_of, observed_rates, surfaces, trend

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("name", "function", "options"),
    [("icm", "icm", {}), ("icm", "moving_icm", {"dynamics": "moving"}), ("structural", "structural", {})],
)
def test_an_example_rebuilds_the_built_in_model(name, function, options):
    script = EXAMPLES / f"rebuild_{name}.py"
    data = mg.simulate(countries="SIM_WEST").select(
        cause=["lung", "stomach"], ages=(65, 79), years=(2009, 2016)
    )
    rebuilt = runpy.run_path(str(script))[function]().fit(data)
    built_in = mg.models.create(name, **options).fit(data)
    assert len(script.read_text().splitlines()) < 40
    assert rebuilt.statistics["log_likelihood"] == pytest.approx(
        built_in.statistics["log_likelihood"], abs=1e-8
    )
    np.testing.assert_allclose(rebuilt.forecast(3).log_rate_sd, built_in.forecast(3).log_rate_sd, atol=1e-8)


def test_the_example_of_a_kernel_of_ones_own_runs(capsys):
    fitted = runpy.run_path(str(EXAMPLES / "own_kernel.py"))["fitted"]
    assert fitted.converged and f"loss {-fitted.statistics['log_likelihood']:.3f}" in capsys.readouterr().out


def test_a_kernel_in_yaml_runs_and_reloads_by_itself(tmp_path):
    data = ["data.countries=SIM_WEST", "data.sexes=male", "data.ages=[70,84]", "data.years=[2009,2016]"]
    model = [f"model={EXAMPLES / 'walk_and_shock.yaml'}", "model.restarts=0", "trainer.logger=true"]
    assert main([*model, *data, f"out={tmp_path}", "draws=5"]) == 0
    loaded = mg.load_model(tmp_path / "model.nc")
    np.testing.assert_allclose(
        loaded.forecast(10, draws=5).draws, mg.Forecast.load(tmp_path / "draws.nc").draws
    )
    assert {"walk_loading", "shock_sd", "shock_age_lengthscale"} <= set(loaded.parameters)
    assert "What the forecast is made of" in (tmp_path / "report.html").read_text()
    assert list(tmp_path.glob("logs/fit_0/lightning_logs/version_0/*"))


def test_map_is_where_the_priors_slope_cancels_the_likelihoods():
    year = RBFKernel(lengthscale_prior=NormalPrior(10.0, 0.5))
    kernel = kernels.Term(kernels.LowRank(1), "rbf", year) + kernels.Term(kernels.Shared(), year=year)
    model = mg.models.GP(kernel=kernel, restarts=0)
    fitted, free = model.fit(small_data()), model.with_options(inference="mle").fit(small_data())
    process = fitted.module
    shared, value = process.kernel.kernels[0].year, fitted.parameters["year_lengthscale"][0].item()
    assert process.log_prior().item() == pytest.approx(
        stats.norm(10, 0.5).logpdf(value)
    )  # once, for both terms
    by_raw, chain = (
        torch.autograd.grad(x, shared.raw_lengthscale)[0]
        for x in (process.log_likelihood(), shared.lengthscale)
    )
    assert (by_raw / chain).item() == pytest.approx((value - 10) / 0.25, abs=0.02)
    assert free.statistics["log_likelihood"] > fitted.statistics["log_likelihood"] + 1
    assert "ignores the priors" in free.notices[0]


def test_a_search_starts_and_stays_inside_a_bounded_prior():
    kernel = kernels.ICMKernel(1, year=RBFKernel(lengthscale_prior=UniformPrior(20.0, 30.0)))
    assert (
        20 <= mg.models.GP(kernel=kernel, restarts=0).fit(small_data()).parameters["year_lengthscale"] <= 30
    )


class Stepped(means.Polynomial):
    def common(self, age, year, grid):
        return {"step": year >= 2000}


class Wave(gpytorch.means.Mean):
    def __init__(self):
        super().__init__()
        self.size = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return self.size * torch.sin(x[:, 1] + x[:, 2])


class ByAge(likelihoods.Likelihood):
    def bind(self, start):
        self.log_sd = torch.nn.Parameter(torch.full((len(start.grid.ages), 1), -3.0, dtype=torch.float64))

    def variance(self, deaths):
        return (2 * self.log_sd).exp()


def test_a_mean_and_a_likelihood_of_ones_own_are_recovered():
    rng, grid = np.random.default_rng(0), grid_of(4, 30, country=8)
    age, year, sd = (
        grid.ages.centres[:, None],
        np.array(grid.years),
        np.array([0.01, 0.02, 0.03, 0.04])[:, None],
    )
    signal = 0.2 * (year >= 2000) + 0.05 * np.sin(age + year) + 0.02 * surfaces(1, grid, (3, 5), rng)
    model = mg.models.GP(
        kernel=kernels.Term(age="rbf", year="rbf"), mean=Stepped(known=Wave()), likelihood=ByAge()
    )
    fitted = model.with_options(restarts=0).fit(observed_rates(grid, signal, sd, rng))
    assert [fitted.parameters["step"], fitted.parameters["mean_size"]] == pytest.approx([0.2, 0.05], rel=0.05)
    np.testing.assert_allclose(fitted.forecast(2).noise_sd[0, :, -1:], sd, rtol=0.15)
    assert abs(fitted.forecast(0).log_rate - trend(grid) - signal).mean() < 0.005


def test_the_gradient_of_a_learned_mean_follows_the_mode_of_counts():
    process = mg.models.GP(
        kernel=kernels.ICMKernel(1), mean=means.Polynomial(known=Wave()), likelihood="poisson"
    ).process(small_data())
    (slope,), values = torch.autograd.grad(process.log_likelihood(), process.mean.known.size), []
    for size in (1e-6, -1e-6):
        process.mean.known.size.data.fill_(size)
        values.append(process.log_likelihood().item())
    assert slope.item() == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        mg.models.SOGP(restarts=0, inference="laplace", long_run=0.01, trend_scale={"north": 0.5}),
        mg.models.Structural(age_basis=3, max_iterations=2),
    ],
    ids=["sogp", "structural"],
)
def test_on_the_grid_a_prediction_is_the_forecast_and_between_it_is_smooth(model):
    fitted = model.fit(small_data().select(years=(2008, 2017)))
    found, forecast = (
        fitted.predict(ages=np.arange(57, 82.1, 1.25), years=[2019, 2010, 2019]),
        fitted.forecast(2),
    )
    for name in ("log_rate", "log_rate_sd"):
        np.testing.assert_allclose(
            found[name][:, ::4], getattr(forecast, name).sel(year=found.year), atol=1e-7
        )
    assert abs(found.log_rate.diff("age") - 0.09 * 1.25).max() < 0.03
    assert list(found["country"]) == ["north", "north", "south", "south"]
    with pytest.raises(mg.MortgpError, match="ages must be"):
        fitted.predict(ages=2010)


def test_separate_fits_have_a_module_each_and_other_models_none():
    fitted = mg.models.GP(kernel=kernels.ICMKernel(1), across="cause", restarts=0).fit(small_data())
    each = [module.log_likelihood().item() for module in fitted.module.values()]
    assert list(fitted.module) == ["north", "south"] and sum(each) == pytest.approx(
        fitted.statistics["log_likelihood"]
    )
    with pytest.raises(mg.MortgpError, match="no torch module"):
        _ = mg.models.LeeCarter().fit(small_data()).module


def test_fitted_parts_condition_on_other_years_without_a_search():
    early = mg.models.ICM(rank=1, restarts=0).fit(small_data().select(years=(2000, 2012)))
    module = early.module.requires_grad_(False)
    later = mg.models.GP(kernel=module.kernel, likelihood=module.likelihood).fit(small_data())
    assert later.parameters["year_lengthscale"] == early.parameters["year_lengthscale"]
    assert (
        later.diagnostics["free_parameters"] == 16
        and abs(later.forecast(0).log_rate - later.data.log_rate).mean() < 0.02
    )
