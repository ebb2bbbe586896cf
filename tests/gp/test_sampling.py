"""`inference=nuts`: the density against dense formulas and SciPy, the mixture, and whole fits."""

import numpy as np
import pytest
import torch
import xarray as xr
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel
from gpytorch.priors import GammaPrior, LogNormalPrior, NormalPrior
from scipy import stats

import mortgp as mg
from mortgp.forecast import Prediction
from mortgp.forecast.mixture import mixture
from mortgp.gp import kernels, likelihoods, sampling
from mortgp.gp.hyperposterior import FlatMean, Hyperposterior
from mortgp.gp.inputs import Inputs
from mortgp.gp.prediction import predict
from mortgp.gp.priors import FullRankPrior, LowRankPrior, half_normal
from mortgp.gp.solvers import KroneckerSolver, LatentSolver
from mortgp.gp.solvers.gaps import Gaps
from mortgp.gp.solvers.matrices import TermMatrix
from mortgp.testing.models import small_data, with_deaths
from tests.gp import oracle

SHORT = {"inference": "nuts", "chains": 2, "warmup": 15, "samples": 10, "restarts": 0}


def dense_flat_mean(terms, noise, basis, observed, y):
    """The restricted log-likelihood, and the mean and covariance of beta, by the textbook."""
    (term,), kept = terms, observed.flatten()
    k = torch.kron(term.series(), term.cells.matrix()) + torch.diag(noise.expand(observed.shape).flatten())
    k, h, y = k[kept][:, kept], basis.columns(len(observed)).flatten(1).T[kept], y.flatten()[kept]
    gram = h.T @ torch.linalg.solve(k, h)
    beta = torch.linalg.solve(gram, h.T @ torch.linalg.solve(k, y))
    density = torch.distributions.MultivariateNormal(h @ beta, k).log_prob(y)
    return density - torch.logdet(gram / (2 * np.pi)) / 2, beta, gram.inverse()


def random_problem(mean, gaps):
    rng = np.random.default_rng(0)
    observed, grid = oracle.mask(gaps, (3, 5, 7), rng), oracle.inputs(5, 7)
    leaves = loadings, lengthscales, noise = [
        oracle.leaf(x) for x in (rng.normal(0, 0.2, (3, 2)), [0.3, 0.4], rng.uniform(0.01, 0.03, (3, 1, 1)))
    ]
    parts = (
        [TermMatrix(oracle.separable(grid, lengthscales), loadings)],
        noise,
        oracle.MEANS[mean].basis(grid),
    )
    return parts, observed, torch.tensor(rng.normal(-4, 0.2, observed.shape)) * observed, leaves


@pytest.mark.parametrize("solver", [KroneckerSolver, LatentSolver])
@pytest.mark.parametrize("gaps", ["none", "mixed"])
@pytest.mark.parametrize("mean", oracle.MEANS)
def test_the_flat_mean_equals_the_dense_formula(solver, gaps, mean):
    parts, observed, y, leaves = random_problem(mean, gaps)
    found = FlatMean(parts[2], observed).log_likelihood(solver(*parts, Gaps(observed)), y)
    expected = dense_flat_mean(*parts, observed, y)[0]
    torch.testing.assert_close(
        *([x, *torch.autograd.grad(x, leaves, retain_graph=True)] for x in (found, expected)),
        rtol=1e-8,
        atol=1e-8,
    )


@torch.no_grad()
def test_draws_of_the_mean_have_the_dense_moments():
    parts, observed, y, _ = random_problem("offsets_trend", "mixed")
    _, beta, covariance = dense_flat_mean(*parts, observed, y)
    flat, solver = FlatMean(parts[2], observed), KroneckerSolver(*parts, Gaps(observed))
    rng = np.random.default_rng(0)
    draws = torch.stack(
        [torch.cat([x.own.flatten(), x.common]) for x in (flat.draw(solver, y, rng) for _ in range(600))]
    )
    white = torch.linalg.solve(torch.linalg.cholesky(covariance), (draws - beta).T)
    np.testing.assert_allclose(white @ white.T / 600, np.eye(len(beta)), atol=0.2)


