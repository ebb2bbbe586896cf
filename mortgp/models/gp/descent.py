"""Adam on the exact marginal likelihood, through Lightning, with early stopping, logs and checkpoints."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from torch import Tensor

from mortgp.errors import MortgpError
from mortgp.models.gp.inputs import Inputs
from mortgp.models.gp.process import Problem, Process
from mortgp.models.gp.training import MIN_GAIN, train

LoggerName = Literal["csv", "tensorboard"]
WARM_UP = (
    20  # steps over which the rate rises: Adam moves every weight at full rate at once, even at a maximum
)


@dataclass(frozen=True)
class Continued(Problem):
    """More years of an earlier problem, measured from that problem's origin."""

    earlier: Problem

    @cached_property
    def inputs(self) -> Inputs:
        further = len(self.data.grid.years) - len(self.earlier.data.grid.years)
        return Inputs.of(self.earlier.data, self.device, further)


class Descent(LightningModule):
    """Trains a process, and leaves it at its best step; step 0 is where it started.

    `longer` is the same model on further years. With it, a step is judged by the log density of those years
    given the earlier ones, which is the difference of the two likelihoods. Without it, by the likelihood.
    """

    def __init__(
        self, process: Process, rate: float, longer: Process | None = None, patience: float = math.inf
    ) -> None:
        super().__init__()
        self.process, self.longer, self._rate, self._patience = process, longer, rate, patience
        self.automatic_optimization = False
        self.scores: list[float] = []
        self.best_step, self.stopped, self.failed = 0, False, False

    def run(self, steps: int, logger: Logger | None, report: Callable[[int, float], None]) -> None:
        self._steps, self._report, self._best = steps, report, self._state()
        train(self, self.process.problem.device, logger=logger or False)
        self.process.load_state_dict(self._best)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam([p for p in self.process.parameters() if p.requires_grad], lr=self._rate)

    def training_step(self, *_: Any) -> None:
        step = len(self.scores)
        try:
            likelihood = self.process.log_likelihood()
            metrics = {"log_likelihood": likelihood.item()}
            metrics |= self._held_out(metrics["log_likelihood"])
        except torch.linalg.LinAlgError:
            metrics = {"log_likelihood": math.nan}
        if not all(map(math.isfinite, metrics.values())):
            self.failed = self.trainer.should_stop = True
            return
        self.scores.append(score := metrics.get("held_out", metrics["log_likelihood"]))
        if self.logger:
            self.logger.log_metrics(metrics, step)
        if step == 0 or score > self.scores[self.best_step] + MIN_GAIN:
            self.best_step, self._best = step, self._state()
            self._checkpoint()
        self._report(step, score)
        self.stopped = step - self.best_step >= self._patience
        if self.stopped or step >= self._steps:
            self.trainer.should_stop = True
            return
        optimizer = self.trainer.optimizers[0]
        optimizer.param_groups[0]["lr"] = self._rate * min(1, (step + 1) / WARM_UP)
        optimizer.zero_grad()
        (-likelihood).backward()
        optimizer.step()

    @torch.no_grad()
    def _held_out(self, likelihood: float) -> dict[str, float]:
        if self.longer is None:
            return {}
        self.longer.load_state_dict(self.process.state_dict())
        return {"held_out": self.longer.log_likelihood().item() - likelihood}

    def _state(self) -> dict[str, Tensor]:
        return {name: x.clone() for name, x in self.process.state_dict().items()}

    def _checkpoint(self) -> None:
        """As plain arrays: Lightning's own checkpoints are pickles."""
        if self.logger and self.logger.log_dir:
            path = Path(self.logger.log_dir, "checkpoint.part.npz")
            path.parent.mkdir(parents=True, exist_ok=True)
            arrays: dict[str, Any] = {name: x.cpu().numpy() for name, x in self._best.items()}
            np.savez(path, step=self.best_step, **arrays)
            path.replace(path.with_name("checkpoint.npz"))


def make_logger(kind: LoggerName, folder: Path | None, stage: str) -> Logger | None:
    """One that writes into `folder/stage/version_N`, with the first N that is free."""
    if folder is None:
        return None
    if kind == "csv":
        return CSVLogger(folder, name=stage)
    try:
        return TensorBoardLogger(folder, name=stage, default_hp_metric=False)
    except ModuleNotFoundError as error:
        raise MortgpError("logger=tensorboard needs `pip install tensorboard`; or use logger=csv.") from error
