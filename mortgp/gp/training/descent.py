"""Gradient steps on the exact marginal likelihood, with early stopping on held-out years."""

import math
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from mortgp.gp import optimizers
from mortgp.gp.dropout import Dropout
from mortgp.gp.kernels.networks import network_weights
from mortgp.gp.process import Process
from mortgp.gp.training.runner import Search
from mortgp.gp.training.searches import MIN_GAIN


class Adam(Search):
    """Trains a process; `keep_best` then puts it at its best step. Step 0 is where it started.

    `longer` is a process with the same parts, on further years. With it, a step is judged by the log density of those
    years given the earlier ones, which is the difference of the two likelihoods. Without it, by the objective. Only
    the gradient has dropout, whose masks the seed and the step's number decide. `stepping` may name another optimiser.
    """

    kept = ("scores", "best_step", "best_values", "stopped", "failed")

    def __init__(
        self,
        process: Process,
        rate: float,
        steps: int,
        longer: Process | None = None,
        patience: float = math.inf,
        *,
        stepping: optimizers.Stepping | None = None,
        dropout: Literal["own"] | float = 0.0,
        seed: int = 0,
        priors: bool = True,
    ) -> None:
        settings = {"stepping": stepping or optimizers.Stepping(), "dropout": dropout, "seed": seed}
        super().__init__(process, rate=rate, steps=steps, patience=patience, priors=priors, **settings)
        self.longer, self._dropout = longer, Dropout(process, dropout)
        self.scores: list[float] = []
        self.best_step, self.best_values, self.stopped, self.failed = 0, self._values(), False, False

    def configure_optimizers(self) -> Any:
        weights = dict.fromkeys(network_weights(self.process))
        others = [x for x in self.process.free() if x not in weights]
        optimizer, scheduler = self.settings["stepping"].make(self.settings["rate"], list(weights), others)
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def advance(self) -> dict[str, float]:
        step = len(self.scores)
        try:
            loss, figures = self._measured(step)
        except torch.linalg.LinAlgError:
            figures = {"loss": math.nan}
        if not (all(map(math.isfinite, figures.values())) and loss.isfinite()):
            self.failed = self.finished = True
            return figures
        self.scores.append(figures.get("held_out", -figures["loss"]))
        if self.scores[step] > self.scores[self.best_step] + MIN_GAIN:
            self.best_step, self.best_values = step, self._values()
        self.stopped = step - self.best_step >= self.settings["patience"]
        self.finished = self.stopped or step >= self.settings["steps"]
        if not self.finished:
            self.trainer.optimizers[0].zero_grad()
            self.manual_backward(loss)
            self.optimizers().step()  # type: ignore[union-attr]
            optimizers.advance(self.lr_schedulers(), figures["loss"])
        return figures

    @torch.no_grad()
    def keep_best(self) -> None:
        for parameter, value in zip(self.process.free(), self.best_values, strict=True):
            parameter.copy_(value)

    def _measured(self, step: int) -> tuple[Tensor, dict[str, float]]:
        """The loss to descend, and the figures of the whole networks."""
        prior = self.process.log_prior() if self.settings["priors"] else 0.0
        with torch.set_grad_enabled(not self._dropout.rates):
            likelihood = self.process.log_likelihood()
        figures = {"loss": (-likelihood - prior).item(), "log_likelihood": likelihood.item()}
        if self.longer is not None:
            with torch.no_grad():
                figures["held_out"] = self.longer.log_likelihood().item() - likelihood.item()
        if self._dropout.rates:
            with self._dropout.drawn(np.random.default_rng([self.settings["seed"], step])):
                likelihood = self.process.log_likelihood()
        return -likelihood - prior, figures

    def _values(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self.process.free()]
