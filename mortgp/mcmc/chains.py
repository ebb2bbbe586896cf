"""Markov chains, and whether they can be trusted (Vehtari, Gelman, Simpson, Carpenter and Buerkner, 2021)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

# ArviZ's own package draws in Matplotlib, changes its styles and writes to the home folder on import.
from arviz_stats.base import array_stats

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.01


@dataclass(frozen=True)
class Verdict:
    """The fields of an `Estimate` that say how the sampling went."""

    converged: bool
    diagnostics: dict[str, Any]
    notices: tuple[str, ...]


@dataclass(frozen=True)
class Chains:
    """Draws on (chain, draw, parameter). Gradients are counted with warm-up, the others after it."""

    draws: np.ndarray
    divergences: int
    gradients: int
    max_depth_hits: int = 0

    def verdict(self, quantities: Mapping[str, np.ndarray] | None = None) -> Verdict:
        """Judge identified functions of the draws, each on (chain, draw, ...); by default the draws themselves."""
        each = {name: _worst(x) for name, x in (quantities or {"parameters": self.draws}).items()}
        worst = max(each, key=lambda name: each[name]["r_hat"])
        r_hat = each[worst]["r_hat"]
        bulk, tail = (min(found[kind] for found in each.values()) for kind in ("ess_bulk", "ess_tail"))
        slowest = min(each, key=lambda name: min(each[name]["ess_bulk"], each[name]["ess_tail"]))
        size = min(bulk, tail)
        total = self.draws.shape[0] * self.draws.shape[1]
        divergent = f"{self.divergences:,} of {total:,} transitions diverged"
        checks = {
            f"R-hat is {r_hat:.3f} for {worst}, above {MAX_R_HAT}": r_hat > MAX_R_HAT,
            f"the effective sample size is {size:.0f} for {slowest}, below {MIN_ESS}": size < MIN_ESS,
            divergent: self.divergences > MAX_DIVERGENT_SHARE * total,
        }
        faults = [fault for fault, failed in checks.items() if failed]
        notices: tuple[str, ...] = ()
        if faults:
            notices = (
                f"The sampler did NOT converge: {'; '.join(faults)}. Do not rely on its intervals. "
                "Raise warmup and samples, or try a simpler model.",
            )
        elif self.divergences:
            notices = (f"{divergent}, so the far tails of the posterior may be under-explored.",)
        if self.max_depth_hits:
            notices += (
                f"{self.max_depth_hits:,} of {total:,} transitions reached the maximum tree depth. That biases "
                "nothing, but the sampler is slow here; a longer warmup may help.",
            )
        diagnostics = {
            "r_hat": r_hat,
            "ess_bulk": bulk,
            "ess_tail": tail,
            "divergences": self.divergences,
            "max_depth_hits": self.max_depth_hits,
            "gradients": self.gradients,
            "by_parameter": each,
        }
        return Verdict(not faults, diagnostics, notices)


def _worst(values: np.ndarray) -> dict[str, float]:
    """Rank-normalised split R-hat and effective sample sizes, of the element for which each is worst."""
    x = np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = array_stats.rhat(x)
        bulk, tail = array_stats.ess(x, method="bulk"), array_stats.ess(x, method="tail", prob=(0.05, 0.95))
    # A chain that never moved has no finite R-hat; it must fail, with a number that JSON can hold.
    return {
        "r_hat": float(np.nan_to_num(r_hat, nan=999.0, posinf=999.0).max()),
        "ess_bulk": float(np.nan_to_num(bulk).min()),
        "ess_tail": float(np.nan_to_num(tail).min()),
    }
