"""Period life tables of radix 1. Age is the last axis of every array; any others, such as draws, are kept.

A rule ties a group's central rate m to its integrated hazard `H = -log(1 - q)`. Each rule rises with m and is inverted
in closed form. Person-years are always `L = d / m`, so a table gives back the rates that it was built from.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from mortgp.data import AgeGroups
from mortgp.demography.schedule import CERTAIN, Schedule
from mortgp.errors import MortgpError, unknown

InfantRule = Literal["andreev_kingkade", "coale_demeny", "constant_hazard"]
ClosedRule = Literal["reed_merrell", "constant_hazard"]
OpenRule = Literal["constant_hazard"]
_Pieces = dict[str, tuple[tuple[float, float], ...]]  # by sex

# Years lived in the group by those who die in it, as pieces (intercept, slope) in the infant rate, left to right.
_FIRST_YEAR: dict[str, _Pieces] = {
    "andreev_kingkade": {
        "female": ((0.14903, -2.05527), (0.04667, 3.88089), (0.31411, 0.0)),
        "male": ((0.14929, -1.99545), (0.02832, 3.26021), (0.29915, 0.0)),
    },
    "coale_demeny": {"female": ((0.053, 2.8), (0.35, 0.0)), "male": ((0.045, 2.684), (0.33, 0.0))},
}
_ONE_TO_FOUR: _Pieces = {"female": ((1.522, -1.518), (1.361, 0.0)), "male": ((1.651, -2.816), (1.352, 0.0))}
_WIDEST_CURVED = 30  # Reed and Merrell's series would give a much wider group more person-years than it has


@dataclass(frozen=True)
class _Broken:
    """A continuous broken line, flat after its last knot."""

    knots: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, pieces: _Pieces, sex: str | None) -> "_Broken":
        """Knots lie where the pieces cross: the published ones are rounded, and leave steps that have no inverse."""
        lines = []
        for name in [sex] if sex in pieces else list(pieces):
            intercept, slope = np.transpose(pieces[name])
            knots = np.r_[0, -np.diff(intercept) / np.diff(slope)]
            lines.append(cls(knots, intercept + slope * knots))
        knots = np.unique(np.concatenate([line.knots for line in lines]))
        return cls(knots, np.mean([line(knots) for line in lines], axis=0))

    def __call__(self, rate: np.ndarray) -> np.ndarray:
        return np.interp(rate, self.knots, self.values)


@dataclass(frozen=True)
class LifeTable:
    """The rules of a life table on adjoining age groups, which may start at any age and end closed or open.

    `infant` sets the years lived by those who die at age 0; both named rules take Coale and Demeny's for a group 1-4.
    Any `sex` but female and male takes the mean of the two. `closed` is for the other groups of width n: Reed and
    Merrell's `H = n m + 0.008 n^3 m^2` allows for a hazard that rises within the group, and is used from age 5.
    `open_group` is for an open last group: under a constant hazard its life expectancy is `1 / m`.
    A childhood rate that leaves no survivors is refused, as a sign of wrong units, unless the table is `lenient`.
    """

    ages: AgeGroups
    sex: str | None = None
    infant: InfantRule = "andreev_kingkade"
    closed: ClosedRule = "reed_merrell"
    open_group: OpenRule = "constant_hazard"
    lenient: bool = False

    def __post_init__(self) -> None:
        for name, rules in (("infant", InfantRule), ("closed", ClosedRule), ("open_group", OpenRule)):
            if getattr(self, name) not in get_args(rules):
                raise unknown(f"{name} rule", getattr(self, name), get_args(rules))
        apart = np.flatnonzero(self.ages.upper[:-1] != self.ages.lower[1:])
        if len(apart):
            before, after = self.ages.labels[apart[0] : apart[0] + 2]
            raise MortgpError(
                f"A life table needs adjoining age groups, and ages lie between {before} and {after}."
            )

    def deaths(self, rate: np.ndarray) -> np.ndarray:
        """The deaths of each group and, in one more place, the survivors of the last. They add up to 1.

        Everyone dies in an open group, whatever its rate. So that the rate can be recovered, its place holds the deaths
        of its first year, and the survivors are those who die later.
        """
        hazard = self._hazard(rate)
        edge = np.zeros_like(hazard[..., :1])
        alive = np.exp(-np.concatenate([edge, hazard.cumsum(axis=-1)], axis=-1))
        alive[..., :-1] *= -np.expm1(-hazard)
        return alive

    def rates(self, deaths: np.ndarray) -> np.ndarray:
        """The inverse of `deaths`, for any radix."""
        self._require_length(deaths, len(self.ages) + 1)
        later = deaths[..., :0:-1].cumsum(axis=-1)[..., ::-1]
        odds = deaths[..., :-1] / later  # q / (1 - q), with no loss of digits at either end
        hazard = np.log1p(odds)
        width, curvature = self._polynomial()
        rate = 2 * hazard / (width + np.sqrt(width**2 + 4 * curvature * hazard))
        if self._childhood:
            rate[..., 0] = self._infant_rate(odds[..., 0] / (1 + odds[..., 0]))
        if self._childhood == 2:
            lived = _Broken.of(_ONE_TO_FOUR, self.sex)(rate[..., 0])
            rate[..., 1] = odds[..., 1] / (4 + lived * odds[..., 1])
        return rate

    def expectancy(self, rate: np.ndarray) -> np.ndarray:
        """The years left at the start of each group; if the last group is closed, those lived before its end."""
        return self.schedule(rate).expectancy()

    def schedule(self, rate: np.ndarray) -> Schedule:
        """The rates with the hazards that these rules give them."""
        return Schedule(self.ages, rate, self._hazard(rate))

    @property
    def _childhood(self) -> int:
        """How many of the first groups, 0 and 1-4, follow the infant rule."""
        if self.infant == "constant_hazard" or self.ages.labels[0] != "0":
            return 0
        return 2 if self.ages.labels[1:2] == ["1-4"] else 1

    def _polynomial(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of m and of m^2 in H."""
        width = np.array([n or 1 for n in self.ages.width], dtype=float)
        rising = (
            (np.array(self.ages.lower) >= 5) & np.isfinite(self.ages.upper) & (self.closed == "reed_merrell")
        )
        return width, rising * 0.008 * width**2 * np.minimum(width, _WIDEST_CURVED)

    def _hazard(self, rate: np.ndarray) -> np.ndarray:
        self._require_length(rate, len(self.ages))
        if (rate < 0).any():
            raise MortgpError("A life table cannot be built from a negative rate.")
        width, curvature = self._polynomial()
        hazard = curvature * rate
        hazard += width
        hazard *= rate
        for age in range(self._childhood):
            pieces = _ONE_TO_FOUR if age else _FIRST_YEAR[self.infant]
            left = 1 - _Broken.of(pieces, self.sex)(rate[..., 0]) * rate[..., age]
            if (left <= 0).any() and not self.lenient:
                raise MortgpError(
                    f"A rate of {np.nanmax(rate[..., age]):.3g} at age {self.ages.labels[age]} leaves no "
                    f"survivors under the rule {self.infant}. Rates must be per person-year."
                )
            with np.errstate(divide="ignore"):
                odds = width[age] * rate[..., age] / np.maximum(left, 0)
            hazard[..., age] = np.minimum(np.log1p(odds), CERTAIN)
        return hazard

    def _infant_rate(self, q: np.ndarray) -> np.ndarray:
        """The root m of `q = m / (1 + (1 - a) m)`, on the piece `a = intercept + slope m` that holds it."""
        line = _Broken.of(_FIRST_YEAR[self.infant], self.sex)
        piece = np.searchsorted(line.knots / (1 + (1 - line.values) * line.knots), q, side="right") - 1
        slope = np.r_[np.diff(line.values) / np.diff(line.knots), 0][piece]
        b = 1 - q * (1 - line.values[piece] + slope * line.knots[piece])
        return 2 * q / (b + np.sqrt(b**2 + 4 * slope * q**2))

    def _require_length(self, values: np.ndarray, length: int) -> None:
        if values.shape[-1:] != (length,):
            raise MortgpError(
                f"A life table on ages {self.ages.span} needs a last axis of {length}; the shape is {values.shape}."
            )
