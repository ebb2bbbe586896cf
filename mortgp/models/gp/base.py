"""What the Gaussian-process models share. Each model adds its kernel over series."""

import math
from abc import abstractmethod
from typing import Literal

import torch
from pydantic import NonNegativeInt, PositiveInt

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, FitContext, Model, Prediction
from mortgp.models.gp.inputs import Inputs
from mortgp.models.gp.kernels import AgeYearKernel, CellKernel, KernelName, TermKernel, stationary
from mortgp.models.gp.means import Mean, MeanName
from mortgp.models.gp.noise import Noise
from mortgp.models.gp.posterior import Posterior
from mortgp.models.gp.process import Problem, Process
from mortgp.models.gp.solvers.choice import SolverName
from mortgp.models.gp.start import Start
from mortgp.models.gp.training import maximise
from mortgp.runtime import torch_device


class GaussianProcess(Model):
    """Log rates are a parametric mean, plus a Gaussian process over series, age and year, plus noise.

    Args:
        kernel: The kernel on age, and on year; the two are multiplied.
        mean: `offsets` has an intercept a series and a common age slope; `offsets_trend` adds a common
            year slope; `quadratic` gives each series its own intercept, age, age squared and year.
        noise: One variance for each `series`, or one `common` to all.
        restarts: Searches from random starting values, after the one from the best guess.
        max_iterations: Of L-BFGS, in each search.
        solver: All are exact; `auto` picks by the structure of the covariance.
    """

    kernel: KernelName = "matern52"
    mean: MeanName = "quadratic"
    noise: Literal["series", "common"] = "series"
    restarts: NonNegativeInt = 2
    max_iterations: PositiveInt = 2000
    solver: SolverName = "auto"

    @abstractmethod
    def _kernels(self, data: MortalityData, start: Start) -> list[TermKernel]:
        """The terms of the covariance, at their starting values."""

    def _notices(self, data: MortalityData) -> tuple[str, ...]:
        """Where these data make the fit differ from what the options say."""
        return ()

    def _cell_kernel(self, start: Start) -> CellKernel:
        return AgeYearKernel(*(stationary(self.kernel, start.lengthscale(axis)) for axis in (0, 1)))

    def _problem(self, data: MortalityData, device: torch.device) -> Problem:
        mean = Mean.named(self.mean, data)
        mean.require_estimable(data)
        return Problem(data, mean, device)

    def _process(self, problem: Problem, start: Start) -> Process:
        with torch.device("cpu"):
            noise = Noise(start.noise, common=self.noise == "common")
            process = Process(problem, self._kernels(problem.data, start), noise, self.solver)
        return process.to(problem.device)

    def _fit(self, data: MortalityData, context: FitContext) -> Estimate:
        problem = self._problem(data, torch_device(context.device))
        start = Start.of(data, problem.mean, context.seed)
        outcomes = maximise(
            lambda number: self._process(problem, start.restart(number)),
            starts=1 + self.restarts,
            iterations=self.max_iterations,
            title=f"Fitting {self.name} to {data.grid.labels[0]}" + " ..." * (len(data.grid.keys) > 1),
            progress=context.progress,
        )
        best = max(outcomes, key=lambda outcome: outcome.objective)
        process = best.process
        warning = (
            f"The fit did not converge: the search ended after {best.iterations} iterations, short of a maximum "
            "of the likelihood. Raise max_iterations or restarts, or try a simpler model."
        )
        return Estimate(
            parameters=process.describe(),
            state={name: value.cpu().numpy() for name, value in process.state_dict().items()},
            converged=best.converged,
            statistics={
                "log_likelihood": best.objective,
                "bic": process.free_parameters() * math.log(data.observed.sum()) - 2 * best.objective,
            },
            diagnostics={
                "solver": process.solver().name,
                "free_parameters": process.free_parameters(),
                "starts": [
                    {"log_likelihood": o.objective, "converged": o.converged, "evaluations": o.evaluations}
                    for o in outcomes
                ],
            },
            notices=self._notices(data) + (() if best.converged else (warning,)),
        )

    def _restore(self, data: MortalityData, estimate: Estimate) -> Process:
        problem = self._problem(data, torch.device("cpu"))
        process = self._process(problem, Start.of(data, problem.mean, seed=0))
        process.load_state_dict({name: torch.tensor(x, device="cpu") for name, x in estimate.state.items()})
        return process.requires_grad_(False)

    def _predict(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        process = self._restore(data, estimate)
        problem = process.problem
        inputs = Inputs.of(data, problem.device, horizon)
        y, basis = problem.observations.log_rate, problem.mean.basis(inputs)
        return Posterior(process.solver(), y, process.terms(inputs), basis).prediction(process.noise())
