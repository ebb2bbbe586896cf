"""Adam on the exact marginal likelihood, with early stopping on held-out years."""

import math

import torch
from torch import Tensor

from mortgp.gp.process import Process
from mortgp.gp.training.runner import Search
from mortgp.gp.training.searches import MIN_GAIN

WARM_UP = (
    20  # steps over which the rate rises: Adam moves every weight at full rate at once, even at a maximum
)


class Adam(Search):
    """Trains a process; `keep_best` then puts it at its best step. Step 0 is where it started.

    `longer` is a process with the same parts, on further years. With it, a step is judged by the log density of those
    years given the earlier ones, which is the difference of the two likelihoods. Without it, by the objective.
    """

    kept = ("scores", "best_step", "best_values", "stopped", "failed")

    def __init__(
        self,
        process: Process,
        rate: float,
        steps: int,
        longer: Process | None = None,
        patience: float = math.inf,
    ) -> None:
        super().__init__(process, rate=rate, steps=steps, patience=patience)
        self.longer = longer
        self.scores: list[float] = []
        self.best_step, self.best_values, self.stopped, self.failed = 0, self._values(), False, False

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.process.free(), lr=self.settings["rate"])

    def advance(self) -> dict[str, float]:
        step = len(self.scores)
        try:
            likelihood = self.process.log_likelihood()
            loss = -likelihood - self.process.log_prior()
            figures = {"loss": loss.item(), "log_likelihood": likelihood.item()}
            if self.longer is not None:
                with torch.no_grad():
                    figures["held_out"] = self.longer.log_likelihood().item() - likelihood.item()
        except torch.linalg.LinAlgError:
            figures = {"loss": math.nan}
        if not all(map(math.isfinite, figures.values())):
            self.failed = self.finished = True
            return figures
        self.scores.append(figures.get("held_out", -figures["loss"]))
        if self.scores[step] > self.scores[self.best_step] + MIN_GAIN:
            self.best_step, self.best_values = step, self._values()
        self.stopped = step - self.best_step >= self.settings["patience"]
        self.finished = self.stopped or step >= self.settings["steps"]
        if not self.finished:
            optimizer = self.trainer.optimizers[0]
            optimizer.param_groups[0]["lr"] = self.settings["rate"] * min(1, (step + 1) / WARM_UP)
            optimizer.zero_grad()
            self.manual_backward(loss)
            self.optimizers().step()  # type: ignore[union-attr]
        return figures

    @torch.no_grad()
    def keep_best(self) -> None:
        for parameter, value in zip(self.process.free(), self.best_values, strict=True):
            parameter.copy_(value)

    def _values(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self.process.free()]
