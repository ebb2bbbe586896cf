"""The Pyro programs against SciPy, and each faster form of their density against the one before it."""

import numpy as np
import pytest
import torch
from pyro import poutine
from scipy import stats

import mortgp as mg
from mortgp.mcmc import nuts
from mortgp.models.dmp.conditioning import Standardised
from mortgp.models.dmp.density import Density
from mortgp.testing.models import with_deaths
from tests.models.dmp.simulated import simulated

OPTIONS = {"overdispersed": True, "phi_by_age": True}
MODELS = [
    mg.models.DmpAP(),
    mg.models.DmpLC(),
    mg.models.DmpAP(**OPTIONS),
    mg.models.DmpLC(drift=True, **OPTIONS),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=["ap", "lc", "ap-options", "lc-options"])


def ragged(extra=0.0):
    def damage(deaths):
        deaths += extra
        deaths[0, 0, 1] = deaths[:, 1, 1] = 0
        deaths[1, 2, 3] = deaths[:2, 3, 0] = deaths[:, :, 4] = np.nan

    return with_deaths(simulated("dmp_ap", ages=5, years=7)[0], damage)


def points(density, count):
    rng, start = np.random.default_rng(0), density.start()
    return [tuple(x + 0.05 * torch.tensor(rng.normal(size=len(x))) for x in start) for _ in range(count)]


@each_model
def test_the_likelihood_is_scipys(model):
    data = ragged()
    program = model.pyro_model(data)
    density = Density(program)
    sites = density.sites(*points(density, 1)[0])
    effects = program.effects(sites)
    log_rate, eta = program.predictors(effects)
    alpha = (effects.get("phi_age", effects["phi"]).reshape(-1, 1) * eta.softmax(0)).numpy()
    expected = 0
    for age, year in np.ndindex(log_rate.shape):
        y = data.deaths.to_numpy()[:, age, year]
        seen, mean = ~np.isnan(y), data.exposure.to_numpy()[0, age, year] * log_rate[age, year].exp().item()
        if seen.all():
            psi = effects["psi"].item() if model.overdispersed else None
            law = stats.nbinom(psi, psi / (psi + mean)) if psi else stats.poisson(mean)
            expected += law.logpmf(y.sum())
        if y[seen].sum():
            expected += stats.dirichlet_multinomial.logpmf(y[seen], alpha[seen, age, year], y[seen].sum())
    assert program.log_likelihood(sites).item() == pytest.approx(expected, rel=1e-10)


@each_model
def test_the_flat_density_is_the_pyro_models(model):
    program = model.pyro_model(ragged(0.37))
    density, gaps = Density(program), []
    for point in points(density, 3):
        sites = density.sites(*point)
        joint = poutine.trace(poutine.condition(program, sites)).get_trace().log_prob_sum()
        logged = [x for name, x in sites.items() if name in ("phi", "psi", "beta") or "sigma" in name]
        gaps.append((density(*point) + joint + sum(x.log().sum() for x in logged)).item())
    assert np.ptp(gaps) < 1e-7


@each_model
def test_standardising_is_exact_and_so_is_the_closed_form(model):
    density = Density(model.pyro_model(ragged(0.37)))
    potential, gaps = Standardised(density, *density.start()), []
    for z in torch.tensor(np.random.default_rng(1).normal(size=(2, len(potential.origin)))):
        jacobian = torch.autograd.functional.jacobian(lambda z: torch.cat(potential.restored(z)[:2]), z)
        gaps.append((potential(z) - density(*potential.restored(z)[:2]) + jacobian.slogdet()[1]).item())
        slow, quick = (nuts.value_and_gradient(f, z) for f in (potential, potential.quick))
        assert quick[0] == pytest.approx(slow[0], abs=1e-7)
        np.testing.assert_allclose(quick[1], slow[1], atol=1e-7)
    assert np.ptp(gaps) < 1e-7


@each_model
def test_the_constraints_and_the_walks_are_table_1s(model):
    program = model.pyro_model(ragged())
    density = Density(program)
    sites = density.sites(*points(density, 1)[0])
    effects = program.effects(sites)
    for name in {"delta", "pi", "kappa", "varphi", "zeta", "lambda"} & set(effects):
        np.testing.assert_allclose(effects[name].sum(-1), 0, atol=1e-12)
    np.testing.assert_allclose(effects["delta"].diff(n=2), sites["delta_noise"], atol=1e-12)
    if "beta" in effects:
        assert effects["beta"].sum().item() == pytest.approx(1)
        np.testing.assert_allclose(effects["kappa"].diff(), sites["kappa_noise"] + sites.get("drift", 0))
