"""The model `icm` with each of its dynamics, written from public parts.

python examples/rebuild_icm.py
"""

from gpytorch.kernels import MaternKernel

import mortgp as mg
from mortgp.gp import kernels, likelihoods, means


def icm(rank: int = 3) -> mg.Model:
    kernel = kernels.Term(series=kernels.LowRank(rank), age=MaternKernel(), year=MaternKernel())
    return mg.models.GP(kernel=kernel, mean="quadratic", likelihood="gaussian")


def moving_icm(rank: int = 3) -> mg.Model:
    series = kernels.PlusDiagonal(kernels.LowRank(rank))
    kernel = kernels.Term(series=series, age=kernels.Tilted(30), year=kernels.Moving())
    return mg.models.GP(kernel=kernel, mean=means.AgeProfile(), likelihood=likelihoods.AgeNoise(), restarts=0)


if __name__ == "__main__":
    data = mg.simulate(sexes=["male"])
    for model in (mg.models.ICM(), icm(), mg.models.ICM(dynamics="moving"), moving_icm()):
        print(model.name, model.fit(data).statistics["log_likelihood"])
