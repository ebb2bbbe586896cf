"""Model lmc: the linear model of coregionalisation (Huynh and Ludkovski, 2023, section 3.3)."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveInt, model_validator

from mortgp.data import MortalityData
from mortgp.models.gp.coregion import split_loadings
from mortgp.models.gp.kernel_options import KernelSpec
from mortgp.models.gp.kernels import TermKernel
from mortgp.models.gp.ranks import Ranked
from mortgp.models.gp.start import Start

USUAL_TERMS = 2


class LMC(Ranked):
    """A sum of ICM terms: `Cov = sum over j of (W_j W_j')[l, l'] k_j(age) k_j(year)`.

    Args:
        kernel: One for each term, or one kind for all, each with its own lengthscales.
        rank: One for each term, or one for all. If neither option is a list there are two terms.
    """

    name = "lmc"

    kernel: KernelSpec | Annotated[list[KernelSpec], Field(min_length=1)] = "matern52"
    rank: PositiveInt | Annotated[list[PositiveInt], Field(min_length=1)] | Literal["bic"] = 2

    @model_validator(mode="after")
    def _lists_agree(self) -> Self:
        if (
            isinstance(self.kernel, list)
            and isinstance(self.rank, list)
            and len(self.kernel) != len(self.rank)
        ):
            raise ValueError(f"there are {len(self.kernel)} kernels and {len(self.rank)} ranks")
        return self

    def _by_term(self, option: Any) -> list[Any]:
        terms = next((len(x) for x in (self.kernel, self.rank) if isinstance(x, list)), USUAL_TERMS)
        return option if isinstance(option, list) else [option] * terms

    def _kernels(self, data: MortalityData, start: Start) -> list[TermKernel]:
        parts = split_loadings(start, [min(rank, len(data.grid.keys)) for rank in self._by_term(self.rank)])
        # Terms that start alike stay alike, so each starts rougher than the one before.
        return [
            TermKernel(part, self._cell_kernel(start.rougher(2**number), kernel))
            for number, (part, kernel) in enumerate(zip(parts, self._by_term(self.kernel), strict=True))
        ]

    def _higher_ranks(self, data: MortalityData, rank: Any) -> list[Any]:
        if rank is None:
            return [self._by_term(1)]
        return [[*rank[:j], q + 1, *rank[j + 1 :]] for j, q in enumerate(rank) if q < len(data.grid.keys)]

    def _notices(self, data: MortalityData) -> tuple[str, ...]:
        series, highest = len(data.grid.keys), max(self._by_term(self.rank))
        return (f"With {series} series, rank {series} was used, not {highest}.",) * (highest > series)
