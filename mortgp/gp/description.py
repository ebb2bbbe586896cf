"""A process's parameters, labelled and in the user's units; and its mean forecast, term by term."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from gpytorch.kernels import AdditiveKernel, IndexKernel, Kernel, LCMKernel
from torch import Tensor, nn

from mortgp.data import Grid
from mortgp.gp.binding import lengths, parts, selected
from mortgp.gp.inputs import ROW, Columns, Inputs
from mortgp.gp.kernels.base import DECADE, InDecades, Transformed
from mortgp.gp.kernels.cells import AgeYear
from mortgp.gp.kernels.features import Deep, Sized
from mortgp.gp.kernels.series import correlation_of, describe_loadings
from mortgp.gp.kernels.terms import LMCKernel, Term
from mortgp.gp.likelihoods.base import Conditioned
from mortgp.gp.prediction import keeping_order, known_part
from mortgp.gp.process import Process
from mortgp.gp.solvers.basis import Coefficients
from mortgp.gp.solvers.matrices import TermMatrix, padded

_LABELS = {"cells": "kernel", "data_covar_module": "kernel"}


@torch.no_grad()
def describe(process: Process, fit: Conditioned, coefficients: Coefficients | None = None) -> xr.Dataset:
    """A named term's parameters have its name in front. Several unnamed terms' run along `term`."""
    grid, named, plain = process.data.grid, [], []
    for term in _summands(process.kernel):
        found = _described(term, grid, selected(term, ROW))
        if name := getattr(term, "name", None):
            named.append(_prefixed(name, found))
        else:
            plain.append(found)
    if coefficients is None:
        coefficients = fit.solver.solve(fit.y)[1]
    own = [_described(process.likelihood, grid, ()), process.mean.describe(coefficients, process.inputs)]
    if process.mean.known is not None:
        own.append(_prefixed("mean", _described(process.mean.known, grid, ())))
    if process.effects:
        own.append(process.effects.describe(fit))
    whole = xr.Dataset(coords={"series": grid.labels})
    for part in (_stacked(plain), *named, _between_series(process), *own):
        whole = _joined(whole, part)
    return whole


@torch.no_grad()
def split(
    process: Process, inputs: Inputs, trend_scale: Mapping[str, float] | None, sexes_cross: bool
) -> xr.DataArray:
    """The posterior mean on (term, part, series, age, year), over the grid and further years. Namesakes add up."""
    fit = process.conditioned()
    (alpha, coefficients), shift = fit.solver.solve(fit.y), known_part(process, fit, inputs, trend_scale)
    found = by_term(process, inputs, lambda part: part.apply(padded(alpha, inputs.shape)))
    if (mean := process.mean.basis(inputs).combine(coefficients).numpy() + shift).any():
        found.setdefault("mean", {})["own"] = mean
    if effects := process.effects:
        for column, effect in effects.by_covariate(fit, inputs).items():
            name = effects.regressors.owners[column]
            found.setdefault(name, {})["covariate" if column == name else column] = effect
    return labelled(found, inputs, None if sexes_cross else partial(keeping_order, process, fit, inputs))


def by_term(
    process: Process, inputs: Inputs, mean: Callable[[Any], Tensor]
) -> dict[str, dict[str, np.ndarray]]:
    """The `mean` of each part of each term's matrix."""
    found: dict[str, dict[str, np.ndarray]] = {}
    for number, (product, term) in enumerate(zip(process.products, process.terms(inputs), strict=True), 1):
        by_part = found.setdefault(product.name or f"term_{number}", {})
        for name, part in term.parts().items():
            by_part[name] = by_part.get(name, 0) + mean(part).numpy()
    return found


def labelled(
    found: dict[str, dict[str, np.ndarray]], inputs: Inputs, apart: Callable[[np.ndarray], np.ndarray] | None
) -> xr.DataArray:
    """Those as one array. `apart` gives, from the mean, what keeps the sexes apart."""
    grid = inputs.grid.extended(inputs.shape[2] - len(inputs.grid.years))
    if apart:
        total = sum(part for by_part in found.values() for part in by_part.values())
        gap = found.setdefault("gap", {})
        gap["own"] = gap.get("own", 0) + apart(np.asarray(total))
    names = list(dict.fromkeys(name for by_part in found.values() for name in by_part))
    values = np.array(
        [[by_part.get(name, np.zeros(grid.shape)) for name in names] for by_part in found.values()]
    )
    return grid.label(values, ["term", "part"]).assign_coords(term=list(found), part=names)


def with_variants(terms: xr.DataArray) -> xr.DataArray:
    """A `split` in which the variants of a structural term count with it."""
    names = [re.sub("_(irregular|by_sex|by_population)$", "", x) for x in terms["term"].to_numpy().tolist()]
    return terms.assign_coords(term=names).groupby("term").sum().sel(term=list(dict.fromkeys(names)))


