"""The posterior density of the hyperparameters, with the surface and the mean's coefficients integrated out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from mortgp.errors import MortgpError, listing
from mortgp.gp.kernels.diagonal import PlusDiagonal
from mortgp.gp.kernels.groups import Shared
from mortgp.gp.kernels.series import Correlation, LowRank
from mortgp.gp.likelihoods import Gaussian
from mortgp.gp.priors import FullRankPrior, LowRankPrior, half_normal, moved
from mortgp.gp.process import Process
from mortgp.gp.review import require_sound
from mortgp.gp.solvers.base import LOG_TWO_PI, Solver
from mortgp.gp.solvers.basis import Basis, Coefficients
from mortgp.gp.solvers.matrices import standard_normal, times


class FlatMean:
    """Integrates the mean's coefficients beta out under a flat prior. Given K they are `N(beta^, G^-1)`.

    `G = H'K^-1 H`. A solver gives only GLS fits, but they are enough: with `D = H (H'H)^-1`, the fit to `K D`
    has the coefficients `G^-1` and the solution `D - K^-1 H G^-1`.
    """

    def __init__(self, basis: Basis, observed: Tensor) -> None:
        columns = (basis.columns(len(observed)) * observed).flatten(1)
        self._dual = torch.linalg.solve(columns @ columns.T, columns).unflatten(1, observed.shape)

    def log_likelihood(self, solver: Solver, y: Tensor) -> Tensor:
        """`log N(y | H beta^, K) - log|G / 2 pi| / 2`, differentiable once."""
        return solver.log_likelihood(y) + self.log_volume(solver)

    def log_volume(self, solver: Solver) -> Tensor:
        """The second of those terms.

        With `G^-1 = R R'` and `V = K^-1 H R` held fixed, `d log|G| = -tr(V' dK V)`.
        """
        root, v = self._factorise(solver)
        trace = (v * _covariance_times(solver, v)).sum()
        volume = root.diagonal().log().sum() + len(root) * LOG_TWO_PI / 2
        return volume + (trace - trace.detach()) / 2

    def draw(self, solver: Solver, y: Tensor, rng: np.random.Generator) -> Coefficients:
        """One draw of beta."""
        root, best = self._factorise(solver)[0], solver.solve(y)[1]
        own, common = (root @ standard_normal((len(root),), rng, root)).tensor_split([best.own.numel()])
        return Coefficients(best.own + own.reshape(best.own.shape), best.common + common)

    @torch.no_grad()
    def _factorise(self, solver: Solver) -> tuple[Tensor, Tensor]:
        solution, fit = solver.solve(_covariance_times(solver, self._dual) * solver.gaps.observed)
        root = torch.linalg.cholesky(torch.cat([fit.own.flatten(1), fit.common], dim=1))
        v = torch.linalg.solve_triangular(root, (self._dual - solution).flatten(1), upper=False)
        return root, v.reshape(solution.shape)


def _covariance_times(solver: Solver, x: Tensor) -> Tensor:
    return times(solver.terms, x) + solver.noise * x


@dataclass(frozen=True)
class _Block:
    """Some of the sampler's numbers: where they start, and their map to values of parameters and a log density."""

    start: Tensor
    constrain: Callable[[Tensor], tuple[dict[Tensor, Tensor], Tensor | float]]
    logarithm: str | None = None  # the parameter's name, if it is the logarithm of a half-normal value


