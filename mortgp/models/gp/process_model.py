"""What every model that is one Gaussian process does with it: estimates, stored states and predictions."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, Model, Prediction
from mortgp.models.gp import linearised, scenarios
from mortgp.models.gp.inputs import Inputs
from mortgp.models.gp.posterior import Posterior
from mortgp.models.gp.process import Problem, Process
from mortgp.models.gp.start import Start
from mortgp.models.gp.training import Outcome

_SPREAD = "spread"  # in a stored state, beside the process's own


class ProcessModel(Model):
    """A subclass builds the process, and searches for its hyperparameters in `fit_group`."""

    @abstractmethod
    def _problem(self, data: MortalityData, device: torch.device) -> Problem:
        """The data as this model reads them, and its mean."""

    @abstractmethod
    def _process(self, problem: Problem, start: Start) -> Process:
        """The process at its starting values."""

    def _notices(self, data: MortalityData) -> tuple[str, ...]:
        """Where these data make the fit differ from what the options say."""
        return ()

    def _known_part(self, process: Process, posterior: Posterior, inputs: Inputs) -> np.ndarray:
        """What is added to the posterior on the grid of `inputs`."""
        return process.problem.mean.offset(inputs).cpu().numpy()

    def _outcome(self, outcome: Outcome, diagnostics: Mapping[str, Any], uncertain: bool) -> Estimate:
        """Where a search ended; if `uncertain`, with the spread of the hyperparameters."""
        warning = (
            f"The fit did not converge: the search ended after {outcome.iterations} iterations, short of a "
            "maximum. Raise max_iterations, or try a simpler model."
        )
        estimate = self._estimate(
            outcome.process, outcome.converged, diagnostics, (warning,) * (not outcome.converged)
        )
        if not uncertain:
            return estimate
        spread = linearised.principal_spread(outcome.process).cpu().numpy()
        return replace(estimate, state={**estimate.state, _SPREAD: spread})

    @torch.no_grad()
    def _estimate(
        self, process: Process, converged: bool, diagnostics: Mapping[str, Any], notices: tuple[str, ...]
    ) -> Estimate:
        data, fit, free = process.problem.data, process.conditioned(), process.free_parameters()
        value = fit.log_likelihood().item()
        return Estimate(
            parameters=process.describe(fit),
            state={name: x.cpu().numpy() for name, x in process.state_dict().items()},
            converged=converged,
            statistics={"log_likelihood": value, "bic": free * math.log(data.observed.sum()) - 2 * value},
            diagnostics={"solver": fit.solver.name, "free_parameters": free, **diagnostics},
            notices=(*self._notices(data), *notices),
        )

    def _restore(self, data: MortalityData, estimate: Estimate) -> Process:
        problem = self._problem(data, torch.device("cpu"))
        process = self._process(problem, Start.of(data, problem.mean, seed=0))
        state = {name: torch.tensor(x, device="cpu") for name, x in estimate.state.items() if name != _SPREAD}
        process.load_state_dict(state)
        return process.requires_grad_(False)

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        return self._prediction(self._restore(data, estimate), horizon, estimate.state.get(_SPREAD))

    def _posterior(self, process: Process, inputs: Inputs) -> Posterior:
        fit = process.conditioned()
        return Posterior(fit.solver, fit.y, process.terms(inputs), process.problem.mean.basis(inputs))

    @torch.no_grad()
    def _prediction(self, process: Process, horizon: int, spread: np.ndarray | None = None) -> Prediction:
        problem = process.problem
        inputs = Inputs.of(problem.data, problem.device, horizon)
        posterior = self._posterior(process, inputs)
        shift = self._known_part(process, posterior, inputs)
        exposure = posterior.y.new_tensor(problem.data.carried_exposure(horizon) * np.exp(shift))
        prediction = posterior.prediction(lambda f: process.noise.observing(exposure * f.exp()))
        if spread is not None:
            prediction = linearised.widened(
                prediction, linearised.forecast_moves(process, posterior, inputs, spread)
            )
        return scenarios.shifted(prediction, shift)
