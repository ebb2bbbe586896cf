"""A kernel of one's own, for a step in a calendar year, beside a random walk; with a Lightning callback.

python examples/own_kernel.py
"""

from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

import mortgp as mg
from mortgp.gp import kernels


class MyChangePoint(Kernel):
    """`k = 1` between two years from `at` on, else 0."""

    def __init__(self, at: int) -> None:
        super().__init__()
        self.at = at

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        a, b = (x1 >= self.at).to(x1), (x2 >= self.at).to(x2)
        return (a * b)[..., 0] if diag else a @ b.mT


class PrintLoss(Callback):
    def on_train_epoch_end(self, trainer: Trainer, search: LightningModule) -> None:
        print(f"step {trainer.global_step}: loss {trainer.callback_metrics['loss']:.3f}")


data, my_callback = mg.simulate(sexes=["male"]).select(cause="lung"), PrintLoss()
kernel = kernels.Term(
    series=kernels.LowRank(rank=2, diagonal=True), age=MaternKernel(), year=kernels.RandomWalk()
) + kernels.Term(series=kernels.Shared("country"), age=RBFKernel(), year=MyChangePoint(at=2010))
fitted = mg.models.GP(kernel=kernel, mean="quadratic").fit(data, trainer={"callbacks": [my_callback]})
print(fitted.module.kernel)
print(fitted.predict(ages=[62.5, 90], years=[2010.5, 2030]).to_dataframe().head())
