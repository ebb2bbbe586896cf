"""A scheme's own forecast: a reference population's, times a ratio that the scheme's deaths support."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator
from scipy.linalg import cho_solve, cholesky, solve_triangular

from mortgp.data import AgeGroups, MortalityData, Provenance
from mortgp.demography.doubts import require_all_causes
from mortgp.demography.experience import weighted
from mortgp.demography.matching import Expectation, matched
from mortgp.errors import MortgpError, log
from mortgp.forecast import Forecast, Prediction
from mortgp.forecast.bands import band_table
from mortgp.forecast.draws import Block, Draws
from mortgp.forecast.options import Options

Weight = Literal["lives", "amounts"]
SPREAD, FADE = 0.3, (60.0, 110.0)
# The smooth curve: its share of the spread, its lengthscale in years, and the share of the fade over which it goes.
_SHAPE, _LENGTHSCALE, _SHAPE_FADES = 0.4, 15.0, 0.3
_SHARED = 0.5  # of the prior variance, between a scheme's series
_STREAM = 16  # of the forecast's seed
_SURPRISE = 3.5  # prior standard deviations


class Prior(Options):
    """What is believed of a scheme before its deaths are seen."""

    name: ClassVar[str] = "scheme_basis"
    weight: Weight | None = None
    spread: float = Field(default=SPREAD, gt=0, le=2)
    fade: tuple[float, ...] = Field(default=FADE, min_length=2, max_length=2)

    @model_validator(mode="after")
    def _ascends(self) -> Self:
        if self.fade[0] >= self.fade[1]:
            raise ValueError("fade takes a first age and a later one, such as [60, 110]")
        return self

    def root(self, series: int, ages: AgeGroups) -> np.ndarray:
        """R on (series, age, mode), where R R' is the covariance of the log ratios: a level and a smooth curve."""
        x = ages.centres + 0.5
        left = (self.fade[1] - x) / (self.fade[1] - self.fade[0])
        level, shape = left.clip(0, 1), _SHAPE * (left / _SHAPE_FADES).clip(0, 1)
        smooth = np.exp(-0.5 * ((x[:, None] - x) / _LENGTHSCALE) ** 2)
        values, vectors = np.linalg.eigh(np.outer(level, level) + np.outer(shape, shape) * smooth)
        kept = values >= 1e-8 * values[-1]
        root = self.spread * vectors[:, kept] * np.sqrt(values[kept])
        root *= np.where(root[0] < 0, -1, 1)  # so that a seed's draws do not depend on the library's signs
        between = cholesky(_SHARED + (1 - _SHARED) * np.eye(series), lower=True)
        return np.kron(between, root).reshape(series, len(ages), -1)


