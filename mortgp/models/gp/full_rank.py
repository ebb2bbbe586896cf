"""One correlation for each pair of series (Huynh and Ludkovski, 2021, eq. 7)."""

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import GammaPrior

from mortgp.data import MortalityData
from mortgp.gp import kernels
from mortgp.gp.sampling import Sampling
from mortgp.models.gp.dynamics import Dynamics
from mortgp.models.gp.papers import PaperModel


class FullRank(Sampling, Dynamics, PaperModel):
    """`Cov = eta^2 r[l, l'] k(age) k(year)`.

    The paper's `r = exp(-theta)` need not be positive definite beyond two series. Here r is any valid
    correlation matrix, and `theta = -log r` is reported where r is positive.
    """

    name = "full_rank"

    def main_kernel(self, data: MortalityData) -> Kernel:
        series = kernels.Correlation()
        return kernels.Term(
            kernels.PlusDiagonal(series) if self._diagonal else series, **self._surface(self.kernel)
        )

    def lengthscale_prior(self, kernel: Kernel, unit: torch.Tensor) -> None:
        """The paper's: `lengthscale / unit ~ InvGamma(9, 12)`."""
        # A mode is of the lengthscale's own density, which is that of its inverse times the inverse squared.
        shape = unit.new_tensor(9 + (2 if self.inference == "map" else 0))
        kernel.register_prior("sampling_prior", GammaPrior(shape, 12 * unit), _inverse_lengthscale)


def _inverse_lengthscale(kernel: Kernel) -> torch.Tensor:
    return 1 / kernel.lengthscale
