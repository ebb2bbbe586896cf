"""Carrying a fitted process over to a table with further series, and finding what those series have of their own.

A part whose parameters belong to levels says which in `labelled`: by parameter, a label for each value. Such values
have standard normal priors. All else keeps what it was bound to, such as a kernel's origin in time.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gpytorch import kernels, means
from scipy.optimize import minimize
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mortgp.data import MortalityData
from mortgp.errors import MortgpError
from mortgp.gp import curvature, linearised, new_series, tuning
from mortgp.gp.inputs import ROW
from mortgp.gp.kernels import Factors, Hierarchy, SeriesKernel, Shocks, Term
from mortgp.gp.kernels.features import Learned, SizedSeries
from mortgp.gp.kernels.networks import Reader
from mortgp.gp.likelihoods.gaussian import BySeries
from mortgp.gp.likelihoods.pooled import PooledNoise
from mortgp.gp.process import Process
from mortgp.gp.shock_search import fit_shocks
from mortgp.gp.stand_in import StandIn
from mortgp.gp.start import Start
from mortgp.gp.structure import SERIES

LACK = "The new series were not in the stored fit"
MAX_STEPS, TOLERANCE = 100, 0.02  # on the slope of the log posterior, in its prior's standard deviations


@dataclass(frozen=True)
class Carried:
    """A process on all series. `origin` numbers each of its free values among the stored fit's; a new one has -1."""

    process: Process
    origin: np.ndarray

    @classmethod
    @torch.no_grad()
    def of(cls, old: Process, data: MortalityData, further: Sequence[Term] = ()) -> "Carried":
        """It takes the parts of `old`, which is of no use afterwards. New values are at the centres of their priors.

        The `further` terms are of the new series alone, and have no free values.
        """
        require_carriable(old)
        before, ends = _between_series(old), np.cumsum([0, *(x.numel() for x in old.free())])
        origins = {x: np.arange(at, at + x.numel()) for x, at in zip(old.free(), ends, strict=False)}
        start = replace(Start.of(data, old.mean), stored=old.reference)
        start.bound.update(parts := [*old.kernel.modules(), *old.likelihood.modules()])
        for part in sorted(
            parts, key=lambda x: not isinstance(x, Reader)
        ):  # which their kernels ask as they bind
            _carry(part, old, start, origins)
        process = Process(
            data,
            sum(further, old.kernel),
            old.mean,
            old.likelihood,
            solver="layered"
            if old.layering
            else "auto"
            if old.solver.name == "kronecker"
            else old.solver.name,  # type: ignore[arg-type]
            age_basis=old.asked_basis,
            start=start,
            covariates=old.effects.regressors.names if old.effects else (),
        )
        rows = [data.grid.keys.index(key) for key in old.data.grid.keys]
        for (name, one), (_, other) in zip(before, _between_series(process), strict=False):
            if not torch.allclose(one, other[rows][:, rows], rtol=1e-6, atol=1e-8 * one.abs().max().item()):
                raise MortgpError(
                    f"{LACK}, and with them its {name} would tie the stored series in another way. "
                    "Fit all series together."
                )
        if old.effects and process.effects:  # the coefficients themselves are integrated out
            process.effects.sizes.copy_(old.effects.sizes)
        return cls(process, np.concatenate([np.empty(0, int), *(origins[x] for x in process.free())]))

    def spread(self, stored: np.ndarray) -> np.ndarray:
        """The stored fit's moves of the hyperparameters, as moves of this process's."""
        return np.where(self.origin < 0, 0, stored[:, self.origin])

    def settle(self, years: slice) -> tuple[bool, np.ndarray]:
        """Set the new series' large shocks, and then the new values, to their posterior modes; a stand-in sees `years`.

        It gives whether the search converged, and moves of the free values that have the new ones' covariance. The
        doubt about loadings is not among them, since it multiplies fields that are yet to come: `Factors` holds it.
        """
        process, new = self.process, self.origin < 0
        if process.effects:  # for the stand-in, which cannot integrate them out
            with torch.no_grad():
                process.effects.pilot = process.observations().log_rate - process.conditioned().y
        fit_shocks(process, years)
        if not new.any():
            return True, np.empty((0, len(new)))
        owners = [x for x in process.free() for _ in range(x.numel())]
        with _only(process, {owners[at] for at in np.flatnonzero(new)}):
            wanted = new[[x.requires_grad for x in owners]]
            converged, information = _mode(process, torch.from_numpy(wanted), years)
        covariance = np.zeros((len(new), len(new)))
        covariance[np.ix_(new, new)] = np.linalg.inv(information.numpy() + np.eye(len(information)))
        for part in process.modules():
            if isinstance(part, Factors) and part.doubt is not None and part.raw.requires_grad:
                own = np.array([x is part.raw for x in owners])
                part.doubt.copy_(
                    torch.tensor(covariance.diagonal()[own]).view(len(part.doubt), -1).sum(dim=1)
                )
                new = new & ~own
        moves = np.zeros((new.sum(), len(new)))
        moves[:, new] = np.linalg.cholesky(covariance[np.ix_(new, new)]).T
        return converged, linearised.sketched(torch.from_numpy(moves)).numpy()


