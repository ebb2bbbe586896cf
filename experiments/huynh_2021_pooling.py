"""Whether pooling eight countries improves a forecast, as Huynh and Ludkovski (2021) claim. Needs MORTGP_DATA.

The authors' search needs `pip install nlopt`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from huynh_2021_authors import Icm, search
from huynh_2021_fits import CASES, TEST_YEARS, alone, fit, notch, old, scored, scores
from reproduction import gain, run, show

import mortgp as mg
from mortgp.evaluation import trend_distance
from mortgp.gp import kernels

Scores = dict[str, dict[str, float]]  # by country
RANKS = (2, 3, 4)
YEARS = range(2005, 2017)
STARTS, ORDERS = 6, 20
TABLE_5 = [  # the loadings of case II
    [0.1925, 0.1692, 0.1757, 0.0846, 0.1670, 0.0614, 0.0745, 0.1118],
    [0.0815, 0.0673, 0.0411, 0.1127, 0.0886, 0.0943, 0.1113, 0.1253],
]
TABLE_7 = {"age": 15.4199, "year": 13.4019}  # the paper's only lengthscales of an ICM


@cache
def fitted(name: str, countries: tuple[str, ...], year: int, **options: Any) -> mg.FittedModel:
    """On the years before `year`."""
    return fit(name, old(countries, year - 1), **options)


def next_year(model: mg.FittedModel) -> Scores:
    forecast, year = model.forecast(1), model.data.grid.years[-1] + 1
    mean, sd = (x.sel(year=year).to_numpy() for x in (forecast.log_rate, forecast.predictive_sd))
    rows = zip(model.data.grid.labels, mean, sd, strict=True)
    return {label.split("/")[0]: scored(label, year, *moments) for label, *moments in rows}


@cache
def log_rate(country: str, year: int) -> np.ndarray:
    return old([country], year - 1).log_rate.to_numpy()[0]


def as_authors(countries: Sequence[str], year: int, rank: int, loading: float = 0.1) -> Icm:
    return search(np.stack([log_rate(country, year) for country in countries]), rank, loading)


@cache
def own_noise(country: str, year: int) -> float:
    return fitted("sogp", (country,), year).parameters["noise_variance"].item()


def authors_next_year(icm: Icm, countries: Sequence[str], year: int, noisy: bool = True) -> Scores:
    """They keep the fit's mean, and forecast with the noise variances of the countries' own GPs."""
    noise = np.array([own_noise(country, year) for country in countries])
    mean, variance = replace(icm, noise=noise).next_year(icm.profiled()[1])
    rows = zip(countries, mean, np.sqrt(variance + noisy * noise[:, None]), strict=True)
    return {country: scored(f"{country}/male", year, *moments) for country, *moments in rows}


def authors_bic(icm: Icm) -> float:
    """Counting each loading, the lengthscales, the noise and the mean."""
    return (icm.loadings.size + len(icm.noise) + 4) * np.log(icm.log_rate.size) - 2 * icm.profiled()[0]


def hungary(by_year: Sequence[Scores]) -> pd.DataFrame:
    """The gain in each test year."""
    return gain(pd.DataFrame([each["HUN"] for each in by_year]), alone("HUN"))


def fit_kernel(kernel: kernels.Term, countries: Sequence[str], year: int) -> mg.FittedModel:
    return mg.models.GP(kernel=kernel, mean="offsets", restarts=0).fit(old(countries, year - 1))


def at_table_7(countries: Sequence[str], year: int, rank: int) -> mg.FittedModel:
    axes = {axis: kernels.stationary("rbf", x).requires_grad_(False) for axis, x in TABLE_7.items()}
    return fit_kernel(kernels.Term(series=kernels.LowRank(rank), **axes), countries, year)


def conditions() -> None:
    """Table 1 under the authors' conditions: one at a time, and all together."""
    columns = {}
    for (case, listed), rank in product(CASES.items(), RANKS):
        countries, others = tuple(listed), sorted(set(listed) - {"HUN"})
        fits = {
            "mortgp": [fitted("icm", countries, y, rank=rank) for y in TEST_YEARS],
            "one noise": [fitted("icm", countries, y, rank=rank, noise="common") for y in TEST_YEARS],
            "Table 7's lengthscales": [at_table_7(countries, y, rank) for y in TEST_YEARS],
            "notched": [fit("icm", notch("HUN", others, y), rank=rank, restarts=0) for y in TEST_YEARS],
        }
        found = {
            label: [{"HUN": scores(f, "HUN/male", y)} for f, y in zip(each, TEST_YEARS, strict=True)]
            for label, each in fits.items()
        }
        theirs = {y: as_authors(countries, y, rank) for y in TEST_YEARS}
        found["authors"] = [authors_next_year(icm, countries, y) for y, icm in theirs.items()]
        column = (
            pd.DataFrame({label: hungary(each).mean() for label, each in found.items()}).stack().to_dict()
        )
        for label in ("mortgp", "one noise"):
            column["total BIC", label] = sum(f.statistics["bic"] for f in fits[label])
        column["total BIC", "authors"] = sum(map(authors_bic, theirs.values()))
        column["log-likelihood", "authors' mean shortfall"] = np.mean(
            [f.statistics["log_likelihood"] for f in fits["one noise"]]
        ) - np.mean([icm.profiled()[0] for icm in theirs.values()])
        columns[case, rank] = column
    show("Gain over Hungary's own GP, %, by case and rank", pd.DataFrame(columns), 1)
    off = abs(as_authors(CASES["II"], 2014, 2).loadings.T - TABLE_5).max()
    print(f"The authors' search on 1990-2013 is within {off:.4f} of the loadings of Table 5")


