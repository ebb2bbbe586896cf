from functools import reduce

import numpy as np
import pytest
import tensorly.decomposition
import torch
from mortgp.models.tensor.penalised import decompose
from mortgp.models.tensor.trend_filter import trend_filter

from mortgp.errors import MortgpError


def outer(vectors):
    return reduce(np.multiply.outer, vectors)


def dense(scales, factors):
    return sum(float(scale) * outer([np.asarray(f[r]) for f in factors]) for r, scale in enumerate(scales))


def fitted(found, problem=0):
    return dense(found.scales[problem], [factor[problem] for factor in found.factors])


def simulated(shape=(4, 9, 12), missing=0.0, noise=0.05):
    """A noisy tensor of two smooth components, and a rough guess at them."""
    rng = np.random.default_rng(1)
    factors = [np.stack([1 + np.linspace(0, 1, n) ** 2, np.cos(np.linspace(0, 2.5, n))]) for n in shape]
    tensor = dense([1, 1], factors) + noise * rng.normal(size=shape)
    tensor[rng.random(shape) < missing] = np.nan
    factors = [factor + 0.05 * rng.normal(size=factor.shape) for factor in factors]
    norms = [np.linalg.norm(factor, axis=1) for factor in factors]
    return tensor, np.prod(norms, axis=0), [f / n[:, None] for f, n in zip(factors, norms, strict=True)]


def run(tensor, scales, factors, lambdas, **options):
    return decompose(
        torch.tensor(tensor),
        torch.tensor(scales),
        [torch.tensor(factor) for factor in factors],
        lambdas=torch.tensor(lambdas, dtype=torch.float64, device="cpu"),
        **options,
    )


@pytest.mark.parametrize(
    ("shape", "orders", "missing", "adaptive"),
    [
        ((4, 9, 12), [None, 0, 1], 0.0, True),
        ((4, 9, 12), [0, 2, 2], 0.0, False),
        ((4, 9, 12), [None, 1, 2], 0.2, True),
        ((3, 4, 6, 7), [None, None, 1, 1], 0.1, True),
    ],
)
def test_the_result_is_a_fixed_point_of_the_papers_update(shape, orders, missing, adaptive):
    tensor, scales, pilot = simulated(shape, missing)
    lambdas = [0.001 * (mode + 1) for mode in range(len(shape))]
    found = run(
        tensor, scales, pilot, [lambdas], orders=orders, adaptive=adaptive, tolerance=0, max_sweeps=500
    )
    residual = np.nan_to_num(tensor - fitted(found))
    for r, scale in enumerate(found.scales[0].tolist()):
        vectors = [factor[0, r].numpy() for factor in found.factors]
        left = residual + scale * outer(vectors)
        assert np.sum(left * outer(vectors)) == pytest.approx(scale, abs=1e-5)
        for mode, order in enumerate(orders):
            others = outer(vectors[:mode] + vectors[mode + 1 :])
            b = torch.tensor(np.tensordot(np.moveaxis(left, mode, 0), others, others.ndim))
            if order is not None:
                weights = torch.tensor(1 / np.abs(np.diff(pilot[mode][r], order + 1))) if adaptive else None
                b = trend_filter(b, order, b.new_tensor([lambdas[mode]]), weights)[0]
            np.testing.assert_allclose(b / b.norm(), vectors[mode], rtol=0, atol=1e-5)


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_batched_equals_one_at_a_time(missing):
    problem = simulated(missing=missing)
    lambdas = [[0, 0, 0], [0, 1e-3, 0.1], [0, 0.3, 1e-4], [0, 50, 50]]
    options = {"orders": [None, 1, 2], "tolerance": 1e-5}
    together = run(*problem, lambdas, **options)
    assert len(together.sweeps.unique()) > 1  # some left the batch before others
    for index, row in enumerate(lambdas):
        alone = run(*problem, [row], **options)
        assert (alone.sweeps[0], alone.converged[0]) == (together.sweeps[index], together.converged[index])
        np.testing.assert_allclose(fitted(together, index), fitted(alone), rtol=0, atol=1e-9)


