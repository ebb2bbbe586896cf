"""How a process's hyperparameters are searched for. A layered process has quicker ways than the full search."""

import math
from dataclasses import dataclass
from typing import Literal

import torch

from mortgp.errors import MortgpError, log
from mortgp.gp.memory import memory_of
from mortgp.gp.process import Process
from mortgp.gp.solvers import KroneckerSolver

Tuning = Literal["auto", "stand_in", "full"]

# In floating-point operations, so that the choice is the same on every machine. A core does about 3e10 a second.
TINY_STEP = 3e9  # with a cheaper step, the full search takes a few seconds
BUDGET = 1.6e11  # for the exact steps of a quick search
ENOUGH_STEPS = 5  # if the budget pays for that many, they need no stand-in to start from
LONG_SEARCH = 4e11  # a step of a full search that takes about ten minutes
NOTED_BYTES = 2e9
SLACK = 1.15  # for the memory that lies unused between arrays
SMALL_TABLE = 50_000  # cells


@dataclass(frozen=True)
class Plan:
    """A search on the `stand_in`, then Newton steps on the exact likelihood. With neither, the full search."""

    stand_in: bool = False
    exact_steps: int = 0

    @property
    def full(self) -> bool:
        return not (self.stand_in or self.exact_steps)

    @property
    def method(self) -> str:
        return "full" if self.full else "stand_in" if self.stand_in else "exact_steps"


def can_be_quick(process: Process) -> bool:
    """Whether it is layered, with normal noise, and without a known mean that has parameters to fit."""
    learned_mean = any(parameter.requires_grad for parameter in process.mean.parameters())
    return bool(process.layering) and process.likelihood.gaussian and not learned_mean


def plan(process: Process, tuning: Tuning, max_steps: int) -> Plan:
    """It also says what a dear fit will take, and refuses one that memory cannot hold."""
    if not process.layering:
        return Plan()
    costs, free = process.layering.costs(process.inputs), sum(x.numel() for x in process.free())
    mean = process.basis.count(process.inputs.shape[0])
    solves = (free * (2 if mean else 0.5) + mean + 4 * len(process.effects or ())) * costs.solve()
    step = costs.step() + solves + 2 * free**2 * math.prod(process.inputs.shape)
    if tuning == "full" or not can_be_quick(process) or (tuning == "auto" and step < TINY_STEP):
        found = Plan()
    elif tuning == "auto" and step * ENOUGH_STEPS <= BUDGET:
        found = Plan(exact_steps=max_steps)
    else:
        found = Plan(True, min(int(BUDGET // step), max_steps) if tuning == "auto" else 0)
    _require_room(process, memory(process, found))
    if found.full and step > LONG_SEARCH:
        log.warning(
            f"On one core, a full search takes roughly {10 * step / LONG_SEARCH:.0f} minutes for these data."
        )
    return found


def threads(process: Process) -> int:
    """A small Kronecker step gains nothing from more than one, and waits long for them on a busy machine."""
    small = process.solver is KroneckerSolver and math.prod(process.inputs.shape) < SMALL_TABLE
    return 1 if small else torch.get_num_threads()


def memory(process: Process, plan: Plan) -> int:
    """The bytes that a layered process takes at the peak of its fit and forecast, without the draws."""
    assert process.layering
    exact, free = plan.full or bool(plan.exact_steps), sum(x.numel() for x in process.free())
    search = 8 * free * (8 * free + (4 * math.prod(process.inputs.shape) if exact else 0))
    return round(SLACK * process.layering.costs(process.inputs).memory(gradient=exact)) + search


def _require_room(process: Process, needed: int) -> None:
    (series, ages, years), available = process.inputs.shape, memory_of(process.place.device)
    what = f"{series:,} series of {ages} ages and {years} years need about {needed / 1e9:.1f} GB"
    if needed > available:
        raise MortgpError(
            f"{what}, and there are {available / 1e9:.1f} GB. Select fewer years or series, lower age_basis, or share "
            "fewer factors (share=[country])."
        )
    if needed > NOTED_BYTES:
        log.warning(f"{what}.")
