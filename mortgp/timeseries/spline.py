"""The thin-plate regression spline in time (Wood, 2003), smoothed by generalised cross-validation."""

import numpy as np

BASIS_SIZE = 10


class Spline:
    """For values at `times`, evaluated at `at`. It is linear beyond the data.

    Beside a line it has `curves`, orthonormal at `times`, in which the penalty is diagonal with `stiffness`.
    """

    def __init__(self, times: np.ndarray, at: np.ndarray, basis_size: int = BASIS_SIZE) -> None:
        times, at = ((x - times.mean()) / times.std() for x in (times, at))
        self._line, self.line = (np.stack([np.ones(len(x)), x], axis=1) for x in (times, at))
        radial, onward = (np.abs(x[:, None] - times) ** 3 for x in (times, at))
        values, vectors = np.linalg.eigh(radial)
        leading = vectors[:, np.argsort(-np.abs(values))[: min(basis_size, len(times) - 1)]]
        # Knot weights that are orthogonal to the line cancel the cubic and square terms outside the data.
        weights = leading @ np.linalg.svd(leading.T @ self._line)[0][:, 2:]
        weights = weights @ np.linalg.inv(np.linalg.cholesky(weights.T @ radial @ weights)).T
        straight = np.linalg.lstsq(self._line, radial @ weights)[0]
        self._curves, size, turn = np.linalg.svd(
            radial @ weights - self._line @ straight, full_matrices=False
        )
        self.curves = (onward @ weights - self.line @ straight) @ turn.T / size
        self.stiffness = size**-2

    def penalty(self, values: np.ndarray) -> np.ndarray:
        """For each row of values (..., times), the weight of the penalty with the least GCV score."""
        squares = np.square(values @ self._curves)[..., None, :]
        fitted = np.square(values @ self._line).sum(axis=-1) / len(self._line) + squares.sum(axis=(-2, -1))
        rest = np.maximum(np.square(values).sum(axis=-1) - fitted, 0)[..., None]
        min_log, max_log = -np.log(self.stiffness.max()) - 12, -np.log(self.stiffness.min()) + 12
        grid = np.broadcast_to(np.linspace(min_log, max_log, 61), (*values.shape[:-1], 61))
        for _ in range(3):
            kept = 1 / (1 + np.exp(grid)[..., None] * self.stiffness)
            score = (rest + (squares * (1 - kept) ** 2).sum(axis=-1)) / (
                len(self._line) - 2 - kept.sum(-1)
            ) ** 2
            best = np.take_along_axis(grid, score.argmin(axis=-1)[..., None], axis=-1)
            grid = best + (grid[..., 1:2] - grid[..., :1]) * np.linspace(-1, 1, 15)
        return np.exp(best[..., 0])

    def smooth(self, values: np.ndarray) -> np.ndarray:
        """The spline of each row of values (..., times), on (..., at)."""
        kept = 1 / (1 + self.penalty(values)[..., None] * self.stiffness)
        return (
            values @ self._line @ self.line.T / len(self._line)
            + (kept * (values @ self._curves)) @ self.curves.T
        )
