"""Gradient steps on `GP`: the optimiser, the scheduler, weight decay, dropout and early stopping."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from scipy.stats import multivariate_normal
from torch import nn

import mortgp as mg
from mortgp.gp import kernels as k
from mortgp.gp.dropout import Dropout
from mortgp.gp.inputs import Inputs
from mortgp.gp.kernels.networks import network_weights
from mortgp.gp.training import Adam
from mortgp.testing.models import small_data, with_deaths

DATA = small_data().select(country="north", ages=(60, 79), years=(2008, 2017))
SHORT = {"max_steps": 4, "validation_years": 0}


def model(network=(3,), options=None, **descent):
    kernel = k.Term(k.Independent(), k.Deep("rbf", network), k.RandomWalk())
    return mg.models.GP(kernel=kernel, restarts=0, max_iterations=2, descent=SHORT | descent, **options or {})


def with_dropout():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(1, 6), nn.Tanh(), nn.Dropout(0.5))


class Watch(Callback):
    """Keeps the runs of descent, and the free values and the rate before each step of the last."""

    def __init__(self, last=None):
        self.runs, self.values, self.rates, self.last = [], [], [], last

    def on_train_batch_start(self, trainer, search, *_):
        if isinstance(search, Adam):
            if len(self.values) == self.last:
                raise KeyboardInterrupt
            self.runs += [] if search in self.runs else [search]
            self.values.append([x.detach().clone() for x in search.process.free()])
            self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])


def watched(gp, data=DATA):
    return gp.fit(data, trainer={"callbacks": [watch := Watch()]}), watch


def test_a_step_is_the_optimisers_and_only_the_networks_decay():
    scheduler = {"name": "ExponentialLR", "gamma": 0.5}
    _, watch = watched(model(optimizer="SGD", scheduler=scheduler, learning_rate=1e-4, weight_decay=50.0))
    assert watch.rates == pytest.approx(1e-4 * 0.5 ** np.arange(5))
    process = watch.runs[0].process
    for parameter, value in zip(process.free(), watch.values[0], strict=True):
        parameter.data.copy_(value)
    slopes = torch.autograd.grad(process.log_likelihood() + process.log_prior(), process.free())
    for name, (parameter, slope, after) in zip(
        dict(process.named_parameters()),
        zip(process.free(), slopes, watch.values[1], strict=True),
        strict=True,
    ):
        decay = 50.0 * ("network" in name)
        torch.testing.assert_close(after, parameter + 1e-4 * (slope - decay * parameter), rtol=0, atol=1e-12)


def test_the_warm_start_leaves_the_networks_alone_and_restarts_do_too():
    gp = model(network := with_dropout(), max_steps=0).with_options(restarts=2)
    fitted = gp.fit(DATA)
    torch.testing.assert_close(network_weights(fitted.module)[0], network[0].weight.double())
    assert fitted.statistics["log_likelihood"] > gp.process(DATA).log_likelihood()


def test_pytorchs_own_are_stored_by_name_and_reload(tmp_path):
    term = {
        "_target_": "mortgp.gp.kernels.Term",
        "age": {"_target_": "mortgp.gp.kernels.Sized", "kernel": "rbf"},
    }
    descent = SHORT | {
        "optimizer": partial(torch.optim.RMSprop, alpha=0.9),
        "scheduler": {"_target_": "torch.optim.lr_scheduler.ReduceLROnPlateau", "patience": 1},
        "dropout": 0.2,
    }
    fitted = mg.models.GP(kernel=term, restarts=0, max_iterations=2, descent=descent).fit(DATA)
    fitted.save(tmp_path / "model.nc")
    loaded = mg.load_model(tmp_path / "model.nc")
    assert loaded.model.descent.optimizer == {"name": "RMSprop", "alpha": 0.9}
    assert loaded.module.log_likelihood().item() == pytest.approx(
        fitted.statistics["log_likelihood"], abs=1e-9
    )
    np.testing.assert_array_equal(loaded.forecast(2).draws, fitted.forecast(2).draws)


def test_dropout_moves_the_steps_by_the_seed_alone():
    network = with_dropout()
    before = torch.get_rng_state()

    def weights(seed, **descent):
        return network_weights(model(network, **descent).fit(DATA, seed=seed).module)[0]

    own, off = weights(1), weights(1, dropout=0)
    assert torch.equal(own, weights(1)) and torch.equal(off, weights(2, dropout=0))
    assert not any(torch.equal(own, x) for x in (off, weights(2), weights(1, dropout=0.2)))
    assert torch.equal(before, torch.get_rng_state())


def test_all_rows_share_a_mask_that_keeps_the_mean():
    layer, x = nn.Dropout(0.25).eval(), torch.ones(3, 4000)
    with Dropout(layer, "own").drawn(np.random.default_rng(0)):
        first, again = layer(x), layer(x[:1])
    assert (first == again).all() and torch.equal(layer(x), x)
    assert (first == 0).double().mean() == pytest.approx(0.25, abs=0.02)
    assert first.mean() == pytest.approx(1, abs=0.03)


def test_a_broken_run_resumes_to_the_same_fit(tmp_path):
    gp = model(max_steps=8, dropout=0.3, scheduler={"name": "MultiStepLR", "milestones": [2, 6]})

    def fit(watch):
        return gp.fit(DATA, checkpoint_dir=tmp_path, trainer={"callbacks": [watch], "checkpoint_seconds": 0})

    with pytest.raises(KeyboardInterrupt):
        fit(Watch(last=4))
    assert fit(rest := Watch()).statistics == gp.fit(DATA).statistics
    assert len(rest.values) == 5


@pytest.mark.parametrize("covariates", [[], ["rank"]])
def test_any_kernel_stops_early_on_the_density_of_the_last_years(covariates):
    data = DATA.with_covariates(pd.DataFrame({"cause": DATA.grid.levels("cause"), "rank": [1.0, 2.0]}))
    kernel = k.Term(k.Independent(), "rbf") + k.Term(k.Shared(), "rbf", k.Improvement(5, turn=0.5))
    descent = {"max_steps": 6, "validation_years": 2}
    fitted, watch = watched(
        mg.models.GP(kernel=kernel, mean="zero", descent=descent, covariates=covariates), data
    )
    search, (x, y) = watch.runs[0], mg.gp.rows(DATA)
    assert search.process.data.grid.years[-1] == 2015 and fitted.diagnostics["steps_tried"] == 6
    with torch.no_grad():
        noise = search.process.likelihood()[x[:, 0].long(), 0, 0]
        covariance = search.process.kernel(x).to_dense() + torch.diag(noise)
        if effects := search.process.effects:
            values = effects.values(Inputs.of(search.process.data.grid, years=[2016, 2017])).flatten(1)
            covariance += values.T * effects.sizes[effects._block.tolist()].square() @ values
    past = x[:, 2] <= 2015
    expected = multivariate_normal(0 * y, covariance).logpdf(y)
    expected -= multivariate_normal(0 * y[past], covariance[past][:, past]).logpdf(y[past])
    assert search.scores[search.best_step] == pytest.approx(expected, abs=1e-5)
    assert len(watch.runs[1].scores) == search.best_step + 1


def test_with_decay_the_step_that_the_held_out_years_chose_is_kept():
    fitted, watch = watched(model(weight_decay=1e-3, validation_years=2, max_steps=6))
    assert fitted.diagnostics["steps"] == watch.runs[0].best_step > 0
    torch.testing.assert_close(fitted.module.free(), watch.values[-1], rtol=0, atol=0)


def test_the_held_out_years_do_not_reach_the_training():
    gp = model(options={"mean": mg.gp.means.AgeProfile()}, validation_years=3)
    changed = with_deaths(DATA, lambda deaths: np.multiply(deaths[..., -3:], 2, out=deaths[..., -3:]))
    first, second = (watched(gp, data)[1] for data in (DATA, changed))
    torch.testing.assert_close(first.values[:5], second.values[:5], rtol=0, atol=0)
    assert first.runs[0].scores != second.runs[0].scores


def test_laplace_widens_the_bands():
    plain, wide = (model(options={"inference": x}).fit(DATA).forecast(3) for x in ("map", "laplace"))
    np.testing.assert_allclose(wide.log_rate, plain.log_rate)
    assert (wide.log_rate_sd >= plain.log_rate_sd).all() and (wide.log_rate_sd > plain.log_rate_sd).any()


@pytest.mark.parametrize(
    ("gp", "notice"),
    [
        (mg.models.GP(descent=SHORT | {"weight_decay": 0.1}), "weight_decay has no effect"),
        (model(nn.Linear(1, 2), dropout=0.1), "without an activation"),
        (model(nn.AlphaDropout()), "AlphaDropout stays off"),
        (model(patience=3), "patience=3 has no effect"),
    ],
)
def test_an_idle_option_gets_a_notice(gp, notice):
    assert any(notice in x for x in gp.fit(DATA).notices)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"descent": {"optimizer": "Adamw"}}, "Did you mean 'AdamW'"),
        ({"descent": {"optimizer": "LBFGS"}}, "cannot take a step"),
        ({"descent": {"optimizer": {"name": "SGD", "lr": 0.1}}}, "as learning_rate"),
        ({"descent": {"optimizer": "Rprop", "weight_decay": 0.1}}, "has no weight_decay"),
        ({"descent": {"scheduler": "StepLR"}}, "step_size"),
        ({"descent": {"droput": 0.1}}, "Did you mean 'dropout'"),
        ({"descent": "adam"}, "should be true"),
        ({"descent": True, "inference": "nuts"}, "takes no descent"),
        ({"descent": {"validation_years": 8}}, "too few to hold out"),
        ({"descent": True, "shock_years": [2015, 2016, 2017]}, "Nothing is observed"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(mg.MortgpError, match=message):
        mg.models.GP(**options).fit(DATA)
