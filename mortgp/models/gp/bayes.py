"""Bayesian hyperparameters (Huynh and Ludkovski, 2021, section 2.5): sampling them, and mixing forecasts over them."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
import torch
import xarray as xr
from pydantic import Field, model_validator

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, FitContext, Prediction
from mortgp.forecast.mixture import mixture
from mortgp.models.gp.base import GaussianProcess
from mortgp.models.gp.coregion import principal_axes
from mortgp.models.gp.hyperposterior import Hyperparameters, Hyperposterior
from mortgp.models.gp.inputs import DECADE
from mortgp.models.gp.means import Coefficients
from mortgp.models.gp.process import Problem
from mortgp.runtime import torch_device

MAX_COMPONENTS = 200  # of the mixture that a forecast is
_DRAWS = "draws."  # the prefix of their names in a stored state
_PAIRS = ("series", "other_series")


class Bayesian(GaussianProcess):
    """A Gaussian process whose hyperparameters can be sampled.

    Args:
        inference: Also `nuts`, which samples the hyperparameters' posterior.
        chains: Of NUTS.
        warmup: Iterations in which each chain tunes itself.
        samples: Draws kept from each chain.
    """

    inference: Literal["auto", "mle", "laplace", "nuts"] = "auto"  # type: ignore[assignment]
    chains: Annotated[int, Field(ge=2)] = 4
    warmup: Annotated[int, Field(ge=10)] = 150
    samples: Annotated[int, Field(ge=10)] = 300

    @model_validator(mode="after")
    def _priors_cover_the_options(self) -> Self:
        kernels = self.kernel.values() if isinstance(self.kernel, dict) else [self.kernel]
        uncovered = {
            f"likelihood={self.likelihood}": self.likelihood != "gaussian",
            "noise=counts": self.noise == "counts",
            "rank=bic": getattr(self, "rank", None) == "bic",
            "a cohort term": self.cohort is not None,
            "a custom kernel": not all(isinstance(kernel, str) for kernel in kernels),
        }
        if self.inference == "nuts" and (found := [name for name, used in uncovered.items() if used]):
            raise ValueError(
                f"inference=nuts has no prior for {' or '.join(found)}; drop it, or use inference=mle"
            )
        return self

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        best = super().fit_group(data, context)
        if self.inference != "nuts":
            return best
        from mortgp.mcmc import nuts  # here, so that only this loads Pyro

        fitted = self._restore(data, best)
        problem, device = fitted.problem, torch_device(context.device)
        fitted.problem = self._problem(data, device)
        posterior = Hyperposterior(fitted.to(device))
        chains = nuts.sample(
            posterior,
            nuts.find_mode(posterior, posterior.start),
            chains=self.chains,
            warmup=self.warmup,
            samples=self.samples,
            seed=context.seed,
            title=f"Sampling {self.name}",
            progress=context.progress,
        )
        each = [posterior.constrain(u)[0] for u in posterior.start.new_tensor(chains.draws).flatten(0, 1)]
        draws = {
            name: torch.stack(values).cpu().numpy().reshape(self.chains, self.samples, *values[0].shape)
            for name, values in zip(Hyperparameters._fields, zip(*each, strict=True), strict=True)
        }
        rng = np.random.default_rng(context.seed)
        labelled = _kernel_draws(problem, **draws).merge(
            _mean_draws(problem, [posterior.coefficients(values, rng) for values in each], self.chains)
        )
        rows, columns = np.triu_indices(len(data.grid.keys))
        judged = ("age_lengthscale", "year_lengthscale", "noise_variance")
        covariance = draws["loadings"] @ draws["loadings"].mT
        verdict = chains.verdict(
            {name: labelled[name].to_numpy() for name in judged} | {"B": covariance[..., rows, columns]}
        )
        return replace(
            best,
            parameters=_summary(labelled, covariance.mean(axis=(0, 1)), best.parameters),
            state={**best.state, **{_DRAWS + name: values for name, values in draws.items()}},
            converged=verdict.converged,
            statistics=best.statistics if best.converged else {},  # they are defined at the maximum
            diagnostics={**best.diagnostics, **verdict.diagnostics},
            notices=(*self._notices(data), *verdict.notices),
            posterior=labelled,
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        if self.inference != "nuts":
            return super().predict_group(data, estimate, horizon)
        state = dict(estimate.state)
        draws = [np.concatenate(state.pop(_DRAWS + name)) for name in Hyperparameters._fields]
        process = self._restore(data, replace(estimate, state=state))
        kept = np.linspace(0, len(draws[0]) - 1, min(len(draws[0]), MAX_COMPONENTS)).astype(int)

        def component(number: int) -> Prediction:
            values = Hyperparameters(*(torch.tensor(x[kept[number]], device="cpu") for x in draws))
            return self._prediction(values.put_into(process), horizon)

        return mixture(component, len(kept))


def _kernel_draws(
    problem: Problem, loadings: np.ndarray, lengthscales: np.ndarray, noise: np.ndarray
) -> xr.Dataset:
    """On (chain, draw, ...), under the names and in the units of `Process.describe`."""
    covariance = loadings @ loadings.mT
    variance = covariance.diagonal(axis1=-2, axis2=-1)
    correlation = np.clip(covariance / np.sqrt(variance[..., None] * variance[..., None, :]), -1, 1)
    found = {
        "age_lengthscale": ((), DECADE * lengthscales[..., 0]),
        "year_lengthscale": ((), DECADE * lengthscales[..., 1]),
        "process_variance": (("series",), variance),
        "noise_variance": (("series",), np.broadcast_to(noise, variance.shape)),
        "correlation": (_PAIRS, correlation),
        "theta": (_PAIRS, -np.log(np.where(correlation > 0, correlation, np.nan))),
    }
    return xr.Dataset(
        {name: (("chain", "draw", *dims), values) for name, (dims, values) in found.items()},
        dict.fromkeys(_PAIRS, problem.data.grid.labels),
    )


def _mean_draws(problem: Problem, draws: list[Coefficients], chains: int) -> xr.Dataset:
    """The mean's coefficients on (chain, draw, ...). To `Mean.describe`, every draw's series are more series."""
    series = len(problem.data.grid.keys)
    own = torch.cat([draw.own for draw in draws])
    common = torch.stack([draw.common for draw in draws], dim=1).repeat_interleave(series, dim=1)
    flat = problem.mean.describe(Coefficients(own, common), problem.inputs, [""] * len(own))
    found = xr.Dataset()
    for name, x in flat.items():
        values = np.broadcast_to(x, len(own)).reshape(chains, -1, series)
        found[name] = xr.DataArray(values, dims=("chain", "draw", "series"))
        if name not in problem.mean.own:
            found[name] = found[name].isel(series=0)
    return found


def _summary(draws: xr.Dataset, covariance: np.ndarray, like: xr.Dataset) -> xr.Dataset:
    """For each parameter in `like`, the posterior mean and a 95% interval. Loadings are those of the mean B."""
    summary = xr.Dataset()
    for name, best in like.items():
        if name == "loading":
            values, vectors = np.linalg.eigh(covariance)
            leading = (vectors * np.sqrt(np.maximum(values, 0)))[:, -best.sizes["latent"] :]
            summary[name] = best.copy(data=principal_axes(leading))
            continue
        x = draws[name].to_numpy()
        lower, upper = np.quantile(x, [0.025, 0.975], axis=(0, 1))
        for suffix, value in (("", x.mean(axis=(0, 1))), ("_lower", lower), ("_upper", upper)):
            summary[f"{name}{suffix}"] = best.copy(data=value)
    return summary
