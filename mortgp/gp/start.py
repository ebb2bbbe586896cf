"""Starting values for the hyperparameters, read off the data."""

from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import torch

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast.plugins import seeded
from mortgp.gp.inputs import ROW, Columns
from mortgp.gp.means import Mean, Polynomial

MIN_VARIANCE = 1e-8
OWN_SHARE = 0.3  # of the signal's standard deviation
COHORT_LENGTHSCALE = 4.0  # shorter than the surface's, which takes the slow part


@dataclass(frozen=True)
class Start:
    """What a part's `bind` is given: the data, and a rough split of them into signal and noise."""

    data: MortalityData
    signal: np.ndarray  # covariance between series of the residuals from the mean, (L, L)
    noise: np.ndarray  # variance by series
    rng: np.random.Generator
    columns: Columns = ROW  # what the kernel's inputs are; none if that is not known
    spread: float = 0.0  # how far `scatter` moves a value; zero for the first search
    size: float = 1.0  # of the signal's standard deviation, the share that this kernel starts with
    roughness: float = 1.0  # by which its lengthscales start shorter
    notices: list[str] = field(default_factory=list)  # for the user
    bound: set[torch.nn.Module] = field(default_factory=set)
    stored: Grid | None = None  # the `reference` of a fit that is carried over to these data

    @classmethod
    @torch.no_grad()
    def of(cls, data: MortalityData, mean: Mean, seed: int = 0) -> "Start":
        """From the residuals of a mean. One that has a `bind` is first given those of the quadratic mean."""
        if data.new_series.all():
            raise MortgpError(
                f"No deaths are observed in {listing(data.grid.labels, 4)}, nor in any series that is fitted with it."
            )
        if any(hasattr(part, "bind") for part in mean.modules()):
            with seeded(0):
                cls._around(data, Polynomial(), seed).bind_mean(mean)
        mean.require_pointwise(data.grid)
        mean.require_estimable(data)
        return cls._around(data, mean, seed)

    @classmethod
    def _around(cls, data: MortalityData, mean: Mean, seed: int) -> "Start":
        if (new := data.new_series).any():  # each starts as a typical one, unrelated to the others
            seen, signal = cls._around(data.take(np.flatnonzero(~new)), mean, seed), np.diag(new * 1.0)
            signal *= np.median(seen.signal.diagonal())
            variance = np.full(len(new), np.median(seen.noise))
            signal[np.ix_(~new, ~new)], variance[~new] = seen.signal, seen.noise
            return cls(data, signal, variance, seen.rng)
        residuals = mean.residuals(data)
        noise = [_noise(r, cells) for r, cells in zip(residuals, data.observed, strict=True)]
        flat = residuals.reshape(len(residuals), -1) / np.sqrt(data.observed.sum(axis=(1, 2)))[:, None]
        return cls(data, flat @ flat.T, np.array(noise), np.random.default_rng(seed))

    @property
    def grid(self) -> Grid:
        return self.data.grid

    @property
    def reference(self) -> Grid:
        """The series and years that the covariates' scales and bases come from: the fit's, that have deaths."""
        if self.stored is not None:
            return self.stored
        return replace(self.grid, keys=tuple(compress(self.grid.keys, ~self.data.new_series)))

    @property
    def in_reference(self) -> np.ndarray:
        """True by series."""
        return np.isin(self.grid.labels, self.reference.labels)

    @property
    def seed(self) -> int:
        """Of the fit. Unlike `rng`, it is the same at each restart."""
        return self.rng.bit_generator.seed_seq.entropy  # type: ignore[attr-defined]

    def bind_mean(self, mean: Mean) -> None:
        """Call `bind` wherever a mean has one. Its parameters are not scattered: they may multiply calendar years."""
        for part in list(mean.modules()):
            if callable(bind := getattr(part, "bind", None)):
                bind(self)
        mean.double()

    @property
    def last_year(self) -> int:
        """In which anything is observed."""
        return self.grid.years[np.flatnonzero(self.data.observed.any(axis=(0, 1)))[-1]]

    def restart(self, number: int) -> "Start":
        """Search 0 starts at the best guess; later ones are scattered around it."""
        return replace(self, spread=float(number > 0), notices=[], bound=set())

    def scatter(self, *shape: int) -> np.ndarray:
        """Standard normal values, or zeros for the first search."""
        return self.spread * self.rng.standard_normal(shape)

    def lengthscale(self, column: str) -> float:
        """In years, over `age`, `year` or `cohort`."""
        if column == "cohort":
            return COHORT_LENGTHSCALE / self.roughness * 2 ** float(self.scatter().clip(-3, 3))
        span = max(np.ptp(self.grid.ages.centres if column == "age" else self.grid.years), 5)
        return 0.6 * max(span / self.roughness, 2.5) * float(np.exp(0.6 * self.scatter()))

    def loadings(self, rank: int) -> np.ndarray:
        """The signal's leading principal components, measured against the noise: (L, rank)."""
        sd = np.sqrt(self.noise)[:, None]
        values, vectors = np.linalg.eigh(self.signal / (sd * sd.T))
        components = (sd * vectors * np.sqrt(np.maximum(values - 0.8, 0.1)))[:, ::-1]
        mixing = np.eye(len(sd), rank) + 0.5 * self.scatter(len(sd), rank)
        return self.size * (1.5 * components @ mixing)

    def own_sd(self) -> np.ndarray:
        """Of the fields that the series have for themselves, beside shared ones."""
        sd = OWN_SHARE * self.size * np.sqrt(np.maximum(self.signal.diagonal(), self.noise))
        return sd * np.exp(0.5 * self.scatter(len(sd)))


def _noise(residual: np.ndarray, observed: np.ndarray) -> float:
    """Its variance, given that neighbouring years differ mostly by noise."""
    steps = np.diff(residual, axis=1)[observed[:, 1:] & observed[:, :-1]]
    return max(np.mean((steps if steps.size else np.diff(residual[observed])) ** 2) / 2, 10 * MIN_VARIANCE)
