import importlib.util

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal
from torch import nn

import mortgp as mg
from mortgp.gp.inputs import Inputs
from mortgp.gp.prediction import predict
from mortgp.gp.solvers.dense import dense_matrix
from mortgp.testing.models import small_data
from tests.gp.test_descent import watched
from tests.models.gp.test_models import rates

QUICK = {"rank": 1, "restarts": 0}


def north():
    return small_data().select(country="north", years=(2006, 2017))


@pytest.mark.parametrize("options", [{}, {"joint": True}, {"features": nn.Linear(1, 3)}, {"cohort": True}])
def test_step_zero_is_the_plain_icm(options):
    shared = QUICK | {"max_iterations": 15, "cohort": options.get("cohort")}
    plain = mg.models.ICM(**shared).fit(north())
    deep = mg.models.DeepICM(**shared | options, max_steps=0).fit(north())
    assert deep.statistics["log_likelihood"] == pytest.approx(plain.statistics["log_likelihood"], abs=1e-7)
    for name in ("log_rate", "log_rate_sd"):
        np.testing.assert_allclose(
            getattr(deep.forecast(5), name), getattr(plain.forecast(5), name), atol=1e-7
        )


@pytest.mark.parametrize(("joint", "solver"), [(False, "kronecker"), (True, "latent")])
def test_the_solver_and_its_gradients_equal_the_dense_ones(joint, solver):
    model = mg.models.DeepICM(**QUICK, joint=joint, max_steps=20, validation_years=0, learning_rate=0.003)
    fitted = model.fit(north())
    assert fitted.diagnostics["solver"] == solver
    assert fitted.statistics["log_likelihood"] > fitted.diagnostics["icm_log_likelihood"]
    found, inputs = [], Inputs.of(fitted.data.grid, years=[2018, 2020])
    for each in (model, model.with_options(solver="dense")):
        process = each.torch_module(fitted.data, fitted.estimates[0])
        value = process.log_likelihood()
        gradients = torch.autograd.grad(value, process.free())
        assert all(gradient.abs().max() > 0 for gradient in gradients)
        found.append((value, *gradients, predict(process, inputs).mean, predict(process, inputs).sd))
    torch.testing.assert_close(*found, atol=1e-6, rtol=1e-6)
    x, _ = mg.gp.rows(fitted.data)
    torch.testing.assert_close(process.kernel(x).to_dense(), dense_matrix(process.terms(process.inputs)))


def warped_data():
    """Simulated from an RBF kernel whose ages run fast among the young and slowly among the old."""
    rng, age, year = np.random.default_rng(0), np.arange(24), np.arange(24)
    warp = 23 * (1 - np.exp(-age / 6))
    roots = [
        np.linalg.cholesky(np.exp(-0.5 * (np.subtract.outer(x, x) / scale) ** 2) + 1e-9 * np.eye(len(x)))
        for x, scale in ((warp, 4), (year, 2))
    ]
    field = roots[0] @ rng.standard_normal((24, 24)) @ roots[1].T
    return rates(-4 + np.array([0.2, 0.15])[:, None, None] * field + rng.normal(0, 0.03, (2, 24, 24))), warp


def test_a_known_warp_is_recovered():
    data, truth = warped_data()
    model = mg.models.DeepICM(**QUICK, kernel="rbf", mean="offsets", validation_years=0, max_steps=200)
    found = model.fit(data).parameters
    distance = (found.warped_age - found.warped_age[0]) / found.age_lengthscale
    np.testing.assert_allclose(distance / distance[-1], truth / truth[-1], atol=0.06)  # no warp is 0.4 off
    # One simulated field fixes the scale loosely: a fit that is told the true warp is 13% off.
    np.testing.assert_allclose(distance[-1], truth[-1] / 4, rtol=0.2)