def assert_is_the_density(prior, size, variables, log_density):
    """The prior's log density of u is that of its variables plus autograd's log Jacobian, up to a constant."""
    gaps = []
    for u in torch.tensor(np.random.default_rng(0).normal(-0.3, 0.5, (12, size))):
        values, found = prior(u)
        jacobian = torch.autograd.functional.jacobian(lambda u: variables(prior(u)[0]), u)
        gaps.append(found - jacobian.slogdet()[1] - np.sum(log_density(variables(values).numpy())))
    np.testing.assert_allclose(gaps, gaps[0].item(), rtol=0, atol=1e-8, equal_nan=False)


def eye(rows, columns):
    return torch.eye(rows, columns, dtype=torch.float64)


def test_the_prior_of_the_noise():
    assert_is_the_density(half_normal, 2, lambda x: x, stats.halfnorm(scale=0.5).logpdf)


@pytest.mark.parametrize("series", [1, 2, 4])
def test_the_full_rank_prior_is_the_papers(series):
    pairs = np.triu_indices(series, 1)

    def logs(loadings):
        b = loadings @ loadings.T
        torch.testing.assert_close(b.diagonal(), b[0, 0].expand(series))
        return torch.cat([b[0, :1], -(b[pairs] / b[0, 0]).log()]).log()

    known = stats.norm([-3] + [-1] * len(pairs[0]))
    assert_is_the_density(FullRankPrior(eye(series, series)).loadings, 1 + len(pairs[0]), logs, known.logpdf)


def test_the_full_rank_prior_spans_the_positive_definite_matrices():
    """Importance sampling of its numbers agrees with rejection sampling of the paper's prior."""
    rng, pairs = np.random.default_rng(0), np.triu_indices(3, 1)
    r = np.exp(-np.exp(rng.normal(-1, 1, (100_000, 3))))
    valid = 1 + 2 * r.prod(axis=1) - (r**2).sum(axis=1) > 0
    proposal, prior = stats.norm(-1, 1.3), FullRankPrior(eye(3, 3))
    u = proposal.ppf(stats.qmc.Sobol(3, seed=0).random(2048))
    found = [prior.loadings(torch.tensor([-3, *x])) for x in u]
    weight = np.exp([density for _, density in found] - proposal.logpdf(u).sum(axis=1)) / (2 * np.pi) ** 1.5
    correlations = [(w @ w.T).numpy()[pairs] * np.exp(3) for w, _ in found]
    assert weight.mean() == pytest.approx(valid.mean(), abs=0.01)
    np.testing.assert_allclose(np.average(correlations, 0, weight), r[valid].mean(axis=0), atol=0.01)


@pytest.mark.parametrize(("series", "rank"), [(3, 1), (4, 2), (4, 3), (3, 3)])
def test_the_low_rank_prior_makes_b_wishart(series, rank):
    """With normal loadings the pivots' block of B is Wishart, and the other series regress on it."""
    prior = LowRankPrior(eye(series, rank) * torch.arange(rank, 0, -1), np.ones(series))
    rows, columns = np.tril_indices(series, m=rank)

    def log_density(entries):
        b = np.zeros((series, rank))
        b[rows, columns] = entries
        block = b[:rank] + np.tril(b[:rank], -1).T
        others = stats.multivariate_normal(cov=0.25 * block).logpdf(b[rank:]) if series > rank else 0
        return stats.wishart(rank, 0.25 * np.eye(rank)).logpdf(block) + np.sum(others)

    assert_is_the_density(prior.loadings, len(rows), lambda w: (w @ w.T)[rows, columns], log_density)


def on_loadings(data):
    prior = LogNormalPrior(2.0, 0.5)
    series = kernels.LowRank(1, prior=NormalPrior(0.0, 0.25))
    kernel = kernels.Term(series, RBFKernel(lengthscale_prior=prior), MaternKernel(lengthscale_prior=prior))
    return mg.models.GP(kernel=kernel, likelihood=likelihoods.Gaussian(prior=GammaPrior(2.0, 64.0)))


