"""The changes that `deep` may make to the structural model, written in the toolkit's public parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from mortgp.data import Grid
from mortgp.gp import GP, Process
from mortgp.gp import kernels as k
from mortgp.gp.age_basis import MAX_BASIS
from mortgp.gp.inputs import middle
from mortgp.gp.kernels.base import DECADE
from mortgp.gp.kernels.series import varied_factors
from mortgp.gp.solvers.layers import grouping

SIZES, LOADINGS, PATTERN, TRENDS = CHANGES = ("sizes", "loadings", "pattern", "trends")  # as they are stored
ROUNDS = ((LOADINGS, TRENDS), (PATTERN,), (SIZES,))  # of the trial; each keeps one change at most
# Not the drift: the ages that move most from year to year need not be those that improve fastest.
SIZED = ("gap", "walk", "improvement", "swing", "swing_by_population", "shock")
MIN_AGES, MIN_LEVELS = 4, 4
WIDTH = 0.7  # of a hidden unit, in the units' spacing
HELD = (0.5, 0.2, 0.0, 0.0)  # so that the pattern does not become a trend of each series' own
SPREAD = 0.7  # of the networks' weights


@dataclass(frozen=True)
class Design:
    """The `rank` and the factors of the loadings, and the `hidden` units of the networks of age."""

    grid: Grid
    rank: int
    by: tuple[str, ...]
    hidden: int

    @classmethod
    def of(cls, grid: Grid, rank: int, by: list[str] | None, hidden: int) -> "Design":
        """By default the loadings are by all factors but sex and cause; if that leaves none, by cause."""
        others = [x for x in varied_factors(grid) if x != "sex"]
        usual = [x for x in others if x != "cause"] or others
        return cls(grid, rank, tuple(usual if by is None else by), hidden)

    def untried(self) -> dict[str, str]:
        """The changes that are not tried on this grid, and why."""
        found, needed = dict[str, str](), max(MIN_LEVELS, self.rank + 2)
        if not self.hidden or len(self.grid.ages) < MIN_AGES:
            why = f"fewer than {MIN_AGES} age groups" if self.hidden else "hidden is 0"
            found |= dict.fromkeys((PATTERN, SIZES), why)
        if not self.rank or len(set(grouping(self.grid, self.by))) < needed:
            of = " and ".join(self.by) or "a factor other than sex"
            why = f"fewer than {needed} levels of {of}" if self.rank else "rank is 0"
            found |= dict.fromkeys((LOADINGS, TRENDS), why)
        return found

    def changed(self, model: GP, *changes: str) -> GP:
        """The model with those changes, on top of any that it has."""
        with torch.device("cpu"):
            kernel, basis = model.kernel.build(), model.age_basis
            if PATTERN in changes:
                series = k.Pooled(kernel.kernels[0].series.hierarchy, 0.004, 0.001, 0.0005, HELD)
                ages = k.Sized(k.Stretched(8, open_group=True), self._units(), spread=2 * SPREAD)
                kernel += k.Term(series, ages, k.Drift(), name=PATTERN)
            if basis == "auto" and {PATTERN, SIZES}.intersection(changes):
                basis = MAX_BASIS
            if SIZES in changes:
                self._size(kernel.kernels)
            if {LOADINGS, TRENDS}.intersection(changes):
                years = k.Moving(1.0, 0.4, 1.0, 0.0, spread=0.7, turn=0.0)
                if TRENDS in changes:
                    years = k.Moving(1.0, 0.0, 1.0, 0.7, spread=0.7)
                series = k.Factors(*self.by, rank=self.rank)
                kernel += k.Term(series, k.Tilted(35, open_group=True), years, name="factor")
            return model.with_options(kernel=kernel, age_basis=basis)

    def _size(self, terms: Any) -> None:
        """One network for them all. Terms that share a kernel over age still do."""
        network: Any = self._units()
        sized: dict[k.Tilted, k.Sized] = {}
        for term in terms:
            if getattr(term, "name", None) in SIZED and type(term.age) is k.Tilted:
                network = term.age = sized.setdefault(term.age, k.Sized(term.age, network, spread=SPREAD))

    def _units(self) -> nn.Module:
        """A layer of tanh units that start spread evenly over the ages, with childhood stretched."""
        ages = self.grid.ages.centres
        stretched = k.Stretched().transform(torch.tensor(ages)).numpy()
        edges = np.interp(np.linspace(stretched[0], stretched[-1], self.hidden + 1), stretched, ages)
        edges = (edges - middle(self.grid, ("age",))[0]) / DECADE
        slopes = 1 / (WIDTH * np.diff(edges))
        layer = nn.utils.skip_init(nn.Linear, 1, self.hidden, dtype=torch.float64)
        centres = (edges[1:] + edges[:-1]) / 2
        layer.load_state_dict(
            {"weight": torch.tensor(slopes[:, None]), "bias": torch.tensor(-slopes * centres)}
        )
        return nn.Sequential(layer, nn.Tanh())


def starting_at(model: GP, fitted: Process) -> GP:
    """The model with the parts of its fit, which keep their values. So do the large shocks."""
    terms: Any = fitted.kernel.kernels
    first, *others = terms[: len(model.kernel.build().kernels)]  # `GP` adds those of change points itself
    for term in others:
        if isinstance(term, k.Shocks):
            term.settled = True
    with torch.device("cpu"):
        return model.with_options(kernel=sum(others, first), likelihood=fitted.likelihood)
