"""Random covariances, and the comparison of a solver with the dense one."""

import math

import numpy as np
import torch

from mortgp.gp.inputs import Inputs
from mortgp.gp.means import NAMED, AgeProfile, Polynomial
from mortgp.gp.posterior import Posterior
from mortgp.gp.solvers.dense import DenseSolver
from mortgp.gp.solvers.gaps import Gaps
from mortgp.gp.solvers.matrices import Separable
from tests.gp.simulated import grid_of

MEANS = {name: Polynomial(*NAMED[name]) for name in ("offsets", "offsets_trend", "quadratic")}
PROFILES = {"profile": AgeProfile(0.0), "profile and slope": AgeProfile(None)}


def leaf(values):
    return torch.tensor(np.asarray(values, dtype=float), requires_grad=True)


def inputs(ages, years, beyond=False):
    """`beyond` adds an age between two others, and two later years."""
    further = {"ages": [61.5], "years": [1990 + years, 1991 + years]} if beyond else {}
    return Inputs.of(grid_of(ages, years, country=1), **further)


def rbf(x, lengthscale):
    """With the lengthscale in decades."""
    x = x.reshape(-1, 1)
    return torch.exp(-0.5 * ((x - x.T) / 10 / lengthscale) ** 2)


def separable(grid, lengthscales):
    return Separable(rbf(grid.age, lengthscales[0]), rbf(grid.year, lengthscales[1]))


def mask(kind, shape, rng):
    observed = np.ones(shape, dtype=bool)
    if kind in ("holes", "mixed"):
        observed.flat[rng.choice(observed.size, 7, replace=False)] = False
    if kind in ("notch", "mixed"):
        observed[0, :, -2:] = observed[-1, :, 0] = False
    if kind == "old ages":
        observed[:2, -1, :-2] = False
    if kind == "everywhere":
        observed[:, 2, 3] = observed[1:, 0, 5] = False
    return torch.tensor(observed)


def assert_equals_dense(solver_class, make_terms, leaves, noise, mean, observed, rng):
    """Likelihood, gradient, mean, variance and the covariance, of the draws and as an operator.

    `noise` is a leaf, or the leaves whose product it is.
    """
    factors = noise if isinstance(noise, list) else [noise]
    _, ages, years = observed.shape
    train, test, gaps = inputs(ages, years), inputs(ages, years, beyond=True), Gaps(observed)
    y = leaf(rng.normal(-4, 0.2, observed.shape) * observed.numpy())
    results = []
    for kind in (solver_class, DenseSolver):
        solver = kind(make_terms(train), math.prod(factors), mean.basis(train), gaps)
        likelihood = solver.log_likelihood(y)
        gradients = torch.autograd.grad(likelihood, [y, *factors, *leaves])
        with torch.no_grad():
            posterior = Posterior(solver, y, make_terms(test), mean.basis(test))
            variance = solver.variance(posterior.terms, posterior.basis)
            coefficients = solver.solve(y)[1]
            results.append(
                [likelihood, *gradients, posterior.krige(y), variance, coefficients.own, coefficients.common]
            )
        if kind is solver_class:
            covariance = covariance_of_draws(posterior)
            weights = torch.tensor(np.random.default_rng(0).normal(size=(2, *variance.shape)))
            products = posterior.covariance_times(weights)
    for found, expected in zip(*results, strict=True):
        scale = max(1.0, float(expected.detach().abs().max())) if expected.numel() else 1.0
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-8 * scale)
    dense = solver.covariance(posterior.terms, posterior.basis)
    torch.testing.assert_close(covariance, dense, rtol=0, atol=1e-8)
    torch.testing.assert_close(products.flatten(1), weights.flatten(1) @ dense, rtol=0, atol=1e-7)


class UnitVectors:
    """Stands in for a generator: draw i gets the i-th unit vector of all the normals that one draw uses."""

    def __init__(self):
        self.used = 0

    def standard_normal(self, shape):
        size = int(np.prod(shape[1:]))
        self.used += size
        return np.eye(shape[0], size, size - self.used).reshape(shape)


def covariance_of_draws(posterior):
    """A draw is linear in its normals, so feeding unit vectors gives its covariance free of sampling error."""
    counter = UnitVectors()
    posterior.sample_at_once(1, counter)
    columns = (
        (posterior.sample_at_once(counter.used, UnitVectors()) - posterior.krige(posterior.y))
        .detach()
        .flatten(1)
    )
    return columns.T @ columns
