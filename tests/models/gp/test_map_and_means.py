"""`inference=map` and a user's own mean in the papers' models, against dense formulas in NumPy and SciPy."""

import numpy as np
import pytest
from scipy import stats

import mortgp as mg
from mortgp.gp import means
from tests.gp.simulated import grid_of, observed_rates, surfaces

QUICK = {"kernel": "rbf", "restarts": 0}
AGES, YEARS = 5, 7
UNITS = np.array([np.arange(AGES).std(), np.arange(YEARS).std()])
HALF_NORMAL = stats.halfnorm(scale=0.5)


def simulated(sizes):
    rng, grid = np.random.default_rng(0), grid_of(AGES, YEARS, country=len(sizes))
    fields = surfaces(len(sizes) + 1, grid, (2, 2), rng)
    signal = np.reshape(sizes, (-1, 1, 1)) * fields[0] + 0.03 * fields[1:]
    return observed_rates(grid, signal, 0.03, rng)


DATA = simulated([0.1, 0.15])


class Stepped(means.Polynomial):
    def common(self, age, year, grid):
        return {"step": year >= 1994}


def cells(series, years=YEARS):
    return np.indices((series, AGES, years)).reshape(3, -1)


def covariance(b, scales, series, age, year):
    distance = sum(np.subtract.outer(x, x) ** 2 / s**2 for x, s in zip((age, year), scales, strict=True))
    return b[np.ix_(series, series)] * np.exp(-distance / 2)


def log_likelihood(data, terms, noise):
    """Under `mean=offsets`, at its best coefficients."""
    (series, age, year), y = cells(len(noise)), data.log_rate.to_numpy().ravel()
    k = sum(covariance(*term, series, age, year) for term in terms) + np.diag(noise[series])
    white = np.linalg.solve(root := np.linalg.cholesky(k), np.c_[y, np.eye(len(noise))[series], age])
    return -np.linalg.lstsq(white[:, 1:], white[:, 0])[1][0] / 2 - np.log(root.diagonal()).sum()


def assert_is_the_mode(density, found):
    """No Newton step along an axis gains anything."""
    up, down = np.array([[density(found + x), density(found - x)] for x in 1e-3 * np.eye(len(found))]).T
    curvature = 2 * density(found) - up - down
    assert (curvature > 0).all() and ((up - down) ** 2 / (8 * curvature)).sum() < 1e-3


def log_scales(found):
    return np.log(np.c_[found.age_lengthscale, found.year_lengthscale]).ravel()


@pytest.mark.parametrize("sizes", [[0.1, 0.15, 0.1], [0.1, -0.15]], ids=["together", "apart"])
def test_full_rank_is_at_the_mode_under_the_papers_priors(sizes):
    data, count = simulated(sizes), len(sizes)
    fitted = mg.models.FullRank(inference="map", mean="offsets", **QUICK).fit(data)
    found, pairs = fitted.parameters, np.triu_indices(count, 1)

    def density(u):
        scales, noise, (variance,), theta = np.split(np.exp(u), [2, 2 + count, 3 + count])
        r = np.zeros((count, count))
        r[pairs] = np.exp(-theta)
        prior = stats.invgamma(9, scale=12 * UNITS).logpdf(scales).sum() + HALF_NORMAL.logpdf(noise).sum()
        prior += stats.lognorm.logpdf(np.r_[variance / np.exp(-3), theta / np.exp(-1)], 1).sum()
        return prior + log_likelihood(data, [(variance * (r + r.T + np.eye(count)), scales)], noise)

    rest = np.r_[found.noise_variance, found.process_variance[:1], found.theta.to_numpy()[pairs]]
    assert fitted.converged
    assert_is_the_mode(density, np.r_[log_scales(found), np.log(rest)])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sogp", {}),
        ("icm", {"rank": 2}),
        ("multilevel_icm", {"rank": 2}),
        ("slfm", {"rank": 2}),
        ("lmc", {"rank": [1, 1]}),
    ],
)
def test_the_others_are_at_the_mode_under_the_priors_of_nuts(name, options):
    data = DATA.take([0]) if name == "sogp" else DATA
    fitted = mg.models.create(name, inference="map", mean="offsets", **options, **QUICK).fit(data)
    found, count = fitted.parameters, len(data.grid.keys)
    kernel, terms = fitted.module.kernel, 2 if name in ("slfm", "lmc") else 1
    start = [term.series.factors() for term in getattr(kernel, "terms", [kernel])]
    start = np.sqrt(found.process_variance) if name == "sogp" else [x.detach().numpy() for x, _ in start]

    def density(u):
        scales, noise, loadings = np.split(u, [2 * terms, 2 * terms + count])
        scales, noise = np.exp(scales).reshape(terms, 2), np.exp(noise)
        prior = stats.lognorm.logpdf(scales / UNITS / np.e, 1).sum() + HALF_NORMAL.logpdf(noise).sum()
        each = [(w @ w.T, x) for w, x in zip(loadings.reshape(terms, count, -1), scales, strict=True)]
        return prior + stats.norm.logpdf(loadings, scale=0.5).sum() + log_likelihood(data, each, noise)

    assert_is_the_mode(density, u := np.r_[log_scales(found), np.log(found.noise_variance), np.ravel(start)])
    # The weak priors hardly move the mode, so their values are compared too.
    process, jacobian = fitted.module, np.log(np.e * UNITS).sum() * terms
    likelihood = process.log_likelihood().item() + data.observed.sum() * np.log(2 * np.pi) / 2
    expected = density(u) - jacobian + (np.log(2) if name == "sogp" else 0)
    assert likelihood + process.log_prior().item() == pytest.approx(expected, abs=1e-3)


