"""One prediction out of several: over draws of a model's parameters, or over groups of series."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from mortgp.forecast.counts import Dispersion
from mortgp.forecast.estimate import Prediction


def mixture(component: Callable[[int], Prediction], count: int) -> Prediction:
    """Equal parts of `component(0)` to `component(count - 1)`, of which one at a time is in memory."""
    mean = scatter = variance = noise = np.zeros(())
    for number in range(count):
        part = component(number)
        assert part.mean is not None and part.sd is not None
        step = part.mean - mean
        mean = mean + step / (number + 1)
        scatter = scatter + step * (part.mean - mean)
        variance, noise = variance + part.sd**2, noise + part.noise_sd**2

    def sample(n: int, rng: np.random.Generator) -> np.ndarray:
        draws, chosen = np.empty((n, *mean.shape)), rng.integers(count, size=n)
        for number, size in zip(*np.unique(chosen, return_counts=True), strict=True):
            draws[chosen == number] = component(number).sample(size, rng)
        return draws

    return Prediction(sample, np.sqrt(noise / count), mean, np.sqrt((variance + scatter) / count))


def side_by_side(parts: list[Prediction], members: list[np.ndarray], shape: tuple[int, ...]) -> Prediction:
    """The prediction of all series, from independent ones of the groups whose rows are `members`."""

    def joined(name: str) -> np.ndarray:
        whole = np.empty(shape)
        for rows, part in zip(members, parts, strict=True):
            whole[rows] = getattr(part, name)
        return whole

    def sample(n: int, rng: np.random.Generator) -> np.ndarray:
        draws = np.empty((n, *shape))
        for rows, part in zip(members, parts, strict=True):
            draws[:, rows] = part.sample(n, rng)
        return draws

    def covariance(weights: np.ndarray) -> np.ndarray:
        found = np.empty_like(weights)
        for rows, part in zip(members, parts, strict=True):
            found[:, rows] = part.covariance(weights[:, rows])  # type: ignore[misc]
        return found

    mean, sd = (
        None if any(getattr(part, name) is None for part in parts) else joined(name)
        for name in ("mean", "sd")
    )
    dispersion = None
    if laws := [part.dispersion for part in parts if part.dispersion is not None]:
        order = np.argsort(np.concatenate(members))
        dispersion = Dispersion(
            *(
                np.concatenate([getattr(law, name) for law in laws], axis=1)[:, order]
                for name in ("phi", "psi")
            )
        )
    gaussian, coherent = all(part.gaussian for part in parts), parts[0].coherent
    exact = covariance if all(part.covariance for part in parts) else None
    return Prediction(sample, joined("noise_sd"), mean, sd, gaussian, dispersion, coherent, exact)


def mixed(parts: Sequence[Prediction]) -> Prediction:
    """The even mixture of a few predictions; and likewise the next two."""
    return parts[0] if len(parts) == 1 else mixture(parts.__getitem__, len(parts))


def mixed_moments(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Of means and standard deviations."""
    mean, sd = np.swapaxes(parts, 0, 1)
    return mean.mean(axis=0), np.sqrt(np.square(sd).mean(axis=0) + mean.var(axis=0))


def mixed_terms(parts: Sequence[xr.DataArray]) -> xr.DataArray:
    """Of means that are split into terms. The first has all the terms."""
    return sum((x.reindex_like(parts[0], fill_value=0.0) for x in parts[1:]), parts[0]) / len(parts)
