"""Dropout in the networks of a process, for the length of one training step.

All rows share a step's masks, so a step sees one thinned network, and its kernel is a covariance. A mask for each row,
as `nn.Dropout` draws, would act as white noise over ages and years, and differ between two uses of the kernel.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Literal

import numpy as np
from gpytorch.constraints import Interval
from torch import Tensor, nn


class Dropout:
    """With `own`, at the `nn.Dropout` layers; with a rate, after every activation layer in their place."""

    def __init__(self, module: nn.Module, rate: Literal["own"] | float) -> None:
        # GPyTorch's constraints hold activation layers too.
        bounds = {x for part in module.modules() if isinstance(part, Interval) for x in part.modules()}
        self.rate, self._parts = rate, [x for x in module.modules() if x not in bounds]
        if rate == "own":
            self.rates: dict[nn.Module, float] = {
                x: x.p for x in self._parts if isinstance(x, nn.Dropout) and x.p
            }
        else:
            self.rates = {x: rate for x in self._parts if rate and _is_from(x, "activation")}

    def notices(self) -> list[str]:
        if self.rate != "own":
            idle = self.rate and not self.rates
            return (
                [f"dropout={self.rate} has no effect without an activation layer, such as nn.Tanh."]
                if idle
                else []
            )
        others = {
            type(x).__name__ for x in self._parts if _is_from(x, "dropout") and not isinstance(x, nn.Dropout)
        }
        return [f"{name} stays off in training; nn.Dropout does not." for name in sorted(others)]

    @contextmanager
    def drawn(self, rng: np.random.Generator) -> Iterator[None]:
        masks: dict[Any, Tensor] = {}

        def thinned(layer: nn.Module, _: Any, output: Tensor) -> Tensor:
            if (key := (layer, output.shape[1:])) not in masks:
                kept = 1 - self.rates[layer]
                masks[key] = output.new_tensor((rng.random(output.shape[1:]) < kept) / (kept or 1))
            return output * masks[key]

        with ExitStack() as hooks:
            for layer in self.rates:
                hooks.enter_context(layer.register_forward_hook(thinned))
            yield


def _is_from(layer: nn.Module, family: str) -> bool:
    return type(layer).__module__ == f"torch.nn.modules.{family}"