def test_only_map_adds_priors():
    for inference in ("auto", "mle", "laplace"):
        assert mg.models.FullRank(inference=inference).recipe(DATA).process(DATA).log_prior() == 0


def test_an_own_basis_gives_universal_kriging(tmp_path):
    model = mg.models.ICM(rank=2, mean=Stepped(["intercept", "age_slope"]), inference="map", **QUICK)
    fitted = model.fit(DATA)
    found, (series, age, year) = fitted.parameters, cells(2, YEARS + 2)
    loadings, seen = found.loading.to_numpy(), year < YEARS
    c = covariance(loadings @ loadings.T, np.exp(log_scales(found)), series, age, year)
    h = np.c_[np.eye(2)[series], np.eye(2)[series] * age[:, None], year >= 4]
    k = c[seen][:, seen] + np.diag(found.noise_variance.to_numpy()[series[seen]])
    system, right = np.block([[k, h[seen]], [h[seen].T, np.zeros((5, 5))]]), np.r_[c[seen], h.T]
    solution = np.linalg.solve(system, np.r_[DATA.log_rate.to_numpy().ravel(), np.zeros(5)])
    variance = c.diagonal() - (right * np.linalg.solve(system, right)).sum(axis=0)
    assert found.step == pytest.approx(solution[-1])
    fitted.save(tmp_path / "fit.nc")
    for each in (fitted, mg.load_model(tmp_path / "fit.nc", model=model)):
        forecast = each.forecast(2)
        np.testing.assert_allclose(forecast.log_rate.to_numpy().ravel(), right.T @ solution)
        np.testing.assert_allclose(forecast.log_rate_sd.to_numpy().ravel() ** 2, variance)


@pytest.mark.parametrize("name", ["full_rank", "lmc"])
def test_a_mean_that_a_config_names_reloads_by_itself(name, tmp_path):
    mean = {"_target_": "mortgp.gp.means.Polynomial", "own": ["intercept"], "common": ["age_curvature"]}
    fitted = mg.models.create(name, mean=mean, inference="map", max_iterations=2, **QUICK).fit(DATA)
    assert "age_curvature" in fitted.parameters and "year_slope" not in fitted.parameters
    fitted.save(tmp_path / "fit.nc")
    loaded = mg.load_model(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.forecast(2).log_rate, fitted.forecast(2).log_rate)


def test_an_own_mean_takes_the_place_of_the_moving_profile():
    fitted = mg.models.ICM(rank=1, mean=Stepped(), dynamics="moving", max_iterations=2).fit(DATA)
    assert "step" in fitted.parameters and "age_profile" not in fitted.parameters
    assert not any("no effect" in notice for notice in fitted.notices)


def test_an_own_mean_brings_its_own_fixed_slope():
    with pytest.raises(mg.MortgpError, match=r"Polynomial\(year_slope=-0.01\)"):
        mg.models.ICM(mean=means.Polynomial(), mean_trend=0.01)
    fitted = mg.models.ICM(rank=1, mean=means.Polynomial(year_slope=-0.01), **QUICK).fit(DATA)
    np.testing.assert_allclose(fitted.forecast(200).log_rate.diff("year")[..., -1], -0.01, atol=1e-6)
