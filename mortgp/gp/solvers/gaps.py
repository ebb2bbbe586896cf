"""Missing cells as extra unknowns of the Kronecker solver: `log|K_obs| = log|K| + log|E'K^-1 E|`.

E selects the missing cells. They tend to lie along a few lines of the grid (all ages of a year that a
country lacks, most years of the oldest ages), and the algebra here works a line at a time, so that its
cost follows the number of lines F rather than the number of cells.
"""

import torch
from torch import Tensor


class Gaps:
    """The missing cells, grouped into lines along whichever axis is cheapest (`axis` None: no grouping)."""

    def __init__(self, observed: Tensor) -> None:
        self.observed = observed
        self.by_series = observed.sum(dim=(1, 2))
        self.cells = (~observed).nonzero()
        self.count = len(self.cells)
        self.index = tuple(self.cells.T)
        self.axis: int | None = None
        self.lines, self.length = self.cells, 1
        self.slots = torch.arange(self.count, device=observed.device)  # of the cells, in (line, position)
        for axis, length in enumerate(observed.shape if self.count else ()):
            others = self.cells.clone()
            others[:, axis] = 0
            lines, line = others.unique(dim=0, return_inverse=True)
            if len(lines) ** 2 * length < len(self.lines) ** 2 * self.length:
                self.axis, self.lines, self.length = axis, lines, length
                self.slots = line * length + self.cells[:, axis]


class RotatedGaps:
    """`S = E'K^-1 E` and its derivative, for `K^-1 = U diag(precision) U'` with U a Kronecker product."""

    def __init__(self, gaps: Gaps, vectors: list[Tensor], precision: Tensor) -> None:
        self.gaps = gaps
        rows = precision.new_ones(len(gaps.lines), 1, 1, 1)
        for axis, factor in enumerate(vectors):
            if axis != gaps.axis:
                rows = rows * factor[gaps.lines[:, axis]][:, :, None, None].movedim(1, axis + 1)
        self._along = precision.new_ones(1, 1) if gaps.axis is None else vectors[gaps.axis]
        self._weighted = rows * precision  # (F, L, A, T)
        between_lines = self._by_position(self._weighted) @ self._by_position(rows).mT  # (length, F, F)
        whole = torch.einsum("ic,jc,cfg->figj", self._along, self._along, between_lines)
        self.matrix = whole.flatten(2).flatten(0, 1)[gaps.slots][:, gaps.slots]
        self._root = torch.linalg.cholesky(self.matrix)

    def log_determinant(self) -> Tensor:
        return 2 * self._root.diagonal().log().sum()

    def corrections(self, weights: list[Tensor]) -> list[Tensor]:
        """For each factor, the partial trace of `K^-1 E S^-1 E'K^-1`, rotated, under that factor's weights."""
        gaps, lines = self.gaps, len(self.gaps.lines)
        inverse = self._root.new_zeros(lines * gaps.length, lines * gaps.length)
        inverse[gaps.slots[:, None], gaps.slots] = torch.cholesky_inverse(self._root)
        inverse = inverse.reshape(lines, gaps.length, lines, gaps.length)
        inverse = torch.einsum("ic,figd->fcgd", self._along, inverse @ self._along)
        flat = self._by_position(self._weighted)
        mixed = self._from_position(inverse.diagonal(dim1=1, dim2=3).permute(2, 0, 1) @ flat)
        traces = []
        for axis, weight in enumerate(weights):
            if axis == gaps.axis:
                pairs = self._by_position(self._weighted * weight).flatten(0, 1) @ flat.flatten(0, 1).T
                traces.append(
                    (pairs.reshape(gaps.length, lines, -1, lines) * inverse.permute(1, 0, 3, 2)).sum((1, 3))
                )
            else:
                traces.append(unfold(self._weighted * weight, axis) @ unfold(mixed, axis).T)
        return traces

    def _by_position(self, x: Tensor) -> Tensor:
        """(F, L, A, T) as (position along a line, F, everything else)."""
        return (x[None] if self.gaps.axis is None else x.movedim(self.gaps.axis + 1, 0)).flatten(2)

    def _from_position(self, x: Tensor) -> Tensor:
        if self.gaps.axis is None:
            return x.reshape(self._weighted.shape)
        axis = self.gaps.axis + 1
        return x.reshape(self._weighted.movedim(axis, 0).shape).movedim(0, axis)


def unfold(x: Tensor, axis: int) -> Tensor:
    """(..., L, A, T) as a matrix whose rows run along one of those three axes."""
    return x.movedim(axis - 3, 0).flatten(1)