def test_early_stopping_keeps_the_best_step_and_logs_it(tmp_path):
    model = mg.models.DeepICM(**QUICK, kernel="rbf", mean="offsets")
    fitted = model.fit(warped_data()[0], log_dir=tmp_path)
    assert fitted.converged and fitted.diagnostics["held_out_gain"] > 3

    search, final = (tmp_path / "fit_0" / stage / "version_0" for stage in ("validation", "final"))
    held_out = pd.read_csv(search / "metrics.csv").set_index("step").held_out
    best = fitted.diagnostics["steps_tried"] - model.patience
    assert held_out.index[-1] == best + model.patience and held_out[best] == pytest.approx(
        held_out.max(), abs=1e-3
    )
    likelihood = pd.read_csv(final / "metrics.csv").set_index("step").log_likelihood
    assert likelihood.index[-1] == best
    assert likelihood[fitted.diagnostics["steps"]] == pytest.approx(
        fitted.statistics["log_likelihood"], abs=1e-9
    )


def test_the_held_out_score_is_the_density_of_the_last_years():
    data, model = north(), mg.models.DeepICM(**QUICK, max_steps=5, learning_rate=0.001)
    search = watched(model, data)[1].runs[0]
    process, inputs = (
        search.process.requires_grad_(False),
        Inputs.of(search.process.data.grid, years=[2015, 2016, 2017]),
    )
    noise = process.likelihood().expand(data.grid.shape).flatten()
    covariance = (dense_matrix(process.terms(inputs)) + torch.diag(noise)).numpy()
    design, y = process.mean.basis(inputs).columns(2).flatten(1).T.numpy(), data.log_rate.to_numpy().ravel()

    def density(rows):
        k, h = covariance[np.ix_(rows, rows)], design[rows]
        beta = np.linalg.solve(h.T @ np.linalg.solve(k, h), h.T @ np.linalg.solve(k, y[rows]))
        return multivariate_normal(h @ beta, k).logpdf(y[rows])

    year = np.indices(data.grid.shape)[2].ravel()
    assert search.scores[search.best_step] == pytest.approx(density(year >= 0) - density(year < 9), abs=1e-6)


def test_one_seed_decides_the_networks_and_no_other_generator_is_touched():
    model, before = mg.models.DeepICM(**QUICK, max_steps=15, validation_years=0), torch.get_rng_state()
    first, again, other = (model.fit(north(), seed=seed).parameters for seed in (1, 1, 2))
    assert first.equals(again) and not first.embedding_cause.equals(other.embedding_cause)
    assert torch.equal(before, torch.get_rng_state())


def test_a_users_network_is_trained_as_a_copy_and_stored(tmp_path):
    network = nn.Sequential(nn.Linear(1, 5), nn.Dropout(0.5), nn.Tanh())
    weights = network[0].weight.clone()
    model = mg.models.DeepICM(
        **QUICK, features=network, max_steps=15, validation_years=0, learning_rate=0.003
    )
    fitted = model.fit(north())
    trained = fitted.module.kernel.age.warps[0].network[0].weight
    assert abs(trained - weights).max() > 1e-3
    assert torch.equal(network[0].weight, weights) and network.training
    fitted.save(tmp_path / "model.nc")
    loaded = mg.load_model(tmp_path / "model.nc", model=model)
    np.testing.assert_array_equal(loaded.forecast(3).log_rate, fitted.forecast(3).log_rate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": nn.Linear(2, 3)}, "joint=true"),
        ({"features": nn.Flatten(0)}, r"\(n, features\)"),
        ({"features": nn.Softmax(0)}, "other rows"),
        ({"features": "mlp"}, "torch.nn.Module"),
        ({"joint": True, "solver": "kronecker"}, "not separable"),
        ({"validation_years": 10}, "too few to hold out"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(mg.MortgpError, match=message):
        mg.models.DeepICM(**options).fit(north())


def test_tensorboard_logs_are_written_or_the_package_is_asked_for(tmp_path):
    model = mg.models.DeepICM(**QUICK, logger="tensorboard", max_steps=2, validation_years=0)
    if any(map(importlib.util.find_spec, ("tensorboard", "tensorboardX"))):
        model.fit(north(), log_dir=tmp_path)
        assert any(b"log_likelihood" in path.read_bytes() for path in tmp_path.rglob("events.out.*"))
    else:
        with pytest.raises(mg.MortgpError, match="pip install tensorboard"):
            model.fit(north(), log_dir=tmp_path)
