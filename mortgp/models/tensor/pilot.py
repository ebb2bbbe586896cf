"""The canonical polyadic decomposition, by TensorLy's alternating least squares on PyTorch."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import tensorly
import torch
from tensorly.decomposition import parafac

# Without a ridge the best fit may not exist: pairs of components grow without bound and cancel.
RIDGE = 1e-3
TOLERANCE = 1e-7  # on the change in the relative error
MAX_SWEEPS = 10_000


@dataclass(frozen=True)
class Components:
    """`tensor = sum over r of scales[r] * outer(factors[0][r], factors[1][r], ...)`, with unit rows."""

    scales: np.ndarray  # (R,)
    factors: list[np.ndarray]  # each (R, levels); the last is the year's
    converged: bool
    sweeps: int

    def canonical(self) -> "Components":
        """Largest first, with positive scales. Each factor but the year's has a positive sum."""
        norms = [np.maximum(np.linalg.norm(x, axis=1), 1e-300) for x in self.factors]
        signs = [np.where(x.sum(axis=1) < 0, -1, 1) for x in self.factors[:-1]]
        signs.append(np.prod(signs, axis=0) * np.where(self.scales < 0, -1, 1))
        scales = np.abs(self.scales) * np.prod(norms, axis=0)
        order = np.argsort(-scales, kind="stable")
        factors = [(x * (s / n)[:, None])[order] for x, s, n in zip(self.factors, signs, norms, strict=True)]
        return Components(scales[order], factors, self.converged, self.sweeps)

    def cell_factors(self) -> np.ndarray:
        """The outer product of all factors but the year's, flattened: (R, cells of a year)."""
        product = np.ones((len(self.scales), 1))
        for factor in self.factors[:-1]:
            product = (product[:, :, None] * factor[:, None]).reshape(len(factor), -1)
        return product

    def explained(self, tensor: np.ndarray) -> float:
        """The share of the observed cells' sum of squares that is fitted."""
        fitted = (self.cell_factors().T * self.scales) @ self.factors[-1]
        return float(1 - np.nansum((tensor - fitted.reshape(tensor.shape)) ** 2) / np.nansum(tensor**2))


def fit_pilot(tensor: np.ndarray, rank: int, restarts: int, seed: int, device: torch.device) -> Components:
    """The best of `1 + restarts` starts. NaN is missing, and a year without data gets interpolated factors."""
    years = np.arange(tensor.shape[-1])
    used = np.isfinite(tensor).reshape(-1, len(years)).any(axis=0)
    seen = np.isfinite(tensor[..., used])
    values = torch.tensor(_filled(tensor)[..., used], device=device)  # TensorLy's mask lets NaN through
    mask = None if seen.all() else torch.tensor(seen, dtype=values.dtype, device=device)
    # A matrix has as many decompositions as rotations; starting from the SVD keeps to that one.
    matrix = sum(size > 1 for size in values.shape) <= 2
    rng, fits = np.random.default_rng(seed), []
    for _ in range(1 if matrix else 1 + restarts):
        start = _singular(values, rank) if matrix else [rng.normal(size=(n, rank)) for n in values.shape]
        with _torch_backend(), torch.inference_mode():
            (weights, columns), errors = parafac(
                values,
                rank,
                init=(values.new_ones(rank), [torch.as_tensor(x, device=device) for x in start]),
                n_iter_max=MAX_SWEEPS,
                tol=TOLERANCE,
                l2_reg=RIDGE,
                mask=mask,
                return_errors=True,
            )
        factors = [x.T.cpu().numpy() for x in columns]
        factors[-1] = np.stack([np.interp(years, years[used], row) for row in factors[-1]])
        fits.append(Components(weights.cpu().numpy(), factors, len(errors) < MAX_SWEEPS, len(errors)))
    return max(fits, key=lambda fit: fit.explained(tensor)).canonical()


def _singular(values: torch.Tensor, rank: int) -> list[np.ndarray]:
    matrix = values.cpu().numpy().reshape(-1, values.shape[-1])
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    left, right = (x[:, :rank] * np.sqrt(sizes[:rank]) for x in (left, right.T))
    long = int(np.argmax(values.shape[:-1]))
    return [*(left if mode == long else np.ones((1, rank)) for mode in range(values.ndim - 1)), right]


def _filled(tensor: np.ndarray) -> np.ndarray:
    """Starting values for the gaps: interpolated over the years, or else the grand mean of zero."""
    years, rows = np.arange(tensor.shape[-1]), tensor.reshape(-1, tensor.shape[-1]).copy()
    for row in rows:
        seen = np.isfinite(row)
        row[:] = np.interp(years, years[seen], row[seen]) if seen.any() else 0
    return rows.reshape(tensor.shape)


@contextmanager
def _torch_backend() -> Iterator[None]:
    """For this thread alone. TensorLy's own context manager sets the global backend when it ends."""
    before = tensorly.get_backend()
    tensorly.set_backend("pytorch", local_threadsafe=True)
    try:
        yield
    finally:
        tensorly.set_backend(before, local_threadsafe=True)
