"""Searching for a process's hyperparameters from several starts, and the estimate that a process makes."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch

from mortgp.errors import MortgpError, log
from mortgp.forecast import Estimate, FitContext
from mortgp.gp.description import describe
from mortgp.gp.process import Process
from mortgp.runtime import progress_bar

LONG_WORK = 2e10  # about ten minutes
MAX_LOSS = 0.1  # of a term's variance, outside the age basis


def maximise(
    build: Callable[[int], Process],
    starts: int,
    search: str,
    max_iterations: int,
    priors: bool,
    title: str,
    context: FitContext,
) -> tuple[Process, Estimate]:
    """Search from `build(0)`, `build(1)` and so on, and give the best."""
    from mortgp.gp import training  # here, so that a forecast does not load Lightning

    kind, best, ends = {"lbfgs": training.LBFGS, "whitened": training.Whitened}[search], None, []
    with progress_bar(title, starts, context.progress) as update:

        def report(number: int, found: training.LBFGS) -> None:
            status = (
                f"start {number + 1} of {starts}, evaluation {found.evaluations}, objective {-found.best:.2f}"
            )
            update(
                number + found.evaluations / (found.evaluations + (100 if search == "lbfgs" else 10)), status
            )

        for number in range(starts):
            process = build(number)
            if not process.free():
                return process, estimate_of(process, True)
            if (
                process.layering
                and not number
                and (work := process.layering.workload(process.inputs)) > LONG_WORK
            ):
                log.warning(
                    f"On one core, a fit to these data takes roughly {10 * starts * work / LONG_WORK:.0f} minutes. "
                    "The time is cubic in the years, and the last 30 to 50 are enough."
                )
            found = kind(process, max_iterations, priors)
            found.report = partial(report, number, found)
            training.train(found, context)
            ends.append(
                {name: getattr(found, name) for name in ("log_likelihood", "converged", "evaluations")}
            )
            best = found if best is None or found.best < best.best else best
    if best is None or not math.isfinite(best.best):
        raise MortgpError(
            "The likelihood, or a prior, is not finite at any start. Check the data with task=inspect, and that "
            "each starting value lies inside its prior."
        )
    notices = []
    if not best.converged:
        why = (
            "Raise max_iterations, or try a simpler model."
            if best.finished
            else "The trainer's options stopped it."
        )
        notices.append(
            f"The fit did not converge: the search ended after {best.iterations} iterations, short of a maximum. {why}"
        )
    return best.process, estimate_of(best.process, best.converged, {"starts": ends}, notices)


@torch.no_grad()
def estimate_of(
    process: Process,
    converged: bool,
    diagnostics: Mapping[str, Any] | None = None,
    notices: Sequence[str] = (),
) -> Estimate:
    """What a model's `fit_group` returns, for a process at its fitted values."""
    fit, free = process.conditioned(), process.free_parameters()
    value, basis = (
        fit.log_likelihood().item(),
        process.age_basis.record(process.products, process.inputs) if process.age_basis else {},
    )
    notices = [*process.notices, *notices]
    if basis and basis["age_basis_loss"] > MAX_LOSS:
        notices.append(
            f"The age basis leaves out {basis['age_basis_loss']:.0%} of a term that is rough in age, which then "
            f"counts as noise. To keep it, raise age_basis above {basis['age_basis']}."
        )
    return Estimate(
        parameters=describe(process, fit),
        state=process.state(),
        converged=converged,
        statistics={"log_likelihood": value, "bic": free * math.log(process.data.observed.sum()) - 2 * value},
        diagnostics={"solver": fit.solver.name, "free_parameters": free, **basis, **(diagnostics or {})},
        notices=tuple(dict.fromkeys(notices)),
    )
