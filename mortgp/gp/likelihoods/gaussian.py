"""Normal noise: how far an observed log rate lies from the true one."""

import numpy as np
import torch
import xarray as xr
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.priors import Prior
from torch import Tensor, nn

from mortgp.data import Grid, MortalityData
from mortgp.data.mortality import MIN_DEATHS
from mortgp.errors import MortgpError
from mortgp.gp.kernels.normal import add_normals
from mortgp.gp.likelihoods.base import Likelihood
from mortgp.gp.priors import add_prior, positive
from mortgp.gp.start import MIN_VARIANCE, Start

POWER_SPREAD = 0.5


class BySeries(Likelihood):
    """One with a positive parameter for each series, or one that is `common` to all. `prior` is that parameter's."""

    label: str

    def __init__(self, common: bool = False, prior: Prior | None = None) -> None:
        super().__init__()
        self.common = common
        add_prior(self, f"{self.label}_prior", prior, _value)

    def guess(self, start: Start) -> np.ndarray:
        raise NotImplementedError

    def bind(self, start: Start) -> None:
        self.series = len(start.noise)
        if not hasattr(self, "log_variance"):
            logs = torch.tensor(self.guess(start)).log()
            self.log_variance = nn.Parameter(logs.mean(dim=0, keepdim=True) if self.common else logs)
        elif len(self.log_variance) not in (1, self.series):
            raise MortgpError(f"This {type(self).__name__} was bound to other series. Give a new one.")

    def forward(self) -> Tensor:
        """The parameter of each series, (L, 1, 1)."""
        return (_value(self) + MIN_VARIANCE).expand(self.series)[:, None, None]

    def describe(self, grid: Grid) -> xr.Dataset:
        return xr.Dataset({self.label: ("series", self().flatten().cpu().numpy().copy())})


class Gaussian(BySeries):
    """A constant variance for each series, or one that is `common` to all."""

    label = "noise_variance"

    def guess(self, start: Start) -> np.ndarray:
        return start.noise

    def variance(self, deaths: Tensor) -> Tensor:
        return self()


class AgeNoise(Gaussian):
    """A series' variance times a factor for each age, which all series share. The Kronecker solver takes it.

    The factor is a fitted power of `1 / deaths`, averaged over the series and the years; without counts, of the
    variance of the yearly changes. The power's prior is N(1, 0.5^2), and the factors' geometric mean is one.
    """

    separable = True
    log_shape: Tensor

    def bind(self, start: Start) -> None:
        if not hasattr(self, "log_shape"):
            self.register_buffer("log_shape", torch.tensor(_log_shape(start.data)))
            add_normals(self, "power", 1)
        elif len(self.log_shape) != len(start.grid.ages):
            raise MortgpError("This AgeNoise was bound to other ages. Give a new one.")
        super().bind(start)

    def guess(self, start: Start) -> np.ndarray:
        return start.noise / self.by_age().mean().item()

    def by_age(self) -> Tensor:
        return ((1 + POWER_SPREAD * self.power) * self.log_shape).exp()

    def variance(self, deaths: Tensor) -> Tensor:
        return self() * self.by_age()[:, None]

    def describe(self, grid: Grid) -> xr.Dataset:
        by_age = xr.DataArray(self.by_age().cpu().numpy(), {"age": list(grid.ages.lower)})
        return super().describe(grid).assign(noise_by_age=by_age)


class CountNoise(BySeries):
    """`dispersion / deaths`, with a dispersion a series; it is 1 for Poisson counts."""

    label, needs_counts = "dispersion", True

    def guess(self, start: Start) -> np.ndarray:
        return start.noise / poisson_variance(start.data)

    def variance(self, deaths: Tensor) -> Tensor:
        return self() / deaths.clamp_min(MIN_DEATHS)


class Stock(Likelihood):
    """GPyTorch's `GaussianLikelihood`, or its `MultitaskGaussianLikelihood` with independent noises."""

    def __init__(self, likelihood: nn.Module) -> None:
        super().__init__()
        multitask = isinstance(likelihood, MultitaskGaussianLikelihood) and likelihood.rank == 0
        if not (multitask or type(likelihood) is GaussianLikelihood):
            raise MortgpError(
                f"a {type(likelihood).__name__} is not taken: give one of mortgp.gp.likelihoods, a GaussianLikelihood, "
                "or a MultitaskGaussianLikelihood of rank 0"
            )
        self.likelihood = likelihood

    def bind(self, start: Start) -> None:
        if (tasks := getattr(self.likelihood, "num_tasks", len(start.noise))) != len(start.noise):
            raise MortgpError(
                f"The likelihood has num_tasks={tasks}, and the data have {len(start.noise)} series."
            )

    def variance(self, deaths: Tensor | None) -> Tensor:
        flags = {"noise": "has_global_noise", "task_noises": "has_task_noise"}
        multitask = isinstance(self.likelihood, MultitaskGaussianLikelihood)
        names = (
            [name for name, flag in flags.items() if getattr(self.likelihood, flag)]
            if multitask
            else ["noise"]
        )
        return sum(getattr(self.likelihood, name) for name in names)[:, None, None]  # type: ignore[index]

    def describe(self, grid: Grid) -> xr.Dataset:
        values = self.variance(None).flatten().expand(len(grid.keys))
        return xr.Dataset({Gaussian.label: ("series", values.cpu().numpy().copy())})


def poisson_variance(data: MortalityData) -> np.ndarray:
    """Of a log rate, on average in each series, if deaths were Poisson."""
    return np.nanmean(1 / np.maximum(data.deaths.where(data.observed).to_numpy(), 1), axis=(1, 2))


def _log_shape(data: MortalityData) -> np.ndarray:
    """By age, the log of a rough variance, less each series' mean. It is zero at an age that shows none."""
    if data.has_counts:
        cells = np.ma.masked_array(1 / np.maximum(data.deaths.to_numpy(), 1), ~data.observed)
    else:
        cells = np.ma.diff(np.ma.masked_array(data.log_rate.to_numpy(), ~data.observed), axis=2) ** 2
    logs = np.ma.log(cells.mean(axis=2))
    shape = (logs - logs.mean(axis=1, keepdims=True)).mean(axis=0)
    return np.ma.filled(shape - shape.mean(), 0.0)


def _value(likelihood: BySeries) -> Tensor:
    return positive(likelihood.log_variance, getattr(likelihood, f"{likelihood.label}_prior", None))
