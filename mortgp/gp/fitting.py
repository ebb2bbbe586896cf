"""Searching for a process's hyperparameters from several starts, and the estimate that a process makes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from mortgp.errors import MortgpError
from mortgp.forecast import Estimate, FitContext
from mortgp.gp import curvature, linearised, tuning
from mortgp.gp.description import describe
from mortgp.gp.process import Process
from mortgp.gp.review import review
from mortgp.gp.solvers import LayeredSolver, kept
from mortgp.gp.stand_in import StandIn
from mortgp.runtime import progress_bar, torch_threads

if TYPE_CHECKING:
    from mortgp.gp.training import LBFGS, Scoring

MAX_LOSS = 0.1  # of a term's variance, outside the age basis


@dataclass(frozen=True)
class Maximum:
    """Where the searches ended."""

    process: Process
    estimate: Estimate
    information: Callable[[], Tensor] | None = None  # of a quick search
    sketch: bool = False

    def spread(self) -> Tensor:
        """Moves of the hyperparameters, whose sum with independent standard normal weights has their covariance."""
        if self.information is None:
            return linearised.principal_spread(self.process, priors=True)
        rows = linearised.spread_of(self.information() + linearised.sharp_priors(self.process))
        return linearised.sketched(rows) if self.sketch else rows


def maximise(
    build: Callable[[int], Process],
    starts: int,
    search: str,
    how: tuning.Tuning,
    max_iterations: int,
    priors: bool,
    title: str,
    context: FitContext,
) -> Maximum:
    """Search from `build(0)`, `build(1)` and so on, and give the best."""
    from mortgp.gp import training  # here, so that a forecast does not load Lightning

    first = build(0)
    plan = tuning.plan(first, how, max_iterations)
    if not first.free():
        return Maximum(first, estimate_of(first, True))

    def search_from(process: Process) -> "LBFGS | Scoring":
        if plan.stand_in:
            return training.Whitened(process, max_iterations, priors, StandIn(process))
        if plan.exact_steps:
            return training.Scoring(process, plan.exact_steps, priors)
        return {"lbfgs": training.LBFGS, "whitened": training.Whitened}[search](
            process, max_iterations, priors
        )

    best, ends, pace = None, [], 100 if plan.full and search == "lbfgs" else 10
    with progress_bar(title, starts, context.progress) as update, torch_threads(tuning.threads(first)):

        def run(number: int, found: Any) -> Any:
            def report() -> None:
                status = f"start {number + 1} of {starts}, evaluation {found.evaluations}, objective {-found.best:.2f}"
                update(number + found.evaluations / (found.evaluations + pace), status)

            found.report = report
            training.train(found, context)
            return found

        for number in range(starts):
            found = run(number, search_from(build(number) if number else first))
            ends.append(
                {name: getattr(found, name) for name in ("log_likelihood", "converged", "evaluations")}
            )
            best = found if best is None or found.best < best.best else best
        if best is None or not math.isfinite(best.best):
            raise _not_finite(best)
        last = best
        if plan.stand_in and plan.exact_steps and best.finished:
            last = run(starts - 1, training.Scoring(best.process, plan.exact_steps, priors))

    diagnostics: dict[str, Any] = {"starts": ends}
    if best.process.layering:
        diagnostics["tuning"] = {
            "method": "full" if plan.full else "stand_in" if plan.stand_in else "exact_steps",
            **(best.stand_in.record() if plan.stand_in else {}),
            **(
                {}
                if plan.full
                else {"exact_steps": last.iterations if isinstance(last, training.Scoring) else 0}
            ),
        }
        diagnostics["memory_gb"] = round(tuning.memory(best.process, plan) / 1e9, 2)
    estimate = estimate_of(best.process, best.converged, diagnostics, _unconverged(best))
    if plan.full:
        return Maximum(best.process, estimate)
    if isinstance(last, training.Scoring) and last.information is not None:
        return Maximum(
            best.process, estimate, last.information.to(best.process.place.device).clone, plan.stand_in
        )
    return Maximum(best.process, estimate, partial(curvature.information, StandIn(best.process)), True)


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
    return Estimate(
        parameters=describe(process, fit),
        state=state,
        converged=converged,
        statistics={"log_likelihood": value, "bic": free * math.log(process.data.observed.sum()) - 2 * value},
        diagnostics={"solver": fit.solver.name, "free_parameters": free, **basis, **(diagnostics or {})},
        notices=tuple(dict.fromkeys(notices)),
    )
