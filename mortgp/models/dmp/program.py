"""The two models as Pyro programs, with the priors and constraints of Table 1 in Nigri et al. (2026).

A random walk is sampled as its increments and then centred, which meets its sum-to-zero constraint. Of its two
free first values, each N(0, s), only the difference is left: the `slope`, N(0, s sqrt 2). A site `X_noise` holds the
increments whose scale is `sigma_X`.

Adding one number to every cause's predictor changes no share. The priors are independent and alike across causes,
so that direction is integrated out exactly by sampling C - 1 orthonormal contrasts in place of C causes.

A year with a fractional weight has a passing shock in each period effect, as in the extrapolators. These shocks share
the walk's scale, and are the last entries of its `X_noise`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
import pyro
import torch
from pyro.distributions import Dirichlet, HalfNormal, LogNormal, Normal
from scipy.linalg import helmert
from torch import Tensor
from torch.nn.functional import pad

from mortgp.models.dmp.cells import Cells
from mortgp.timeseries.extrapolation import Past, passing_shocks

Values = Mapping[str, Tensor]


class Program(ABC):
    """What the two models share. Calling one runs it as a Pyro model."""

    def __init__(self, cells: Cells, past: Past, *, overdispersed: bool, phi_by_age: bool) -> None:
        self.cells, self.overdispersed, self.phi_by_age = cells, overdispersed, phi_by_age
        self.causes, self.ages, self.years = cells.deaths.shape
        self.tensor = cells.deaths.new_tensor
        self.passing = self.tensor(passing_shocks(past.of(self.years)).T)
        self.contrasts = self.tensor(helmert(self.causes))
        self.walks = {
            (length, order): self.tensor(_centred_walk(length, order))
            for length in (self.ages, self.years)
            for order in (1, 2)
        }

    def __call__(self) -> None:
        pyro.factor("deaths", self.log_likelihood(self.priors()))

    def log_likelihood(self, sites: Values) -> Tensor:
        """`total ~ Poisson(exposure m)` and `causes | total ~ DirichletMultinomial(phi softmax(eta))`."""
        effects = self.effects(sites)
        log_rate, eta = self.predictors(effects)
        phi = effects["phi_age"][:, None] if self.phi_by_age else effects["phi"]
        return self.cells.totals(log_rate, effects.get("psi")) + self.cells.causes(phi * eta.softmax(0))

    def priors(self) -> dict[str, Tensor]:
        """Sample every site."""
        sites = {"phi": pyro.sample("phi", LogNormal(self.tensor(6.0), 2.0))}
        if self.overdispersed:
            sites["psi"] = pyro.sample("psi", LogNormal(self.tensor(6.0), 2.0))
        if self.phi_by_age:
            sites |= self.noise("phi", 0.5, self.ages - 1)
        return sites

    def effects(self, sites: Values) -> dict[str, Tensor]:
        """The paper's parameters. Here and in `predictors`, leading axes may run over draws."""
        found = {name: x for name, x in sites.items() if not name.endswith(("_noise", "_slope"))}
        found["varphi"] = sites["varphi"] @ self.contrasts
        found["delta"] = self.walked(sites, "delta")
        found["zeta"] = self.contrasts.T @ self.walked(sites, "zeta")
        if self.phi_by_age:
            found["phi_age"] = sites["phi"][..., None] * (sites["phi_noise"] @ self.walks[self.ages, 1]).exp()
        return found

    def usual_effects(self, sites: Values) -> dict[str, Tensor]:
        """The effects without the passing shocks."""
        usual = dict(sites)
        for name in {"pi_noise", "lambda_noise", "kappa_noise"} & sites.keys():
            steps = sites[name].shape[-1] - len(self.passing)
            usual[name] = pad(sites[name][..., :steps], (0, len(self.passing)))
        return self.effects(usual)

    def over_years(self, increments: Tensor, order: int) -> Tensor:
        """A centred walk over the years, from its increments and then the passing shocks."""
        return increments @ torch.cat([self.walks[self.years, order], self.passing])

    @classmethod
    def predictors(cls, effects: Values) -> tuple[Tensor, Tensor]:
        """The log total rate on (age, year), and the shares' predictor eta on (cause, age, year)."""
        total, by_cause = cls.period_terms(effects)
        level = effects["nu0"][..., None] + effects["delta"]
        profile = effects["varphi"][..., None] + effects["zeta"]
        return level[..., None] + total, profile[..., None] + by_cause[..., None, :]

    @staticmethod
    @abstractmethod
    def period_terms(effects: Values) -> tuple[Tensor, Tensor]:
        """What the years add to the log total rate, on (age, year), and to eta, on (cause, year)."""

    @staticmethod
    @abstractmethod
    def projected(
        effects: Values, horizon: int, rng: np.random.Generator, start: int = -2
    ) -> dict[str, Tensor]:
        """Draws of the effects, with their random walks carried `horizon` years on (section 4).

        A second-order walk sets off at its mean slope since the year at position `start`.
        """

    def normal(self, name: str, sd: float | Tensor, *shape: int) -> dict[str, Tensor]:
        return {name: pyro.sample(name, Normal(self.tensor(0.0), sd).expand(shape).to_event())}

    def noise(self, name: str, scale: float, *shape: int) -> dict[str, Tensor]:
        """`sigma ~ HalfNormal(scale)`, and increments `N(0, sigma)`."""
        sigma = pyro.sample(f"sigma_{name}", HalfNormal(self.tensor(scale)))
        return {f"sigma_{name}": sigma} | self.normal(f"{name}_noise", sigma, *shape)

    def second_order(
        self, name: str, shape: tuple[int, ...], first: float, scale: float
    ) -> dict[str, Tensor]:
        """Second-order random walks along the last axis (eqs. 7 and 8), whose first two values are N(0, first)."""
        slope = self.normal(f"{name}_slope", first * math.sqrt(2), *shape[:-1], 1)
        return slope | self.noise(name, scale, *shape[:-1], shape[-1] - 2)

    def walked(self, sites: Values, name: str) -> Tensor:
        """The centred second-order walk that `second_order` sampled."""
        increments = torch.cat([sites[f"{name}_slope"], sites[f"{name}_noise"]], dim=-1)
        return increments @ self.walks[increments.shape[-1] + 1, 2]