def test_lambda_zero_gives_the_cpd():
    tensor, scales, pilot = simulated()
    found = run(tensor, scales, pilot, [[0, 0, 0]], orders=[0, 1, 2], tolerance=0, max_sweeps=300)
    cpd = tensorly.decomposition.parafac(tensor, 2, tol=0, n_iter_max=500)
    np.testing.assert_allclose(fitted(found), tensorly.cp_to_tensor(cpd), rtol=0, atol=1e-8)


def test_lambda_zero_on_a_matrix_gives_the_truncated_svd():
    matrix, scales, pilot = simulated((9, 12))
    found = run(matrix, scales, pilot, [[0, 0]], orders=[1, 1], tolerance=0, max_sweeps=100)
    left, sigma, right = np.linalg.svd(matrix)
    np.testing.assert_allclose(fitted(found), left[:, :2] * sigma[:2] @ right[:2], rtol=0, atol=1e-8)


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_huge_lambda_gives_polynomials(order, adaptive):
    found = run(*simulated(), [[0, 1e6, 1e6]], orders=[None, order, order], adaptive=adaptive)
    assert found.converged.all()
    for factor in found.factors[1:]:
        np.testing.assert_allclose(factor.norm(dim=-1), 1)
        np.testing.assert_allclose(np.diff(factor, order + 1), 0, atol=1e-6)


def test_missing_cells_of_an_exact_tensor_are_recovered():
    tensor, scales, pilot = simulated(missing=0.3, noise=0)
    found = run(tensor, scales, pilot, [[0, 0, 0]], orders=[None] * 3, tolerance=0, max_sweeps=500)
    np.testing.assert_allclose(fitted(found), simulated(noise=0)[0], rtol=0, atol=1e-6)


def test_a_component_that_the_penalty_removes_has_scale_zero():
    pilot = [np.array([[0.6, 0.8]]), np.array([[0.5, -0.5, 0.5, -0.5]])]
    found = run(dense([3], pilot), np.array([3.0]), pilot, [[0, 100]], orders=[None, 0])
    assert found.converged.all()
    assert found.scales.item() == 0
    for factor in found.factors:
        np.testing.assert_allclose(factor.norm(dim=-1), 1)


def test_a_mode_too_short_for_its_order_is_unpenalised():
    problem = simulated((4, 3, 12))
    short, free = (run(*problem, [[0, 1, 0.01]], orders=[None, order, 1]) for order in (2, None))
    np.testing.assert_array_equal(fitted(short), fitted(free))


def test_the_cap_on_sweeps_is_kept_and_reported():
    found = run(*simulated(), [[0, 0.01, 0.01]], orders=[None, 1, 1], tolerance=1e-7, max_sweeps=7)
    assert (found.sweeps.item(), found.converged.item()) == (7, False)


def test_tensors_follow_their_inputs_device():
    tensor, scales, pilot = simulated(missing=0.1)
    inputs = torch.tensor(tensor), torch.tensor(scales), [torch.tensor(factor) for factor in pilot]
    options = {"orders": [None, 1, 1], "lambdas": inputs[0].new_tensor([[0, 0, 0], [0, 1, 1]])}
    with torch.device("meta"):
        found = decompose(*inputs, **options)
    assert torch.equal(found.scales, decompose(*inputs, **options).scales)


@pytest.mark.parametrize(
    ("lambdas", "message"),
    [([[0, -1, 0]], "not negative"), ([[0, np.nan, 0]], "finite"), ([[0, 1]], "3 modes")],
)
def test_bad_lambdas_are_refused(lambdas, message):
    with pytest.raises(MortgpError, match=message):
        run(*simulated(), lambdas, orders=[None, 1, 1])
