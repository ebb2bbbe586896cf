"""The ICM of Huynh and Ludkovski (2021), fitted as their public tutorial does. It shares no code with mortgp.

The settings are those of github.com/nhanhuynh46/MOGPTutorials, part II. The search needs `pip install nlopt`.
"""

from dataclasses import dataclass

import numpy as np

try:
    import nlopt
except ImportError:
    raise SystemExit("The authors' search needs nlopt: pip install nlopt") from None

NUGGET = 1e-5


def rbf(first: np.ndarray, second: np.ndarray, lengthscale: float) -> np.ndarray:
    return np.exp(-0.5 * ((first[:, None] - second) / lengthscale) ** 2)


def along_axes(matrices: list[np.ndarray], table: np.ndarray) -> np.ndarray:
    """The Kronecker product of three matrices, times a table on (..., series, age, year)."""
    series, age, year = matrices
    return np.einsum("ls,...sat->...lat", series, age @ table @ year.T)


@dataclass(frozen=True)
class Icm:
    """Hyperparameters, and log rates on (series, age, year) at consecutive ages and years."""

    log_rate: np.ndarray
    lengthscales: np.ndarray  # age, year
    loadings: np.ndarray  # (series, rank)
    noise: np.ndarray  # (series,)

    def diagonalised(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The three factors of U, and d, with `K^-1 = U' diag(1 / d) U`."""
        sd, ages, years = np.sqrt(self.noise), *map(np.arange, self.log_rate.shape[1:])
        white = self.loadings / sd[:, None]
        (b, series), (a, age), (t, year) = map(
            np.linalg.eigh,
            (white @ white.T, rbf(ages, ages, self.lengthscales[0]), rbf(years, years, self.lengthscales[1])),
        )
        return [series.T / sd, age.T, year.T], b[:, None, None] * a[:, None] * t + 1

    def profiled(self) -> tuple[float, np.ndarray]:
        """The log-likelihood at the best mean, and that mean on (series, age, 1): intercepts and one age slope."""
        series, ages, years = self.log_rate.shape
        basis = np.zeros((series + 1, series, ages, years))
        basis[range(series), range(series)], basis[-1] = 1, np.arange(ages)[:, None]
        rotation, d = self.diagonalised()
        h = (along_axes(rotation, basis) / np.sqrt(d)).reshape(series + 1, -1)
        y = (along_axes(rotation, self.log_rate) / np.sqrt(d)).ravel()
        beta = np.linalg.solve(h @ h.T, h @ y)
        log_det = np.log(2 * np.pi * d * self.noise[:, None, None]).sum()
        return -(np.square(y - beta @ h).sum() + log_det) / 2, np.tensordot(beta, basis[..., :1], 1)

    def next_year(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The true log rate's mean and variance on (series, age), with the mean function taken as known."""
        ages, years = map(np.arange, self.log_rate.shape[1:])
        (rotation, d), b = self.diagonalised(), self.loadings @ self.loadings.T
        cross = b, rbf(ages, ages, self.lengthscales[0]), rbf(years[-1:] + 1, years, self.lengthscales[1])
        rotated = [c @ u.T for c, u in zip(cross, rotation, strict=True)]
        centre = mean + along_axes(rotated, along_axes(rotation, self.log_rate - mean) / d)
        return centre[..., 0], np.diag(b)[:, None] - along_axes([x**2 for x in rotated], 1 / d)[..., 0]


def search(log_rate: np.ndarray, rank: int, loading: float = 0.1, evaluations: int = 150) -> Icm:
    """COBYLA from equal loadings, which stay positive, with one noise variance."""

    def icm(x: np.ndarray) -> Icm:
        return Icm(log_rate, x[:2], x[2:-1].reshape(rank, -1).T, np.full(len(log_rate), x[-1] + NUGGET))

    count = rank * len(log_rate)
    cobyla = nlopt.opt(nlopt.LN_COBYLA, count + 3)
    cobyla.set_min_objective(lambda x, _: -icm(x).profiled()[0])
    cobyla.set_lower_bounds([1, 1, *[1e-6] * count, 1e-5])
    cobyla.set_upper_bounds([30, 30, *[1] * count, 1e-2])
    cobyla.set_xtol_rel(1e-5)
    cobyla.set_maxeval(evaluations)
    return icm(cobyla.optimize([10, 10, *[loading] * count, 1e-3]))