def scheme_basis(
    experience: MortalityData,
    reference: Forecast,
    *,
    weight: Weight | None = None,
    spread: float = SPREAD,
    fade: Sequence[float] = FADE,
    kannisto: bool | Sequence[int] = False,
    all_causes: bool = False,
) -> Forecast:
    """A forecast of each series of the experience, on all the reference's ages and years, draw for draw.

    `log m(x, t) = log m_reference(x, t) + f(x)`. The log ratio f is a Gaussian process: a level of standard deviation
    `spread`, which fades to nothing between the ages `fade`, and a smooth curve. Deaths are Poisson, and the posterior
    is Laplace's. Each draw's f allows for what that draw of the reference expects of the years of experience.
    `weight` is by default `amounts` where policy records give them, else `lives`. With `kannisto`, the scheme's oldest
    lives are compared with the closed reference. The result's `data` are the reference's, under the scheme's labels.
    """
    prior = Prior(weight=weight, spread=spread, fade=tuple(np.atleast_1d(fade).tolist()))
    if not isinstance(reference, Forecast):
        raise MortgpError(
            f"A basis borrows from a Forecast; got {type(reference).__name__}. Fit a model first."
        )
    require_all_causes(reference.data, all_causes)
    total = _all_causes(reference)
    found = Expectation.of(experience, total, {"kannisto": kannisto})
    weight = chosen_weight(experience, prior.weight)
    deaths, parts = _evidence(experience, found, weight)
    ages = total.grid.ages
    holder = np.searchsorted(ages.lower, found.ages.lower, side="right") - 1
    ratio = _Ratio.of(deaths, parts @ np.eye(len(ages))[holder], prior.root(len(found.rows), ages))
    if (abs(ratio.mean) > _SURPRISE * np.linalg.norm(ratio.root, axis=-1) + 1e-9).any():
        log.warning(
            f"The scheme's deaths by {weight} are {deaths.sum() / parts.sum():.0%} of those expected. "
            f"Its basis has {np.exp(ratio.mean.min()):.0%} to {np.exp(ratio.mean.max()):.0%} of the reference's rates, "
            f"a far wider gap than spread={prior.spread:g} expects. Check the experience, or raise spread."
        )
    data, centre = basis_data(experience, total.data), total.log_rate.to_numpy()[found.rows]
    model, next_year = f"{total.model} with a scheme's experience by {weight}", len(data.grid.years)

    def applied(source: Forecast, in_a_year: bool) -> Forecast:
        excess = (
            source.drawn.series(row)[..., found.years] - centre[i][:, found.years]
            for i, row in enumerate(found.rows)
        )
        rng = np.random.default_rng([source.seed, _STREAM])
        true, revised = ratio.draws(excess, rng)

        def blocks() -> Iterator[Block]:
            for i, row in enumerate(found.rows):
                values = source.drawn.series(row) + (revised if in_a_year else true)[:, i, :, None]
                if in_a_year:
                    values[..., next_year] += (true - revised)[:, i]
                yield 0, [i], values[:, None]

        draws: Draws = source.drawn.derived(blocks(), centre.shape)
        mean = None if in_a_year else centre + ratio.mean[..., None]
        prediction = Prediction(
            lambda n, _: draws.view(), np.zeros(()), mean, coherent=not source.unreconciled
        )
        return Forecast(data, prediction, horizon=source.horizon, draws=draws, seed=source.seed, model=model)

    return applied(total, False).revised_as(total, lambda view: applied(view, True))


def basis_data(experience: MortalityData, reference: MortalityData) -> MortalityData:
    """The reference's data under the scheme's labels. The ages within an open group, and so its closing, are theirs."""
    if "cause" in reference.grid.factors:
        reference = reference.sum("cause")
    own, given = experience.grid, reference.grid
    rows = matched(own.factors, own.keys, given, "the experience")
    data = MortalityData(
        replace(given, factors=own.factors, keys=own.keys),
        **{name: getattr(reference, name).to_numpy()[rows] for name in ("deaths", "exposure", "rate")},
        provenance=Provenance.joined([reference.provenance, experience.provenance]),
    ).with_provenance(all_causes=True, borrowed=True)
    if "sex" in given.factors and "sex" not in own.factors:
        return data.with_factor("sex", given.column("sex")[rows[0]])
    return data


def basis_table(basis: Forecast, reference: Forecast, year: int) -> pd.DataFrame:
    """By series and age: the `ratio` of a basis to its reference with its band, and both central rates in a year."""
    reference = _all_causes(reference)
    rows = matched(basis.grid.factors, basis.grid.keys, reference.grid, "the basis")
    grid, at = replace(basis.grid, years=range(year, year + 1)), [basis.grid.years.index(year)]
    ratios = (
        np.exp(basis.drawn.series(i)[..., at] - reference.drawn.series(row)[..., at])
        for i, row in enumerate(rows)
    )
    return band_table(grid, "ratio", ratios).assign(
        rate=np.exp(basis.log_rate.to_numpy()[..., at]).ravel(),
        reference_rate=np.exp(reference.log_rate.to_numpy()[rows][..., at]).ravel(),
    )


def _all_causes(reference: Forecast) -> Forecast:
    return reference.sum("cause") if "cause" in reference.grid.factors else reference


