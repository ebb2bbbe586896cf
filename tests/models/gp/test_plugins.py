import json
import sys

import numpy as np
import pytest
import torch
from gpytorch import kernels, priors

import mortgp as mg
from mortgp.cli import main
from mortgp.forecast.plugins import foreign_code
from tests.models.gp.test_deep import QUICK, north
from tests.models.gp.test_models import rates

RBF = {"_target_": "gpytorch.kernels.RBFKernel"}
OWN_CODE = """
import torch

class Waves(torch.nn.Module):
    def __init__(self, count):
        super().__init__()
        self.frequency = torch.nn.Parameter(torch.randn(1, count))
        self.phase = torch.randn(count)  # random, and not in the state

    def forward(self, x):
        return torch.sin(x @ self.frequency + self.phase)
"""


class Negative(kernels.Kernel):
    def forward(self, x1, x2, **params):
        return -torch.cdist(x1, x2)


@pytest.fixture(scope="module")
def named():
    return mg.models.ICM(**QUICK, kernel="rbf").fit(north())


@pytest.mark.parametrize(
    ("kernel", "solver", "lengthscale"),
    [
        ((kernels.RBFKernel(), "rbf"), "kronecker", "year_lengthscale"),
        ({"age": RBF, "year": RBF}, "kronecker", "year_lengthscale"),
        (kernels.RBFKernel(ard_num_dims=2), "latent", "kernel_lengthscale_2"),
        (
            kernels.RBFKernel(active_dims=[0]) * kernels.RBFKernel(active_dims=[1]),
            "latent",
            "kernel_kernels_1_lengthscale",
        ),
    ],
)
def test_every_way_to_write_one_kernel_finds_the_same_fit(named, kernel, solver, lengthscale):
    fitted = mg.models.ICM(**QUICK, kernel=kernel).fit(north())
    assert fitted.diagnostics["solver"] == solver
    assert fitted.statistics == pytest.approx(named.statistics, abs=0.02)
    np.testing.assert_allclose(fitted.parameters[lengthscale], named.parameters.year_lengthscale, rtol=0.02)
    np.testing.assert_allclose(fitted.forecast(3).log_rate, named.forecast(3).log_rate, atol=2e-3)


def test_an_object_is_left_alone_and_needed_again_to_load(tmp_path):
    def model(nu):
        return mg.models.ICM(rank=1, restarts=1, max_iterations=5, kernel={"year": kernels.MaternKernel(nu)})

    kernel, path = kernels.MaternKernel(0.5), tmp_path / "model.nc"
    fitted = model(0.5).with_options(kernel={"year": kernel}).fit(north())
    assert kernel.raw_lengthscale.item() == 0 and kernel.raw_lengthscale.dtype == torch.float32
    fitted.save(path)
    with pytest.raises(mg.MortgpError, match=r"MaternKernel object.*model="):
        mg.load_model(path)
    with pytest.raises(mg.MortgpError, match="not the one that was fitted"):
        mg.load_model(path, model=model(1.5))
    loaded = mg.load_model(path, model=model(0.5))
    np.testing.assert_array_equal(loaded.forecast(3).draws, fitted.forecast(3).draws)


def test_terms_can_mix_names_and_recipes_and_load_by_themselves(tmp_path):
    year = {
        "_target_": "gpytorch.kernels.AdditiveKernel",
        "_args_": [RBF, {"_target_": "gpytorch.kernels.RQKernel"}],
    }
    fitted = mg.models.LMC(**QUICK, max_iterations=5, kernel=["rbf", {"year": year}], cohort=RBF).fit(north())
    assert np.isfinite(fitted.parameters.year_kernels_1_alpha).to_numpy().tolist() == [False, True]
    fitted.save(tmp_path / "model.nc")
    loaded = mg.load_model(tmp_path / "model.nc")
    assert loaded.model == fitted.model
    np.testing.assert_array_equal(loaded.forecast(3).draws, fitted.forecast(3).draws)


