"""Death counts around true rates: Poisson, or overdispersed in their totals and in their split among causes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mortgp.data import Grid, MortalityData
from mortgp.data.mortality import MIN_DEATHS
from mortgp.errors import MortgpError
from mortgp.forecast.draws import Block, Draws

MAX_EXPECTED = 1e15  # beyond it, counts are not whole numbers in float64


@dataclass(frozen=True)
class Dispersion:
    """A population's total has variance `mu + mu^2 / psi`, and its split is Dirichlet-multinomial of concentration phi.

    Both are on (draw, series, age), alike for the causes of a population; an infinite psi is Poisson.
    A forecast's draw i goes with row i, and starts again from the first if the rows run out.
    """

    phi: np.ndarray
    psi: np.ndarray

    def noise_sd(self, log_rate: np.ndarray, data: MortalityData) -> np.ndarray:
        """Of a log-normal with the counts' coefficient of variation. Expected deaths fall under the zero rule."""
        rate = np.exp(log_rate)
        share = rate / population_totals(rate, data.grid)
        expected = rate * data.carried_exposure(rate.shape[2] - len(data.grid.years))
        of_total, of_split = (np.mean(1 / x, axis=0)[..., None] for x in (self.psi, self.phi + 1))
        mixing = (1 + of_total) * (1 + of_split * (1 / share - 1))
        return np.sqrt(np.log(mixing + 1 / np.maximum(expected, MIN_DEATHS)))


def populations(grid: Grid) -> list[np.ndarray]:
    """The series of each population: its causes, or one series if there are none."""
    return grid.without([name for name in grid.factors if name == "cause"])[1]


def population_totals(values: np.ndarray, grid: Grid) -> np.ndarray:
    """For each series of (..., series, age, year), the sum over its population's causes."""
    totals = np.empty_like(values)
    for rows in populations(grid):
        totals[..., rows, :, :] = values[..., rows, :, :].sum(axis=-3, keepdims=True)
    return totals


def draw_deaths(
    draws: Draws, exposure: np.ndarray, grid: Grid, law: Dispersion | None, rng: np.random.Generator
) -> Draws:
    """Counts from log rates, NaN where the exposure is unknown."""

    def counts(first: int, rows: np.ndarray, rate: np.ndarray) -> np.ndarray:
        known = np.fmax.reduce(exposure[rows])  # causes share it
        total = rate.sum(axis=1)
        expected, weights = total * np.nan_to_num(known), rate / total[:, None]
        if law is not None:
            numbers = first + np.arange(len(rate))
            phi, psi = (x[numbers % len(x), rows[0], :, None] for x in (law.phi, law.psi))
            if np.isfinite(psi).all():
                expected *= rng.gamma(psi, 1 / psi, expected.shape)
            weights = _dirichlet(phi[:, None] * weights, rng)
        if not (expected < MAX_EXPECTED).all():
            raise MortgpError(
                f"Some draws of {grid.labels[rows[0]]} expect over {MAX_EXPECTED:g} deaths in a cell. "
                "Check the exposures, or try a shorter horizon."
            )
        split = rng.multinomial(rng.poisson(expected), np.moveaxis(weights, 1, -1))
        return np.where(np.isnan(known), np.nan, np.moveaxis(split, -1, 1))

    def blocks() -> Iterator[Block]:
        for rows in populations(grid):
            # Blocks change the order of the random numbers, so rates that were drawn at once are counted at once.
            for first, log_rate in draws.by_draws(rows) if draws.on_disk else [(0, draws.view()[:, rows])]:
                yield first, rows, counts(first, rows, np.exp(log_rate))

    return draws.derived(blocks())


def _dirichlet(alpha: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Along axis 1. `Gamma(a) = Gamma(a + 1) U^(1 / a)` is taken in logs, since a small a would underflow."""
    logs = np.log(rng.gamma(alpha + 1)) - rng.exponential(size=alpha.shape) / np.maximum(alpha, 1e-300)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)
