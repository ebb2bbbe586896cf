"""CPD and ADAPT on plain tensors, against TensorLy, the SVD and the paper's own updates."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
import tensorly
import torch
from tensorly.decomposition import parafac

from mortgp.errors import MortgpError
from mortgp.tensor import adapt, adapt_grid, cpd, newton, trend_filter


def outer(vectors):
    return reduce(np.multiply.outer, vectors)


def simulated(shape=(4, 9, 12), missing=0.0, noise=0.05):
    """A noisy tensor of two smooth components, and a rough guess at them."""
    rng = np.random.default_rng(1)
    factors = [np.c_[1 + np.linspace(0, 1, n) ** 2, np.cos(np.linspace(0, 2.5, n))] for n in shape]
    tensor = tensorly.cp_to_tensor((None, factors)) + noise * rng.normal(size=shape)
    tensor[rng.random(shape) < missing] = np.nan
    return tensor, (np.ones(2), [factor + 0.05 * rng.normal(size=factor.shape) for factor in factors])


@pytest.mark.parametrize(
    ("shape", "missing", "ridge"),
    [((4, 9, 12), 0, 0), ((12, 4, 9), 0.2, 0), ((3, 7, 4, 6), 0, 0.3), ((3, 4, 2, 5, 3), 0.1, 0)],
)
def test_cpd_ends_where_parafac_does_from_the_same_start(shape, missing, ridge):
    tensor, start = simulated(shape, missing)
    seen, tensor = np.isfinite(tensor), np.nan_to_num(tensor / np.nanmean(tensor**2) ** 0.5)
    ours = cpd(tensor, 2, mask=seen, ridge=ridge, start=start)
    theirs = parafac(tensor, 2, init=start, mask=seen * 1.0, l2_reg=ridge, tol=1e-300, n_iter_max=2500)
    assert ours.converged and isinstance(ours, tensorly.cp_tensor.CPTensor)
    np.testing.assert_allclose(tensorly.cp_to_tensor(ours), tensorly.cp_to_tensor(theirs), atol=1e-6)
    np.testing.assert_allclose(ours.weights, np.sort(tensorly.cp_normalize(theirs).weights)[::-1], rtol=1e-5)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_newton_step_is_that_of_autograd_s_hessian(missing):
    tensor, (_, start) = simulated((3, 4, 5), missing)
    values, factors = torch.tensor(tensor), [torch.tensor(x) for x in start]

    def loss(flat):
        fitted = torch.einsum("ir,jr,kr->ijk", *flat.view(-1, 2).split([3, 4, 5]))
        return ((values.nan_to_num() - fitted)[values.isfinite()].square().sum() + 0.1 * flat @ flat) / 2

    flat = torch.cat(factors).flatten()
    hessian = torch.autograd.functional.hessian(loss, flat) + 5 * torch.eye(len(flat))
    expected = -torch.linalg.solve(hessian, torch.autograd.functional.jacobian(loss, flat))
    found = newton._System(newton._Problem(values, 0.1), factors).solve(5.0)
    torch.testing.assert_close(torch.cat(found).flatten(), expected)


@pytest.mark.parametrize("shape", [(9, 12), (12, 1, 9)])
def test_a_matrix_gives_its_truncated_svd(shape):
    tensor = simulated(shape)[0]
    left, sigma, right = np.linalg.svd(tensor.squeeze())
    found = cpd(tensor, 2, ridge=0)
    np.testing.assert_allclose(found.to_tensor().squeeze(), left[:, :2] * sigma[:2] @ right[:2], atol=1e-8)
    np.testing.assert_allclose(found.weights, sigma[:2])


def test_overlapping_components_converge_whatever_the_units_and_the_order_of_the_levels():
    tensor = simulated(noise=0.02)[0]
    order = np.random.default_rng(0).permutation(4)
    one, other = (adapt(x, 5, {1: 1e-4, 2: 1e-3}) for x in (tensor, 1e6 * tensor[order]))
    longer = adapt(tensor, 5, {1: 1e-4, 2: 1e-3}, tolerance=0, max_sweeps=300)
    assert one.converged
    np.testing.assert_allclose(other.weights, 1e6 * one.weights, rtol=1e-6)
    np.testing.assert_allclose(other.factors[0], one.factors[0][order], atol=1e-6)
    np.testing.assert_allclose(longer.factors[2] * longer.weights, one.factors[2] * one.weights, atol=1e-3)


def test_without_newton_steps_it_says_so(monkeypatch, caplog):
    tensor = simulated()[0]
    exact = cpd(tensor, 2, restarts=0)
    monkeypatch.setattr(newton, "MAX_UNKNOWNS", 10)
    np.testing.assert_allclose(cpd(tensor, 2, restarts=0).to_tensor(), exact.to_tensor(), atol=1e-3)
    assert "too large for Newton steps" in caplog.text


def test_missing_cells_of_an_exact_tensor_are_recovered():
    found = cpd(simulated(missing=0.3, noise=0)[0], 2, ridge=0)
    np.testing.assert_allclose(found.to_tensor(), simulated(noise=0)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "orders", "missing", "adaptive", "pull"),
    [
        ((4, 9, 12), {1: 0, 2: 1}, 0.0, True, 0),
        ((4, 9, 12), {0: 0, 1: 2, 2: 2}, 0.0, False, 0),
        ((4, 9, 12), {1: 1, 2: 2}, 0.2, True, 0.2),
        ((3, 4, 6, 7), {0: 0, 3: 1}, 0.1, True, 1),
    ],
)
def test_the_result_is_a_fixed_point_of_the_papers_update(shape, orders, missing, adaptive, pull):
    tensor = simulated(shape, missing)[0]
    tensor /= np.nanmean(tensor**2) ** 0.5
    pilot, lambdas = cpd(tensor, 2, ridge=0), {mode: 0.002 * (mode + 1) for mode in orders}
    found = adapt(
        tensor, 2, lambdas, orders=orders, adaptive=adaptive, pull=pull, pilot=pilot, tolerance=1e-9
    )
    residual = np.nan_to_num(tensor - found.to_tensor())
    assert abs(found.to_tensor() - pilot.to_tensor()).max() > 1e-3
    for r, scale in enumerate(found.weights):
        vectors, first = ([factor[:, r] for factor in x.factors] for x in (found, pilot))
        left = (residual + scale * outer(vectors) + pull * pilot.weights[r] * outer(first)) / (1 + pull)
        assert np.sum(left * outer(vectors)) == pytest.approx(scale, abs=1e-5)
        for mode, vector in enumerate(vectors):
            others = outer(vectors[:mode] + vectors[mode + 1 :])
            b = np.tensordot(np.moveaxis(left, mode, 0), others, others.ndim)
            if mode in orders:
                weights = 1 / np.abs(np.diff(first[mode], orders[mode] + 1)) if adaptive else None
                b = trend_filter(b, lambdas[mode], order=orders[mode], weights=weights)
            np.testing.assert_allclose(b / np.linalg.norm(b), vector, rtol=0, atol=1e-5)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_vanishing_penalty_gives_the_cpd(missing):
    tensor, rough = simulated(missing=missing)
    tiny = dict.fromkeys(range(3), 1e-12)
    held = adapt(tensor, 3, tiny, tolerance=0, max_sweeps=30)
    np.testing.assert_allclose(held.to_tensor(), cpd(tensor, 3).to_tensor(), atol=1e-7)
    free = adapt(tensor, 2, tiny, pull=0, pilot=rough, tolerance=1e-10)  # this has to find its way there
    np.testing.assert_allclose(free.to_tensor(), cpd(tensor, 2, ridge=0).to_tensor(), atol=1e-7)


def test_a_foreign_pilot_s_scale_gives_way_to_the_data():
    tensor = simulated()[0]
    best = cpd(tensor, 1, ridge=0)
    found = adapt(tensor, 1, {2: 1e-12}, pilot=(best.weights / 2, best.factors), pull=0.25)
    np.testing.assert_allclose(found.weights, best.weights * (1 + 0.25 / 2) / 1.25, rtol=1e-6)


def test_a_far_mean_and_wild_gaps_get_notices(caplog):
    cpd(1000 + simulated()[0], 2, restarts=0)
    assert "Subtract the mean" in caplog.text
    assert cpd([[0.01, 1], [1, np.nan]], 1, ridge=0).to_tensor()[1, 1] == pytest.approx(100, rel=1e-3)
    assert "far outside the observed range" in caplog.text


def test_labelled_input_works_on_either_backend_and_its_mask_must_match():
    table = pd.DataFrame([[1, 2], [3, None]], index=["a", "b"], dtype="Int64")
    with tensorly.backend_context("pytorch"):
        assert cpd(table, 1, mask=table.notna(), ridge=0).to_tensor()[1, 1] == pytest.approx(6)
    with pytest.raises(MortgpError, match="other labels"):
        cpd(table, 1, mask=table.notna().iloc[::-1])


def test_warm_starts_end_where_single_fits_do():
    tensor = simulated(missing=0.1)[0]
    options = {"orders": {2: 2}, "pilot": cpd(tensor, 2), "tolerance": 1e-8}
    sizes = [0, *np.geomspace(1e-5, 0.3, 7)]
    grid = [{1: age, 2: year} for age in sizes for year in sizes]
    together = adapt_grid(tensor, 2, grid, **options)
    assert len({fit.sweeps for fit in together}) > 1  # some left the batch before others
    for lambdas, fit in list(zip(grid, together, strict=True))[::9]:
        np.testing.assert_allclose(
            fit.to_tensor(), adapt(tensor, 2, lambdas, **options).to_tensor(), atol=1e-5
        )


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_huge_lambda_gives_polynomials(order, adaptive):
    tensor, start = simulated()
    found = adapt(tensor, 2, {1: 1e6, -1: 1e6}, orders=order, adaptive=adaptive, pilot=start)
    assert found.converged
    for factor in found.factors[1:]:
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1)
        np.testing.assert_allclose(np.diff(factor, order + 1, axis=0), 0, atol=1e-6)


def test_a_component_that_the_penalty_removes_has_weight_zero():
    found = adapt(3 * outer([np.array([0.6, 0.8]), np.array([0.5, -0.5, 0.5, -0.5])]), 1, {1: 100}, orders=0)
    assert found.converged and found.weights.item() == 0
    assert [np.linalg.norm(x) for x in found.factors] == pytest.approx([1, 1])


def test_a_short_mode_and_the_cap_on_sweeps_get_notices(caplog):
    tensor = simulated((4, 3, 12))[0]
    short, free = (adapt(tensor, 2, {1: x, 2: 0.01}, orders={1: 2}, max_sweeps=7) for x in (1, 0))
    np.testing.assert_array_equal(short.to_tensor(), free.to_tensor())
    assert (short.sweeps, short.converged) == (7, False)
    assert "Mode 1 has too few levels" in caplog.text and "after 7 sweeps" in caplog.text


def test_torch_tensors_stay_so_and_on_their_device():
    tensor = simulated(missing=0.1)[0]
    given = torch.tensor(tensor)
    with torch.device("meta"):
        found = adapt(given, 2, {2: 1e-3}).to_tensor()
        smooth = trend_filter(given, 0.1)
    np.testing.assert_allclose(found.numpy(), adapt(tensor, 2, {2: 1e-3}).to_tensor())
    np.testing.assert_allclose(smooth.numpy(), trend_filter(tensor, 0.1))
    assert tensorly.get_backend() == "numpy"


WHOLE = simulated()[0]


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (WHOLE, {"lambdas": {1: -1}}, "not negative"),
        (WHOLE, {"lambdas": {1: np.nan}}, "finite"),
        (WHOLE, {"lambdas": {3: 1}}, "modes 0 to 2"),
        (WHOLE, {"lambdas": {2: 1, -1: 2}}, "twice"),
        (WHOLE, {"lambdas": 1e-3}, "by the number of the mode"),
        (WHOLE, {"mask": np.ones(12)}, r"shape \(4, 9, 12\)"),
        (WHOLE, {"mask": np.ones(WHOLE.shape) * (np.arange(12) != 5)}, "mode 2, no cell .* levels 5"),
        (WHOLE, {"pilot": (None, [np.ones((4, 2))])}, "pilot must have"),
        (WHOLE * 0, {}, "nothing to decompose"),
        (WHOLE * np.inf, {}, "infinite cell"),
        (WHOLE[0, 0], {}, "2 or more modes"),
        ("text", {}, "array of numbers"),
    ],
)
def test_bad_input_is_refused(tensor, options, message):
    with pytest.raises(MortgpError, match=message):
        adapt(tensor, 2, **{"lambdas": {0: 1e-3}} | options)