def test_a_yaml_file_brings_a_network_that_opening_the_fit_does_not_import(tmp_path, monkeypatch):
    (tmp_path / "my_waves.py").write_text(OWN_CODE)
    options = QUICK | {"features": {"_target_": "my_waves.Waves", "count": 3}, "max_steps": 10}
    options |= {"validation_years": 0, "learning_rate": 0.003}
    (tmp_path / "model.yaml").write_text(json.dumps({"name": "deep_icm", **options}))
    north().to_frame().to_csv(tmp_path / "deaths.csv", index=False)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    arguments = ["model=model.yaml", "data=table", "data.path=deaths.csv", "out=run", "seed=3", "draws=10"]
    assert main([*arguments, "model.kernel.year._target_=gpytorch.kernels.RQKernel"]) == 0
    assert (tmp_path / "run/logs/fit_0/final/version_0/metrics.csv").exists()

    del sys.modules["my_waves"]
    with pytest.raises(mg.MortgpError, match=r"my_waves\.Waves"):
        mg.load_model("run/model.nc")
    assert "my_waves" not in sys.modules
    model = mg.models.DeepICM(**options, kernel={"year": {"_target_": "gpytorch.kernels.RQKernel"}})
    loaded = mg.load_model("run/model.nc", model=model)
    assert loaded.diagnostics["steps"] > 0
    assert loaded.module.log_likelihood().item() == pytest.approx(
        loaded.statistics["log_likelihood"], abs=1e-9
    )


@pytest.mark.parametrize(
    "target", ["builtins.dict", "torch.nn.Parameter", "torch.nn.init.zeros_", "torch.nn.No", 3]
)
def test_only_module_classes_are_rebuilt_from_a_file(target):
    assert foreign_code({"kernel": [RBF | {"_args_": [{"_target_": target}]}]}) == [str(target)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "matern"}, "matern52"),
        ({"kernel": {"age": "rbf", "period": "rbf"}}, "keys age and year"),
        ({"kernel": {"_target_": "no_such_module.Kernel"}}, "PYTHONPATH"),
        ({"kernel": {"_target_": "gpytorch.kernels.MaternKernel", "nu": 2}}, "nu expected"),
        ({"kernel": RBF | {"lenghtscale": 2}}, "no argument lenghtscale"),
        ({"kernel": {"_target_": "torch.nn.Tanh"}}, "not a GPyTorch kernel"),
        ({"kernel": {"age": kernels.RBFKernel(ard_num_dims=2)}}, "fails on one input"),
        ({"kernel": Negative()}, "positive semi-definite"),
        ({"kernel": {"year": mg.gp.kernels.RandomWalk()}}, "use mortgp.models.GP"),
        ({"cohort_rank": 2}, "cohort=true"),
        ({"cohort": True, "cohort_rank": 3}, "more than the 2 series"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(mg.MortgpError, match=message):
        mg.models.ICM(**options).fit(north())


def test_a_periodic_kernels_lengthscale_is_a_pure_number_and_its_period_is_in_years():
    year = kernels.PeriodicKernel().initialize(lengthscale=1.5, period_length=0.5).requires_grad_(False)
    found = mg.models.ICM(**QUICK, max_iterations=1, kernel={"year": year}).fit(north()).parameters
    assert [found.year_lengthscale, found.year_period_length] == pytest.approx([1.5, 5])


def test_a_prior_on_a_users_kernel_counts_in_decades():
    year = kernels.RBFKernel(lengthscale_prior=priors.LogNormalPrior(np.log(2), 0.001))
    found = mg.models.ICM(**QUICK, kernel={"year": year}, inference="map").fit(north()).parameters
    assert found.year_lengthscale == pytest.approx(20, rel=0.001)


def test_a_known_cohort_effect_is_recovered_and_carried_forward():
    rng, age, year = np.random.default_rng(0), np.arange(10)[:, None], np.arange(17)
    births = np.arange(26)
    covariance = np.exp(-0.5 * (np.subtract.outer(births, births) / 1.5) ** 2)
    effect = rng.multivariate_normal(np.zeros(26), covariance)[year - age + 9]
    truth = -5 + 0.1 * age - 0.02 * year + np.array([0.1, 0.05])[:, None, None] * effect
    data = rates(truth[:, :, :14] + rng.normal(0, 0.01, (2, 10, 14)))
    model = mg.models.ICM(**QUICK, cohort="rbf")
    fitted = model.fit(data)
    found, forecast = fitted.parameters, fitted.forecast(3)
    assert found.cohort_lengthscale == pytest.approx(1.5, rel=0.2)
    assert found.cohort_loading[1, 0] / found.cohort_loading[0, 0] == pytest.approx(0.5, rel=0.1)
    assert abs(forecast.log_rate - truth)[:, 3:, 14:].max() < 0.02  # cohorts that were seen when younger
    dense = model.with_options(solver="dense").predict_group(data, fitted.estimates[0], 3)
    np.testing.assert_allclose([dense.mean, dense.sd], [forecast.log_rate, forecast.log_rate_sd], atol=1e-7)
