"""The two changes that `deep` may make to the structural model, and their fit from where that one's ended."""

from dataclasses import dataclass
from typing import Any

import torch

from mortgp.data import Grid, MortalityData
from mortgp.forecast import Estimate, FitContext
from mortgp.gp import GP, Process, Start
from mortgp.gp import kernels as k
from mortgp.gp.kernels.series import varied_factors
from mortgp.gp.solvers.layers import grouping

SIZES, LOADINGS = CHANGES = ("sizes", "loadings")
FACTOR = "factor"  # the name of the term with the loadings
# Not the drift: the ages that move most from year to year need not be those that improve fastest.
SHAPED = ("gap", "walk", "improvement", "swing", "swing_by_population", "shock", FACTOR)
MIN_AGES, MIN_LEVELS = 4, 4


@dataclass(frozen=True)
class Design:
    """The `rank` and the factors of the loadings, and the `hidden` units of the network of age."""

    rank: int
    by: tuple[str, ...]
    hidden: int

    @classmethod
    def of(cls, grid: Grid, rank: int, by: list[str] | None, hidden: int) -> "Design":
        """By default the loadings are by all factors but sex and cause; if that leaves none, by cause."""
        others = [x for x in varied_factors(grid) if x != "sex"]
        return cls(rank, tuple(([x for x in others if x != "cause"] or others) if by is None else by), hidden)

    def untried(self, grid: Grid) -> dict[str, str]:
        """The changes that are not tried on this grid, and why."""
        found, needed = {}, max(MIN_LEVELS, self.rank + 2)
        if not self.hidden or len(grid.ages) < MIN_AGES:
            found[SIZES] = f"they need {MIN_AGES} age groups" if self.hidden else "hidden is 0"
        if not self.rank or len(set(grouping(grid, self.by))) < needed:
            of = " and ".join(self.by) or "a factor other than sex"
            found[LOADINGS] = f"they need {needed} levels of {of}" if self.rank else "rank is 0"
        return found

    def changed(self, plain: GP, changes: tuple[str, ...]) -> GP:
        """The structural model's process, with those changes."""
        with torch.device("cpu"):
            kernel = plain.kernel.build()
            if LOADINGS in changes:
                # No drift: as with the gaps, populations do not part for ever.
                years = k.Moving(1.0, 0.4, 1.0, 0.0, spread=0.7, turn=0.0)
                series = k.Factors(*self.by, rank=self.rank)
                kernel += k.Term(series, k.Tilted(35, open_group=True), years, name=FACTOR)
            if SIZES in changes:
                network, shaped = k.AgeNetwork(self.hidden), dict[Any, k.Shaped]()
                for term in kernel.kernels:
                    if getattr(term, "name", None) in SHAPED and type(age := term.age) is k.Tilted:
                        new = k.Shaped(network, age.kernel.lengthscale.item(), open_group=age.open_group)
                        term.age = shaped.setdefault(age, new)
            return plain.with_options(kernel=kernel)


def fit_from(model: GP, earlier: Process, data: MortalityData, context: FitContext) -> Estimate:
    """The search starts at the values of an `earlier` fit with fewer changes, whose large shocks it keeps."""
    return _Continued(**dict(model), earlier=earlier).fit_group(data, context)


class _Continued(GP):
    earlier: Any

    def _process(self, start: Start) -> Process:
        process = super()._process(start)
        process.likelihood.load_state_dict(self.earlier.likelihood.state_dict())
        for old, new in zip(_terms(self.earlier), _terms(process), strict=True):
            new.load_state_dict(new.state_dict() | old.state_dict())
            if isinstance(new, k.Shocks):
                new.settled = True
        return process


def _terms(process: Process) -> list[Any]:
    """But for the one with the loadings."""
    terms: Any = process.kernel.kernels
    return [x for x in terms if not isinstance(getattr(x, "series", None), k.Factors) or x.name != FACTOR]
