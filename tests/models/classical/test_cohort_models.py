"""Renshaw-Haberman and Plat on simulated tables whose parameters are known, and the bootstrap's intervals."""

import numpy as np
import pytest

import mortgp as mg
from tests.forecast.toys import table

AGES, YEARS = np.arange(60, 75), np.arange(2000, 2020)
BORN = np.arange(2000 - 74, 2020 - 60)
LEVEL = -4.5 + 0.1 * (AGES - 60) + 0.02 * np.sin(AGES)


def walk(seed, drift, sd):
    index = np.random.default_rng(seed).normal(drift, sd, len(YEARS)).cumsum()
    return index - index.mean()


def wave(degree):
    """A cohort effect without any polynomial of that degree."""
    effect = 0.05 * np.sin(BORN / 3)
    return effect - np.polynomial.Polynomial.fit(BORN, effect, degree)(BORN)


def recovered(model, loadings, index, cohort):
    data = table(
        AGES,
        range(2000, 2020),
        lambda age, year: LEVEL[:, None] + loadings @ index + cohort[year - age - BORN[0]],
    )
    fitted = model.fit(data)
    assert fitted.converged
    for name, truth in {
        "level": LEVEL,
        "loadings": loadings,
        "index": index,
        "cohort_effect": cohort,
    }.items():
        np.testing.assert_allclose(fitted.parameters[name][0], truth, atol=1e-5)


@pytest.mark.parametrize("cohort_trend", [False, True])
def test_renshaw_haberman_finds_its_parameters(cohort_trend):
    loadings = np.linspace(2, 1, len(AGES))[:, None]
    model = mg.models.RenshawHaberman(cohort_trend=cohort_trend)
    recovered(model, loadings / loadings.sum(), walk(0, -0.3, 0.4)[None], wave(0 if cohort_trend else 1))


@pytest.mark.parametrize("rank", [2, 3])
def test_plat_finds_its_parameters(rank):
    x = AGES.mean() - AGES
    index = np.stack([walk(0, -0.02, 0.02), walk(1, 0, 0.001), walk(2, 0, 0.002)])
    recovered(mg.models.Plat(rank=rank), np.c_[x**0, x, x.clip(0)][:, :rank], index[:rank], wave(2))


def test_the_bootstrap_gives_poisson_errors_and_intervals_that_cover():
    loadings, index = np.linspace(2, 1, len(AGES)) / 22.5, walk(0, -0.3, 0.2)
    expected = 1e4 * np.exp(LEVEL[:, None] + np.outer(loadings, index))
    deaths = np.random.default_rng(0).poisson(expected)
    data = table(AGES, range(2000, 2020), lambda age, year: np.log(deaths / 1e4), exposure=1e4)
    found = mg.models.PoissonLC(bootstrap=100).fit(data).parameters.squeeze()
    assert (found["level_sd"] * expected.sum(axis=1) ** 0.5).mean() == pytest.approx(1, abs=0.15)
    truth = {"level": LEVEL, "loadings": loadings, "index": index}
    inside = [(found[f"{name}_lower"] < x) & (x < found[f"{name}_upper"]) for name, x in truth.items()]
    assert np.concatenate(inside).mean() >= 0.88
