"""Maximising the marginal likelihood, through Lightning."""

import itertools
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mortgp.errors import MortgpError
from mortgp.models.gp.linearised import principal_spread
from mortgp.models.gp.process import Process
from mortgp.runtime import progress_bar

ITERATIONS_PER_STEP = 20
MIN_GAIN = 1e-3  # in log-likelihood over a step, below which the search has stopped
WHITENED_ITERATIONS = 10
CLOSE_ENOUGH = 0.25  # standard deviations from the maximum, in a whitened search
MAX_GRADIENT = 1.0  # a search that stops on a steeper slope than this is stuck, not at a maximum


@dataclass(frozen=True)
class Outcome:
    """Where one search ended."""

    process: Process
    objective: float
    converged: bool
    iterations: int
    evaluations: int


class MarginalLikelihood(LightningModule):
    """L-BFGS on the exact marginal likelihood. A training step is up to `ITERATIONS_PER_STEP` iterations."""

    def __init__(self, process: Process, iterations: int, report: Callable[[int, float], None]) -> None:
        super().__init__()
        self.process, self._most, self._report = process, iterations, report
        self.automatic_optimization = False
        self.best, self.converged, self.iterations, self.evaluations = math.inf, False, 0, 0
        self._free = process.free()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.LBFGS(
            self._free, max_eval=200, history_size=30, tolerance_change=1e-6, line_search_fn="strong_wolfe"
        )

    def training_step(self, *_: Any) -> None:
        optimizer, before = self.trainer.optimizers[0], self.best
        optimizer.param_groups[0]["max_iter"] = min(ITERATIONS_PER_STEP, self._most - self.iterations)
        optimizer.step(self._loss)
        self.iterations = optimizer.state[self._free[0]]["n_iter"]
        self._report(self.iterations, -self.best)
        stopped = not before - self.best > MIN_GAIN
        if stopped or self.iterations >= self._most:
            self.best = self._loss()
            slope = max(
                (float(p.grad.abs().max()) for p in self._free if p.grad is not None), default=math.inf
            )
            self.converged = stopped and slope < MAX_GRADIENT
            self.trainer.should_stop = True

    def _loss(self) -> float:
        self.evaluations += 1
        for parameter in self._free:
            parameter.grad = None
        try:
            loss = -self.process.log_likelihood() - self.process.log_prior()
        except torch.linalg.LinAlgError:
            loss = None
        if loss is None or not math.isfinite(value := loss.item()):
            # A trial step so long that the algebra overflowed: a high loss makes the line search back off.
            return self.best + 1e3
        loss.backward()
        self.best = min(self.best, value)
        return value


class Whitened(MarginalLikelihood):
    """For a likelihood that is dear: a step measures the curvature, then searches in the units that it gives."""

    def configure_optimizers(self) -> None:  # type: ignore[override]
        """Each step has its own, as L-BFGS's memory is of no use in new units."""

    def training_step(self, *_: Any) -> None:
        spread, centre = principal_spread(self.process), parameters_to_vector(self._free).detach()
        place, before = torch.zeros_like(centre, requires_grad=True), self.best

        def loss() -> float:
            vector_to_parameters(centre + place.detach() @ spread, self._free)
            value = self._loss()
            if self._free[0].grad is not None:
                place.grad = spread @ torch.cat([parameter.grad.flatten() for parameter in self._free])  # type: ignore[union-attr]
                self.converged |= value == self.best and float(place.grad.abs().max()) <= CLOSE_ENOUGH
            self._report(self.evaluations, -self.best)
            return value

        most = min(WHITENED_ITERATIONS, self._most - self.iterations)
        optimizer = torch.optim.LBFGS(
            [place],
            max_iter=most,
            max_eval=3 * most,
            tolerance_grad=CLOSE_ENOUGH,
            line_search_fn="strong_wolfe",
        )
        optimizer.step(loss)
        vector_to_parameters(centre + place.detach() @ spread, self._free)
        self.iterations += optimizer.state[place]["n_iter"]
        self.trainer.should_stop = self.converged or self.iterations >= self._most or not self.best < before


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners and advice, which concern minibatch training."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def train(module: LightningModule, device: torch.device, **options: Any) -> None:
    """Run a module that holds its own data, on one device, and leave it there."""
    defaults: dict[str, Any] = {"logger": False, "enable_checkpointing": False, "max_epochs": -1}
    with quiet_lightning():
        trainer = Trainer(
            accelerator=device.type,
            devices=1,
            # Under Slurm, Lightning would otherwise take each job for one rank of a distributed run.
            plugins=[LightningEnvironment()],
            enable_progress_bar=False,
            enable_model_summary=False,
            **defaults | options,
        )
        trainer.fit(module, train_dataloaders=itertools.repeat(0))
    module.to(device)


def maximise(
    build: Callable[[int], Process], starts: int, iterations: int, title: str, progress: bool
) -> list[Outcome]:
    """Search from `build(0)`, `build(1)` and so on."""
    outcomes = []
    with progress_bar(title, starts, progress) as update:
        for number in range(starts):

            def report(done: int, value: float, number: int = number) -> None:
                status = f"start {number + 1} of {starts}, iteration {done}, log-likelihood {value:.2f}"
                update(number + done / (done + 100), status)

            process = build(number)
            module = MarginalLikelihood(process, iterations, report)
            train(module, process.problem.device)
            outcomes.append(
                Outcome(process, -module.best, module.converged, module.iterations, module.evaluations)
            )
    if not any(math.isfinite(outcome.objective) for outcome in outcomes):
        raise MortgpError("The likelihood is not finite at any start. Check the data with task=inspect.")
    return outcomes


def maximise_posterior(process: Process, iterations: int, title: str, progress: bool) -> Outcome:
    """One whitened search, for a process whose priors leave it a single maximum."""
    with progress_bar(title, 1, progress) as update:

        def report(done: int, value: float) -> None:
            update(done / (done + 10), f"evaluation {done}, log posterior {value:.2f}")

        module = Whitened(process, iterations, report)
        train(module, process.problem.device)
    return Outcome(process, -module.best, module.converged, module.iterations, module.evaluations)