@pytest.mark.parametrize("case", ["full_rank", "icm", "registered"])
def test_the_sampler_sees_the_posterior_density(case):
    """That is the dense likelihood, SciPy's priors of the values, and the Jacobian to these by finite differences."""
    data = with_deaths(small_data().take([0, 1]), lambda deaths: deaths[0, :, -1].fill(np.nan))
    unit, y = (
        np.array([data.grid.ages.centres.std(), np.std(data.grid.years)]),
        torch.tensor(data.log_rate.data),
    )
    half, normal = stats.halfnorm(scale=0.5), stats.norm
    model, priors = {
        "full_rank": (
            mg.models.FullRank(**SHORT).recipe,
            [stats.invgamma(9, scale=12 * unit), half, normal([-3, -1])],
        ),
        "icm": (
            mg.models.ICM(rank=1, **SHORT).recipe,
            [stats.lognorm(1, scale=np.e * unit), half, normal(0, 0.5)],
        ),
        "registered": (
            on_loadings,
            [stats.lognorm(0.5, scale=np.e**2), stats.gamma(2, scale=1 / 64), normal(0, 0.25)],
        ),
    }[case]
    process = model(data).process(data)
    target, term, rng = Hyperposterior(process), process.kernel, np.random.default_rng(0)

    @torch.no_grad()
    def values(u):
        target(u)
        w = term.series.loadings()
        series = (
            torch.stack([w[0] @ w[0], -(w[0] @ w[1] / (w[0] @ w[0])).log()]).log()
            if case == "full_rank"
            else w
        )
        found = [term.age.lengthscale, term.year.lengthscale, process.likelihood.log_variance.exp(), series]
        return torch.cat([x.flatten() for x in found]).numpy()

    gaps = []
    for u in target.start + torch.tensor(rng.normal(0, 0.2, (4, 6))):
        jacobian = [(values(u + step) - values(u - step)) / 2e-6 for step in 1e-6 * eye(6, 6)]
        density = sum(prior.logpdf(x).sum() for prior, x in zip(priors, np.split(values(u), 3), strict=True))
        solver = process.conditioned().solver
        likelihood = dense_flat_mean(solver.terms, solver.noise, solver.basis, y.isfinite(), y)[0].item()
        gaps.append(target(u).item() + likelihood + density + np.linalg.slogdet(jacobian)[1])
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-5)
    assert torch.autograd.gradcheck(target, u.clone().requires_grad_(), eps=1e-5, atol=1e-4)


def test_a_parameter_without_a_prior_is_named():
    kernel = kernels.ICMKernel(1, RQKernel(lengthscale_prior=GammaPrior(2, 0.1)), kernels.RandomWalk())
    with pytest.raises(mg.MortgpError, match=r"no prior for kernel\.age\.alpha\."):
        mg.models.GP(kernel=kernel, **SHORT).fit(small_data())


def test_a_sum_of_terms_with_priors_is_sampled(monkeypatch):
    monkeypatch.setattr(
        "mortgp.mcmc.nuts.MAX_TREE_DEPTH", 3
    )  # barely tuned chains would take 255 steps a draw

    def age():
        return RBFKernel(lengthscale_prior=LogNormalPrior(3.0, 0.05))

    kernel = kernels.Term(kernels.LowRank(1, diagonal=True), age(), kernels.RandomWalk()) + kernels.Term(
        kernels.Shared("country"), age(), kernels.WhiteNoise(), name="shock"
    )
    fitted = mg.models.GP(kernel=kernel, mean="offsets_trend", **SHORT).fit(
        small_data().select(ages=(60, 74), years=(2010, 2017))
    )
    assert {"shock_sd", "own_variance", "B"} <= set(fitted.diagnostics["by_parameter"])
    assert np.log(fitted.posterior["shock_age_lengthscale"]).mean() == pytest.approx(3, abs=0.1)
    np.testing.assert_allclose(fitted.terms(1).sum(["term", "part"]), fitted.forecast(1).log_rate, atol=1e-8)