def orders() -> None:
    """The authors' search, from their two starting values, with the countries in random orders."""
    rng, columns = np.random.default_rng(0), {}
    for (case, listed), rank in product(CASES.items(), RANKS):
        runs = []
        for number in range(ORDERS):
            order, loading = rng.permutation(listed).tolist(), (0.1, 0.15)[number % 2]
            fits = {y: as_authors(order, y, rank, loading) for y in TEST_YEARS}
            gains = hungary([authors_next_year(icm, order, y) for y, icm in fits.items()]).mean()
            runs.append({**gains, "total BIC": sum(map(authors_bic, fits.values()))})
        columns[case, rank] = pd.DataFrame(runs).agg(["min", "median", "max"]).unstack()
    show(f"Gain over Hungary's own GP, %, in {ORDERS} orders", pd.DataFrame(columns), 1)


def noise() -> None:
    """The CRPS gain of the authors' search, with and without the noise in each model's band."""
    bare, columns = [], {}
    for year in TEST_YEARS:
        own = fitted("sogp", ("HUN",), year).forecast(1)
        bare.append(
            scored("HUN/male", year, *(x.to_numpy()[0, :, -1] for x in (own.log_rate, own.log_rate_sd)))
        )
    for (case, countries), rank in product(CASES.items(), RANKS):
        fits = {y: as_authors(countries, y, rank) for y in TEST_YEARS}
        joint = {
            noisy: pd.DataFrame(
                [authors_next_year(icm, countries, y, noisy)["HUN"] for y, icm in fits.items()]
            )
            for noisy in (True, False)
        }
        columns[case, rank] = {
            "in both": gain(joint[True], alone("HUN"))["crps"].mean(),
            "in neither": gain(joint[False], pd.DataFrame(bare))["crps"].mean(),
            "in the ICM alone": gain(joint[True], pd.DataFrame(bare))["crps"].mean(),
        }
    show("CRPS gain over Hungary's own GP, %, by where the noise is", pd.DataFrame(columns), 1)


class RandomLoadings(kernels.LowRank):
    def __init__(self, rank: int, seed: Sequence[int]) -> None:
        super().__init__(rank)
        self.seed = seed

    def begin(self, start: mg.gp.Start) -> None:
        super().begin(replace(start, rng=np.random.default_rng(self.seed), spread=2.0))


def against_numpy(model: mg.FittedModel) -> dict[str, float]:
    """How far the likelihood and the forecast are from those of the independent code, at the same values."""
    found = model.parameters.sel(series=model.data.grid.labels)
    icm = Icm(
        model.data.log_rate.to_numpy(),
        np.array([found[f"{axis}_lengthscale"].item() for axis in ("age", "year")]),
        found["loading"].to_numpy(),
        found["noise_variance"].to_numpy(),
    )
    value, mean = icm.profiled()
    return {
        "log-likelihood": abs(value - model.statistics["log_likelihood"]),
        "log rate": abs(icm.next_year(mean)[0] - model.forecast(1).log_rate.to_numpy()[..., -1]).max(),
    }


