"""A program's posterior as a potential of flat vectors, without the cost of running Pyro at every gradient."""

from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.distributions import Dirichlet, HalfNormal, LogNormal
from pyro.infer.autoguide.initialization import InitMessenger
from scipy.linalg import helmert
from torch import Tensor
from torch.nn.functional import pad

from mortgp.models.dmp.program import Program, Values


class Density:
    """Minus the log posterior, up to a constant, of `x` and the log scales `log_sigma`.

    The sites and their priors are read from one trace of the program. `x` holds every site but the scales:
    a log-normal one as its log, and `beta` as contrasts of its log. `owner[i]` is the number of the scale of `x[i]`,
    or the number of scales if its prior is fixed.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        trace = poutine.trace(InitMessenger(lambda site: site["fn"].mean)(program.priors)).get_trace()
        priors: dict[str, Any] = {
            name: site["fn"]
            for name, site in trace.nodes.items()
            if site["type"] == "sample" and not site["is_observed"]
        }
        self.scales = [name for name, prior in priors.items() if isinstance(prior, HalfNormal)]
        self.scale_sd = torch.stack([priors.pop(name).scale for name in self.scales])
        self._logged = [name for name, prior in priors.items() if isinstance(prior, LogNormal)]
        self._age_contrasts = program.tensor(helmert(program.ages))
        self._shapes: dict[str, torch.Size] = {}
        means, precisions, owners = [], [], []
        for name, prior in priors.items():
            if isinstance(prior, Dirichlet):
                mean = precision = program.tensor([0.0] * (program.ages - 1))
            else:
                normal = getattr(prior, "base_dist", prior)
                mean, precision = normal.loc, normal.scale**-2
            owner = len(self.scales)
            if name.endswith("_noise"):
                owner = self.scales.index(f"sigma_{name.removesuffix('_noise')}")
                precision = torch.ones_like(mean)
            self._shapes[name] = mean.shape
            means.append(mean.flatten())
            precisions.append(precision.flatten())
            owners += [owner] * mean.numel()
        self.mean, self.precision = torch.cat(means), torch.cat(precisions)
        self._sizes = [len(mean) for mean in means]
        self.owner = torch.tensor(owners, device=self.mean.device)
        self.owned = program.tensor(np.eye(len(self.scales) + 1))[self.owner, :-1]
        self.powers = self.owned.sum(0) - 1  # of each sigma, less its Jacobian's

    def __call__(self, x: Tensor, log_sigma: Tensor) -> Tensor:
        sites = self.unpacked(x)
        standard = (x - self.mean) * (self.owned @ -log_sigma).exp()
        squares = standard.square() @ self.precision + (log_sigma.exp() / self.scale_sd).square().sum()
        value = squares / 2 + self.powers @ log_sigma - self.program.log_likelihood(sites)
        if "beta" in sites:
            value = value + (sites["beta"].square() / 2 - sites["beta"].log()).sum()
        return value

    def sites(self, x: Tensor, log_sigma: Tensor) -> dict[str, Tensor]:
        """The program's sites. Leading axes may run over draws."""
        return self.unpacked(x) | dict(zip(self.scales, log_sigma.exp().unbind(-1), strict=True))

    def start(self) -> tuple[Tensor, Tensor]:
        """Crude values: age profiles pooled over the years, and one trend for all ages and causes."""
        program, cells = self.program, self.program.cells
        by_age = _log_ratio(cells.total.sum(1), cells.exposure.sum(1))
        by_year = _log_ratio(cells.total.sum(0), by_age.exp() @ cells.exposure)
        eta = program.contrasts @ ((cells.deaths * cells.complete).sum(2) + 0.5).log()
        known: Values = {
            "nu0": by_age.mean() + by_year.mean(),
            "varphi": eta.mean(1),
            "kappa_noise": by_year.diff() * program.ages,
            **_increments("delta", by_age),
            **_increments("pi", by_year),
            **_increments("zeta", eta),
        }
        parts = zip(self._shapes, self.mean.split(self._sizes), strict=True)
        starts = [(known.get(name, mean).flatten(), len(mean)) for name, mean in parts]
        x = torch.cat(
            [pad(start, (0, size - len(start))) for start, size in starts]
        )  # passing shocks are zero
        spread = (x.square() @ self.owned / self.owned.sum(0)).sqrt()
        return x, torch.maximum(spread, self.scale_sd / 10).log()

    def unpacked(self, x: Tensor) -> dict[str, Tensor]:
        sites = {
            name: part if len(shape) == 1 else part.reshape((*x.shape[:-1], *shape))
            for (name, shape), part in zip(self._shapes.items(), x.split(self._sizes, -1), strict=True)
        }
        for name in self._logged:
            sites[name] = sites[name].exp()
        if "beta" in sites:
            sites["beta"] = (sites["beta"] @ self._age_contrasts).softmax(-1)
        return sites


def _log_ratio(deaths: Tensor, expected: Tensor) -> Tensor:
    """Interpolated where nothing was observed."""
    values, seen = ((deaths + 0.5) / expected).log().cpu().numpy(), (expected > 0).cpu().numpy()
    return deaths.new_tensor(np.interp(np.arange(len(seen)), np.flatnonzero(seen), values[seen]))


def _increments(name: str, walk: Tensor) -> dict[str, Tensor]:
    return {f"{name}_slope": walk[..., :2].diff(), f"{name}_noise": walk.diff(n=2)}
