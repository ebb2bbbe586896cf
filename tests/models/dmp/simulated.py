"""Deaths simulated from the paper's equations, with none of the models' code."""

import numpy as np
from scipy.special import softmax

import mortgp as mg
from mortgp.data import AgeGroups, Grid


def simulated(name, ages=12, years=25, phi=300.0, psi=None, drift=0.0, seed=0):
    """The data, their true scalars and their true log rates."""
    rng = np.random.default_rng(seed)

    def walk(sd, *shape, order=2, mean=0.0):
        values = rng.normal(mean, sd, shape)
        for _ in range(order):
            values = values.cumsum(axis=-1)
        return values - values.mean(axis=-1, keepdims=True)

    truth = {"nu0": -4.5, "sigma_delta": 0.1, "sigma_zeta": 0.06, "phi": np.mean(phi)}
    total = -4.5 + walk(0.1, ages)[:, None]
    eta = np.array([0.5, 0, -0.5])[:, None, None] + walk(0.06, 3, ages)[..., None]
    if name == "dmp_ap":
        truth |= {"sigma_pi": 0.01, "sigma_lambda": 0.015}
        total, eta = total + walk(0.01, years), eta + walk(0.015, 3, years)[:, None]
    else:
        truth |= {"sigma_kappa": 0.3} | ({"drift": drift} if drift else {})
        kappa, beta = walk(0.3, years, order=1, mean=drift), np.linspace(1.5, 0.5, ages) / ages
        total, eta = total + np.outer(beta, kappa), eta + np.outer([0.05, -0.05, 0], kappa)[:, None]
    shares, mean = softmax(eta, axis=0), 3e5 * np.exp(total)
    if psi:
        truth["psi"], mean = psi, mean * rng.gamma(psi, 1 / psi, mean.shape)
    deaths, phi = np.empty(eta.shape), np.broadcast_to(phi, ages)
    for a, t in np.ndindex(ages, years):
        deaths[:, a, t] = rng.multinomial(rng.poisson(mean[a, t]), rng.dirichlet(phi[a] * shares[:, a, t]))
    groups = AgeGroups.of(range(30, 30 + 5 * ages, 5), [5] * ages)
    grid = Grid(("cause",), (("a",), ("b",), ("c",)), groups, range(1990, 1990 + years))
    data = mg.MortalityData(grid, deaths=deaths, exposure=np.full(grid.shape, 3e5))
    return data, truth, total + np.log(shares)
