"""Parts of one's own that would give a wrong number: each is honoured, refused by name, or noticed."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import MultitaskKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior, LKJCovariancePrior, LogNormalPrior, UniformPrior
from torch import nn

import mortgp as mg
from mortgp.gp import GP, estimate_of, kernels, likelihoods, means
from mortgp.gp.hyperposterior import Hyperposterior
from mortgp.testing.models import small_data

DATA = small_data().select(years=(2008, 2017))


def gp(kernel=None, **options):
    return GP(kernel=kernel or kernels.ICMKernel(1), restarts=0, **options)


class Given(means.Mean):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def own(self, age, year, grid):
        return {"level": 1.0, "given": self.function(age, year)}


class Column(likelihoods.Likelihood):
    def variance(self, deaths):
        return deaths.new_ones(len(deaths), 1)


ROWS = "should not be random, nor depend on the other rows"
REFUSED = {
    "centred years": (lambda: gp(mean=Given(lambda a, t: t - t.mean())), f"Given.*'given'.*{ROWS}"),
    "ages from the least": (lambda: gp(mean=Given(lambda a, t: a - a.min())), ROWS),
    "dropout": (lambda: gp(mean=nn.Sequential(nn.Dropout(), nn.Linear(3, 1))), f"Sequential.*{ROWS}"),
    "flat years": (lambda: gp(mean=Given(lambda a, t: t.T)), "Given should give.*broadcast"),
    "infinite": (lambda: gp(mean=Given(lambda a, t: 1 / (t - 2010))), "'given' is not finite"),
    "two inputs": (lambda: gp(mean=gpytorch.means.LinearMean(2)), "LinearMean should give one value"),
    "by task": (
        lambda: gp(mean=gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), 4)),
        "MultitaskMean should give one value",
    ),
    "noise as mean": (lambda: gp(mean=likelihoods.Gaussian()), "a likelihood, not a mean"),
    "variance": (lambda: gp(likelihood=Column()), "variance of Column"),
    "misspelt": (lambda: kernels.Improvement(memroy=3), "Did you mean 'memory'"),
    "no lengthscale": (lambda: kernels.WhiteNoise(lengthscale_prior=None), "argument of WhiteNoise"),
    "torch's prior": (lambda: kernels.LowRank(prior=torch.distributions.Normal(0, 1)), "gpytorch.priors"),
    "turn in age": (lambda: gp(kernels.Term(age=kernels.Improvement(turn=1))), "needs calendar years"),
    "series apart": (lambda: gp(kernels.Term("rbf", "rbf")), "number for a distance"),
    "in a sum": (lambda: gp(kernels.Term(kernels.Shared() + kernels.Drift())), "Drift over series"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_mistaken_part_is_refused_by_name(case):
    make, message = REFUSED[case]
    with pytest.raises(mg.MortgpError, match=message):
        make().process(DATA)


def test_a_mean_is_bound_before_it_is_used():
    class SinceLast(means.Mean):
        def bind(self, start):
            self.last = start.grid.years[-1]

        def own(self, age, year, grid):
            return {"level": 1.0, "given": year - self.last}

    bound, fixed = (gp(mean=x).process(DATA) for x in (SinceLast(), Given(lambda a, t: t - 2017)))
    assert bound.log_likelihood() == fixed.log_likelihood()


def recipe(reads_rates=True, **options):
    class Own(mg.gp.Recipe):
        name = "own"

        def recipe(self, data):
            return gp(**options)

        def uses_log_rates(self):
            return reads_rates

    return Own()


def test_a_recipe_is_its_gp():
    options = {"across": "cause", "chains": 2, "max_iterations": 3}
    own, plain = recipe(**options).fit(DATA), gp(**options).fit(DATA)
    assert len(own.estimates) == 2 and own.statistics == plain.statistics
    assert own.notices == plain.notices and "chains=2 has no effect" in own.notices[-1]
    with pytest.raises(mg.MortgpError, match="nroth"):
        recipe(trend_scale={"nroth": 0.5}).fit(DATA)
    with pytest.raises(mg.MortgpError, match="Model own, with these options"):
        recipe(likelihood="counts").fit(mg.MortalityData(DATA.grid, rate=DATA.rate.to_numpy()))
    with pytest.raises(mg.MortgpError, match=r"uses_log_rates\(self\): return False"):
        recipe(likelihood="poisson").fit(DATA)
    recipe(False, likelihood="poisson").check_data(DATA)


class Powered(kernels.AxisKernel):
    """A covariance only up to a power of 2."""

    def __init__(self):
        super().__init__()
        self.power = nn.Parameter(torch.tensor(1.5))

    def between(self, a, b):
        return (-(((a - b).abs() / 8 + 1e-12) ** self.power)).exp()


def test_a_kernel_that_the_search_made_no_covariance_is_refused():
    process = gp(kernels.ICMKernel(1, year=Powered())).process(DATA)
    process.kernel.year.power.data.fill_(2.9)
    with pytest.raises(mg.MortgpError, match=r"Powered is not symmetric.*values that the fit reached"):
        estimate_of(process, False)


def test_so_is_a_draw_of_nuts_that_is_none():
    year = Powered()
    year.register_prior("power_prior", GammaPrior(2.0, 1.0), "power")
    target = Hyperposterior(gp(kernels.Term(year=year)).process(DATA))
    with pytest.raises(mg.MortgpError, match="Powered is not symmetric"):
        target.move_to(target.start.where(target.start != 1.5, 2.9), np.random.default_rng(0))


class Step(kernels.AxisKernel):
    def __init__(self, year):
        super().__init__()
        self.year = year

    def between(self, a, b):
        return ((a >= self.year) & (b >= self.year)).to(a)


def test_a_term_that_nothing_determines_is_named():
    def notices(year, series=None):
        kernel = kernels.ICMKernel(1) + kernels.Term(series, year=Step(year), name="step")
        return estimate_of(gp(kernel).process(DATA), True).notices

    assert "term step is zero on all the fitted cells" in notices(2018)[0]
    assert not notices(2017)
    assert not notices(2018, kernels.Shared(prior=LogNormalPrior(-3.0, 1.0)))
    assert not notices(2018, kernels.Shared(sd=0.1).requires_grad_(False))


def test_nuts_says_why_a_prior_of_the_task_covariance_is_not_enough():
    prior = LKJCovariancePrior(4, 1.0, GammaPrior(2.0, 20.0))
    kernel = MultitaskKernel(RBFKernel(lengthscale_prior=GammaPrior(2.0, 0.2)), 4, task_covar_prior=prior)
    with pytest.raises(mg.MortgpError, match=r"LKJCovariancePrior is of a function.*LowRank"):
        gp(kernel, inference="nuts").fit(DATA)


def test_a_bounded_prior_gives_the_fit_that_its_bounds_give():
    prior, constraint = (
        gp(kernels.ICMKernel(1, year=RBFKernel(**option))).fit(DATA)
        for option in (
            {"lengthscale_prior": UniformPrior(10.0, 20.0)},
            {"lengthscale_constraint": Interval(10.0, 20.0)},
        )
    )
    assert prior.converged
    assert prior.statistics == pytest.approx(constraint.statistics, abs=0.01)


def test_only_the_parameter_with_the_bounded_prior_is_confined():
    year = ScaleKernel(
        PeriodicKernel(lengthscale_prior=UniformPrior(0.1, 3.0)), outputscale_prior=UniformPrior(2.0, 4.0)
    )
    year = gp(kernels.ICMKernel(1, year=year)).process(DATA).kernel.year
    assert year.outputscale.item() == pytest.approx(3)
    assert year.base_kernel.lengthscale.item() == pytest.approx(np.log(2))
    assert year.base_kernel.raw_lengthscale_constraint.upper_bound == 3
    assert year.base_kernel.raw_period_length_constraint.upper_bound > 1000


def test_our_own_sizes_reach_the_edge_of_a_bounded_prior():
    kernel = kernels.Term(kernels.Shared(sd=0.15, prior=UniformPrior(0.1, 0.2)), year=kernels.WhiteNoise())
    model = gp(kernel, likelihood=likelihoods.Gaussian(prior=UniformPrior(0.01, 0.02)))
    assert model.process(DATA).kernel.series.sd().max().item() == pytest.approx(0.15)
    fitted = model.fit(DATA)
    assert fitted.converged
    np.testing.assert_allclose(fitted.parameters["sd"], 0.1, rtol=1e-3)
    np.testing.assert_allclose(fitted.parameters["noise_variance"], 0.01, rtol=1e-3)


def test_a_bounded_prior_that_cannot_be_a_constraint_is_named():
    process = gp(kernels.Term(kernels.LowRank(1, prior=UniformPrior(-1.0, 1.0)), "rbf")).process(DATA)
    process.kernel.series.raw.data /= process.kernel.series.loadings().abs().max()
    assert "edge of kernel.series.loadings_prior" in estimate_of(process, False).notices[0]