def maxima() -> None:
    """Whether mortgp's algebra is right, whether it reaches the highest maximum, and what the others forecast."""
    rng, columns, differences = np.random.default_rng(0), {}, []
    for (case, listed), rank in product(CASES.items(), RANKS):
        ends = []
        for year in TEST_YEARS:
            fits = [fitted("icm", tuple(listed), year, rank=rank)]
            differences.append(against_numpy(fits[0]))
            for number in range(STARTS):
                axes = {axis: kernels.stationary("rbf", rng.uniform(3, 30)) for axis in ("age", "year")}
                term = kernels.Term(series=RandomLoadings(rank, (year, number)), **axes)
                fits.append(fit_kernel(term, listed, year))
            own = alone("HUN")["smape"][TEST_YEARS.index(year)]
            ends += [
                (year, f.statistics["log_likelihood"], gain(scores(f, "HUN/male", year)["smape"], own))
                for f in fits
            ]
        table = pd.DataFrame(ends, columns=["year", "value", "gain"])
        by_year = table.groupby("year")
        shortfall = by_year["value"].max() - by_year["value"].first()
        columns[case, rank] = {
            "fits, of three, below the highest": (shortfall > 0.1).sum(),
            "largest shortfall": shortfall.max(),
            "gain at mortgp's": by_year["gain"].first().mean(),
            "gain at the highest of these": table["gain"][by_year["value"].idxmax()].mean(),
            "gain at the luckiest": by_year["gain"].max().mean(),
            "gain at the unluckiest": by_year["gain"].min().mean(),
        }
    show(f"SMAPE gain over Hungary's own GP, %, with {STARTS} more starts", pd.DataFrame(columns), 1)
    print("Largest differences from the independent code:", pd.DataFrame(differences).max().to_dict())


def by_icm(countries: tuple[str, ...], year: int, rank: int) -> Scores:
    return next_year(fitted("icm", countries, year, rank=rank))


def by_authors(countries: tuple[str, ...], year: int, rank: int) -> Scores:
    return authors_next_year(as_authors(countries, year, rank), countries, year)


def by_own(countries: tuple[str, ...], year: int) -> Scores:
    return {c: next_year(fitted("sogp", (c,), year))[c] for c in countries}


@cache
def nearest(countries: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """Each country's pair: with the one whose trend was nearest before the scored years."""
    distance = trend_distance(old(countries, YEARS[0] - 1))
    partners = {c: distance[f"{c}/male"].drop(f"{c}/male").idxmin().split("/")[0] for c in countries}
    return {c: tuple(sorted((c, partner))) for c, partner in partners.items()}


def by_pair(countries: tuple[str, ...], year: int) -> Scores:
    return {c: by_icm(pair, year, 2)[c] for c, pair in nearest(countries).items()}


def everywhere(method: Callable[[tuple[str, ...], int], Scores]) -> pd.DataFrame:
    rows = {
        (case, country, year): found
        for (case, listed), year in product(CASES.items(), YEARS)
        for country, found in method(tuple(listed), year).items()
    }
    return pd.DataFrame(rows).T.rename_axis(["case", "country", "year"]).sort_index()


def chance() -> None:
    """Every country of both cases as the target, in twelve years."""
    methods: dict[str, Any] = {"pairs": by_pair}
    methods |= {f"icm {rank}": partial(by_icm, rank=rank) for rank in RANKS}
    methods |= {f"authors {rank}": partial(by_authors, rank=rank) for rank in RANKS}
    own, rows = everywhere(by_own), {}
    resampled = np.random.default_rng(0).integers(len(YEARS), size=(10_000, len(YEARS)))
    for label, method in methods.items():
        found = everywhere(method)
        ours, base = (x["crps"].groupby("year").sum().to_numpy()[resampled].sum(axis=1) for x in (found, own))
        lower, upper = np.quantile(gain(ours, base), [0.025, 0.975])
        threes = gain(found, own)["smape"].to_numpy().reshape(-1, 3).mean(axis=1)
        rows[label] = {
            **gain(found.sum(), own.sum()),
            "crps lower": lower,
            "crps upper": upper,
            "HUN crps": gain(*(x["crps"].xs("HUN", level="country").sum() for x in (found, own))),
            "targets that gain": (
                gain(*(x["crps"].groupby(["case", "country"]).sum() for x in (found, own))) > 0
            ).sum(),
            **{f"3-year smape {q}%": np.percentile(threes, q) for q in (10, 50, 90)},
        }
    show("Gain in the summed scores, %; the 95% interval resamples years", pd.DataFrame(rows).T, 1)


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (conditions, orders, noise, maxima, chance)})
