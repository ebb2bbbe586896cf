import cvxpy as cp
import numpy as np
import pytest

from mortgp.errors import MortgpError
from mortgp.tensor import filtering, trend_filter

ORDERS = [0, 1, 2]
LAMBDAS = [1e-3, 0.1, 3.0, 1e3]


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
    found = [trend_filter(signal, x, order=order, weights=weights) for x in LAMBDAS]
    expected = [convex_solver(signal, order, penalty * weights) for penalty in LAMBDAS]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("penalty", [0.01, 2.0])
def test_fibres_with_gaps_reach_the_convex_solver_s_minimum(order, penalty):
    tensor = np.stack([walk(), walk()[::-1], 100 * walk() ** 2], axis=1)
    seen = np.ones(tensor.shape, dtype=bool)
    seen[8:15, :2] = seen[-3:, 1] = False
    found = trend_filter(tensor, penalty, order=order, mode=0, mask=seen)
    for z, at, ours in zip(tensor.T, seen.T, found.T, strict=True):
        b = cp.Variable(len(z))
        loss = cp.sum_squares((z - b)[at]) / 2 + penalty * cp.norm1(cp.diff(b, order + 1))
        least = cp.Problem(cp.Minimize(loss)).solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        np.testing.assert_allclose(ours[at], b.value[at], atol=1e-5)
        b.value = ours  # in a gap there may be many solutions
        assert loss.value == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("order", ORDERS)
def test_the_penalty_runs_from_the_signal_to_its_least_squares_polynomial(order):
    signal, x = walk(), np.arange(30)
    free, stiff = (trend_filter(signal, penalty, order=order) for penalty in (0, 1e8))
    np.testing.assert_array_equal(free, signal)
    np.testing.assert_allclose(stiff, np.polyval(np.polyfit(x, signal, order), x), rtol=0, atol=1e-8)


@pytest.mark.parametrize("values", [[1.0, 5.0, 2.0], [2.0] * 6, [0.0] * 6])
def test_a_signal_with_nothing_to_penalise_is_unchanged(values):
    np.testing.assert_allclose(trend_filter(values, 3.0, order=2), values, rtol=0, atol=1e-12)


def test_what_cannot_be_solved_is_an_error(monkeypatch):
    with pytest.raises(MortgpError, match="at least 2 observed cells"):
        trend_filter([1.0, np.nan, np.nan], 1.0)
    with pytest.raises(MortgpError, match="weights must be 28"):
        trend_filter(walk(), 1.0, weights=np.ones(30))
    monkeypatch.setattr(filtering, "MAX_STEPS", 25)
    with pytest.raises(MortgpError, match="did not converge in 25 steps"):
        trend_filter(walk(), 3.0, order=2)
