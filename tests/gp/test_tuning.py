"""The quick searches of a layered process, against dense algebra and against the full search."""

import gc

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel

import mortgp as mg
from mortgp.data.ages import AgeGroups
from mortgp.errors import MortgpError
from mortgp.gp import curvature, kernels, linearised, tuning
from mortgp.gp.inputs import Inputs
from mortgp.gp.prediction import predict
from mortgp.gp.solvers import fronts, kept
from mortgp.gp.solvers.dense import dense_matrix
from mortgp.gp.stand_in import NUGGET, StandIn
from mortgp.runtime import torch_threads
from mortgp.testing.models import small_data

DATA = small_data().select(years=(2006, 2017))


def own_model(**options):
    """No term has white noise, and the mean is quadratic."""
    kernel = (
        kernels.Term(kernels.Independent(common=True), MaternKernel(0.5), name="level")
        + kernels.Term(kernels.Shared(), MaternKernel(), kernels.RandomWalk(), name="walk")
        + kernels.Term(kernels.Shared("country"), MaternKernel(), kernels.RandomWalk(), name="national")
    )
    return mg.models.GP(kernel=kernel, restarts=0, **{"solver": "layered", **options})


def by_mode(stand_in):
    """Each mode's covariance over series and years, from that of all cells."""
    process, (series, _, years) = stand_in.process, stand_in.inputs.shape
    terms, layers = process.terms(process.inputs), process.layering.layers
    whole = (
        dense_matrix(terms)
        + process.likelihood.variance(stand_in.deaths).expand(DATA.grid.shape).flatten().diag()
    )
    nugget = NUGGET * torch.kron(torch.tensor(layers.membership @ layers.membership.T), torch.eye(years))
    for mode in stand_in.modes:
        projection = torch.kron(torch.kron(torch.eye(series), mode[None]), torch.eye(years))
        yield projection @ whole @ projection.T + nugget


def test_the_stand_in_multiplies_the_exact_densities_of_its_modes():
    stand_in = StandIn(process := mg.models.Structural().recipe(DATA).process(DATA))
    laws = [torch.distributions.MultivariateNormal(0 * x[0].detach(), x) for x in by_mode(stand_in)]
    expected = sum(law.log_prob(y.flatten()) for law, y in zip(laws, stand_in.y.unbind(1), strict=True))
    found = stand_in.log_likelihood()
    assert found.item() == pytest.approx(expected.item(), abs=1e-5)
    for ours, dense in zip(*(torch.autograd.grad(x, process.free()) for x in (found, expected)), strict=True):
        torch.testing.assert_close(ours, dense, atol=1e-4, rtol=1e-5)


def test_with_one_field_the_stand_ins_curvature_is_the_average_information():
    data = DATA.take([0])
    stand_in = StandIn(process := mg.models.Structural().recipe(data).process(data))

    @torch.no_grad()
    def covariances():
        system = stand_in.factorised()
        return system.families[0].of(torch.tensor([0]))[0] + (1 / system.weight[0, :, 0]).diag_embed()

    before, changes = covariances(), []
    for value in (x for parameter in process.free() for x in parameter.detach().view(-1)):
        value += 1e-5
        changes.append((covariances() - before) / 1e-5)
        value -= 1e-5
    pulls = torch.stack(changes) @ torch.linalg.solve(before, stand_in.y[0].mT)
    expected = pulls.flatten(1) @ torch.linalg.solve(before, pulls).flatten(1).T / 2
    # The noise's derivatives are taken at the mean deaths, not year by year.
    torch.testing.assert_close(curvature.information(stand_in), expected, rtol=0.02, atol=0.02)


def test_the_stand_in_leaves_out_missing_years_and_fills_single_cells():
    deaths = DATA.deaths.to_numpy().copy()
    deaths[0, :, :4] = deaths[1, 2, 5] = np.nan
    data = mg.MortalityData(DATA.grid, deaths=deaths, exposure=DATA.exposure.to_numpy())
    whole, gappy = (StandIn(mg.models.Structural().recipe(x).process(x)) for x in (DATA, data))
    assert gappy.record()["filled_cells"] == 1
    assert not gappy.seen[0, ..., :4].any()
    true = gappy.project(whole.process.observations().log_rate)
    assert (gappy.y - true)[1, ..., 5].abs().max() < 3  # a mode's noise is about one


