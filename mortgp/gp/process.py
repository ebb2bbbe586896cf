"""A Gaussian process on a mortality grid: kernel, mean, likelihood and solver, put together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from gpytorch import Module
from gpytorch.kernels import IndexKernel, Kernel
from gpytorch.priors import Prior
from torch import Tensor, nn

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast.plugins import seeded
from mortgp.gp.age_basis import AgeBasis
from mortgp.gp.binding import bind_part
from mortgp.gp.checks import require_covariances
from mortgp.gp.choice import SolverName, choose_solver
from mortgp.gp.effects import Effects
from mortgp.gp.inputs import Inputs, Observations
from mortgp.gp.kernels.series import rotations
from mortgp.gp.layering import Layering, basis_size, is_layered, is_regular
from mortgp.gp.likelihoods import Gaussian, Likelihood
from mortgp.gp.likelihoods.base import Conditioned
from mortgp.gp.means import Mean, Polynomial
from mortgp.gp.posterior import Posterior
from mortgp.gp.solvers import LatentSolver, LayeredSolver, Solver
from mortgp.gp.solvers.basis import Basis
from mortgp.gp.start import Start
from mortgp.gp.structure import products
from mortgp.gp.tapering import Tapering

LARGE_TABLE = 5000


@dataclass(frozen=True)
class _Training:
    """The data on a device, with everything that does not depend on the hyperparameters."""

    inputs: Inputs
    observations: Observations
    basis: Basis


class Process(Module):
    """The hyperparameters, and the exact marginal likelihood of the data as a function of them.

    It binds the kernel and the likelihood that it is given, in place. `GP.process` makes one from a model's options.

    Args:
        age_basis: How many functions of age the layered or the latent solver keeps, as in `GP`.
        covariates: The names of those that enter the mean, as in `GP`.
        start: The starting values; by default the best guess.
    """

    place: Tensor
    restricted = False  # whether a search integrates the mean's coefficients out, in place of taking the best

    def __init__(
        self,
        data: MortalityData,
        kernel: Kernel,
        mean: Mean | None = None,
        likelihood: Likelihood | None = None,
        *,
        solver: SolverName = "auto",
        age_basis: int | Literal["auto"] | None = None,
        start: Start | None = None,
        covariates: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.data, self.likelihood, self.kernel = (
            data,
            Gaussian() if likelihood is None else likelihood,
            kernel,
        )
        self.mean = Polynomial() if mean is None else mean
        self._placed: dict[torch.device, _Training] = {}
        self.double().cpu()
        with seeded(0), torch.no_grad():
            self.register_buffer("place", torch.empty(0), persistent=False)
            start = start or Start.of(data, self.mean)
            self.reference = start.reference
            self.effects = Effects(data, covariates, self.reference).cpu() if covariates else None
            start.bind_mean(self.mean)
            for part in (self.kernel, self.likelihood):
                bind_part(part, start)
            self.notices, self.products = start.notices, products(kernel)
            require_covariances(self.products, self.inputs)
            observations = self._training.observations
            noise = self._checked(self.likelihood.tried_variance(observations.deaths))
            ages = AgeBasis(data.grid, basis_size(self.products, self.inputs, age_basis), kernel)
            plain = not len(self.basis.functions) and is_layered(self.products)
            plain, gaps = plain and is_regular(self.products, self.inputs, ages.functions), observations.gaps
            tapering = Tapering.of(self.products, self.inputs, age_basis)
            separable = self.likelihood.separable or noise[0].numel() == 1
            self.solver = choose_solver(solver, self.products, self.inputs, separable, plain, gaps, tapering)
            self.layering = Layering(self.products, data.grid, ages) if self.solver is LayeredSolver else None
            self.tapering = tapering if self.solver is LatentSolver else None
            self.asked_basis = age_basis
            self.age_basis = ages if self.layering else self.tapering

    @property
    def inputs(self) -> Inputs:
        return self._training.inputs

    @property
    def basis(self) -> Basis:
        return self._training.basis

    def observations(self) -> Observations:
        """Less the known part of the mean, and the covariates' effects as they were last settled."""
        observations = self._training.observations.less(self.mean.offset(self.inputs))
        return observations.less(self.effects.pilot if self.effects else None)

    @torch.no_grad()
    def settle_effects(self) -> None:
        """Fit the sizes of the covariates' effects, at the present hyperparameters."""
        if self.effects:
            self.effects.settle(self._without_effects(), self.inputs)

    def free(self) -> list[Tensor]:
        """The hyperparameters that a fit moves."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def free_parameters(self) -> int:
        """What BIC charges for: those, less the redundant ones, and the mean's coefficients."""
        redundant = sum(module.redundant() for module in self.modules() if hasattr(module, "redundant"))
        redundant += sum(
            rotations(module.covar_factor) for module in self.modules() if isinstance(module, IndexKernel)
        )
        sizes = self.effects.fitted_sizes() if self.effects else 0
        coefficients = self.basis.count(self.inputs.shape[0]) + sizes
        return sum(parameter.numel() for parameter in self.free()) - redundant + coefficients

    def is_large(self) -> bool:
        """Whether it is layered, and has enough cells for the handling of memory to count."""
        return bool(self.layering) and self.data.observed.size > LARGE_TABLE

    def terms(self, inputs: Inputs) -> list[Any]:
        """The covariance on a grid, as the solver takes it."""
        if self.layering:
            return self.layering(inputs)
        return [self.tapering.matrix(x, inputs) if self.tapering else x.matrix(inputs) for x in self.products]

    def conditioned(self) -> Conditioned:
        """Factorise the covariance of the training data at the present hyperparameters."""
        fit = self._without_effects()
        return self.effects.regressed(fit, self.inputs) if self.effects else fit

    def _without_effects(self) -> Conditioned:
        terms = self.terms(self.inputs)
        observations = self._training.observations.less(self.mean.offset(self.inputs))

        def factorise(noise: Tensor) -> Solver:
            return self.solver(terms, self._checked(noise), self.basis, observations.gaps)

        return self.likelihood.condition(factorise, observations)

    def log_likelihood(self) -> Tensor:
        """At the best coefficients of the mean. It is differentiable once."""
        return self.conditioned().log_likelihood()

    def priors(self) -> Iterator[tuple[str, Prior, Tensor]]:
        """Each prior that was registered in GPyTorch's way: its name, itself, and the value that it is a prior of."""
        seen: set[tuple[nn.Module, str]] = set()  # a part that several terms share counts once
        for name, module, prior, closure, _ in self.named_priors():
            if (key := (module, name.rpartition(".")[2])) not in seen:
                seen.add(key)
                yield name, prior, closure(module)

    def log_prior(self) -> Tensor:
        """Zero without priors, and minus infinity outside one's support."""
        total = self.inputs.age.new_zeros(())
        for _, prior, value in self.priors():
            try:
                total = total + prior.log_prob(value).sum()
            except ValueError:
                return total - np.inf
        return total

    def posterior(self, inputs: Inputs, conditioned: Conditioned | None = None) -> Posterior:
        """On a grid that continues the training one. It leaves out the known part of the mean."""
        fit = conditioned or self.conditioned()
        return Posterior(fit.solver, fit.y, self.terms(inputs), self.mean.basis(inputs))

    def state(self) -> dict[str, np.ndarray]:
        return {name: x.cpu().numpy().copy() for name, x in self.state_dict().items()}

    def load_state(self, state: Mapping[str, np.ndarray]) -> None:
        """Take its own values from a stored state. A parameter that several terms share needs only its first name."""
        own = self.state_dict()
        if lacking := [name for name in own if np.shape(state.get(name, [[]])) != own[name].shape]:
            raise MortgpError(
                f"The stored fit is of another model: it lacks {listing(lacking, 4)}, of that shape."
            )
        first = {x: name for name, x in self.named_parameters()}
        names = {name: first[x] for name, x in self.named_parameters(remove_duplicate=False)}
        self.load_state_dict({name: torch.tensor(state[names.get(name, name)], device="cpu") for name in own})

    @property
    def _training(self) -> _Training:
        if (device := self.place.device) not in self._placed:
            inputs = Inputs.of(self.data.grid, device)
            with torch.no_grad():
                observations, basis = self.likelihood.observations(self.data, device), self.mean.basis(inputs)
            self._placed[device] = _Training(inputs, observations, basis)
        return self._placed[device]

    def _checked(self, noise: Tensor) -> Tensor:
        """By series (L, 1, 1); by series and age (L, A, 1), if the likelihood is separable; or by cell."""
        shape = self.inputs.shape
        if noise.numel() > 1 and noise.ndim < 2:
            raise MortgpError(
                f"A likelihood's variance has the axes (series, age, year), not {tuple(noise.shape)}."
            )
        if self.likelihood.separable:
            return noise.expand(*shape[:2], 1)
        return noise.expand(shape if noise.shape[-2:].numel() > 1 else (shape[0], 1, 1))
