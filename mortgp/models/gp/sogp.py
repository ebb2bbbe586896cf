"""A Gaussian process for each series on its own (Ludkovski, Risk and Zail, 2018)."""

import math
from collections.abc import Sequence

from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior

from mortgp.data import MortalityData
from mortgp.gp import kernels
from mortgp.gp.sampling import Sampling
from mortgp.models.gp.dynamics import Dynamics
from mortgp.models.gp.papers import PaperModel

USUAL_MOVE, MOVE_SPREAD = (
    0.03,
    0.5,
)  # the size of a moving series' yearly changes, and the sd of its logarithm


class SOGP(Sampling, Dynamics, PaperModel):
    """The single-output baseline: `Cov = eta^2 k(age) k(year)`, with nothing shared between series."""

    name = "sogp"

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return ()

    def main_kernel(self, data: MortalityData) -> Kernel:
        # Without a prior, a short or noisy series is taken for a straight line, and its bands are far too narrow.
        prior = LogNormalPrior(math.log(USUAL_MOVE), MOVE_SPREAD).double() if self._moving else None
        return kernels.Term(kernels.Shared(prior=prior), **self._surface(self.kernel))
