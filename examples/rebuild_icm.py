"""The model `icm`, written from public parts.

python examples/rebuild_icm.py
"""

from gpytorch.kernels import MaternKernel

import mortgp as mg
from mortgp.gp import kernels


def icm(rank: int = 3) -> mg.Model:
    kernel = kernels.Term(series=kernels.LowRank(rank), age=MaternKernel(), year=MaternKernel())
    return mg.models.GP(kernel=kernel, mean="quadratic", likelihood="gaussian")


if __name__ == "__main__":
    data = mg.simulate(sexes=["male"])
    for model in (mg.models.ICM(), icm()):
        print(model.name, model.fit(data).statistics["log_likelihood"])