def test_the_mixture_has_the_moments_of_its_parts():
    means, sds, noises = np.random.default_rng(0).uniform(0.1, 2, (3, 5, 2))

    def part(k):
        return Prediction(lambda n, rng: rng.normal(means[k], sds[k], (n, 2)), noises[k], means[k], sds[k])

    whole = mixture(part, 5)
    np.testing.assert_allclose(whole.mean, means.mean(axis=0))
    np.testing.assert_allclose(whole.sd**2, (sds**2).mean(axis=0) + means.var(axis=0))
    np.testing.assert_allclose(whole.noise_sd**2, (noises**2).mean(axis=0))
    draws = whole.sample(40_000, np.random.default_rng(1))
    np.testing.assert_allclose([draws.mean(axis=0), draws.std(axis=0)], [whole.mean, whole.sd], atol=0.03)
    assert not whole.gaussian


@pytest.mark.parametrize(
    "option",
    [
        {"likelihood": "poisson"},
        {"noise": "counts"},
        {"rank": "bic"},
        {"cohort": RQKernel()},
        {"kernel": RQKernel()},
        {"kernel": ("rbf", RQKernel())},
    ],
)
def test_options_without_a_prior_are_refused(option):
    with pytest.raises(mg.MortgpError, match=f"no prior for .*{next(iter(option))}"):
        mg.models.ICM(inference="nuts", **option)


def sampled(model):
    """Barely tuned chains would take up to 255 steps a draw."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mortgp.mcmc.nuts.MAX_TREE_DEPTH", 3)
        patch.setattr("mortgp.mcmc.nuts.WORTH_WORKERS", float("inf"))  # workers would not see that depth
        return model.fit(small_data().take([0, 2]), seed=1)


@pytest.fixture(scope="module", params=["full_rank", "icm"])
def fitted(request):
    options = {"rank": 1, "mean": "offsets", "mean_trend": 0.01} if request.param == "icm" else {}
    return sampled(mg.models.create(request.param, **SHORT, **options))


def test_short_chains_are_reported(fitted):
    assert not fitted.converged and "sampler did NOT converge" in fitted.notices[0]
    assert {"r_hat", "ess_bulk", "ess_tail", "divergences"} <= set(fitted.diagnostics)


def test_intervals_hold_the_likelihoods_maximum(fitted):
    best, found = fitted.model.with_options(inference="mle").fit(fitted.data).parameters, fitted.parameters
    assert set(best) < set(found)
    for name in ("noise_variance", "intercept", "age_slope", "year_slope"):
        assert (found[f"{name}_lower"] <= best[name] + 1e-12).all()
        assert (best[name] <= found[f"{name}_upper"] + 1e-12).all()


def test_the_forecast_mixes_over_the_draws(fitted):
    process, parts = fitted.model.torch_module(fitted.data, fitted.estimates[0]), []
    for state in sampling.states(fitted.estimates[0].state, 20)[1]:
        process.load_state(state)
        parts.append(predict(process, Inputs.of(fitted.data.grid, years=[2018, 2019, 2020])))
    means, sds = np.array([(part.mean, part.sd) for part in parts]).swapaxes(0, 1)
    forecast = fitted.forecast(3, draws=2000)
    assert means.std(axis=0).min() > 0
    np.testing.assert_allclose(forecast.log_rate, means.mean(axis=0))
    np.testing.assert_allclose(forecast.log_rate_sd**2, (sds**2).mean(axis=0) + means.var(axis=0))
    np.testing.assert_allclose(forecast.draws.std("draw"), forecast.log_rate_sd, rtol=0.12)


def test_saving_and_refitting_give_the_same_forecast(fitted, tmp_path):
    fitted.save(tmp_path / "model.nc")
    expected = fitted.forecast(2, draws=50).draws
    for again in (mg.load_model(tmp_path / "model.nc"), sampled(fitted.model)):
        xr.testing.assert_equal(again.parameters, fitted.parameters)
        np.testing.assert_allclose(again.forecast(2, draws=50).draws, expected, rtol=0, atol=1e-9)
