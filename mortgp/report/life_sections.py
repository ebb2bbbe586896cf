"""The sections of a life run's report, from its tables. The terminal prints the same."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortgp.forecast import Section
from mortgp.forecast.long_run import LongRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENDS = {"mean": "", "central": "_central", "2.5%": "_lower", "97.5%": "_upper", "99.5%": "_q995"}
_MEASURES = {
    "one_year": "one year",
    "run_off": "run-off",
    "run_off_with_luck": "run-off, with luck",
    "solvency_ii": "Solvency II, q less 20%",
}
_CENTRAL = "The central value is that of the one best-estimate table."


def payments(
    interest: Any,
    timing: str,
    frequency: int,
    from_age: int | None = None,
    to_age: int | None = None,
    escalation: float = 0,
) -> str:
    """A sentence on the terms."""
    span = f" from age {from_age}" * (from_age is not None) + f" until age {to_age}" * (to_age is not None)
    rising = f", rising by {100 * escalation:g}% a year where a life has no rate of its own" * bool(
        escalation
    )
    return f"Paid {_often(frequency)} in {timing}{span}{rising}, and discounted at {_interest(interest)}."


def stress(percent: float, long_run: LongRun | None, interest: Any) -> str:
    """What a stress changes."""
    parts = [f"{percent:g}% of q"] * (percent != 100)
    parts += [] if long_run is None else [long_run.describe()]
    parts += [] if interest is None else [f"interest of {_interest(interest)}"]
    return "; ".join(parts) or "nothing"


def book(table: pd.DataFrame, draws: np.ndarray | None, date: str, terms: str, luck: bool) -> Section:
    shown = _series(table, "lives").assign(
        **{"lives": _written(table["lives"], ",.0f"), "yearly amount": _money(table["amount"])},
        **{heading: _money(table[f"value{end}"]) for heading, end in _ENDS.items()},
    )
    spread = "and the luck of single lives" if luck else "and leaves out the luck of single lives"
    text = f"{terms} The spread is that of the true rates, {spread}. {_CENTRAL}"
    figure = None if draws is None else _plot("value_chart", {"": draws})
    return Section(f"Value of the book on {date}", text, figure, shown, True)


def annuities(table: pd.DataFrame, cohort: bool, timing: str, frequency: int, terms: str) -> Section:
    paid = f"in {timing}" if frequency == 1 else f"paid {_often(frequency)} in {timing}"
    title, shown = _headline(table, "annuity", f"annuity of 1 a year {paid}", cohort)
    return Section(title, f"{terms} The spread is that of the true rates. {_CENTRAL}", None, shown, True)


def expectancy(table: pd.DataFrame, cohort: bool, last_fitted: int) -> Section:
    title, shown = _headline(table, "life_expectancy", "life expectancy", cohort)
    rows = table[table["age"] == table["age"].min()]
    figure = _plot("expectancy_chart", rows, _series(rows)["series"], last_fitted)
    return Section(title, "", figure if rows["year"].nunique() > 1 else None, shown, True)


def stresses(table: pd.DataFrame, meanings: Mapping[str, str], draws: Mapping[str, np.ndarray]) -> Section:
    """Of a book's total if there are its `draws`, else of the annuities of the headline."""
    name, write = ("value", _money) if draws else ("annuity", _written)
    rows = table.drop_duplicates("stress") if draws else _first_age_last_year(table)
    shown = pd.DataFrame(
        {"stress": rows["stress"].to_numpy(), "what": rows["stress"].map(meanings).to_numpy()}
    )
    if not draws:
        shown["series"] = _series(rows.drop(columns="stress"))["series"]
    shown["mean"], shown["99.5%"] = write(rows[name]), write(rows[f"{name}_q995"])
    shown["change of the mean"] = _written(rows["change"], "+.2%")
    title = "The book under stress" if draws else f"The annuity at {rows['age'].iloc[0]} under stress"
    text = "Each stress is valued on the same draws."
    return Section(title, text, _plot("value_chart", draws) if draws else None, shown, True)


