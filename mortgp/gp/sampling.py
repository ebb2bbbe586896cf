"""Bayesian hyperparameters (Huynh and Ludkovski, 2021, section 2.5): sampling them, and summing the draws up."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated

import numpy as np
import torch
import xarray as xr
from pydantic import Field

from mortgp.forecast import Estimate, FitContext
from mortgp.forecast.options import Options
from mortgp.gp.description import describe
from mortgp.gp.hyperposterior import Hyperposterior
from mortgp.gp.kernels.series import principal_axes, theta_of
from mortgp.gp.process import Process

DRAWS = "draws."  # in a stored state, in front of the name of a parameter whose draws these are


class Sampling(Options):
    """The options of `inference=nuts`.

    Args:
        chains: Of NUTS.
        warmup: Iterations in which each chain tunes itself.
        samples: Draws kept from each chain.
    """

    chains: Annotated[int, Field(ge=2)] = 4
    warmup: Annotated[int, Field(ge=10)] = 150
    samples: Annotated[int, Field(ge=10)] = 300


def sampled(process: Process, best: Estimate, options: Sampling, title: str, context: FitContext) -> Estimate:
    """The posterior, explored from a process at its best values. `best` is that process's estimate."""
    from mortgp.mcmc import nuts  # here, so that only this loads Pyro

    target, shape = Hyperposterior(process), (options.chains, options.samples)
    chains = nuts.sample(
        target,
        nuts.find_mode(target, target.start),
        **{name: getattr(options, name) for name in Sampling.model_fields},
        seed=context.seed,
        title=title,
        progress=context.progress,
    )
    rng, states, described = np.random.default_rng(context.seed), [], []
    names = [name for name, parameter in process.named_parameters() if parameter.requires_grad]
    with torch.no_grad():
        for u in target.start.new_tensor(chains.draws).flatten(0, 1):
            coefficients = target.move_to(u, rng)
            states.append([parameter.cpu().numpy().copy() for parameter in process.free()])
            described.append(describe(process, process.conditioned(), coefficients))
    draws = xr.Dataset(coords=best.parameters.coords)
    for name, x in best.parameters.items():
        draws[name] = (
            ("chain", "draw", *x.dims),
            np.reshape([each[name].data for each in described], shape + x.shape),
        )
    of_mean = list(process.mean.describe(coefficients, process.inputs))
    verdict = chains.verdict(dict(_identified(draws.drop_vars(of_mean))) or None)
    state = {DRAWS + name: np.reshape(x, shape + x[0].shape) for name, *x in zip(names, *states, strict=True)}
    summary = _summary(draws, best.parameters)
    if "correlation" in draws:
        draws["theta"] = draws["correlation"].copy(data=theta_of(draws["correlation"].to_numpy()))
    return replace(
        best,
        parameters=summary,
        state={**best.state, **state},
        converged=verdict.converged,
        statistics=best.statistics if best.converged else {},  # they are defined at the maximum
        diagnostics={**best.diagnostics, **verdict.diagnostics},
        notices=(*process.notices, *verdict.notices),
        posterior=draws,
    )


def idle_options(inference: str) -> dict[str, str]:
    return {} if inference == "nuts" else dict.fromkeys(Sampling.model_fields, "without inference=nuts")


def states(
    state: Mapping[str, np.ndarray], max_count: int
) -> tuple[dict[str, np.ndarray], list[dict[str, np.ndarray]]]:
    """From a stored state, that of the best values; and evenly spaced draws, if it has any."""
    best = {name: x for name, x in state.items() if not name.startswith(DRAWS)}
    draws = {name.removeprefix(DRAWS): np.concatenate(x) for name, x in state.items() if name not in best}
    count = max(map(len, draws.values()), default=0)
    kept = np.linspace(0, count - 1, min(count, max_count)).astype(int)
    return best, [best | {name: x[number] for name, x in draws.items()} for number in kept]


def _is_loading(x: xr.DataArray) -> bool:
    return "latent" in str(x.dims[-1]) if x.dims else False


def _identified(draws: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """What the chains are judged on. Loadings and correlations count through the covariances that they make."""
    for name, x in draws.items():
        values = x.to_numpy()
        if name == "correlation":
            sd = np.sqrt(draws["process_variance"].to_numpy())
            name, values = "B", values * sd[..., None] * sd[..., None, :]
        elif _is_loading(x):
            values = values @ values.mT
        elif str(name).startswith("correlation") or str(name).endswith("theta"):
            continue
        flat = values.reshape(*values.shape[:2], -1)
        if (varies := np.ptp(flat, axis=(0, 1)) > 1e-9 * abs(flat).max(axis=(0, 1))).any():
            yield str(name), flat[..., varies]


def _summary(draws: xr.Dataset, like: xr.Dataset) -> xr.Dataset:
    """For each parameter, the posterior mean and a 95% interval. Loadings are those of their term's mean `W W'`."""
    summary = xr.Dataset()
    for name, best in like.items():
        x = draws[name].to_numpy()
        if _is_loading(best):
            owner = best["latent_term"].to_numpy() if "latent_term" in best.coords else np.zeros(x.shape[-1])
            columns = [_mean_loadings(x[..., owner == term]) for term in np.unique(owner)]
            summary[name] = best.copy(data=np.concatenate(columns, axis=-1))
            continue
        lower, upper = np.quantile(x, [0.025, 0.975], axis=(0, 1))
        for suffix, value in (("", x.mean(axis=(0, 1))), ("_lower", lower), ("_upper", upper)):
            summary[f"{name}{suffix}"] = best.copy(data=value)
    return summary


def _mean_loadings(draws: np.ndarray) -> np.ndarray:
    if draws.ndim > 4:  # by term as well, with nothing in a term that lacks them
        return np.stack(
            [_mean_loadings(x) if np.isfinite(x).all() else x[0, 0] for x in np.moveaxis(draws, 2, 0)]
        )
    values, vectors = np.linalg.eigh((draws @ draws.mT).mean(axis=(0, 1)))
    return principal_axes((vectors * np.sqrt(np.maximum(values, 0)))[:, -draws.shape[-1] :])
