import numpy as np
import pytest
import torch
from scipy import stats

from mortgp.gp.solvers.dense import DenseSolver
from mortgp.gp.solvers.gaps import Gaps
from mortgp.gp.solvers.kronecker import KroneckerSolver
from mortgp.gp.solvers.matrices import TermMatrix
from tests.gp.oracle import MEANS, PROFILES, assert_equals_dense, inputs, leaf, mask, separable


def check(shape, rank, gaps, mean, by_age=False):
    rng = np.random.default_rng(0)
    loadings, lengthscales = leaf(rng.normal(0, 0.2, (shape[0], rank))), leaf([0.7, 0.4])
    noise = leaf(rng.uniform(1e-3, 1e-2, (shape[0], 1, 1)))
    if by_age:
        noise = [noise, leaf(rng.uniform(0.3, 3, (shape[1], 1)))]

    def terms(grid):
        return [TermMatrix(separable(grid, lengthscales), loadings)]

    assert_equals_dense(
        KroneckerSolver,
        terms,
        [loadings, lengthscales],
        noise,
        (MEANS | PROFILES)[mean],
        mask(gaps, shape, rng),
        rng,
    )


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize("gaps", ["none", "holes", "notch", "old ages", "everywhere", "mixed"])
@pytest.mark.parametrize("rank", [1, 4])
def test_kronecker_equals_dense(rank, gaps, mean):
    check((4, 5, 9), rank, gaps, mean)


@pytest.mark.parametrize(
    ("gaps", "mean", "by_age"),
    [
        ("none", "profile", False),
        ("holes", "profile", True),
        ("old ages", "profile and slope", False),
        ("mixed", "profile and slope", True),
        ("everywhere", "quadratic", True),
        ("notch", "offsets_trend", True),
    ],
)
def test_kronecker_equals_dense_with_a_free_age_profile_and_noise_by_age(gaps, mean, by_age):
    check((4, 5, 9), 2, gaps, mean, by_age)


@pytest.mark.parametrize("gaps", ["none", "mixed"])
def test_kronecker_equals_dense_above_800_cells(gaps):
    check((5, 12, 15), 2, gaps, "offsets")


def test_the_masks_reach_every_way_of_grouping_gaps():
    kinds = ["holes", "everywhere", "notch", "old ages"]
    assert [Gaps(mask(kind, (4, 5, 9), np.random.default_rng(0))).axis for kind in kinds] == [None, 0, 1, 2]


def test_the_dense_solver_is_the_normal_density_at_the_gls_mean():
    rng, grid = np.random.default_rng(1), inputs(3, 4)
    term = TermMatrix(separable(grid, [0.5, 0.5]), torch.tensor([[0.3], [0.1]], dtype=torch.float64))
    noise, y = torch.full((2, 1, 1), 0.01, dtype=torch.float64), rng.normal(size=(2, 3, 4))
    solver = DenseSolver([term], noise, MEANS["offsets"].basis(grid), Gaps(torch.ones(2, 3, 4, dtype=bool)))

    covariance = np.kron(
        np.kron(term.series().numpy(), term.cells.age.numpy()), term.cells.year.numpy()
    ) + 0.01 * np.eye(24)
    series, age, _ = np.indices(y.shape).reshape(3, -1)
    design = np.column_stack([series == 0, series == 1, age])
    weighted = np.linalg.solve(covariance, design)
    beta = np.linalg.solve(design.T @ weighted, weighted.T @ y.ravel())
    expected = stats.multivariate_normal(design @ beta, covariance).logpdf(y.ravel())
    assert solver.log_likelihood(torch.tensor(y)).item() == pytest.approx(expected, abs=1e-8)