def risk(table: pd.DataFrame, next_year: int) -> Section:
    rows = _first_age_last_year(table) if "age" in table else table
    shown = pd.DataFrame(
        {
            "measure": rows["measure"].map(_MEASURES).to_numpy(),
            "value": (_written if "age" in table else _money)(rows["value"]),
            "capital": _written(rows["capital"], ".2%"),
            "standard error": _written(rows["capital_se"], ".2%"),
        }
    )
    if "age" in table:
        shown.insert(0, "series", _series(rows)["series"])
    text = (
        "Capital is the excess over the central value. Over one year, it is the 99.5% quantile of the best estimate "
        f"once the deaths of {next_year} are known; in run-off, that of the true value."
    )
    whose = f"the annuity at {rows['age'].iloc[0]}" if "age" in table else "the book"
    return Section(f"Capital for the longevity of {whose}", text, None, shown, True)


def experience(table: pd.DataFrame, basis: pd.DataFrame, factors: Sequence[str], weight: str) -> Section:
    rows = table[table["by"].isin(["total", "series"])].sort_values("weight", ascending=False, kind="stable")
    ends = zip(_written(rows["ratio_lower"], ".1%"), _written(rows["ratio_upper"], ".1%"), strict=True)
    shown = pd.DataFrame(
        {
            "series": _labels(rows, factors),
            "by": rows["weight"].to_numpy(),
            "actual": _written(rows["actual"], ",.0f"),
            "expected": _written(rows["expected"], ",.0f"),
            "ratio": _written(rows["ratio"], ".1%"),
            "95% interval": [f"{lower} to {upper}" for lower, upper in ends],
        }
    )
    text = (
        "Expected deaths are the scheme's exposures times the reference's central rates. The basis is set by "
        f"{weight}, and follows the scheme where it has many deaths."
    )
    by_age, by_year = (table[table["by"] == name] for name in ("age", "year"))
    parts = (part.assign(series=_labels(part, factors)) for part in (by_age, by_year, basis))
    return Section("Actual against expected deaths", text, _plot("experience_chart", *parts), shown, True)


def _plot(name: str, *arguments: Any) -> "Callable[[], Figure]":
    def draw() -> "Figure":
        from mortgp.report.plots import schemes  # matplotlib is slow to import

        return getattr(schemes, name)(*arguments)

    return draw


def _headline(table: pd.DataFrame, name: str, what: str, cohort: bool) -> tuple[str, pd.DataFrame]:
    rows = _first_age_last_year(table)
    shown = _series(rows).assign(
        **{heading: _written(rows[name + end]) for heading, end in _ENDS.items() if name + end in rows}
    )
    first = rows.iloc[0]
    ages = (
        f"from age {first['age']:.0f} to {first['to_age']:.0f}"
        if "to_age" in rows
        else f"at age {first['age']:.0f}"
    )
    if "from_age" in rows and first["from_age"] > first["age"]:
        ages += f", deferred to {first['from_age']:.0f}"
    return f"{'Cohort' if cohort else 'Period'} {what} {ages}, {first['year']:.0f}", shown


def _first_age_last_year(table: pd.DataFrame) -> pd.DataFrame:
    return table[(table["age"] == table["age"].min()) & (table["year"] == table["year"].max())]


def _series(rows: pd.DataFrame, before: str = "age") -> pd.DataFrame:
    return pd.DataFrame({"series": _labels(rows, list(rows)[: list(rows).index(before)])})


def _labels(rows: pd.DataFrame, factors: Sequence[str]) -> list[str]:
    keys = rows[list(factors)].to_numpy()
    return ["total" if {*key} == {"total"} else "/".join(key) or "all" for key in keys]


def _written(values: pd.Series, form: str = ".2f") -> list[str]:
    return ["" if np.isnan(value) else format(value, form) for value in values]


def _money(values: pd.Series) -> list[str]:
    return _written(values, ",.0f" if values.max() >= 1000 else ".2f")


def _often(frequency: int) -> str:
    return {1: "yearly", 4: "quarterly", 12: "monthly"}.get(frequency, f"{frequency} times a year")


def _interest(interest: Any) -> str:
    spot = 100 * np.atleast_1d(interest)
    return f"{spot[0]:g}%" if len(spot) == 1 else f"spot rates from {spot[0]:g}% to {spot[-1]:g}%"
