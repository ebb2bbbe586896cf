import numpy as np
import pytest
import torch

from mortgp.gp.solvers.latent import LatentSolver
from mortgp.gp.solvers.matrices import Joint, TermMatrix
from tests.gp.oracle import MEANS, assert_equals_dense, leaf, mask, rbf, separable

SHAPE = (4, 5, 6)


def cohort(grid, lengthscale):
    return Joint(rbf(grid.year - grid.age, lengthscale).reshape(2 * grid.shape[1:]))


def structure(kind, rng):
    """The terms as a function of the grid, and the tensors that they depend on."""
    first, second = leaf(rng.normal(0, 0.2, (4, 2))), leaf(rng.normal(0, 0.1, (4, 1)))
    own, scales = leaf(rng.uniform(0.005, 0.02, 4)), leaf([[0.4, 0.9], [0.2, 0.15]])
    none = torch.zeros(4, 0, dtype=torch.float64)
    return {
        "two kernels": (
            lambda g: [
                TermMatrix(separable(g, scales[0]), first),
                TermMatrix(separable(g, scales[1]), second),
            ],
            [first, second, scales],
        ),
        "cohort": (
            lambda g: [
                TermMatrix(separable(g, scales[0]), first),
                TermMatrix(cohort(g, scales[1, 0]), second),
            ],
            [first, second, scales],
        ),
        "own fields": (
            lambda g: [
                TermMatrix(separable(g, scales[0]), first, own),
                TermMatrix(cohort(g, scales[1, 0]), none, own / 2),
            ],
            [first, own, scales],
        ),
        "nothing shared": (lambda g: [TermMatrix(separable(g, scales[0]), none, own)], [own, scales]),
    }[kind]


@pytest.mark.parametrize("kind", ["two kernels", "cohort", "own fields", "nothing shared"])
@pytest.mark.parametrize(
    ("mean", "gaps", "noise_shape"),
    [("quadratic", "full", (4, 1, 1)), ("offsets", "mixed", SHAPE), ("offsets_trend", "everywhere", SHAPE)],
)
def test_equals_dense(kind, mean, gaps, noise_shape):
    rng = np.random.default_rng(0)
    terms, leaves = structure(kind, rng)
    noise = leaf(rng.uniform(0.002, 0.02, noise_shape))
    assert_equals_dense(LatentSolver, terms, leaves, noise, MEANS[mean], mask(gaps, SHAPE, rng), rng)
