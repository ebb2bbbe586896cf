import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from scipy.fft import idct

import mortgp as mg
from mortgp.gp import kernels, tapering
from mortgp.gp.age_basis import leading_ages
from mortgp.gp.binding import bind
from mortgp.gp.solvers.latent import LatentSolver
from mortgp.gp.structure import products
from tests.gp.oracle import MEANS, assert_equals_dense, inputs, leaf, mask
from tests.gp.simulated import grid_of, observed_rates

SHAPE = (3, 5, 6)
KERNELS = {
    "lmc": lambda: kernels.LMCKernel([2, 1], age=["matern32", "rbf"]),
    "cohort and profile": lambda: (
        kernels.ICMKernel(1)
        + kernels.Term(kernels.LowRank(1), cohort="matern32")
        + kernels.Term(age="matern32")
    ),
    "own fields": lambda: (
        kernels.ICMKernel(1, diagonal=True) + kernels.Term(kernels.Independent(), cohort="matern32")
    ),
    "nothing shared": lambda: kernels.Term(kernels.Independent(), "matern32", kernels.RandomWalk()),
}


def simulated(series=3, ages=5, years=6):
    return observed_rates(grid_of(ages, years, country=series), 0, 0.1, np.random.default_rng(0))


def on_basis(kernel, size):
    """The terms as a function of the grid."""
    basis, terms = tapering.Tapering(inputs(*SHAPE[1:]), size), products(kernel)
    return lambda grid: [basis.matrix(term, grid) for term in terms]


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize(
    ("gaps", "noise_shape"), [("notch", (3, 1, 1)), ("holes", (3, 1, 1)), ("mixed", SHAPE)]
)
def test_equals_dense(kind, gaps, noise_shape):
    rng, kernel = np.random.default_rng(0), bind(KERNELS[kind](), simulated())
    noise, observed = leaf(rng.uniform(0.002, 0.02, noise_shape)), mask(gaps, SHAPE, rng)
    leaves = list(kernel.parameters())
    assert_equals_dense(
        LatentSolver, on_basis(kernel, 1), leaves, noise, MEANS["offsets_trend"], observed, rng
    )


@torch.no_grad()
def test_a_field_is_its_mean_given_the_staircase_and_keeps_its_variance_ahead():
    kernel = bind(kernels.ICMKernel(1, "matern32", "matern32"), simulated())
    grid = inputs(*SHAPE[1:], beyond=True)
    exact, found = products(kernel)[0].matrix(grid).cells, on_basis(kernel, 1)(grid)[0].cells
    ages, cosines = leading_ages(grid.grid, None).numpy(), idct(np.eye(6), axis=0, norm="ortho")
    phi = np.array(
        [np.kron(ages[:, i], cosines[:, j]) for i, count in enumerate([6, 3, 1, 1, 1]) for j in range(count)]
    )
    fitted = np.pad(np.ones(SHAPE[1:], bool), ((0, 1), (0, 2))).flatten()
    cross = exact.matrix().numpy()[:, fitted] @ phi.T
    expected = cross @ np.linalg.solve(phi @ cross[fitted], cross[fitted].T)
    np.testing.assert_allclose(found.matrix()[:, fitted], expected, atol=1e-9)
    np.testing.assert_allclose(found.diagonal()[:, -2:], 1, atol=1e-9)


@pytest.mark.parametrize("kind", KERNELS)
@torch.no_grad()
def test_a_whole_basis_is_the_exact_kernel(kind):
    kernel, grid = bind(KERNELS[kind](), simulated()), inputs(*SHAPE[1:], beyond=True)
    for found, term in zip(on_basis(kernel, 5)(grid), products(kernel), strict=True):
        torch.testing.assert_close(found.matrix(), term.matrix(grid).matrix(), rtol=0, atol=1e-8)


@torch.no_grad()
def test_a_nearly_singular_kernel_gains_no_variance():
    """A search would find any, and blow it up by huge loadings into a term that the model lacks."""
    kernel, grid = bind(kernels.ICMKernel(1, "rbf", "rbf"), simulated()), inputs(*SHAPE[1:])
    kernel.age.lengthscale = kernel.year.lengthscale = 1000.0
    root = on_basis(kernel, 5)(grid)[0].cells.root().matrix()
    assert root.unflatten(0, SHAPE[1:]).diff(n=4, dim=0).square().sum() < 1e-14


def test_the_loss_is_that_of_changes_and_a_large_one_gets_a_notice():
    def fit(year):
        term = kernels.Term(age=kernels.WhiteNoise(), year=year)
        model = mg.models.GP(kernel=term + kernels.ICMKernel(1), age_basis=2, restarts=0, max_iterations=1)
        return model.fit(simulated(ages=8, years=4))

    rough, profile = fit(kernels.WhiteNoise()), fit(None)
    # Of the eight functions, two keep all, four nothing, and two the first cosine: 2 - sqrt(2) of the changes' 6.
    assert rough.diagnostics["age_basis_loss"] == pytest.approx(1 - (2 + 2 * (2 - 2**0.5) / 6) / 8)
    assert any("raise age_basis above 2" in notice for notice in rough.notices)
    assert profile.diagnostics["age_basis_loss"] < rough.diagnostics["age_basis_loss"] / 2


def test_auto_takes_the_basis_only_where_the_exact_algebra_is_slow():
    def process(model, ages, years):
        data = simulated(ages=ages, years=years)
        return model.recipe(data).process(data)

    assert process(mg.models.SLFM(), 20, 30).age_basis is None
    assert process(mg.models.SLFM(rank=1), 60, 80).age_basis is None  # the Kronecker solver's
    assert process(mg.models.LMC(), 60, 80).age_basis.size == 4
    for options in ({"age_basis": None}, {"age_basis": 60}, {"kernel": MaternKernel(ard_num_dims=2)}):
        with pytest.raises(mg.MortgpError, match="too large"):
            process(mg.models.LMC(**options), 60, 80)
