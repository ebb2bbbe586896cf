"""L-BFGS on the exact marginal likelihood, plus the log priors."""

import math

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mortgp.gp import curvature
from mortgp.gp.hyperposterior import FlatMean
from mortgp.gp.likelihoods.base import Conditioned
from mortgp.gp.linearised import principal_spread, spread_of
from mortgp.gp.process import Process
from mortgp.gp.stand_in import StandIn
from mortgp.gp.training.runner import Search

ITERATIONS_PER_STEP = 20
MIN_GAIN = 1e-3  # in the objective over a step, below which the search has stopped
MAX_GRADIENT = 1.0  # a search that stops on a steeper slope than this is stuck, not at a maximum
WHITENED_ITERATIONS = 10
CLOSE_ENOUGH = 0.25  # standard deviations from the maximum, in a whitened search
# The same for a stand-in, over the root of the number of values. Its maximum is further from the exact one anyway.
ROUGHLY = 0.1


class LBFGS(Search):
    """A step is up to 20 iterations. Without `priors`, it maximises the likelihood alone.

    With a `stand_in` of the process, that one's likelihood takes the place of the exact one.
    """

    kept = ("best", "log_likelihood", "converged", "iterations", "evaluations")

    def __init__(
        self,
        process: Process,
        max_iterations: int = 2000,
        priors: bool = True,
        stand_in: StandIn | None = None,
    ) -> None:
        super().__init__(process, max_iterations=max_iterations, priors=priors, stand_in=bool(stand_in))
        self.stand_in = stand_in
        self.best, self.log_likelihood = (
            math.inf,
            -math.inf,
        )  # the least loss so far, and the likelihood there
        self.converged, self.iterations, self.evaluations = False, 0, 0
        self._free, self._priors = process.free(), priors and any(True for _ in process.named_priors())
        self._mean = FlatMean(process.basis, process.observations().observed) if process.restricted else None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.LBFGS(
            self._free, max_eval=200, history_size=30, tolerance_change=1e-6, line_search_fn="strong_wolfe"
        )

    def advance(self) -> dict[str, float]:
        optimizer, before = self.trainer.optimizers[0], self.best
        optimizer.param_groups[0]["max_iter"] = min(ITERATIONS_PER_STEP, self._iterations_left)
        self.optimizers().step(self._loss)  # type: ignore[union-attr]
        self.iterations = optimizer.state[self._free[0]]["n_iter"]
        stopped = not before - self.best > MIN_GAIN
        if stopped or self._iterations_left <= 0:
            self.best = self._loss()
            slope = max(
                (float(p.grad.abs().max()) for p in self._free if p.grad is not None), default=math.inf
            )
            self.converged, self.finished = stopped and slope < MAX_GRADIENT, True
        return self._figures()

    @property
    def _iterations_left(self) -> int:
        return self.settings["max_iterations"] - self.iterations

    def _figures(self) -> dict[str, float]:
        return {"loss": self.best, "log_likelihood": self.log_likelihood, "iterations": self.iterations}

    def _loss(self) -> float:
        self.evaluations += 1
        for parameter in self._free:
            parameter.grad = None
        try:
            likelihood = (fit := self.stand_in or self.process.conditioned()).log_likelihood()
            loss = -likelihood - self.process.log_prior() if self._priors else -likelihood
            if self._mean and isinstance(fit, Conditioned):
                loss = loss - self._mean.log_volume(fit.solver)
        except torch.linalg.LinAlgError:
            loss = None
        if loss is None or not math.isfinite(value := loss.item()):
            # A trial step so long that the algebra overflowed: a high loss makes the line search back off.
            return self.best + 1e3
        loss.backward()
        if value <= self.best:
            self.best, self.log_likelihood = value, likelihood.item()
        return value


class Whitened(LBFGS):
    """For a dear likelihood with one maximum: a step measures the curvature, and searches in its units."""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._place = torch.zeros_like(parameters_to_vector(self._free), requires_grad=True)
        self._close = max(CLOSE_ENOUGH, ROUGHLY * math.sqrt(len(self._place)) if self.stand_in else 0)
        return torch.optim.LBFGS([self._place], tolerance_grad=self._close, line_search_fn="strong_wolfe")

    def advance(self) -> dict[str, float]:
        spread = (
            spread_of(curvature.information(self.stand_in))
            if self.stand_in
            else principal_spread(self.process)
        )
        centre = parameters_to_vector(self._free).detach()
        optimizer, place, before = self.trainer.optimizers[0], self._place, self.best

        def loss() -> float:
            vector_to_parameters(centre + place.detach() @ spread, self._free)
            value, place.grad = self._loss(), None
            slopes = [torch.zeros_like(x) if x.grad is None else x.grad for x in self._free]
            if any(x.grad is not None for x in self._free):
                place.grad = spread @ parameters_to_vector(slopes)
                self.converged |= value == self.best and float(place.grad.abs().max()) <= self._close
            self.report()
            return value

        iterations = min(WHITENED_ITERATIONS, self._iterations_left)
        optimizer.param_groups[0].update(max_iter=iterations, max_eval=3 * iterations)
        self.optimizers().step(loss)  # type: ignore[union-attr]
        vector_to_parameters(centre + place.detach() @ spread, self._free)
        self.iterations += optimizer.state.pop(place)["n_iter"]  # its memory is of no use in new units
        place.detach().zero_()
        self.finished = self.converged or self._iterations_left <= 0 or not self.best < before
        return self._figures()
