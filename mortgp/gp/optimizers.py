"""A user's choice of optimiser and scheduler: as plain values that a file can hold, and made from those."""

import inspect
import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Annotated, Any, TypeAlias

import torch
from pydantic import PlainValidator
from torch import Tensor, optim
from torch.optim import lr_scheduler

from mortgp.errors import MortgpError, unknown
from mortgp.forecast.plugins import TARGET, blaming, locate, recorded

Choice: TypeAlias = str | dict[str, Any]
WARM_UP = (
    20  # steps over which the rate rises: Adam moves every weight at full rate at once, even at a maximum
)
_OURS = {"lr": "learning_rate", "weight_decay": "weight_decay"}


@dataclass(frozen=True)
class Stepping:
    """How a gradient becomes a step."""

    optimizer: Choice = "AdamW"
    scheduler: Choice | None = None
    weight_decay: float = 0.0

    def make(
        self, rate: float, weights: list[Tensor], others: list[Tensor]
    ) -> tuple[optim.Optimizer, lr_scheduler.LRScheduler]:
        """Only the `weights` decay: zero is no special value of a lengthscale's or a variance's parameter."""
        kind, arguments = _resolved(self.optimizer, optim, optim.Optimizer)
        if taken := [name for name in _OURS if name in arguments]:
            raise MortgpError(f"Give the optimizer's {taken[0]} beside it, as {_OURS[taken[0]]}.")
        if self.weight_decay and "weight_decay" not in inspect.signature(kind).parameters:
            raise MortgpError(f"{kind.__name__} has no weight_decay.")
        decays = (weights, self.weight_decay), (others, 0.0)
        optimizer = kind([{"params": x, "weight_decay": y} for x, y in decays if x], lr=rate, **arguments)
        if self.scheduler is None:
            return optimizer, lr_scheduler.LambdaLR(optimizer, lambda step: min(1, (step + 1) / WARM_UP))
        kind, arguments = _resolved(self.scheduler, lr_scheduler, lr_scheduler.LRScheduler)
        return optimizer, kind(optimizer, **arguments)

    def require_usable(self, rate: float) -> None:
        """Try one step, before a fit spends any time."""
        weight = torch.zeros(2, 2, dtype=torch.float64, device="cpu", requires_grad=True)
        weight.grad = torch.ones_like(weight)
        with (
            blaming("the optimizer and scheduler cannot take a step"),
            warnings.catch_warnings(action="ignore"),
        ):
            optimizer, scheduler = self.make(rate, [weight], [])
            optimizer.step()
            advance(scheduler, 0.0)


def advance(scheduler: Any, loss: float) -> None:
    """One that waits for a plateau watches the training loss, which both runs have."""
    scheduler.step(*([loss] if isinstance(scheduler, lr_scheduler.ReduceLROnPlateau) else []))


def _resolved(choice: Choice, home: ModuleType, base: type) -> tuple[Any, dict[str, Any]]:
    arguments = {"name": choice} if isinstance(choice, str) else dict(choice)
    if TARGET in arguments:
        return locate(arguments.pop(TARGET)), arguments
    known = {name: x for name, x in vars(home).items() if isinstance(x, type) and base in x.__mro__[1:]}
    if (name := arguments.pop("name")) not in known:
        raise unknown("optimizer" if home is optim else "scheduler", name, [x for x in known if x[0] != "_"])
    return known[name], arguments


def _choice(home: ModuleType, value: Any) -> Choice | None:
    """PyTorch's own go by name, so that a stored fit names no code."""
    if isinstance(value, str) or (value is None and home is lr_scheduler):
        return value
    if isinstance(value, type | partial):
        kind, arguments = (value.func, value.keywords) if isinstance(value, partial) else (value, {})
        value = {TARGET: f"{kind.__module__}.{kind.__qualname__}", **arguments}
    if not isinstance(value, Mapping) or ("name" in value) == (TARGET in value):
        raise ValueError(
            f"it should be a name in {home.__name__}, a class, or a mapping with name or {TARGET}"
        )
    with blaming("its arguments must be plain values"):
        value = json.loads(json.dumps(recorded(value)))
    path = str(value.get(TARGET, ""))
    if path.startswith("torch.optim.") and hasattr(home, name := path.rpartition(".")[2]):
        return {"name": name} | {key: x for key, x in value.items() if key != TARGET}
    return value


OptimizerOption = Annotated[Any, PlainValidator(lambda x: _choice(optim, x))]
SchedulerOption = Annotated[Any, PlainValidator(lambda x: _choice(lr_scheduler, x))]