def chosen_weight(experience: MortalityData, asked: Weight | None) -> Weight:
    """By default amounts, where there are any."""
    known = weighted(experience)
    if asked and asked not in known:
        raise MortgpError("This experience has no amounts. They come from policy records that give them.")
    return asked or ("amounts" if "amounts" in known else "lives")


def _evidence(experience: MortalityData, found: Expectation, weight: Weight) -> tuple[np.ndarray, np.ndarray]:
    """Deaths on (series, age), and those expected on (series, age, year, the reference's age).

    Amounts are counted in the unit that gives their sum a Poisson count's variance.
    """
    sums = weighted(experience)[weight]
    deaths, exposure, squares = (
        np.where(found.covered, x, 0) for x in (sums.deaths, sums.exposure, sums.squares)
    )
    first, second = ((x * found.rate).sum(axis=(1, 2), keepdims=True) for x in (exposure, squares))
    per_unit = np.divide(first, second, out=np.zeros_like(first), where=second > 0)
    return (deaths * per_unit).sum(axis=-1), (exposure * per_unit)[..., None] * found.parts[found.rows]


@dataclass(frozen=True)
class _Ratio:
    """The log ratio `root z`, where z ~ N(0, I) and deaths[s, a] ~ Poisson(sum parts[s, a, t, x] exp(root[s, x] z))."""

    root: np.ndarray
    mode: np.ndarray  # of z
    precision: np.ndarray  # of z
    fitted: np.ndarray  # the parts at the mode
    slope: np.ndarray  # d log(expected deaths) / dz, on (series, age, mode)

    @classmethod
    def of(cls, deaths: np.ndarray, parts: np.ndarray, root: np.ndarray) -> "_Ratio":
        """By Fisher scoring."""
        mode, over_years = np.zeros(root.shape[-1]), parts.sum(axis=2)
        for _ in range(500):
            ratio = np.exp(root @ mode)[:, None]
            expected = (over_years * ratio).sum(axis=-1)
            slope = (over_years * ratio) @ root / np.where(expected > 0, expected, 1)[..., None]
            rows = slope.reshape(-1, len(mode))
            precision = np.eye(len(mode)) + rows.T * expected.ravel() @ rows
            step = np.linalg.solve(precision, rows.T @ (deaths - expected).ravel() - mode)
            if (size := abs(root @ step).max()) < 1e-9:
                return cls(root, mode, precision, parts * ratio[:, None], slope)
            mode = mode + step / max(1, size)
        raise MortgpError(
            "The ratio to the reference does not settle. Check that the exposures are person-years."
        )

    @property
    def mean(self) -> np.ndarray:
        """On (series, age)."""
        return self.root @ self.mode

    def draws(self, excess: Iterator[np.ndarray], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """On (draw, series, age): the true log ratio, and its mean once one more year's deaths are known.

        `excess` is each series' drawn log rate of the reference less the central one, on (draw, age, year). A draw
        that expects more deaths explains as much less by the ratio.
        """
        pull = sum(
            slope.T @ np.tensordot(fitted, above, axes=([1, 2], [2, 1]))
            for slope, fitted, above in zip(self.slope, self.fitted, excess, strict=True)
        )
        factor = cholesky(self.precision, lower=True)
        mean = self.mode[:, None] - cho_solve((factor, True), pull)
        error = solve_triangular(factor.T, rng.standard_normal(mean.shape[::-1]).T)
        # The next year is like the larger of the last two, since the very last may be a part of one.
        last = self.fitted.sum(axis=-1)[..., -2:]
        expected = last[..., last.sum(axis=(0, 1)).argmax(), None]
        rows = (self.slope * np.sqrt(expected)).reshape(-1, len(mean))
        seen = rows @ error + rng.standard_normal((mean.shape[1], len(rows))).T
        learnt = np.linalg.solve(self.precision + rows.T @ rows, rows.T @ seen)
        true, revised = (np.moveaxis(self.root @ (mean + x), -1, 0) for x in (error, learnt))
        return true, revised