def _summands(kernel: Kernel) -> Iterator[Kernel]:
    if isinstance(kernel, AdditiveKernel | LMCKernel | LCMKernel):
        (terms,) = kernel.children()
        for term in terms:
            yield from _summands(term)
    else:
        yield kernel


def _described(module: nn.Module, grid: Grid, columns: Columns, unit: float = 1.0) -> xr.Dataset:
    """What a part's `describe` gives; else its hyperparameters, named by their paths, with lengths in years."""
    if callable(own := getattr(module, "describe", None)) and unit == 1:
        return own(grid)
    if isinstance(module, IndexKernel) and columns == ("series",):
        return describe_loadings(module.covar_factor.detach()).assign(
            own_variance=("series", module.var.cpu().numpy())
        )
    found = xr.Dataset()
    for raw, parameter in module.named_parameters(recurse=False):
        name = raw.removeprefix("raw_")
        values = getattr(module, name, parameter).flatten() * (unit if name in lengths(module) else 1)
        found.update(
            {name if len(values) == 1 else f"{name}_{i}": x for i, x in enumerate(values.tolist(), 1)}
        )
    for name, part, seen in parts(module, columns):
        if not any(isinstance(x, Kernel) for x in part.modules()):  # a constraint, a prior or a network
            continue
        if isinstance(module, InDecades):
            inner = _described(part, grid, columns, DECADE)
        else:
            inner = _described(part, grid, seen, unit if seen else 1.0)
        if not (_names_itself(part) or isinstance(module, Transformed)) or set(inner).intersection(found):
            inner = _prefixed(_LABELS.get(name, name), inner)
        elif isinstance(module, Term) and not module.name and name == "age" and "lengthscale" in inner:
            inner = inner.rename(lengthscale="age_lengthscale")
        found = _joined(found, inner)
    return _joined(found, module.learned(grid)) if isinstance(module, Deep | Sized) else found


def _names_itself(kernel: nn.Module) -> bool:
    """Whether its parameters' names say already what they belong to."""
    if hasattr(kernel, "describe") or isinstance(kernel, AgeYear | IndexKernel):
        return True
    return isinstance(kernel, Transformed) and _names_itself(kernel.kernel)


def _prefixed(prefix: str, found: xr.Dataset) -> xr.Dataset:
    names = [*found.data_vars, *(dim for dim in found.dims if str(dim).startswith("latent"))]
    repeated = f"{prefix}_" if prefix == "cohort" else ""
    return found.rename({name: f"{prefix}_{str(name).removeprefix(repeated)}" for name in names})


def _joined(found: xr.Dataset, more: xr.Dataset) -> xr.Dataset:
    """A name that is taken, or an axis that differs, gets a number."""
    differing = [
        dim
        for dim in more.indexes
        if dim in found.indexes and not more.indexes[dim].equals(found.indexes[dim])
    ]
    names = {
        name: next(f"{name}_{i}" for i in range(2, 10**6) if f"{name}_{i}" not in found.variables)
        for name in (*(name for name in more.data_vars if name in found), *differing)
    }
    return found.merge(more.rename(names), compat="equals", join="exact")


def _stacked(terms: list[xr.Dataset]) -> xr.Dataset:
    """Several terms' parameters along `term`, and their loadings side by side along `latent`."""
    if len(terms) < 2:
        return terms[0] if terms else xr.Dataset()
    stacked = xr.Dataset(coords={"term": np.arange(len(terms)) + 1})
    for name in dict.fromkeys(name for term in terms for name in term.data_vars if name != "loading"):
        held = [term[name].expand_dims(term=[number]) for number, term in enumerate(terms, 1) if name in term]
        stacked = stacked.merge(xr.concat(xr.broadcast(*held, exclude=["term"]), "term"), join="outer")
    loadings = {number: term["loading"] for number, term in enumerate(terms, 1) if "loading" in term}
    if not loadings:
        return stacked
    owner = np.repeat(list(loadings), [x.sizes["latent"] for x in loadings.values()])
    coords = {"latent": np.arange(len(owner)) + 1, "latent_term": ("latent", owner)}
    return stacked.assign(loading=xr.concat(list(loadings.values()), "latent").assign_coords(coords))


def _between_series(process: Process) -> xr.Dataset:
    """The variances and correlations that the unnamed terms make, on average over the cells."""
    if all(x.name for x in process.products):
        return xr.Dataset()
    terms = [
        term for x, term in zip(process.products, process.terms(process.inputs), strict=True) if not x.name
    ]
    if not all(isinstance(term, TermMatrix) for term in terms):
        return xr.Dataset()
    covariance = np.sum(
        [(term.series() * term.cells.diagonal().mean()).cpu().numpy() for term in terms], axis=0
    )
    found = xr.Dataset({"process_variance": ("series", covariance.diagonal())})
    if len(covariance) > 1:
        labels = dict.fromkeys(("series", "other_series"), process.data.grid.labels)
        found["correlation"] = xr.DataArray(correlation_of(covariance), labels)
    return found
