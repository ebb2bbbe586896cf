"""Shocks that are rare and large: wars, pandemics, an alcohol crisis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from gpytorch.kernels import Kernel
from torch import Tensor

from mortgp.data import Grid
from mortgp.errors import MortgpError
from mortgp.gp.kernels.ages import Tilted
from mortgp.gp.kernels.base import evaluate, unbound
from mortgp.gp.kernels.groups import Hierarchy
from mortgp.gp.solvers.layers import Layers
from mortgp.gp.start import Start

KINDS = ("fading", "one year", "lasting")
USUALLY_KEPT = 0.75  # of a fading shock, from one year to the next
# The observed years that must follow a shock before it can be taken to be of each kind.
YEARS_OF_PROOF = (0, 1, 7)
# Of future shocks. A normal law cannot stand for the heaviest tails, so a past shock counts as at most so large.
MAX_COMING = 0.2
MAY_LAST = 0.5  # the share of a fading one's variance that is taken to last instead
RECENT_YEARS = 3
CALMING = 0.5  # the share of a recent shock's variance that the next year's shock has too
TILT = (-0.3, 0.6, -0.5)  # as `Tilted` has it: 1.1 times as large at birth as at 65, 1.3 at 30, 0.8 at 100


class Shocks(Kernel):
    """A kernel on rows: every year brings each field a shock that is smooth in age, and nearly always next to nothing.

    A shock has a part that fades, one that is gone in the next year and one that lasts, with the sizes `variance`, on
    (field, year, kind). They are zero until `fit_shocks` sets them, as `GP` does. A future shock has about the mean
    variance of its field's past ones, and more for some years after a large one.

    Args:
        share: Who has fields, besides all series together and each on its own, as in `Hierarchy`.
        half_life: In years. With it, every shock fades at just that pace.
        lengthscale: Of the kernel over age, which is not fitted. Young adults' shocks are taken to be the largest.
        open_group: As in `Stretched`.
    """

    variance: Tensor
    seen: Tensor  # on (field, year)
    held: Tensor  # True for the fields whose variances are carried over from a stored fit
    layers: Layers
    settled = False  # whether its variances are to stay as they are

    def __init__(
        self,
        share: Sequence[str | Sequence[str]] | None = None,
        half_life: float | None = None,
        lengthscale: float = 30.0,
        name: str = "large_shock",
        open_group: bool = False,
    ) -> None:
        super().__init__()
        if half_life is not None and not half_life >= 0:
            raise MortgpError(f"half_life must be zero or more years; got {half_life!r}.")
        self.share, self.half_life, self.name = share, half_life, name
        self.age = Tilted(lengthscale, open_group=open_group).requires_grad_(False)
        self.age.tilt.copy_(self.age.tilt.new_tensor(TILT))
        self.first: int | None = None
        self.usual_years: Sequence[int] = ()  # in which only what lasts is felt; `GP` sets its `shock_years`

    @property
    def kept(self) -> tuple[float, float, float]:
        """The share of each kind that is left after a year."""
        if self.half_life is None:
            return USUALLY_KEPT, 0.0, 1.0
        return 0.5 ** (1 / self.half_life) if self.half_life else 0.0, 0.0, 1.0

    def bind(self, start: Start) -> None:
        if self.first is not None:
            return
        grid, self.first = start.grid, start.grid.years[0]
        self.layers = Layers.of(grid, [(), *Hierarchy(self.share).shared(grid)])
        members = self.layers.membership.T
        # Two fields of the same series, as of a country with one sex, would split each shock between them.
        distinct = np.isin(np.arange(len(members)), np.unique(members, axis=0, return_index=True)[1])
        seen = torch.tensor(distinct[:, None] & (members @ start.data.observed.any(axis=1) > 0))
        self.register_buffer("seen", seen, persistent=False)
        self.register_buffer("held", torch.zeros(len(seen), dtype=torch.bool), persistent=False)
        self.register_buffer("variance", torch.zeros(*seen.shape, len(KINDS), dtype=torch.float64))

    def carry(self, old: Grid, start: Start) -> None:
        """Take up further series and years. Old fields keep their shocks, and the year when their future begins."""
        labels, variance, seen = self.layers.labels(old), self.variance, self.seen
        self.first, self.settled = None, False
        self.bind(start)
        numbers = {label: number for number, label in enumerate(self.layers.labels(start.grid))}
        if not numbers.keys() >= set(labels):
            raise MortgpError(
                "With the new series, the large shocks would be shared in other ways than in the stored fit. "
                "Fit all series together."
            )
        fields, first = [numbers[label] for label in labels], start.grid.years.index(old.years[0])
        years = slice(first, first + len(old.years))
        self.held[fields], self.seen[fields] = True, False
        self.variance[fields, years], self.seen[fields, years] = variance, seen

    def possible(self) -> Tensor:
        """True where the data can show a shock of that kind, and it is yet to be found, on (field, year, kind)."""
        later = self.seen.sum(dim=1, keepdim=True) - self.seen.cumsum(dim=1)
        found = self.seen[..., None] & (later[..., None] >= later.new_tensor(YEARS_OF_PROOF))
        found[..., 1:] &= self.half_life is None
        return found & ~self.held[:, None, None]

    def responses(self, years: Tensor, count: int) -> Tensor:
        """What is left in those years of a shock in each of the first `count`, on (year, shock, kind)."""
        if self.first is None:
            raise unbound(self)
        since = (years[:, None] - self.first - torch.arange(count, device=years.device))[..., None]
        kept, usual = years.new_tensor(self.kept), torch.isin(years, years.new_tensor(self.usual_years))
        return ((since >= 0) & ((kept == 1) | ~usual[:, None, None])) * kept ** since.clamp_min(0)

    def between_years(self, years: Tensor) -> Tensor:
        """Each field's covariance over those years."""
        if self.first is None:
            raise unbound(self)
        count = max(int(years.max()) - self.first + 1, self.seen.shape[1])
        roots = (self._variances(count).sqrt()[:, None] * self.responses(years, count)).flatten(2)
        return roots @ roots.mT

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        years, places = torch.cat([x1[:, 2], x2[:, 2]]).unique(return_inverse=True)
        (first, second), by_field = places.split([len(x1), len(x2)]), self.between_years(years)
        total = x1.new_zeros(())
        for fields in torch.tensor(self.layers.fields.T, device=x1.device):
            one, other = fields[x1[:, 0].long()], fields[x2[:, 0].long()]
            one, at = (one, first) if diag else (one[:, None], first[:, None])
            total = total + (one == other) * by_field[one, at, second]
        return total * evaluate(self.age, x1[:, 1:2], x2[:, 1:2], diag)

    def describe(self, grid: Grid) -> xr.Dataset:
        return xr.Dataset()

    def _variances(self, count: int) -> Tensor:
        """Of the first `count` years. A field's future begins after its last observed year."""
        steps, past = torch.arange(count, device=self.seen.device), self.seen.shape[1]
        ahead = steps - (self.seen * steps[:past]).amax(dim=1, keepdim=True)
        total = self.variance.sum(dim=2, keepdim=True)
        capped = self.variance / (1 + total / MAX_COMING**2)
        usual = capped.sum(dim=1, keepdim=True) / self.seen.sum(dim=1)[:, None, None].clamp_min(1)
        recent = (capped * (ahead[:, :past, None] > -RECENT_YEARS)).amax(dim=1, keepdim=True)
        coming = usual + (recent - usual).clamp_min(0) * CALMING ** ahead[..., None].clamp_min(0).to(usual)
        if self.half_life is None:
            coming = coming + coming[..., :1] * coming.new_tensor([-MAY_LAST, 0, MAY_LAST])
        fitted = torch.nn.functional.pad(self.variance, (0, 0, 0, count - past))
        return torch.where(ahead[..., None] > 0, coming, fitted)
