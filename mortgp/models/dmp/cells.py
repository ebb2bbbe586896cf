"""One population's deaths by cause, and their likelihood (eq. 10 of Nigri et al., 2026)."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, lgamma

from mortgp.data import MortalityData


class Cells:
    """Deaths on (cause, age, year), which may be fractional, zero or missing.

    Where some causes are missing the total is unknown. The split among the others, given their sum, is still
    Dirichlet-multinomial with their own concentrations, and such a cell contributes that alone.
    """

    def __init__(self, data: MortalityData, device: torch.device) -> None:
        def tensor(values: ArrayLike) -> Tensor:
            return torch.tensor(values, dtype=torch.float64, device=device)

        seen = data.observed
        complete, empty = seen.all(axis=0), ~seen.any(axis=0)
        self.partial = int((~complete & ~empty).sum())
        self.deaths = tensor(np.where(seen, data.deaths, 0))
        self.complete = tensor(complete)
        self.exposure = tensor(np.where(complete, data.sum("cause").exposure[0], 0))
        self.total = self.deaths.sum(0) * self.complete
        self.counted = tensor(seen | empty)  # no deaths split among all causes: a likelihood of 1
        self.split = self.deaths.sum(0)
        self.total_constant = (self.total.xlogy(self.exposure) - lgamma(self.total + 1)).sum()
        self.split_constant = lgamma(self.split + 1).sum() - lgamma(self.deaths + 1).sum()

    def totals(self, log_rate: Tensor, psi: Tensor | None) -> Tensor:
        """The log-likelihood of the totals: Poisson, or negative binomial with variance `mu + mu^2 / psi`."""
        y, mean = self.total, self.exposure * log_rate.exp()
        if psi is None:
            return (y * log_rate - mean).sum() + self.total_constant
        gamma = lgamma(y + psi) - lgamma(psi) - (y + psi) * torch.log1p(mean / psi)
        return (gamma + y * (log_rate - psi.log())).sum() + self.total_constant

    def causes(self, concentration: Tensor) -> Tensor:
        """The Dirichlet-multinomial log-likelihood of the causes, given their sums."""
        whole = (concentration * self.counted if self.partial else concentration).sum(0)
        parts = lgamma(self.deaths + concentration) - lgamma(concentration)
        return parts.sum() + (lgamma(whole) - lgamma(self.split + whole)).sum() + self.split_constant
