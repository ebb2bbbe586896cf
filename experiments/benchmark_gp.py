"""Time the Gaussian-process solvers beside stock GPyTorch, in one run.

MORTGP_DATA=data python experiments/benchmark_gp.py
"""

import os
import resource
import runpy
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import torch

import mortgp as mg

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
EIGHT = ["AUT", "DNK", "EST", "DEUTNP", "HUN", "LTU", "CZE", "POL"]
SIXTEEN = [*EIGHT, "BEL", "CHE", "ESP", "FRATNP", "GBR_NP", "LVA", "NLD", "SWE"]
PAPER = {"kernel": "rbf", "mean": "offsets"}


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The median time, after one run to warm up."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def our_step(model: mg.gp.Recipe, data: mg.MortalityData) -> Callable[[], None]:
    process = model.recipe(data).process(data)
    return lambda: process.log_likelihood().backward()


class Stock(gpytorch.models.ExactGP):
    """The same ICM as GPyTorch's multitask tutorial builds it, with noise by series."""

    def __init__(self, x: torch.Tensor, y: torch.Tensor, rank: int) -> None:
        tasks = y.shape[1]
        super().__init__(
            x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(tasks, has_global_noise=False)
        )
        self.mean = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), tasks)
        self.kernel = gpytorch.kernels.MultitaskKernel(
            gpytorch.kernels.RBFKernel(ard_num_dims=2), tasks, rank
        )

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultitaskMultivariateNormal:
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean(x), self.kernel(x))


def stock_step(data: mg.MortalityData, rank: int) -> Callable[[], None]:
    x = torch.cartesian_prod(torch.tensor(data.grid.ages.centres), torch.tensor(data.grid.years).double())
    x, y = (x - x.mean(0)) / x.std(0), torch.tensor(data.log_rate.to_numpy()).flatten(1).T.contiguous()
    model = Stock(x, y, rank).double()
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return lambda: likelihood(model(x), y).backward()


def simulated(levels: dict[str, int], ages: int, years: int) -> mg.MortalityData:
    """Gompertz rates with smooth departures that are correlated along each factor, and noise."""
    rng = np.random.default_rng(0)
    age, year = np.arange(ages)[:, None], np.arange(years)
    roots = [np.linalg.cholesky(0.6 + 0.4 * np.eye(count)) for count in levels.values()]
    for x in (age[:, 0], year):
        roots.append(np.linalg.cholesky(np.exp(-0.5 * ((x[:, None] - x) / 8) ** 2) + 1e-8 * np.eye(len(x))))
    field = rng.standard_normal([len(root) for root in roots])
    for root in roots:
        field = np.tensordot(field, root, axes=(0, 1))
    log_rate = -8 + 6 * age / ages - 0.015 * year + 0.1 * field + rng.normal(0, 0.03, field.shape)
    axes = [*(range(count) for count in levels.values()), range(ages), range(1950, 1950 + years)]
    index = pd.MultiIndex.from_product(axes, names=[*levels, "age", "year"])
    return mg.MortalityData.from_frame(pd.DataFrame({"rate": np.exp(log_rate).ravel()}, index).reset_index())


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main() -> None:
    print(
        f"Threads: {torch.get_num_threads()}\n\n| Case | mortgp | Stock GPyTorch | Ratio |\n|---|---|---|---|"
    )
    large = seconds(our_step(mg.models.ICM(rank=4), simulated({"country": 80}, 101, 70)), 10)
    print(f"| One step, 80 x 101 x 70, simulated | {1e3 * large:.0f} ms, {peak_gigabytes():.2f} GB | | |")

    eight = mg.read_hmd(ROOT / "hmd", countries=EIGHT, sexes=["male"], ages=(70, 84), years=(1990, 2013))
    many = mg.read_hmd(ROOT / "hmd", countries=SIXTEEN, ages=(50, 84), years=(1990, 2016))
    for data, rank, repeats in ((many, 4, 5), (eight, 2, 30)):
        model = mg.models.ICM(rank=rank, **PAPER)
        ours, stock = seconds(our_step(model, data), 50), seconds(stock_step(data, rank), repeats)
        shape = " x ".join(map(str, data.grid.shape))
        print(
            f"| One step, {shape} | {1e3 * ours:.1f} ms | {1e3 * stock:.0f} ms | {stock / ours:.0f} times faster |"
        )
    for rank in (2, 3, 4):
        whole = seconds(lambda rank=rank: mg.models.ICM(rank=rank, **PAPER).fit(eight), 3)
        print(f"| Whole fit, 8 x 15 x 24, rank {rank} | {whole:.2f} s | | {whole / stock:.0f} stock steps |")
    whole_fits()
    rebuilt(eight)


def rebuilt(eight: mg.MortalityData) -> None:
    """The scripts that write a built-in model from public parts, beside that model."""
    print("\n| Model | Built in | Rebuilt | Difference of the log-likelihoods |\n|---|---|---|---|")
    nordic = mg.read_hmd(ROOT / "hmd", countries=["DNK", "SWE"], ages=(60, 84), years=(1987, 2016))
    for name, data in (("icm", eight), ("structural", nordic)):
        script = Path(__file__).parents[1] / "examples" / f"rebuild_{name}.py"
        models = mg.models.create(name), runpy.run_path(str(script))[name]()
        ours, theirs = zip(*([model.fit(data) for model in models] for _ in range(3)), strict=True)
        times = " | ".join(
            f"{statistics.median(x.fit_seconds for x in fits):.2f} s" for fits in (ours, theirs)
        )
        gap = abs(ours[0].statistics["log_likelihood"] - theirs[0].statistics["log_likelihood"])
        print(f"| `{name}`, {' x '.join(map(str, data.grid.shape))} | {times} | {gap:.1g} |")


def whole_fits() -> None:
    """The cancer study, then how time grows with the number of series."""
    span = {"ages": (50, 84), "years": (1998, 2016)}
    cancer = mg.MortalityData.combine(
        [
            mg.read_hcd(ROOT / "hcd", countries=["CZE", "POL"], causes="cancer5", **span),
            mg.read_table(ROOT / "tables" / "germany_cancer.csv").select(**span),
        ]
    )
    for model in (mg.models.MultilevelICM(), mg.models.SLFM(rank=3)):
        print(
            f"| Whole `{model.name}` fit, cancer, 30 x 7 x 19 | {model.fit(cancer).fit_seconds:.1f} s | | |"
        )
    print(
        "\n| Series x 18 x 30, simulated | Step, `multilevel_icm` | Step, `slfm` | Whole `multilevel_icm` fit |"
    )
    print("|---|---|---|---|")
    for countries, causes in ((5, 5), (10, 10), (20, 15)):
        data = simulated({"country": countries, "sex": 2, "cause": causes}, 18, 30)
        kronecker, latent = (
            seconds(our_step(m, data), 3) for m in (mg.models.MultilevelICM(), mg.models.SLFM())
        )
        fitted = mg.models.MultilevelICM().fit(data)
        print(
            f"| {len(data.grid.keys)} | {1e3 * kronecker:.0f} ms | {1e3 * latent:.0f} ms | "
            f"{fitted.fit_seconds:.1f} s{'' if fitted.converged else ', not converged'}, {peak_gigabytes():.1f} GB |"
        )


if __name__ == "__main__":
    main()
