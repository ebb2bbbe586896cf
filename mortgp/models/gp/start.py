"""Starting values for the hyperparameters, read off the data."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from mortgp.data import MortalityData
from mortgp.models.gp.inputs import Inputs
from mortgp.models.gp.means import Mean

MIN_VARIANCE = 1e-8


@dataclass(frozen=True)
class Start:
    """A rough split of the residuals from the mean into a smooth signal and noise."""

    signal: np.ndarray  # covariance between series, (L, L)
    noise: np.ndarray  # variance by series
    spans: tuple[float, float]  # of ages and years, in the units of `Inputs`
    rng: np.random.Generator
    spread: float = 0.0  # how far `scatter` moves a value; zero for the first start

    @classmethod
    def of(cls, data: MortalityData, mean: Mean, seed: int) -> "Start":
        inputs = Inputs.of(data, torch.device("cpu"))
        functions = mean.basis(inputs).functions.numpy()
        residuals = np.zeros(data.grid.shape)
        log_rate = data.log_rate.to_numpy() - mean.offset(inputs).numpy()
        for residual, y, cells in zip(residuals, log_rate, data.observed, strict=True):
            design = functions[:, cells].T
            residual[cells] = y[cells] - design @ np.linalg.lstsq(design, y[cells])[0]
        noise = [_roughness(r, cells) for r, cells in zip(residuals, data.observed, strict=True)]
        flat = residuals.reshape(len(residuals), -1) / np.sqrt(data.observed.sum(axis=(1, 2)))[:, None]
        spans = tuple(max(float(x.max() - x.min()), 0.5) for x in (inputs.age, inputs.year))
        return cls(flat @ flat.T, np.array(noise), (spans[0], spans[1]), np.random.default_rng(seed))

    def restart(self, number: int) -> "Start":
        """Start 0 is the best guess; later ones are scattered around it."""
        return replace(self, spread=float(number > 0))

    def rougher(self, factor: float) -> "Start":
        """With lengthscales shorter by a factor."""
        return replace(self, spans=(max(self.spans[0] / factor, 0.25), max(self.spans[1] / factor, 0.25)))

    def scatter(self, *shape: int) -> np.ndarray:
        """Standard normal values, or zeros for the first start."""
        return self.spread * self.rng.standard_normal(shape)

    def lengthscale(self, axis: int) -> float:
        return 0.6 * self.spans[axis] * float(np.exp(0.6 * self.scatter()))

    def loadings(self, rank: int) -> np.ndarray:
        """The signal's leading principal components, measured against the noise: (L, rank)."""
        sd = np.sqrt(self.noise)[:, None]
        values, vectors = np.linalg.eigh(self.signal / (sd * sd.T))
        components = (sd * vectors * np.sqrt(np.maximum(values - 0.8, 0.1)))[:, ::-1]
        mixing = np.eye(len(sd), rank) + 0.5 * self.scatter(len(sd), rank)
        return 1.5 * components @ mixing


def _roughness(residual: np.ndarray, observed: np.ndarray) -> float:
    """The noise variance, given that neighbouring years differ mostly by noise."""
    steps = np.diff(residual, axis=1)[observed[:, 1:] & observed[:, :-1]]
    return max(np.mean((steps if steps.size else np.diff(residual[observed])) ** 2) / 2, 10 * MIN_VARIANCE)
