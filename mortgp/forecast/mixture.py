"""A forecast that averages over draws of a model's parameters."""

from collections.abc import Callable

import numpy as np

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
