"""Noise that follows the counts, with no rule for zeros.

A cell with D deaths is read as `log(mu / exposure) + (D - mu) / mu`, with variance `dispersion / mu`: one Newton step
of a quasi-Poisson likelihood from a pilot estimate mu. With many deaths mu is about D, and this is the log rate.
With few, mu comes from the neighbouring years, and the reading is linear in D, so free of a logarithm's bias.
"""

from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from mortgp.data import Grid, MortalityData
from mortgp.gp.inputs import Observations
from mortgp.gp.kernels.groups import level_design, level_labels
from mortgp.gp.kernels.normal import add_normals
from mortgp.gp.likelihoods.base import Likelihood
from mortgp.gp.start import Start

SCATTER = 0.01  # the centre of its prior, beside counts
PILOT_YEARS = 3.0  # the standard deviation of the window
PILOT_DEATHS = 25.0  # a cell that expects this many trusts its own count as much as its neighbours'
BORROWED_DEATHS = 3.0  # the weight, in a window, of the rate of the whole period
SPREADS = {"dispersion": (0.5, 0.15), "scatter": (1.0, 0.4)}  # of the logarithm: in all, and for a level


def pilot_deaths(deaths: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Each count, shrunk towards what the years around it suggest. Missing cells hold zero in both arrays."""
    years = np.arange(deaths.shape[2])
    window = np.exp(-0.5 * ((years[:, None] - years) / PILOT_YEARS) ** 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        overall = (deaths.sum(axis=2, keepdims=True) + 0.5) / exposure.sum(axis=2, keepdims=True)
        nearby = (
            exposure * (deaths @ window + BORROWED_DEATHS) / (exposure @ window + BORROWED_DEATHS / overall)
        )
    return np.where(exposure > 0, nearby * (deaths + PILOT_DEATHS) / (nearby + PILOT_DEATHS), 1)


class PooledNoise(Likelihood):
    """`dispersion / deaths + scatter^2`, each pooled over the factors' levels. Without counts, the scatter alone."""

    uses_log_rates = False
    design: Tensor
    centre: Tensor

    def bind(self, start: Start) -> None:
        data, self.counts = start.data, start.data.has_counts
        scatter = np.full(len(start.noise), SCATTER) if self.counts else np.sqrt(start.noise)
        design = np.c_[np.ones(len(scatter)), level_design(data.grid)]
        self.register_buffer("design", torch.tensor(design), persistent=False)
        self.register_buffer("centre", torch.tensor(scatter)[:, None, None], persistent=False)
        self.labelled = {
            x: ["all", *level_labels(data.grid)] for x in (SPREADS if self.counts else ["scatter"])
        }
        for name in self.labelled:
            if not hasattr(self, name):
                add_normals(self, name, design.shape[1])
        if not self.counts:
            start.notices.append(
                "The data hold rates only, so the noise is the same at all ages of a series."
            )
        if not self.counts and data.zero_cells:
            start.notices.append(
                f"Zero rule: {data.zero_cells:,} rates were raised to half their series' smallest positive one."
            )

    def observations(self, data: MortalityData, device: torch.device) -> Observations:
        """The readings, with the pilot in place of the deaths."""
        plain = super().observations(data, device)
        if not self.counts:
            return plain
        pilot = plain.deaths.new_tensor(
            pilot_deaths(plain.deaths.cpu().numpy(), plain.exposure.cpu().numpy())
        )
        reading = (pilot / plain.exposure).log() + plain.deaths / pilot - 1
        return replace(plain, log_rate=torch.where(plain.observed, reading, 0), deaths=pilot)

    def variance(self, deaths: Tensor) -> Tensor:
        scatter = (self.centre * self._factor("scatter")).square()
        return scatter + self._factor("dispersion") / deaths if self.counts else scatter

    def observing(self, deaths: Tensor) -> Tensor:
        """The variance of the logarithm of a Poisson count peaks at about a half, near two expected deaths."""
        return self.variance(deaths.clamp_min(2))

    def describe(self, grid: Grid) -> xr.Dataset:
        found = {"dispersion": self._factor("dispersion")} if self.counts else {}
        found["scatter"] = self._factor("scatter") * self.centre
        return xr.Dataset({name: ("series", x.flatten().cpu().numpy()) for name, x in found.items()})

    def _factor(self, name: str) -> Tensor:
        (whole, level), effects = SPREADS[name], getattr(self, name)
        return (whole * effects[0] + level * self.design[:, 1:] @ effects[1:]).exp()[:, None, None]
