"""Subclasses, mixins and objects of a user's: what is run, what is kept, and what reloads."""

import sys

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel

import mortgp as mg
from mortgp.forecast import Section
from mortgp.report.page import section_figure
from mortgp.testing import ModelContract
from mortgp.testing.models import small_data
from tests.evaluation.toys import Drift

DATA = small_data().select(country="north")
FOLD = {"origins": [2015], "horizon": 2}


class Child(mg.models.LeeCarter):
    pass


class Unregistered(mg.models.RandomWalk):
    name = "unregistered"


class TestAnUnregisteredModel(ModelContract):
    model = Unregistered()


def test_both_names_of_a_method_run_through_subclasses_and_mixins():
    calls = []

    class Old:
        def _fit(self, data, context):
            calls.append("old")
            return super()._fit(data, context)

        def _needs_counts(self):
            return True

    class New:
        def fit_group(self, data, context):
            calls.append("new")
            return super().fit_group(data, context)

    class Middle(Old, New, mg.models.LeeCarter):
        pass

    class Last(Middle):
        def _fit(self, data, context):
            calls.append("last")
            return super()._fit(data, context)

    data = DATA.select(cause="heart")
    found, expected = (model.fit(data).forecast(2).log_rate for model in (Last(), mg.models.LeeCarter()))
    assert calls == ["last", "old", "new"] and Last().needs_counts() and found.equals(expected)


@pytest.mark.parametrize(
    "inside", [lambda x: x, lambda x: mg.models.Stack(models=[x, "random_walk"], folds=1)]
)
def test_a_subclass_does_not_reload_as_its_parent(inside, tmp_path):
    fitted, path = inside(Child()).fit(DATA), tmp_path / "model.nc"
    fitted.save(path)
    with pytest.raises(mg.MortgpError, match=r"test_own\.Child.*model=that_model"):
        mg.load_model(path)
    with pytest.raises(mg.MortgpError, match="Child"):
        mg.load_model(path, inside(mg.models.LeeCarter()))
    assert mg.load_model(path, inside(Child())).forecast(2).log_rate.equals(fitted.forecast(2).log_rate)


