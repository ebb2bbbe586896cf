"""The linear model of coregionalisation (Huynh and Ludkovski, 2023, section 3.3)."""

from typing import Annotated, Any, Literal, Self

from gpytorch.kernels import Kernel
from pydantic import Field, PositiveInt, model_validator

from mortgp.data import MortalityData
from mortgp.gp import kernels
from mortgp.gp.sampling import Sampling
from mortgp.models.gp.dynamics import Dynamics
from mortgp.models.gp.kernel_options import KernelSpec
from mortgp.models.gp.several_kernels import SeveralKernels

USUAL_TERMS = 2


class LMC(Sampling, Dynamics, SeveralKernels):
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

    def main_kernel(self, data: MortalityData) -> Kernel:
        each = [self._surface(kernel) for kernel in self._by_term(self.kernel)]
        by_axis: dict[str, Any] = {axis: [term[axis] for term in each] for axis in each[0]}
        return kernels.LMCKernel(self._by_term(self.rank), **by_axis, diagonal=self._diagonal)

    def higher_ranks(self, data: MortalityData, rank: Any) -> list[Any]:
        if rank is None:
            return [self._by_term(1)]
        return [[*rank[:j], q + 1, *rank[j + 1 :]] for j, q in enumerate(rank) if q < len(data.grid.keys)]
