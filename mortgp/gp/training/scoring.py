"""Newton steps on the exact marginal likelihood of a layered process, for when each is dear and a few must do."""

import math

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mortgp.gp.likelihoods.base import Conditioned
from mortgp.gp.linearised import information, sharp_priors
from mortgp.gp.process import Process
from mortgp.gp.solvers import LayeredSolver, kept
from mortgp.gp.solvers.regression import Regression
from mortgp.gp.training.runner import Search

RADIUS = 2.0  # the furthest that a step moves any value
MAX_TRIALS = 6
USUAL_STEPS = 5
MIN_PROMISE = 0.5
MAX_SHIFT = 0.1  # of the fitted log rates in the last step, in their standard deviations, on average


class Scoring(Search):
    """The curvature is the average information, and a step is damped to stay within a radius (Levenberg, 1944).

    A draw of H hyperparameters from their posterior lies about H / 2 below its top. The search has converged with a
    step that promised less than that, and that moved the fitted rates little. One that has needed more than the usual
    steps is on a surface whose promises are too low, and goes on until they are next to nothing.
    """

    kept = ("best", "log_likelihood", "converged", "iterations", "evaluations", "information", "radius")

    def __init__(self, process: Process, max_iterations: int, priors: bool = True) -> None:
        super().__init__(process, max_iterations=max_iterations, priors=priors)
        self.best, self.log_likelihood, self.radius = math.inf, -math.inf, RADIUS
        self.converged, self.iterations, self.evaluations = False, 0, 0
        self.information: Tensor | None = None  # where the last step started
        self._fit: Conditioned | None = None  # at the present values

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Lightning wants one, and counts its steps. It has no gradients to follow."""
        return torch.optim.SGD(self.process.free())

    def advance(self) -> dict[str, float]:
        moved = bool(self._fit or self._accepted(math.inf)) and self._step()
        self.finished = not moved or self.converged or self.iterations >= self.settings["max_iterations"]
        if self.finished and self._fit:
            kept.keep(self._regression(), self.process)
            self._fit = None
        self.optimizers().step()  # type: ignore[union-attr]
        return {"loss": self.best, "log_likelihood": self.log_likelihood, "iterations": self.iterations}

    def _step(self) -> bool:
        """Whether it found a better point."""
        values, vectors, slope = self._quadratic()
        before, variance = self._residual(), self._regression().marginals[0][:, 0]
        centre, damping = parameters_to_vector(free := self.process.free()).detach(), 0.0
        self.iterations += 1
        enough = len(slope) / 2 if self.iterations <= USUAL_STEPS else MIN_PROMISE
        self.converged = bool((slope.square() / values).sum() / 2 < enough)
        for _ in range(MAX_TRIALS):
            while (step := vectors @ (slope / (values + damping))).abs().max() > self.radius:
                damping = max(1.0, 2 * damping)
            vector_to_parameters(centre + step, free)
            if self._accepted(self.best):
                shift = ((self._residual() - before).abs() * variance.rsqrt())[
                    self.process.observations().observed
                ]
                self.converged &= bool(shift.nanmean() < MAX_SHIFT)
                self.radius = min(RADIUS, 1.5 * self.radius)
                return True
            self.radius = float(step.abs().max()) / 2
        vector_to_parameters(centre, free)
        return False

    def _quadratic(self) -> tuple[Tensor, Tensor, Tensor]:
        """The curvature's eigenvalues and eigenvectors, as in `principal_spread`; and the slope along each."""
        assert self._fit
        objective = self._fit.log_likelihood() + self._log_prior()
        slopes = torch.autograd.grad(objective, self.process.free(), materialize_grads=True)
        self.information = information(self.process, self._fit)
        sharp = sharp_priors(self.process) if self.settings["priors"] else 0
        values, vectors = torch.linalg.eigh(self.information + sharp)
        return values.clamp_min(0) + 1, vectors, parameters_to_vector(slopes) @ vectors

    def _accepted(self, before: float) -> bool:
        """Factorise at the present values, and keep that if the loss is below `before`."""
        self._fit, self.evaluations = None, self.evaluations + 1
        try:
            fit = self.process.conditioned()
        except torch.linalg.LinAlgError:
            return False
        with torch.no_grad():
            likelihood = fit.log_likelihood().item()
            loss = -likelihood - float(self._log_prior())
        if loss < before:
            self._fit, self.best, self.log_likelihood = fit, loss, likelihood
        return loss < before

    @torch.no_grad()
    def _residual(self) -> Tensor:
        assert self._fit
        return self._fit.solver.solve(self._fit.y)[0] * self._fit.solver.noise

    def _regression(self) -> Regression:
        assert self._fit
        assert isinstance(self._fit.solver, LayeredSolver)
        return self._fit.solver.regression

    def _log_prior(self) -> Tensor | float:
        return self.process.log_prior() if self.settings["priors"] else 0.0