class Hyperposterior:
    """A potential for the sampler. Calling it moves the process's parameters to the point given.

    A parameter with a registered prior is sampled as it stands, with the Jacobian to the value that the prior is of.
    Without one, our own parts have those of `priors`, and any other is refused. The process gives the starting values.
    """

    def __init__(self, process: Process) -> None:
        self.process = process
        self._covered = _covered(process)
        covered = set(self._covered.values())
        self._blocks = [_as_it_stands(parameter) for parameter in process.free() if parameter in covered]
        self._blocks += [block for _, block in default_blocks(process)]
        with torch.no_grad():
            self.start = torch.cat([block.start for block in self._blocks] or [process.place])
            known = self._values(self.start)[0]
        if bare := {name: x for name, x in process.named_parameters() if x.requires_grad and x not in known}:
            raise _no_prior(process, bare)
        homes = {type(part).__module__.partition(".")[0] for part in process.kernel.modules()}
        self._foreign = bool(homes - {"mortgp", "gpytorch", "torch"})  # then a draw may be no covariance
        self._mean = FlatMean(process.basis, process.observations().observed)

    def __call__(self, u: Tensor) -> Tensor:
        values, density = self._values(u)
        _put(values)
        with torch.enable_grad():
            fit = self.process.conditioned()
            value = (
                self._mean.log_likelihood(fit.solver, fit.y) + self.process.log_prior() + self._log_jacobian()
            )
        if not (u.requires_grad and value.isfinite()):
            return -(value.detach() + density)
        slopes = torch.autograd.grad(value, list(values), materialize_grads=True)
        tangent = parameters_to_vector(slopes) @ torch.cat([x.flatten() for x in values.values()])
        return -(value.detach() + tangent - tangent.detach() + density)

    @torch.no_grad()
    def move_to(self, u: Tensor, rng: np.random.Generator) -> Coefficients:
        """Put a point into the process, and draw the mean's coefficients given it."""
        _put(self._values(u)[0])
        if self._foreign:
            require_sound(self.process)
        fit = self.process.conditioned()
        return self._mean.draw(fit.solver, fit.y, rng)

    def _values(self, u: Tensor) -> tuple[dict[Tensor, Tensor], Tensor | float]:
        values: dict[Tensor, Tensor] = {}
        total: Tensor | float = 0.0
        for block, part in zip(self._blocks, u.split([len(x.start) for x in self._blocks]), strict=True):
            found, density = block.constrain(part)
            values, total = values | found, total + density
        return values, total

    def _log_jacobian(self) -> Tensor | float:
        total: Tensor | float = 0.0
        for name, _, value in self.process.priors():
            if (parameter := self._covered.get(name)) is not None and parameter is not value:
                eye = value.new_ones(value.numel()).diag()
                (rows,) = torch.autograd.grad(
                    value.flatten(), parameter, eye, create_graph=True, is_grads_batched=True
                )
                total = total + rows.reshape(eye.shape).slogdet()[1]
        return total


@torch.no_grad()
def default_blocks(process: Process) -> list[tuple[Any, _Block]]:
    """Those of our own parts that are free and have no prior, each with its part."""
    covered = set(_covered(process).values())
    return [
        (module, block)
        for module in process.modules()
        for block in _default_blocks(module)
        if all(x.requires_grad and x not in covered for x in block.constrain(block.start)[0])
    ]


def _covered(process: Process) -> dict[str, Tensor]:
    """By the name of a prior, the parameter whose density it gives. A second prior of a parameter is a mere factor."""
    free, found = process.free(), dict[str, Tensor]()
    with torch.enable_grad():
        for name, _, value in process.priors():
            of = moved(value, free)
            if len(of) == 1 and of[0].numel() == value.numel() and of[0] not in set(found.values()):
                found[name] = of[0]
    return found


@torch.enable_grad()
def _no_prior(process: Process, bare: dict[str, Tensor]) -> MortgpError:
    names = listing(name.replace(".raw_", ".") for name in bare)
    if joint := [type(prior).__name__ for _, prior, x in process.priors() if moved(x, list(bare.values()))]:
        return MortgpError(
            f"inference=nuts needs a prior of each parameter by itself, and the {joint[0]} is of a function of several "
            f"values, which gives no density of {names}. Over series, use Term(series=LowRank(rank, diagonal=True)) or "
            "Term(series=Correlation()), which bring priors; or register one on each parameter; or use inference=map."
        )
    return MortgpError(
        f"inference=nuts has no prior for {names}. Register one, as in RBFKernel(lengthscale_prior=...), or fix the "
        "value, or use inference=map."
    )


def _as_it_stands(parameter: Tensor) -> _Block:
    return _Block(parameter.detach().flatten().clone(), lambda u: ({parameter: u.view(parameter.shape)}, 0.0))


def _half_normal(module: nn.Module, name: str) -> _Block:
    logarithm = module.get_parameter(name)
    return _Block(logarithm.detach().clone(), lambda u: ({logarithm: u}, half_normal(u)[1]), name)


def _default_blocks(module: nn.Module) -> list[_Block]:
    if isinstance(module, Gaussian | Shared):
        return [_half_normal(module, "log_sd" if isinstance(module, Shared) else "log_variance")]
    if isinstance(module, PlusDiagonal):
        return [_half_normal(module, "log_own_sd")]
    if not isinstance(module, LowRank):
        return []
    start = module.loadings()
    prior = FullRankPrior(start) if isinstance(module, Correlation) else LowRankPrior(start, module.noise)

    def constrain(u: Tensor) -> tuple[dict[Tensor, Tensor], Tensor]:
        loadings, density = prior.loadings(u)
        return module.raw_values(loadings), density

    return [
        _Block(prior.start, constrain),
        *([_half_normal(module, "log_own_sd")] if module.diagonal else []),
    ]


@torch.no_grad()
def _put(values: dict[Tensor, Tensor]) -> None:
    for parameter, value in values.items():
        parameter.copy_(value)