def test_opening_a_file_does_not_import_the_class_that_it_names(tmp_path, monkeypatch):
    (tmp_path / "named_in_a_file.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(Unregistered, "__module__", "named_in_a_file")
    mg.models.Stack(models=[Unregistered(), "lee_carter"], folds=1).fit(DATA).save(tmp_path / "model.nc")
    with pytest.raises(mg.MortgpError, match=r"named_in_a_file\.Unregistered"):
        mg.load_model(tmp_path / "model.nc")
    assert "named_in_a_file" not in sys.modules


def test_a_subclass_is_labelled_apart_from_its_parent():
    assert mg.backtest([Child(), mg.models.LeeCarter()], DATA, **FOLD).models == ["Child", "lee_carter"]


def fixed(lengthscale):
    return RBFKernel().initialize(lengthscale=lengthscale).requires_grad_(False)


def gp(year):
    return mg.models.ICM(rank=1, restarts=0, max_iterations=3, kernel={"age": "rbf", "year": year})


def test_kernels_that_differ_in_a_fixed_value_are_different_models(tmp_path):
    short, long = gp(fixed(0.1)), gp(fixed(5.0))
    together = mg.backtest([short, long], DATA, **FOLD).scores()["crps"].tolist()
    kept = [
        mg.backtest(x, DATA, store=tmp_path, **FOLD).scores()["crps"][0]
        for x in (short, long, gp(fixed(0.1)))
    ]
    assert kept == [*together, together[0]] and kept[0] != kept[1] and len(list(tmp_path.iterdir())) == 2
    grid = {"kernel": [{"age": "rbf", "year": fixed(x)} for x in (0.1, 5.0)]}
    found = mg.select(short, grid, DATA, store=tmp_path, **FOLD).candidates["crps"]
    np.testing.assert_allclose(found, sorted(together))

    short.fit(DATA).save(tmp_path / "model.nc")
    with pytest.raises(mg.MortgpError, match="not the one that was fitted"):
        mg.load_model(tmp_path / "model.nc", long)


def test_a_kernel_with_fresh_trainable_values_reloads(tmp_path):
    fitted = gp(RBFKernel()).fit(DATA)
    fitted.save(tmp_path / "model.nc")
    loaded = mg.load_model(tmp_path / "model.nc", gp(RBFKernel().initialize(lengthscale=3.0)))
    np.testing.assert_allclose(loaded.forecast(2).log_rate, fitted.forecast(2).log_rate, atol=1e-10)


def test_folds_are_run_again_under_other_trainer_options_or_other_code_of_ours(tmp_path, monkeypatch, caplog):
    for trainer in (None, {"max_steps": 1}, {"max_steps": 2}, {"max_steps": 2}):
        mg.backtest(Drift(), DATA, store=tmp_path, trainer=trainer, **FOLD)
    assert len(list(tmp_path.iterdir())) == 3 and "trainer's max_steps had no effect" in caplog.text
    monkeypatch.setattr("mortgp.forecast.identity._own_source", lambda: "edited")
    mg.backtest(Drift(), DATA, store=tmp_path, **FOLD)
    assert len(list(tmp_path.iterdir())) == 4


def test_a_failed_fold_keeps_its_traceback():
    failing = Drift(fails_at=(2015,))
    fits = mg.backtest(failing, DATA, origins=[2014, 2015], horizon=2).fits
    assert fits["traceback"].isna().tolist() == [True, False] and "in fit_group" in fits["traceback"][1]
    candidates = mg.select(Drift(), {"fails_at": [(2015,), ()]}, DATA, **FOLD).candidates
    assert candidates["error"].isna().tolist() == [True, False] and "toys.py" in candidates["traceback"][1]
    for call in (
        lambda: mg.backtest(failing, DATA, **FOLD),
        lambda: mg.select(failing, {"slope": [0]}, DATA, **FOLD),
    ):
        with pytest.raises(mg.MortgpError, match="singular") as raised:
            call()
        assert "toys.py" in str(raised.value.__cause__)


def test_a_gpu_that_is_full_is_plain_and_is_not_shared_between_processes(monkeypatch):
    class Greedy(Drift):
        def fit_group(self, data, context):
            if data.grid.years[-1] == 2015:
                raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")
            return super().fit_group(data, context)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    monkeypatch.setattr("mortgp.evaluation.running.WORTH_WORKERS", 0.0)
    monkeypatch.setattr(
        "mortgp.evaluation.running._run_in_workers", lambda *_: pytest.fail("workers started")
    )
    fits = mg.backtest(Greedy(), DATA, origins=[2013, 2014, 2015], horizon=1, workers=None).fits
    assert fits["error"][2].startswith("Out of memory") and "trainer=cpu" in fits["error"][2]


@pytest.mark.parametrize(
    ("name", "options", "idle"),
    [
        ("cpd", {"rank": 2, "explained": 0.5}, ["explained=0.5"]),
        ("cpd", {"rank": "explained", "explained": 0.5}, []),
        ("adapt", {"age_lambda": 0, "age_order": 2, "year_order": 2, "adaptive": False}, ["age_order=2"]),
        ("adapt", {"age_lambda": 0, "year_lambda": 0, "adaptive": False}, ["adaptive=False"]),
        ("dmp_lc", {"inference": "laplace", "warmup": 20, "chains": 2}, ["warmup=20"]),
        ("dmp_lc", {"warmup": 20}, []),
        ("stack", {"models": ["poisson_lc", "cbd"], "fit_pseudo_deaths": 1}, ["fit_pseudo_deaths=1.0"]),
    ],
)
def test_which_options_are_idle(name, options, idle):
    assert [text.split()[0] for text in mg.models.create(name, **options)._idle_notices()] == idle


@pytest.mark.parametrize("score", ["crps", "rmse"])
def test_a_search_says_that_an_option_is_idle(score, caplog):
    model = mg.models.CPD(rank=1, restarts=0, explained=0.5)
    mg.select(model, {"extrapolation": ["random_walk"]}, DATA, score=score, **FOLD)
    assert caplog.messages.count("explained=0.5 has no effect unless rank=explained.") == 1


def test_a_section_names_a_plot_of_a_fit_which_gets_the_horizon():
    class Split(Drift):
        def split_terms(self, data, estimate, horizon):
            mean = self.predict_group(data, estimate, horizon).mean
            terms = data.grid.extended(horizon).label(np.stack([mean, mean])[:, None], ["term", "part"])
            return terms.assign_coords(term=["mean", "walk"], part=["own"])

    fitted = Split().fit(DATA)
    lines = section_figure(Section("Terms", figure="term_chart"), fitted, 3).axes[0].lines
    assert [line.get_label() for line in lines[:2]] == ["in all", "walk"] and lines[0].get_xdata()[-1] == 2020
    with pytest.raises(mg.MortgpError, match="correlation_matrix"):
        section_figure(Section("Fans", figure="fan_chart"), fitted, 3)