@pytest.mark.parametrize(("budget", "method"), [(1e12, "exact_steps"), (None, "stand_in")])
def test_a_quick_search_comes_close_to_the_full_one(budget, method, monkeypatch):
    full = mg.models.Structural(tuning="full").fit(DATA)
    monkeypatch.setattr(tuning, "TINY_STEP", 0)
    monkeypatch.setattr(tuning, "ENOUGH_STEPS", 1 if budget else 1e9)
    quick = mg.models.Structural().fit(DATA)
    assert quick.converged
    assert (full.diagnostics["tuning"], quick.diagnostics["tuning"]["method"]) == ({"method": "full"}, method)
    ours, exact = quick.forecast(10), full.forecast(10)
    assert (abs(ours.log_rate - exact.log_rate) / exact.log_rate_sd).mean() < 0.1
    assert abs(ours.log_rate_sd / exact.log_rate_sd - 1).mean() < 0.1


def test_terms_without_white_noise_and_with_a_mean_are_exact_but_for_a_nugget():
    fitted = own_model(tuning="stand_in").fit(DATA)
    assert fitted.diagnostics["nugget_blocks"] > 0
    assert fitted.diagnostics["tuning"]["exact_steps"] == 0
    dense = own_model(solver="dense").process(DATA, fitted.estimates[0])
    assert fitted.estimates[0].statistics["log_likelihood"] == pytest.approx(
        dense.log_likelihood().item(), abs=1e-4
    )
    forecast, expected = fitted.forecast(3), predict(dense, Inputs.of(DATA.grid, years=range(2018, 2021)))
    np.testing.assert_allclose(forecast.log_rate, expected.mean, atol=1e-7)
    np.testing.assert_allclose(forecast.log_rate_sd, expected.sd, rtol=1e-5)


def test_a_long_table_takes_the_quick_path_by_itself():
    grid = type(DATA.grid)(
        DATA.grid.factors, DATA.grid.keys, AgeGroups.of(range(100), [1] * 100), range(1970, 2010)
    )
    rate = np.exp(-9 + 0.08 * np.arange(100)[:, None] + np.random.default_rng(0).normal(0, 0.1, grid.shape))
    process = own_model(solver="auto").process(mg.MortalityData(grid, rate=rate))
    assert (process.solver.name, process.age_basis.size) == ("layered", 13)
    assert not tuning.plan(process, "auto", 100).full


def test_the_stand_in_is_declined_for_a_law_of_counts():
    fitted = own_model(tuning="stand_in", likelihood="poisson", max_iterations=1, inference="map").fit(
        DATA.take([0, 2])
    )
    assert fitted.diagnostics["tuning"] == {"method": "full"}
    assert any("tuning=stand_in has no effect" in notice for notice in fitted.notices)


def test_a_fit_that_memory_cannot_hold_is_refused_first(monkeypatch):
    monkeypatch.setattr(tuning, "memory_of", lambda device: 1e6)
    with pytest.raises(MortgpError, match=r"need about 0\.\d GB, and there are 0\.0 GB"):
        mg.models.Structural().fit(DATA)


def test_a_forecast_takes_over_its_fits_factorisation_and_no_other():
    fitted = mg.models.Structural(tuning="stand_in").fit(DATA)
    (held,), process = kept._held.values(), fitted.module
    with torch.no_grad():
        assert process.conditioned().solver.regression is held
        first = fitted.forecast(2).log_rate
        process.free()[0] += 0.1
        assert process.conditioned().solver.regression is not held
    np.testing.assert_allclose(fitted.forecast(2).log_rate, first, atol=1e-12)
    mg.models.Structural(tuning="stand_in", max_iterations=1).fit(DATA)
    gc.collect()
    assert not kept._held


