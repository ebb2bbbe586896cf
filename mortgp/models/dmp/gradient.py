"""The standardised potential with its gradient in closed form: on small arrays autograd is mostly overhead."""

from typing import Any

import numpy as np
import torch
from scipy.special import digamma, gammaln, softmax
from torch import Tensor

from mortgp.models.dmp.density import Density

Arrays = dict[str, np.ndarray]


class ClosedForm:
    """Equal to `potential`, which is `density` standardised, on the CPU; and differentiable once."""

    def __init__(self, potential: object, density: Density) -> None:
        self._map, self._prior, self._cells = map(_arrays, (potential, density, density.program.cells))
        terms = _linear_terms(density)
        self._matrix = np.hstack([x.reshape(len(x), -1) for x in terms.values()])
        ends = np.cumsum([x[0].size for x in terms.values()])
        self._places = {
            name: (slice(end - x[0].size, end), x.shape[1:])
            for (name, x), end in zip(terms.items(), ends, strict=True)
        }

    def __call__(self, z: Tensor) -> Tensor:
        return _Given.apply(z, *self._evaluate(z.detach().numpy()))

    @np.errstate(all="ignore")  # far out the value is not finite, which the sampler handles
    def _evaluate(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        m, prior = self._map, self._prior
        owner, walked, scales = m["owner"], len(m["owner"]), len(m["log_sigma"])
        noise, rest = z[:walked], z[walked:-scales]
        log_sigma = m["log_sigma"] + m["step"] * z[-scales:]
        tight = np.exp(-2 * log_sigma)[owner]
        p = m["d"] + tight
        mean, root = m["pull"] / p, p**-0.5
        x = m["x"] + (mean + noise * root - m["w0"]) @ m["by_w"] + rest @ m["by_rest"]

        flat = x @ self._matrix
        value, slopes = self._likelihood({k: flat[at].reshape(s) for k, (at, s) in self._places.items()})
        for name, (at, _) in self._places.items():
            flat[at] = slopes[name].ravel()
        gap = x - prior["mean"]
        force = gap * prior["precision"] * np.exp(prior["owned"] @ (-2 * log_sigma))
        relative = np.exp(2 * log_sigma) / prior["scale_sd"] ** 2
        value = (gap @ force + relative.sum() + np.log(p).sum()) / 2 + prior["powers"] @ log_sigma - value

        to_x = force - self._matrix @ flat
        to_w = m["by_w"] @ to_x
        to_p = (0.5 - to_w * (mean + noise * root / 2)) / p
        to_log_sigma = relative + prior["powers"] - (gap * force) @ prior["owned"]
        to_log_sigma -= 2 * np.bincount(owner, to_p * tight, scales)
        return value, np.concatenate([to_w * root, m["by_rest"] @ to_x, m["step"] * to_log_sigma])

    def _likelihood(self, terms: Arrays) -> tuple[float, Arrays]:
        """The log-likelihood, with beta's prior, and its derivative by each term."""
        if "beta" in terms:
            beta, kappa, theta = softmax(terms["beta"]), terms["kappa"], terms["theta"]
            period, by_cause = beta[:, None] * kappa, theta[:, None] * kappa
        else:
            period, by_cause = terms["pi"], terms["lambda"]
        totals, to_rate, to_psi = self._totals(terms["level"][:, None] + period, terms.get("psi"))
        causes, to_eta, to_phi = self._causes(terms["profile"][..., None] + by_cause[:, None], terms["phi"])
        slopes = {"level": to_rate.sum(1), "profile": to_eta.sum(2), "phi": to_phi, "psi": to_psi}
        to_cause = to_eta.sum(1)
        if "beta" not in terms:
            return totals + causes, slopes | {"pi": to_rate.sum(0), "lambda": to_cause}
        to_log_beta = beta * (to_rate @ kappa - beta) + 1
        return totals + causes + (np.log(beta) - beta**2 / 2).sum(), slopes | {
            "beta": to_log_beta - beta * to_log_beta.sum(),
            "kappa": beta @ to_rate + theta @ to_cause,
            "theta": to_cause @ kappa,
        }

    def _totals(self, log_rate: np.ndarray, log_psi: np.ndarray | None) -> tuple[float, np.ndarray, Any]:
        cells = self._cells
        y, mean = cells["total"], cells["exposure"] * np.exp(log_rate)
        if log_psi is None:
            return (y * log_rate - mean).sum() + cells["total_constant"], y - mean, None
        psi = np.exp(log_psi)
        excess, to_rate = np.log1p(mean / psi), psi * (y - mean) / (psi + mean)
        value = gammaln(y + psi) - gammaln(psi) - (y + psi) * excess + y * (log_rate - log_psi)
        to_psi = psi * (digamma(y + psi) - digamma(psi) - excess) - to_rate
        return value.sum() + cells["total_constant"], to_rate, to_psi.sum()

    def _causes(self, eta: np.ndarray, log_phi: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        cells = self._cells
        shares = np.exp(eta - eta.max(0))
        shares /= shares.sum(0)
        alpha = np.exp(log_phi)[:, None] * shares
        after, whole = cells["deaths"] + alpha, (alpha * cells["counted"]).sum(0)
        value = (gammaln(after) - gammaln(alpha)).sum()
        value += (gammaln(whole) - gammaln(cells["split"] + whole)).sum() + cells["split_constant"]
        to_whole = digamma(whole) - digamma(cells["split"] + whole)
        to_log_alpha = alpha * (digamma(after) - digamma(alpha) + cells["counted"] * to_whole)
        to_log_phi = to_log_alpha.sum(0)
        return value, to_log_alpha - shares * to_log_phi, to_log_phi.sum(1)


class _Given(torch.autograd.Function):
    """A value whose gradient is already known."""

    @staticmethod
    def forward(context: Any, z: Tensor, value: float, gradient: np.ndarray) -> Tensor:
        context.gradient = torch.from_numpy(gradient)
        return z.new_tensor(value)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        return outer * context.gradient, None, None


def _arrays(holder: object) -> Arrays:
    return {name: x.numpy() for name, x in vars(holder).items() if isinstance(x, Tensor)}


def _linear_terms(density: Density) -> Arrays:
    """What the likelihood needs is linear in x, with phi, psi and beta in logs. Row i is the effect of x[i]."""
    effects = density.program.effects(density.unpacked(torch.diag(torch.ones_like(density.mean))))
    terms: dict[str, Tensor] = {
        "level": effects["nu0"][:, None] + effects["delta"],
        "profile": effects["varphi"][..., None] + effects["zeta"],
        "phi": effects.get("phi_age", effects["phi"][:, None].expand_as(effects["delta"])).log(),
        **{name: effects[name].log() for name in ("psi", "beta") if name in effects},
        **{name: effects[name] for name in ("pi", "lambda", "kappa", "theta") if name in effects},
    }
    return {name: x.numpy() for name, x in terms.items()}