def _mode(process: Process, wanted: Tensor, years: slice) -> tuple[bool, Tensor]:
    """Move the wanted free values to their mode, and give the information on them there."""
    free, stand_in = process.free(), StandIn(process, years=years) if tuning.can_be_quick(process) else None
    values = parameters_to_vector(free).detach().clone()

    def put(at: np.ndarray) -> None:
        values[wanted] = torch.from_numpy(at)
        vector_to_parameters(values.clone(), free)

    @torch.enable_grad()
    def loss(at: np.ndarray) -> tuple[float, np.ndarray]:
        put(at)
        value = (stand_in or process).log_likelihood()
        slope = parameters_to_vector(torch.autograd.grad(value, free, materialize_grads=True))
        return at @ at / 2 - value.item(), at - slope[wanted].numpy()

    options = {"maxiter": MAX_STEPS, "gtol": TOLERANCE, "ftol": 0}
    found = minimize(loss, np.zeros(int(wanted.sum())), jac=True, method="L-BFGS-B", options=options)
    put(found.x)
    with torch.no_grad():
        whole = (
            curvature.information(stand_in)
            if stand_in
            else linearised.information(process, process.conditioned())
        )
    return bool(found.success), whole[wanted][:, wanted]


@contextmanager
def _only(process: Process, moving: set[Tensor]) -> Iterator[None]:
    still = [x.requires_grad_(False) for x in process.free() if x not in moving]
    try:
        yield
    finally:
        for parameter in still:
            parameter.requires_grad_(True)


def _carry(part: Any, old: Process, start: Start, origins: dict[Any, np.ndarray]) -> None:
    """Bind a part to the further series, and give it back its values."""
    values, labelled = dict(part.named_parameters(recurse=False)), getattr(part, "labelled", {})
    for name in labelled:
        delattr(part, name)
    if isinstance(part, Shocks):
        part.carry(old.data.grid, start)
    elif isinstance(part, Reader):
        part.meet(start.data.covariates)
        part.labels = start.grid.labels
        for number, name in enumerate(part.inputs):
            if name in start.data.covariates.names and name not in part.paths:
                part._prepare(number, name, replace(start, columns=part.columns))
    elif isinstance(part, SeriesKernel) and not isinstance(part, SizedSeries):
        part.labels = None
        part.bind(replace(start, columns=SERIES))
    elif isinstance(part, Hierarchy | PooledNoise | BySeries):
        part.bind(start)
    for name, before in values.items():
        now = getattr(part, name)
        if name in labelled:
            places = {label: at for at, label in enumerate(labelled[name])}
            at = np.array([places.get(label, -1) for label in part.labelled[name]], dtype=int)
            now.copy_(torch.cat([before, before.new_zeros(1)])[at]).requires_grad_(before.requires_grad)
            if before.requires_grad:
                origins[now] = np.append(origins[before], -1)[at]
        elif now.shape == before.shape:
            setattr(part, name, before)
    if isinstance(part, Factors):
        unknown = torch.tensor([x not in labelled["raw"] for x in part.labelled["raw"]], dtype=torch.float64)
        part.doubt = unknown.view(int(part.level.max()) + 1, -1).sum(dim=1)


def require_carriable(process: Process) -> None:
    """Refuse a part that has no place for further series."""
    new_series.require_pooled(process, LACK, allowed=(Factors,))
    parts = [x.kernel for term in process.products for x in term.on(SERIES, ROW)]
    numbered: list[nn.Module] = [x for part in parts for x in _reading_numbers(part)]
    if not isinstance(known := process.mean.known, means.ConstantMean | means.ZeroMean | None):
        numbered.append(known)
    if numbered:
        raise MortgpError(
            f"{LACK}, and its {type(numbered[0]).__name__} knows series by their numbers, which new ones would "
            "change. Fit all series together."
        )


def _reading_numbers(kernel: nn.Module) -> Iterator[nn.Module]:
    if isinstance(kernel, kernels.AdditiveKernel | kernels.ProductKernel | kernels.ScaleKernel):
        for part in [kernel.base_kernel] if isinstance(kernel, kernels.ScaleKernel) else kernel.kernels:
            yield from _reading_numbers(part)
    elif not isinstance(kernel, SeriesKernel | Shocks | Learned):
        yield kernel


def _between_series(process: Process) -> list[tuple[str, Tensor]]:
    factors = [x for term in process.products for x in term.on(SERIES)]
    return [(type(x.kernel).__name__, x.matrix(process.inputs)) for x in factors]