def test_cores_share_the_groups_and_give_the_same(monkeypatch):
    monkeypatch.setattr(fronts, "VALUES_AT_ONCE", 1)
    process, inputs, found = (
        mg.models.Structural().recipe(DATA).process(DATA),
        Inputs.of(DATA.grid, years=[2018]),
        [],
    )
    for count in (1, 2):
        with torch_threads(count):
            prediction = predict(process, inputs)
            found.append([prediction.mean, prediction.sd, *prediction.sample(2, np.random.default_rng(0))])
            assert torch.get_num_threads() == count
    np.testing.assert_allclose(*found, atol=1e-9)


def test_a_sketch_keeps_the_variance_on_average():
    spread = torch.eye(400, dtype=torch.float64)
    rows = linearised.sketched(spread)
    assert len(rows) == 32
    assert rows.square().sum(dim=0).mean().item() == pytest.approx(1)


def test_a_layered_forecasts_moves_are_its_derivatives():
    process, inputs = (
        mg.models.Structural().recipe(DATA).process(DATA),
        Inputs.of(DATA.grid, years=[2018, 2025]),
    )
    centre = torch.nn.utils.parameters_to_vector(process.free()).detach()
    spread = np.random.default_rng(0).normal(0, 0.3, (2, len(centre)))
    with torch.no_grad():
        moves = linearised.forecast_moves(process, process.posterior(inputs), inputs, spread)
    for row, move in zip(torch.tensor(spread), moves, strict=True):
        ends = []
        for step in (1e-3, -1e-3):
            torch.nn.utils.vector_to_parameters(centre + step * row, process.free())
            ends.append(predict(process, inputs).mean)
        np.testing.assert_allclose(move, (ends[0] - ends[1]) / 2e-3, atol=1e-5)


def test_a_quick_search_makes_no_tensor_on_the_default_device(monkeypatch):
    monkeypatch.setattr(tuning, "TINY_STEP", 0)
    monkeypatch.setattr(tuning, "ENOUGH_STEPS", 1e9)
    with torch.device("meta"):
        fitted = mg.models.Structural(max_iterations=1).fit(DATA, device="cpu")
        assert np.isfinite(fitted.forecast(2, draws=2).draws).all()
    assert fitted.diagnostics["tuning"]["exact_steps"] == 1


@pytest.mark.parametrize("how", ["full", "stand_in"])
def test_a_table_of_children_has_no_cohorts(how):
    grid = type(DATA.grid)(
        DATA.grid.factors, DATA.grid.keys, AgeGroups.of(range(4), [1] * 4), range(2006, 2018)
    )
    data = mg.MortalityData(
        grid, deaths=DATA.deaths.to_numpy()[:, :4], exposure=DATA.exposure.to_numpy()[:, :4]
    )
    model = mg.models.Structural(tuning=how, max_iterations=2, inference="map", age_basis=4)
    fitted = model.fit(data)
    dense = model.recipe(data).with_options(solver="dense").process(data, fitted.estimates[0])
    expected, forecast = predict(dense, Inputs.of(grid, years=[2018])), fitted.forecast(1, draws=2)
    np.testing.assert_allclose(
        [forecast.log_rate, forecast.log_rate_sd], [expected.mean, expected.sd], atol=1e-6
    )
    assert np.isfinite(forecast.draws).all()


def test_ages_without_deaths_do_not_drown_a_series_in_the_stand_in():
    rng, exposure = np.random.default_rng(0), np.full(DATA.grid.shape, 1e5)
    rate = np.exp(np.linspace(-6, -4, DATA.grid.shape[1]))[:, None] * np.ones(DATA.grid.shape)
    rate[0, :2] = 1e-8
    data = mg.MortalityData(DATA.grid, deaths=rng.poisson(rate * exposure).astype(float), exposure=exposure)
    dispersion = mg.models.Structural(tuning="stand_in").fit(data).parameters["dispersion"]
    np.testing.assert_allclose(dispersion, 1, atol=0.4)  # of Poisson counts; its standard error is about 0.15
