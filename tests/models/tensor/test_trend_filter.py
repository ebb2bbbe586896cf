import cvxpy as cp
import numpy as np
import pytest
import torch
from mortgp.models.tensor.trend_filter import TrendFilter, trend_filter

from mortgp.errors import MortgpError

ORDERS = [0, 1, 2]
LAMBDAS = torch.tensor([1e-3, 0.1, 3.0, 1e3], dtype=torch.float64)


def walk(n=30):
    rng = np.random.default_rng(0)
    return np.cumsum(rng.normal(size=n)) / 3 + 0.2 * rng.normal(size=n)


def convex_solver(signal, order, thresholds):
    """The dual problem, a projection on a box, which an interior point method solves at any scale."""
    difference = np.diff(np.eye(len(signal)), order + 1, axis=0)
    dual, far = cp.Variable(len(thresholds)), 1e4
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(signal - difference.T @ dual)),
        [cp.abs(dual) <= np.minimum(thresholds, far)],
    )
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-10)
    assert np.abs(dual.value).max() < far / 2  # so the cap changed nothing
    return signal - difference.T @ dual.value


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kind", ["equal", "adaptive", "extreme", "some zero"])
def test_equals_a_convex_solver(order, kind):
    signal, rng = walk(), np.random.default_rng(order)
    sizes = np.abs(np.diff(signal, order + 1))
    weights = {
        "equal": np.ones_like(sizes),
        "adaptive": 1 / sizes,
        "extreme": 10 ** rng.uniform(-8, 8, len(sizes)),
        "some zero": rng.integers(0, 3, len(sizes)).astype(float),
    }[kind]
    found = trend_filter(torch.tensor(signal), order, LAMBDAS, torch.tensor(weights))
    expected = [convex_solver(signal, order, penalty * weights) for penalty in LAMBDAS.tolist()]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("order", ORDERS)
def test_batched_equals_one_at_a_time(order):
    signal = torch.tensor(walk())
    alone = torch.cat([trend_filter(signal, order, penalty[None]) for penalty in LAMBDAS])
    np.testing.assert_allclose(trend_filter(signal, order, LAMBDAS), alone, rtol=0, atol=1e-11)


@pytest.mark.parametrize("order", ORDERS)
def test_lambda_runs_from_the_signal_to_its_least_squares_polynomial(order):
    signal, x = walk(), np.arange(30)
    free, stiff = trend_filter(torch.tensor(signal), order, LAMBDAS.new_tensor([0, 1e8]))
    np.testing.assert_array_equal(free, signal)
    np.testing.assert_allclose(stiff, np.polyval(np.polyfit(x, signal, order), x), rtol=0, atol=1e-8)


def test_a_warm_start_carries_on_from_the_last_call():
    signal = torch.tensor(walk())
    signals = signal[:, None].expand(-1, len(LAMBDAS))
    once, twice = (TrendFilter(torch.ones_like(signal[2:]), 1, LAMBDAS, signal) for _ in range(2))
    twice.advance(signals, 7)
    assert torch.equal(twice.advance(signals, 5), once.advance(signals, 12))


@pytest.mark.parametrize("values", [[1.0, 5.0, 2.0], [2.0] * 6, [0.0] * 6])
def test_a_signal_with_nothing_to_penalise_is_unchanged(values):
    found = trend_filter(LAMBDAS.new_tensor(values), 2, LAMBDAS)
    np.testing.assert_allclose(found, [values] * len(LAMBDAS), rtol=0, atol=1e-12)


def test_running_out_of_steps_is_an_error():
    with pytest.raises(MortgpError, match="did not converge in 25 steps"):
        trend_filter(torch.tensor(walk()), 2, LAMBDAS, max_steps=25)