class AgePeriod(Program):
    """`log m = nu0 + delta[age] + pi[year]` and `eta = varphi[cause] + zeta[cause, age] + lambda[cause, year]`."""

    def priors(self) -> dict[str, Tensor]:
        contrasts, length = self.causes - 1, self.years + len(self.passing)
        return (
            super().priors()
            | self.normal("nu0", 5.0)
            | self.second_order("delta", (self.ages,), first=5.0, scale=1.0)
            | self.second_order("pi", (length,), first=1.0, scale=0.3)
            | self.normal("varphi", 5.0, contrasts)
            | self.second_order("zeta", (contrasts, self.ages), first=5.0, scale=1.0)
            | self.second_order("lambda", (contrasts, length), first=1.0, scale=0.3)
        )

    def effects(self, sites: Values) -> dict[str, Tensor]:
        total, by_cause = (
            self.over_years(torch.cat([sites[f"{name}_slope"], sites[f"{name}_noise"]], dim=-1), 2)
            for name in ("pi", "lambda")
        )
        return super().effects(sites) | {"pi": total, "lambda": self.contrasts.T @ by_cause}

    @staticmethod
    def period_terms(effects: Values) -> tuple[Tensor, Tensor]:
        return effects["pi"][..., None, :], effects["lambda"]

    @staticmethod
    def projected(
        effects: Values, horizon: int, rng: np.random.Generator, start: int = -2
    ) -> dict[str, Tensor]:
        found = dict(effects)
        for name in ("pi", "lambda"):
            past = effects[name]
            slope = past[..., start:].diff().mean(-1, keepdim=True)
            slopes = slope + _shocks(past, effects[f"sigma_{name}"], horizon, rng).cumsum(-1)
            found[name] = _continued(past, slopes)
        return found


class LeeCarter(Program):
    """`log m = nu0 + delta[age] + beta[age] kappa[year]` and `eta = varphi + zeta + theta[cause] kappa[year]`."""

    def __init__(
        self, cells: Cells, past: Past, *, drift: bool, overdispersed: bool, phi_by_age: bool
    ) -> None:
        super().__init__(cells, past, overdispersed=overdispersed, phi_by_age=phi_by_age)
        # The steps that each drift is in.
        steps, self.drifts = np.arange(self.years - 1 + len(self.passing)), {}
        if drift:
            self.drifts["drift"] = self.tensor((steps >= past.drift_from) & (steps < self.years - 1))
            if past.drift_from:
                self.drifts["earlier_drift"] = self.tensor(steps < past.drift_from)

    def priors(self) -> dict[str, Tensor]:
        contrasts = self.causes - 1
        # Half-normal loadings, given that they sum to 1.
        beta = pyro.sample("beta", Dirichlet(self.tensor([1.0] * self.ages)))
        with beta.device:
            pyro.factor("beta_half_normal", -beta.square().sum() / 2)
        return (
            super().priors()
            | {"beta": beta}
            | self.normal("nu0", 10.0)
            | self.second_order("delta", (self.ages,), first=5.0, scale=0.5)
            | self.noise("kappa", 0.5, self.years - 1 + len(self.passing))
            # The mean loading is 1 / ages, so this is 5% a year in the rates.
            | {name: self.normal(name, 0.05 * self.ages)[name] for name in self.drifts}
            | self.normal("varphi", 1.0, contrasts)
            | self.second_order("zeta", (contrasts, self.ages), first=1.0, scale=0.4)
            | self.normal("theta", 0.5, contrasts)
        )

    def effects(self, sites: Values) -> dict[str, Tensor]:
        steps = sites["kappa_noise"] + sum(sites[name][..., None] * at for name, at in self.drifts.items())
        period = {"kappa": self.over_years(steps, 1), "theta": sites["theta"] @ self.contrasts}
        return super().effects(sites) | period

    @staticmethod
    def period_terms(effects: Values) -> tuple[Tensor, Tensor]:
        kappa = effects["kappa"][..., None, :]
        return effects["beta"][..., None] * kappa, effects["theta"][..., None] * kappa

    @staticmethod
    def projected(
        effects: Values, horizon: int, rng: np.random.Generator, start: int = -2
    ) -> dict[str, Tensor]:
        steps = _shocks(effects["kappa"], effects["sigma_kappa"], horizon, rng)
        if "drift" in effects:
            steps += effects["drift"][:, None]
        return {**effects, "kappa": _continued(effects["kappa"], steps)}


def _centred_walk(length: int, order: int) -> np.ndarray:
    """The matrix that takes a row of `length - 1` increments to a walk that sums to zero."""
    steps = np.eye(length - 1) if order == 1 else np.eye(length - 1).cumsum(axis=1)
    walk = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    return walk - walk.mean(axis=1, keepdims=True)


def _shocks(past: Tensor, sigma: Tensor, horizon: int, rng: np.random.Generator) -> Tensor:
    standard = past.new_tensor(rng.standard_normal((*past.shape[:-1], horizon)))
    return standard * sigma.reshape(-1, *[1] * (past.ndim - 1))


def _continued(past: Tensor, steps: Tensor) -> Tensor:
    return torch.cat([past, past[..., -1:] + steps.cumsum(-1)], dim=-1)
