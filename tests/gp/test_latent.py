import numpy as np
import pytest
import torch

from mortgp.gp.posterior import Posterior
from mortgp.gp.solvers.gaps import Gaps
from mortgp.gp.solvers.latent import LatentSolver
from mortgp.gp.solvers.matrices import Joint, TermMatrix
from tests.gp.oracle import MEANS, assert_equals_dense, inputs, leaf, mask, rbf, separable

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


@torch.no_grad()
def test_huge_loadings_do_not_shift_the_fit():
    """With an intercept for each series and even noise, the residuals of each add up to zero."""
    rng, grid, mean = np.random.default_rng(0), inputs(*SHAPE[1:]), MEANS["offsets"]
    terms = [TermMatrix(separable(grid, [3.0, 30.0]), leaf(rng.normal(3000, 300, (4, 1))))]
    y, noise = leaf(rng.normal(-4, 0.1, SHAPE)), leaf(np.full((4, 1, 1), 1e-3))
    solver = LatentSolver(terms, noise, mean.basis(grid), Gaps(mask("full", SHAPE, rng)))
    fitted = Posterior(solver, y, terms, mean.basis(grid)).krige(y)
    assert (y - fitted).mean(dim=(1, 2)).abs().max() < 1e-3
