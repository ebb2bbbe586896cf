"""Searching for a process's hyperparameters from several starts, and the estimate that a process makes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from mortgp.errors import MortgpError
from mortgp.forecast import Estimate, FitContext
from mortgp.gp import curvature, linearised, shock_sizes, tuning
from mortgp.gp.description import describe
from mortgp.gp.grafting import summary
from mortgp.gp.process import Process
from mortgp.gp.review import review
from mortgp.gp.solvers import LayeredSolver, kept
from mortgp.gp.stand_in import StandIn
from mortgp.runtime import progress_bar

if TYPE_CHECKING:
    from mortgp.gp.training import LBFGS, Scoring

MAX_LOSS = 0.1  # of a term's variance, outside the age basis


@dataclass(frozen=True)
class Maximum:
    """Where the searches ended. `steps` are the Newton steps on the exact likelihood, if the plan had any."""

    plan: tuning.Plan
    best: "LBFGS | Scoring"
    steps: "Scoring | None"
    starts: list[dict[str, Any]]

    def spread(self) -> Tensor:
        """Moves of the hyperparameters, whose sum with independent standard normal weights has their covariance."""
        process = self.best.process
        if self.plan.full:
            return linearised.principal_spread(process, priors=True)
        if self.steps and self.steps.information is not None:
            information = self.steps.information.to(process.place.device)
        else:
            information = curvature.information(StandIn(process))
        rows = linearised.spread_of(information + linearised.sharp_priors(process))
        return linearised.sketched(rows) if self.plan.stand_in else rows

    def estimate(self) -> Estimate:
        process, diagnostics = self.best.process, dict[str, Any](starts=self.starts)
        if process.layering:
            how: dict[str, Any] = {"method": self.plan.method}
            if self.plan.stand_in:
                how |= StandIn(process).record()
            if not self.plan.full:
                how["exact_steps"] = self.steps.iterations if self.steps else 0
            diagnostics |= {"tuning": how, "memory_gb": round(tuning.memory(process, self.plan) / 1e9, 2)}
        return estimate_of(process, self.best.converged, diagnostics, _unconverged(self.best))


def maximise(
    processes: Iterable[Process],
    starts: int,
    plan: tuning.Plan,
    search: str,
    max_iterations: int,
    priors: bool,
    title: str,
    context: FitContext,
) -> Maximum:
    """Search from each of that many processes, and give the best."""
    from mortgp.gp import training  # here, so that a forecast does not load Lightning

    def search_from(process: Process) -> "LBFGS | Scoring":
        if plan.stand_in:
            return training.Whitened(process, max_iterations, priors, StandIn(process))
        if plan.exact_steps:
            return training.Scoring(process, plan.exact_steps, priors)
        return (training.LBFGS if search == "lbfgs" else training.Whitened)(process, max_iterations, priors)

    best, ends, pace = None, [], 100 if plan.full and search == "lbfgs" else 10
    with progress_bar(title, starts, context.progress) as update:

        def run(number: int, found: "LBFGS | Scoring") -> None:
            def report() -> None:
                status = f"start {number + 1} of {starts}, evaluation {found.evaluations}, objective {-found.best:.2f}"
                update(number + found.evaluations / (found.evaluations + pace), status)

            found.report = report
            training.train(found, context)

        for number, process in enumerate(processes):
            run(number, found := search_from(process))
            ends.append(
                {name: getattr(found, name) for name in ("log_likelihood", "converged", "evaluations")}
            )
            best = found if best is None or found.best < best.best else best
        if best is None or not math.isfinite(best.best):
            raise _not_finite(best)
        steps = best if isinstance(best, training.Scoring) else None
        if plan.stand_in and plan.exact_steps and best.finished:
            run(starts - 1, steps := training.Scoring(best.process, plan.exact_steps, priors))
    return Maximum(plan, best, steps, ends)


def _not_finite(best: Any) -> MortgpError:
    if not best.evaluations:
        return MortgpError("The trainer's options stopped the search before its first step.")
    return MortgpError(
        "The likelihood, or a prior, is not finite at any start. Check the data with task=inspect, and that "
        "each starting value lies inside its prior."
    )


def _unconverged(best: Any) -> list[str]:
    if best.converged:
        return []
    why = (
        "Raise max_iterations, or try a simpler model."
        if best.finished
        else "The trainer's options stopped it."
    )
    return [
        f"The fit did not converge: the search ended after {best.iterations} iterations, short of a maximum. {why}"
    ]


@torch.no_grad()
def estimate_of(
    process: Process,
    converged: bool,
    diagnostics: Mapping[str, Any] | None = None,
    notices: Sequence[str] = (),
) -> Estimate:
    """What a model's `fit_group` returns, for a process at its fitted values."""
    notices = [*notices, *review(process, converged)]
    fit, free, state = process.conditioned(), process.free_parameters(), process.state()
    value, notices = fit.log_likelihood().item(), [*process.notices, *notices]
    basis = process.age_basis.record(process.products, process.inputs) if process.age_basis else {}
    if basis and basis["age_basis_loss"] > MAX_LOSS:
        notices.append(
            f"The age basis leaves out {basis['age_basis_loss']:.0%} of a term that is rough in age, which then "
            f"counts as noise. To keep it, raise age_basis above {basis['age_basis']}."
        )
    if isinstance(fit.solver, LayeredSolver):
        kept.keep(fit.solver.regression, next(iter(state.values()), process))
        if nuggets := int(fit.solver.regression.nuggets.sum()):
            basis["nugget_blocks"] = nuggets
    shocks = shock_sizes.sizes(process, fit)
    notices += shock_sizes.notices(shocks)
    return Estimate(
        parameters=describe(process, fit).merge(shocks, join="outer", compat="equals"),  # more years
        state=state | (summary(process, fit) if process.is_large() and len(fit.y) > 2 else {}),
        converged=converged,
        statistics={"log_likelihood": value, "bic": free * math.log(process.data.observed.sum()) - 2 * value},
        diagnostics={"solver": fit.solver.name, "free_parameters": free, **basis, **(diagnostics or {})},
        notices=tuple(dict.fromkeys(notices)),
    )
