"""A scheme's own forecast: a reference population's, times a ratio that the scheme's deaths support."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.linalg import cho_solve, cholesky, solve_triangular

from mortgp.data import AgeGroups, MortalityData, Provenance
from mortgp.demography.experience import weighted
from mortgp.demography.matching import Expectation, matched
from mortgp.demography.populations import Populations
from mortgp.errors import MortgpError, log
from mortgp.forecast import Forecast, Prediction
from mortgp.forecast.bands import band_table
from mortgp.forecast.draws import Block
from mortgp.forecast.options import Options

Weight = Literal["lives", "amounts"]
SPREAD, FADE = 0.3, (60, 110)
_SHAPE, _LENGTHSCALE, _SHAPE_FADES = (
    0.4,
    15.0,
    0.3,
)  # the smooth part: of the spread, in years, and of the fade's span
_SHARED = 0.5  # of the prior variance, between a scheme's series
_STREAM = 16  # of the forecast's seed
_SURPRISE = 3.5  # prior standard deviations


class Prior(Options):
    """What is believed of a scheme before its deaths are seen."""

    name: ClassVar[str] = "scheme_basis"
    weight: Weight | None = None
    spread: float = Field(SPREAD, gt=0, le=2)
    fade: tuple[float, float] = FADE

    def root(self, ages: AgeGroups) -> np.ndarray:
        """R on (age, mode), where R R' is the covariance of one series' log ratio: a level and a smooth curve."""
        if self.fade[0] >= self.fade[1]:
            raise MortgpError(f"fade is two rising ages, such as [60, 110]; got {list(self.fade)}.")
        x = ages.centres + 0.5
        left = (self.fade[1] - x) / (self.fade[1] - self.fade[0])
        level, shape = left.clip(0, 1), _SHAPE * (left / _SHAPE_FADES).clip(0, 1)
        smooth = np.exp(-0.5 * ((x[:, None] - x) / _LENGTHSCALE) ** 2)
        values, vectors = np.linalg.eigh(np.outer(level, level) + np.outer(shape, shape) * smooth)
        kept = values >= 1e-8 * values[-1]
        root = self.spread * vectors[:, kept] * np.sqrt(values[kept])
        return root * np.where(
            root[0] < 0, -1, 1
        )  # so that a seed's draws do not depend on the library's signs


def scheme_basis(
    experience: MortalityData,
    reference: Forecast,
    *,
    weight: Weight | None = None,
    spread: float = SPREAD,
    fade: Sequence[float] = FADE,
    all_causes: bool = False,
) -> Forecast:
    """A forecast of each series of the experience, on all the reference's ages and years, draw for draw.

    `log m(x, t) = log m_reference(x, t) + f(x)`. The log ratio f is a Gaussian process: a level of standard deviation
    `spread`, which fades to nothing between the ages `fade`, and a smooth curve. Deaths are Poisson, and the posterior
    is Laplace's. Each draw's f allows for what that draw of the reference expects of the years of experience.
    `weight` is by default `amounts` where policy records give them, else `lives`.
    """
    prior = Prior(weight=weight, spread=spread, fade=fade)
    if not isinstance(reference, Forecast):
        raise MortgpError(
            f"A basis borrows from a Forecast; got {type(reference).__name__}. Fit a model first."
        )
    people = Populations(reference.central(), None, None, None, {"all_causes": all_causes}, whole_life=False)
    found = Expectation.of(experience, people)
    if "cause" in reference.grid.factors:
        reference = reference.sum("cause")
    weight, deaths, parts = _evidence(experience, found, prior.weight)
    series = len(found.rows)
    between = cholesky(_SHARED + (1 - _SHARED) * np.eye(series), lower=True)
    root = np.kron(between, prior.root(reference.grid.ages)).reshape(series, len(reference.grid.ages), -1)
    mode, factor, slope = _posterior(deaths, parts.sum(axis=2), root)
    ratio = root @ mode
    if (abs(ratio) > _SURPRISE * np.linalg.norm(root, axis=-1) + 1e-9).any():
        log.warning(
            f"The scheme's rates are {np.exp(ratio.min()):.0%} to {np.exp(ratio.max()):.0%} of the reference's, "
            f"which is far more than spread={prior.spread:g} expects. Check the experience, or raise spread."
        )

    # A draw that expects more deaths than the central path explains as much less by the ratio.
    centre, fitted = reference.log_rate.to_numpy(), parts * np.exp(ratio)[:, None, None]
    pull = np.zeros((len(mode), reference.n_draws))
    for i, row in enumerate(found.rows):
        excess = reference.drawn.series(row)[..., found.years] - centre[row][:, found.years]
        pull += slope[i].T @ np.tensordot(fitted[i], excess, axes=([1, 2], [2, 1]))
    noise = np.random.default_rng([reference.seed, _STREAM]).standard_normal(pull.shape[::-1]).T
    modes = mode[:, None] - cho_solve((factor, True), pull) + solve_triangular(factor.T, noise)

    def blocks() -> Iterator[Block]:
        for i, row in enumerate(found.rows):
            yield 0, [i], (reference.drawn.series(row) + (root[i] @ modes).T[..., None])[:, None]

    data = _on_grid_of(reference.data, experience, found.rows)
    draws = reference.drawn.derived(blocks(), (series, *reference.grid.shape[1:]))
    mean = centre[found.rows] + ratio[..., None]
    prediction = Prediction(
        lambda n, rng: draws.view(), np.zeros(()), mean, coherent=not reference.unreconciled
    )
    model = f"{reference.model} with a scheme's experience by {weight}"
    return Forecast(
        data, prediction, horizon=reference.horizon, draws=draws, seed=reference.seed, model=model
    )


def basis_table(basis: Forecast, reference: Forecast, year: int) -> pd.DataFrame:
    """By series and age: the `ratio` of a basis to its reference with its band, and both central rates in a year."""
    if "cause" in reference.grid.factors:
        reference = reference.sum("cause")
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


def _evidence(
    experience: MortalityData, found: Expectation, weight: Weight | None
) -> tuple[Weight, np.ndarray, np.ndarray]:
    """Deaths on (series, age), and those expected on (series, age, year, the reference's age).

    Amounts are counted in the unit that gives their sum a Poisson count's variance.
    """
    known = weighted(experience)
    weight = weight or ("amounts" if "amounts" in known else "lives")
    if weight not in known:
        raise MortgpError(
            "This experience has no amounts. They come from read_policies, and a selection loses them."
        )
    sums = known[weight]
    deaths, exposure, squares = (
        np.where(found.covered, x, 0) for x in (sums.deaths, sums.exposure, sums.squares)
    )
    first, second = ((x * found.rate).sum(axis=(1, 2), keepdims=True) for x in (exposure, squares))
    per_unit = np.divide(first, second, out=np.zeros_like(first), where=second > 0)
    return (
        weight,
        (deaths * per_unit).sum(axis=-1),
        (exposure * per_unit)[..., None] * found.parts[found.rows],
    )


def _posterior(deaths: np.ndarray, parts: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fisher scoring for z ~ N(0, I), where deaths[s, a] ~ Poisson(sum_x parts[s, a, x] exp(root[s, x] z)).

    Gives the mode, the Cholesky factor of the precision there, and d log(expected) / dz on (series, age, mode).
    """
    mode = np.zeros(root.shape[-1])
    for _ in range(500):
        fitted = parts * np.exp(root @ mode)[:, None]
        expected = fitted.sum(axis=-1)
        slope = fitted @ root / np.where(expected > 0, expected, 1)[..., None]
        rows = slope.reshape(-1, len(mode))
        factor = cholesky(np.eye(len(mode)) + rows.T * expected.ravel() @ rows, lower=True)
        step = cho_solve((factor, True), rows.T @ (deaths - expected).ravel() - mode)
        if (size := abs(root @ step).max()) < 1e-9:
            return mode, factor, slope
        mode = mode + step / max(1, size)
    raise MortgpError(
        "The ratio to the reference does not settle. Check that the exposures are person-years."
    )


def _on_grid_of(reference: MortalityData, experience: MortalityData, rows: list[int]) -> MortalityData:
    """The scheme's series on the reference's ages and fitted years, with the experience where it fits a cell."""
    own, given = experience.grid, reference.grid
    grid = replace(given, factors=own.factors, keys=own.keys)
    lower, upper = np.array(given.ages.lower)[:, None], given.ages.upper[:, None]
    ages = (np.array(own.ages.lower) >= lower) & (own.ages.upper <= upper)
    years = np.equal.outer(own.years, given.years)
    deaths, exposure = (
        ages @ np.where(experience.observed, x, 0) @ years for x in (experience.deaths, experience.exposure)
    )
    provenance = Provenance.joined([reference.provenance, experience.provenance])
    data = MortalityData(
        grid,
        deaths=np.where(exposure > 0, deaths, np.nan),
        exposure=np.where(exposure > 0, exposure, np.nan),
        provenance=replace(provenance, all_causes=True),
    )
    if "sex" in given.factors and "sex" not in own.factors:
        return data.with_factor("sex", given.column("sex")[rows[0]])
    return data
