"""Our kernels in GPyTorch's models, and GPyTorch's kernels in ours."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels as stock

import mortgp as mg
from mortgp.gp import kernels as k
from mortgp.gp import likelihoods
from mortgp.testing import KernelContract
from mortgp.testing.models import small_data
from tests.forecast.toys import falling, table

DATA = small_data().select(ages=(60, 79), years=(2008, 2017))
SHORT = {"restarts": 0, "max_iterations": 3}
NAMED = {
    "icm": k.ICMKernel(2, diagonal=True),
    "slfm": k.SLFMKernel(2),
    "lmc": k.LMCKernel([2, 1], year=["rbf", k.RandomWalk()]),
    "multilevel": k.MultilevelICMKernel({"country": 1}),
}


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, kernel, kind=gpytorch.distributions.MultivariateNormal):
        super().__init__(x, y, likelihood)
        self.kernel, self.kind, self.shape = kernel, kind, y.shape[1:]

    def forward(self, x):
        return self.kind(x.new_zeros(len(x), *self.shape), self.kernel(x))

    def log_likelihood(self):
        return self.likelihood(self(*self.train_inputs)).log_prob(self.train_targets).item()


def centred(gaps=False):
    rate = np.exp(DATA.log_rate - DATA.log_rate.mean("year")).to_numpy()
    rate[0, 0, : 2 if gaps else 0] = np.nan
    return mg.MortalityData(DATA.grid, rate=rate)


@pytest.mark.parametrize("name", NAMED)
def test_a_named_kernel_gives_a_stock_model_the_same_likelihood_and_forecast(name):
    data = centred()
    noise = gpytorch.likelihoods.GaussianLikelihood().initialize(noise=0.002)
    fitted = mg.models.GP(kernel=NAMED[name], mean="zero", likelihood=noise, **SHORT).fit(data)
    assert fitted.diagnostics["solver"] == ("kronecker" if name in ("icm", "multilevel") else "latent")
    model = Exact(*mg.gp.rows(data), fitted.module.likelihood.likelihood, fitted.module.kernel)
    assert model.log_likelihood() == pytest.approx(fitted.statistics["log_likelihood"], abs=1e-8)
    found = fitted.predict(ages=[64.5, 90], years=[2012, 2020.5])
    with torch.no_grad():
        expected = model.eval()(
            torch.cartesian_prod(*map(torch.tensor, (np.arange(4.0), found.age.data, found.year.data)))
        )
        np.testing.assert_allclose(found.log_rate.data.ravel(), expected.mean, atol=1e-8)
        np.testing.assert_allclose(found.log_rate_sd.data.ravel(), expected.stddev, atol=1e-8)


def test_a_bound_kernel_trains_in_a_stock_model():
    kernel = k.ICMKernel(1)
    with pytest.raises(mg.MortgpError, match=r"mortgp\.gp\.bind"):
        kernel(mg.gp.rows(DATA)[0]).to_dense()
    model = Exact(
        *mg.gp.rows(centred()), gpytorch.likelihoods.GaussianLikelihood(), mg.gp.bind(kernel, DATA)
    ).double()
    before, optimiser = model.log_likelihood(), torch.optim.Adam(kernel.parameters(), lr=0.1)
    (-model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)).backward()
    optimiser.step()
    assert model.log_likelihood() > before


def by_axis(kind=stock.MaternKernel, first=0):
    return kind(active_dims=[first]) * kind(active_dims=[first + 1])


@pytest.mark.parametrize(
    ("kernel", "solver"),
    [
        (stock.MultitaskKernel(stock.RBFKernel(ard_num_dims=2), 4, rank=2), "kronecker"),
        (stock.MultitaskKernel(stock.ScaleKernel(by_axis()), 4), "kronecker"),
        (stock.MultitaskKernel(stock.MaternKernel(), 4), "latent"),
        (stock.LCMKernel([stock.RBFKernel(), by_axis()], 4), "latent"),
    ],
)
def test_a_stock_multitask_kernel_gets_a_fast_solver_and_its_own_likelihood(kernel, solver):
    data, noise = centred(), gpytorch.likelihoods.MultitaskGaussianLikelihood(4)
    fitted = mg.models.GP(kernel=kernel, mean="zero", likelihood=noise, **SHORT).fit(data)
    x, y = mg.gp.rows(data)
    kind, module = gpytorch.distributions.MultitaskMultivariateNormal, fitted.module
    model = Exact(
        x[:40, 1:], y.reshape(4, 40).T.contiguous(), module.likelihood.likelihood, module.kernel, kind
    )
    assert fitted.diagnostics["solver"] == solver
    assert model.log_likelihood() == pytest.approx(fitted.statistics["log_likelihood"], abs=1e-7)


def test_a_stock_multitask_kernel_finds_our_fit():
    theirs = stock.MultitaskKernel(stock.RBFKernel(ard_num_dims=2), 4, rank=1)
    found, ours = (
        mg.models.GP(kernel=x).fit(small_data())
        for x in (theirs, k.ICMKernel(1, "rbf", "rbf", diagonal=True))
    )
    assert found.statistics == pytest.approx(ours.statistics, abs=0.05)
    np.testing.assert_allclose(found.parameters["correlation"], ours.parameters["correlation"], atol=0.02)


class OnRows(stock.Kernel):
    """Its lengthscale in the years differs by series, so it is no product."""

    def forward(self, x1, x2, diag=False, **params):
        a, b = (((x[..., 2] - 2010) / (3 + x[..., 0]))[..., None] for x in (x1, x2))
        return 0.01 * torch.exp(-((a - b)[..., 0] if diag else a - b.mT).square())


def layered():
    h = k.Hierarchy(["country"])
    return (
        k.Term(k.Pooled(h, 0.3, 0.1, 0.1), k.WhiteNoise())
        + k.Term(k.Pooled(h, 0.02, 0.01, 0.01), k.Tilted(), k.WhiteNoise())
        + k.Term(k.Pooled(h, 0.02, 0.01, 0.01), cells=k.CohortEffect(k.WhiteNoise(), detrend=0.5))
        + stock.ScaleKernel(k.Term(k.Shared("country"), year=k.Improvement(5, 0.5)))
    )


STRUCTURES = {
    **{name: (kernel, None) for name, kernel in NAMED.items()},
    "index": (stock.IndexKernel(4, active_dims=[0]) * stock.RBFKernel(active_dims=[1, 2]), "kronecker"),
    "two_over_series": (
        k.Term(k.LowRank(1, True), "rbf") * k.Term(stock.IndexKernel(4), year=k.Drift()),
        "kronecker",
    ),
    "any_over_series": (
        k.Term(stock.LinearKernel() + stock.ConstantKernel(), "rbf", "rbf") + k.Term(),
        "latent",
    ),
    "sum_over_years": (
        k.Term(k.Correlation(), "rbf", k.RandomWalk() + stock.ScaleKernel(k.Drift())),
        "kronecker",
    ),
    "groups": (
        k.Term(k.Shared("cause"), cohort="rbf") + k.Term(k.Independent(), "rbf", k.WhiteNoise()),
        "latent",
    ),
    "layered": (layered(), "layered"),
    "not_white": (layered() + k.Term(k.Shared("cause"), "rbf", "rbf"), "latent"),
    "flat_in_age": (
        k.Term(k.Independent(), year=k.WhiteNoise()) + k.Term(k.Independent(), k.WhiteNoise()),
        "latent",
    ),
    "deep": (
        k.Term(k.Embedded(k.LowRank(1)), k.Warped("rbf", k.perceptron(1, [2])), k.InDecades("rbf")),
        "kronecker",
    ),
    "moving": (k.ICMKernel(1, k.Tilted(30, "rbf"), k.Moving(), diagonal="pooled"), "kronecker"),
    "on_rows": (OnRows() * k.Term(age="rbf") + k.ICMKernel(1), "dense"),
}
for name, (kernel, _) in STRUCTURES.items():
    globals()[f"Test_{name}"] = type(f"Test_{name}", (KernelContract,), {"kernel": kernel})


@pytest.mark.parametrize("name", [name for name, (_, solver) in STRUCTURES.items() if solver])
def test_the_solver_follows_from_the_structure_and_predicts_as_the_dense_one(name):
    kernel, solver = STRUCTURES[name]
    data = centred(gaps=True)
    model = mg.models.GP(
        kernel=kernel, mean="zero" if name in ("layered", "not_white", "flat_in_age") else "offsets", **SHORT
    )
    fitted, points = model.fit(data), (np.array([90, 62, 64.5]), np.array([2020.25, 2009, 2001]))
    assert fitted.diagnostics["solver"] == solver
    found, dense = (
        x.predict_at(data, fitted.estimates[0], *points) for x in (model, model.with_options(solver="dense"))
    )
    np.testing.assert_allclose(found, dense, atol=1e-6)
    np.testing.assert_allclose(fitted.terms(2).sum(["term", "part"]), fitted.forecast(2).log_rate, atol=1e-8)


def shipped():
    """One of each kernel that GPyTorch ships, for one input."""
    rbf, line = stock.RBFKernel, torch.linspace(-1, 1, 5)
    arguments = {
        "AdditiveKernel": (rbf(), stock.MaternKernel()),
        "ProductKernel": (rbf(), stock.MaternKernel()),
        "ArcKernel": (stock.MaternKernel(),),
        "CylindricalKernel": (2, rbf()),
        "DistributionalInputKernel": (torch.cdist,),
        "GridKernel": (rbf(), [line]),
        "GridInterpolationKernel": (rbf(), 10, 1),
        "HammingIMQKernel": (3,),
        "IndexKernel": (3,),
        "InducingPointKernel": (rbf(), line, gpytorch.likelihoods.GaussianLikelihood()),
        "LCMKernel": ([rbf()], 4),
        "MultiDeviceKernel": (rbf(), [torch.device("cpu")]),
        "MultitaskKernel": (rbf(), 4),
        "ScaleKernel": (rbf(),),
        **dict.fromkeys(
            ["AdditiveStructureKernel", "ProductStructureKernel", "NewtonGirardAdditiveKernel"], (rbf(), 1)
        ),
        **dict.fromkeys(["PolynomialKernel", "PolynomialKernelGrad", "SpectralMixtureKernel"], (2,)),
        "RFFKernel": (20,),
        "SpectralDeltaKernel": (1, 8),
    }
    return {name: arguments.get(name, ()) for name in stock.__all__ if name not in ("keops", "Kernel")}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("through", ["gp", "icm"])
@pytest.mark.parametrize("name", shipped())
def test_every_gpytorch_kernel_works_or_is_refused_by_name(name, through, tmp_path):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        year = getattr(stock, name)(*shipped()[name])
    try:
        if through == "gp":
            model = mg.models.GP(kernel=k.ICMKernel(1, year=year), **SHORT)
        else:
            model = mg.models.ICM(rank=1, kernel={"year": year}, **SHORT)
        fitted = model.fit(DATA)
    except mg.MortgpError as error:
        print("REFUSED", name, through, error)
        assert name in str(error)
        return
    loaded = fitted  # whose module is rebuilt from the state, too
    if through == "gp":  # a file holds that state alike, whichever model it came from
        fitted.save(tmp_path / "model.nc")
        loaded = mg.load_model(tmp_path / "model.nc", model=model)
    assert loaded.module.log_likelihood().item() == pytest.approx(
        fitted.statistics["log_likelihood"], abs=1e-6
    )
    far, near = loaded.forecast(20, draws=5), fitted.forecast(0)
    assert np.isfinite(far.draws).all()
    np.testing.assert_allclose(far.log_rate.sel(year=near.log_rate.year), near.log_rate, atol=1e-6)


def test_lengths_start_from_the_data_unless_they_are_set():
    chosen, fixed = (stock.RBFKernel().initialize(lengthscale=7.0) for _ in range(2))
    term = k.Term(age=stock.RBFKernel(), year=chosen + fixed.requires_grad_(False) + stock.PeriodicKernel())
    found = mg.gp.bind(term, DATA)
    periodic = found.year.kernels[2]
    lengths = [
        found.age.lengthscale,
        chosen.lengthscale,
        fixed.lengthscale,
        periodic.period_length,
        periodic.lengthscale,
    ]
    assert [x.item() for x in lengths] == pytest.approx([0.6 * 15, 7, 7, 0.6 * 9, np.log(2)])


def test_the_kernels_of_change_have_their_variances():
    years = torch.tensor([[2000.0], [2003.0], [2010.0]], dtype=torch.float64)
    np.testing.assert_allclose(k.RandomWalk(2000)(years).to_dense(), [[0, 0, 0], [0, 3, 3], [0, 3, 10]])
    np.testing.assert_allclose(k.Drift(2000)(years).to_dense(), np.outer([0, 3, 10], [0, 3, 10]))
    t = (np.arange(1000) + 0.5) / 100  # the double integral of the slope's covariance
    expected = np.exp(-abs(t[:300, None] - t) / 4).sum() / 100**2
    assert k.Improvement(4, origin=2000)(years).to_dense()[1, 2] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"kernel": stock.RBFKernel()}, "series' number for a distance"),
        (lambda: {"kernel": "rbf"}, "kernel on rows"),
        (lambda: {"kernel": k.LowRank(2)}, "series="),
        (lambda: {"kernel": k.RandomWalk()}, "year="),
        (lambda: {"kernel": k.Term(age=stock.RBFKernel)}, r"Call it"),
        (lambda: {"kernel": k.Term(age=k.Term())}, "whole rows"),
        (lambda: {"kernel": k.Term(k.Shared("contry"))}, "Did you mean 'country'"),
        (lambda: {"kernel": k.Term(year=stock.RBFKernel(active_dims=[2]))}, r"only \(year\)"),
        (lambda: {"kernel": stock.MultitaskKernel(stock.RBFKernel(), 3)}, "num_tasks=3, and the data have 4"),
        (lambda: {"kernel": mg.gp.bind(k.ICMKernel(1), DATA.take([0, 1]))}, "bound to the series"),
        (lambda: {"kernel": k.LMCKernel([1, 1], age=["rbf"])}, "1 kernels and 2 ranks"),
        (lambda: {"solver": "layered"}, "terms by group"),
        (
            lambda: {"likelihood": gpytorch.likelihoods.StudentTLikelihood()},
            "StudentTLikelihood is not taken",
        ),
        (lambda: {"likelihood": likelihoods.Poisson(), "inference": "nuts"}, "laplace"),
        (lambda: {"mean": "cubic"}, "quadratic"),
        (lambda: {"mean": "offsets", "trend_scale": {"north": 0.5}}, "year_slope"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(mg.MortgpError, match=message):
        mg.models.GP(**make()).fit(DATA)


def test_a_detrended_cohort_effect_has_no_slow_polynomial():
    """Cohorts born in 1910-1969 span two times 25 years, so up to the square."""
    data = table(range(60, 81), range(1990, 2030), falling)
    term = k.Term(k.Shared(), cells=k.CohortEffect(k.stationary("matern32", 8), detrend=1))
    fitted = mg.models.GP(kernel=term, mean="zero", restarts=0, max_iterations=1).fit(data)
    effect = fitted.forecast(0, draws=5).draws[:, 0]
    by_birth = np.c_[effect.sel(age=80)[:, :20], effect.sel(age=60)]
    powers = np.polynomial.polynomial.polyfit(np.linspace(-1, 1, 60), by_birth.T, 2)
    assert abs(powers).max() < 1e-4 * abs(by_birth).max()
