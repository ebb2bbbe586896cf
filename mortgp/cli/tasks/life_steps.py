"""What `task=life` makes of a forecast, in steps that each write their files and give their part of the report."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mortgp import demography
from mortgp.cli.folder import write_csv
from mortgp.cli.tasks.life_options import LifeOptions
from mortgp.data import MortalityData
from mortgp.demography.annuities import Terms
from mortgp.demography.basis import basis_data, basis_table, chosen_weight
from mortgp.demography.kannisto import Kannisto
from mortgp.demography.populations import Populations
from mortgp.demography.valuation import Valuation
from mortgp.errors import log
from mortgp.forecast import Forecast, Prediction, Section
from mortgp.forecast.long_run import LongRun
from mortgp.report import life_sections

Step = Callable[[Path], Section | None]
_BANDS = range(5, 101, 5)  # the ages of actual_expected.csv


@dataclass(frozen=True, eq=False)
class Inputs:
    """The options, and the scheme's files as they were read."""

    asked: LifeOptions
    experience: MortalityData | None
    book: pd.DataFrame | None

    def require_cover(self, data: MortalityData, horizon: int) -> None:
        """Refuse before the fit what the causes, ages or years will not cover. Only the labels are read."""
        asked, nothing = self.asked, Prediction(lambda n, rng: np.empty(0), np.empty(0), coherent=True)
        labels = Forecast(data, nothing, horizon=horizon, draws=0, seed=0, model="")
        cohort = asked.interest is not None if asked.cohort is None else asked.cohort
        Populations(labels, asked.age, asked.to_age, asked.years_of(cohort), asked.rules, cohort=cohort)
        if not asked.cohort:
            Populations(labels, asked.age, asked.to_age, asked.change, asked.rules)
        if self.experience is not None:
            chosen_weight(self.experience, asked.scheme.weight)
            data = basis_data(self.experience, data)
        if self.book is not None:
            self.valuation(Forecast(data, nothing, horizon=horizon, draws=0, seed=0, model=""))

    def valuation(self, forecast: Forecast) -> Valuation:
        asked = self.asked
        assert self.book is not None
        terms, date = Terms.of(asked.interest, asked.timing, asked.frequency), str(asked.book.date)
        return Valuation(forecast, self.book, date, terms, asked.book.escalation, asked.to_age, asked.rules)


@dataclass(frozen=True, eq=False)
class Steps(Inputs):
    """`given` is the model's forecast, `reference` has the long-term rate too, and `forecast` is the one valued."""

    given: Forecast

    @cached_property
    def reference(self) -> Forecast:
        if self.asked.long_run is None:
            return self.given
        return self.given.with_long_run(**LongRun.of(self.asked.long_run).asked())

    @property
    def long_run(self) -> LongRun | None:
        """The one in force, be it the model's or the task's."""
        return self.reference._course.long_run

    @cached_property
    def forecast(self) -> Forecast:
        if self.experience is None:
            return self.reference
        asked, scheme = self.asked, self.asked.scheme
        return demography.scheme_basis(
            self.experience,
            self.reference,
            weight=scheme.weight,
            spread=scheme.spread,
            fade=scheme.fade,
            kannisto=asked.kannisto or asked.closes,
            all_causes=asked.all_causes,
        )

    def wanted(self) -> dict[str, Step]:
        """In the order of the report, under the names that an error gives them."""
        asked, grid = self.asked, self.given.grid
        causes = self.experience is None and "cause" in grid.factors and len(grid.levels("cause")) > 1
        if not causes and asked.reduction != 1:
            log.warning(f"task.reduction={asked.reduction:g} has no effect without several causes.")
        steps: dict[str, tuple[Step, Any]] = {
            "the book": (self._book, self.book is not None),
            "the annuities": (self._annuities, asked.interest is not None),
            "the stresses": (self._stresses, asked.stresses),
            "the value-at-risk": (self._risk, asked.risk),
            "actual against expected": (self._experience, self.experience is not None),
            "life expectancy": (self._expectancy, True),
            "the life table": (self._life_table, True),
            "the standardised rates": (self._standardised, asked.standard is not None),
            "the decomposition": (self._decomposition, asked.change),
            "the tables by cause": (self._causes, causes),
            "the exported table": (self._export, asked.export.formats),
        }
        return {name: step for name, (step, is_asked) in steps.items() if is_asked}

    def _span(self, cohort: bool) -> dict[str, Any]:
        asked = self.asked
        return {"to_age": asked.to_age, "years": asked.years_of(cohort), "cohort": cohort, **asked.rules}

    @property
    def _one_table(self) -> dict[str, Any]:
        """`_span`, for a result that is by default of one year."""
        span = self._span(bool(self.asked.cohort))
        return span if span["cohort"] or span["years"] else span | {"years": self.given.grid.years[-1]}

    @property
    def _payments(self) -> dict[str, Any]:
        return {name: getattr(self.asked, name) for name in ("interest", "timing", "frequency")}

    @property
    def _annuity_terms(self) -> dict[str, Any]:
        return self._span(self.asked.cohort is not False) | self._payments | {"from_age": self.asked.from_age}

    @cached_property
    def _annuity_table(self) -> pd.DataFrame:
        return demography.annuity(self.forecast, self.asked.age, **self._annuity_terms)

    @cached_property
    def _book_value(self) -> tuple[pd.DataFrame, np.ndarray]:
        """The table, and the total's draws."""
        valuation = self.valuation(self.forecast)
        draws = valuation.draws(self.asked.book.luck)
        return valuation.summary(draws), draws.sum(axis=1)

    def _book(self, folder: Path) -> Section:
        (table, draws), book = self._book_value, self.asked.book
        write_csv(folder / "book_value.csv", table)
        terms = life_sections.payments(**self._payments, to_age=self.asked.to_age, escalation=book.escalation)
        return life_sections.book(
            table, None if self.asked.stresses else draws, str(book.date), terms, book.luck
        )

    def _annuities(self, folder: Path) -> Section:
        write_csv(folder / "annuities.csv", self._annuity_table)
        terms = life_sections.payments(**self._payments, from_age=self.asked.from_age)
        return life_sections.annuities(
            self._annuity_table,
            self.asked.cohort is not False,
            self.asked.timing,
            self.asked.frequency,
            terms,
        )

    def _stresses(self, folder: Path) -> Section:
        name = "annuity" if self.book is None else "value"
        base = self._annuity_table if self.book is None else self._book_value[0]
        tables, draws, meanings = [], {}, {}
        for label, stress in self.asked.stresses.items():
            stressed = replace(self, asked=self.asked.under(stress))
            long_run = None if stress.long_run is None else stressed.long_run
            meanings[label] = life_sections.stress(stress.percent, long_run, stress.interest)
            if self.book is None:
                table = stressed._annuity_table
            else:
                table, draws[label] = stressed._book_value
            table.insert(0, "stress", label, allow_duplicates=True)
            tables.append(table.assign(change=table[name] / base[name] - 1))
        write_csv(folder / "stresses.csv", table := pd.concat(tables, ignore_index=True))
        return life_sections.stresses(table, meanings, draws and {"unstressed": self._book_value[1], **draws})

    def _risk(self, folder: Path) -> Section:
        asked, book = self.asked, self.asked.book
        terms: dict[str, Any] = self._annuity_terms | {"age": asked.age}
        if self.book is not None:
            terms = {"book": self.book, "date": book.date, "escalation": book.escalation, "luck": book.luck}
            terms |= {"to_age": asked.to_age, **self._payments, **asked.rules}
        table = demography.value_at_risk(self.forecast, one_year=asked.one_year, **terms)
        write_csv(folder / "risk.csv", table)
        return life_sections.risk(table, self.given.data.grid.years.stop)

    def _experience(self, folder: Path) -> Section:
        experience, rules = self.experience, self.asked.with_options(percent=100).rules
        assert experience is not None
        write_csv(folder / "scheme_experience.csv", experience.to_frame())
        factors, starts = (
            list(experience.grid.factors),
            [x for x in _BANDS if x in experience.grid.ages.lower],
        )
        splits: dict[str, dict[str, Any]] = {
            "age": {"by": [*factors, "age"], "age_groups": starts or None},
            "year": {"by": [*factors, "year"]},
            "series": {"by": factors},
            **({"total": {}} if len(experience.grid.keys) > 1 else {}),
        }
        parts = {
            name: demography.actual_expected(experience, self.reference, **split, **rules)
            for name, split in splits.items()
        }
        table = pd.concat([part.assign(by=name) for name, part in reversed(parts.items())], ignore_index=True)
        keys = ["by", "weight", *factors, "age", "age_width", "year"]
        table = table[[*keys, *(name for name in table if name not in keys)]]
        table = table.astype(dict.fromkeys(keys[-3:], "Int64")).fillna(dict.fromkeys(factors, "total"))
        write_csv(folder / "actual_expected.csv", table)
        basis = basis_table(self.forecast, self.reference, self.given.data.grid.years[-1])
        write_csv(folder / "basis.csv", basis)
        return life_sections.experience(
            table, basis, factors, chosen_weight(experience, self.asked.scheme.weight)
        )

    def _expectancy(self, folder: Path) -> Section:
        cohort = bool(self.asked.cohort)
        table = demography.life_expectancy(self.forecast, self.asked.age, **self._span(cohort))
        write_csv(folder / "life_expectancy.csv", table)
        return life_sections.expectancy(table, cohort, self.given.data.grid.years[-1])

    def _life_table(self, folder: Path) -> None:
        asked = self.asked
        table = demography.life_table(
            self.forecast, asked.first_age, age_groups=asked.age_groups, **self._one_table
        )
        write_csv(folder / "life_table.csv", table)
        q = demography.death_probabilities(self.forecast, **asked.rules)
        for file in ("q.csv", "q.xlsx"):
            demography.export_q(q, folder / file)

    def _standardised(self, folder: Path) -> None:
        asked = self.asked
        assert asked.standard is not None
        table = demography.standardised_rate(
            self.forecast, asked.first_age, standard=asked.standard, to_age=asked.to_age, years=asked.years
        )
        write_csv(folder / "standardised_rates.csv", table)

    def _decomposition(self, folder: Path) -> None:
        asked = self.asked
        assert asked.change is not None
        table = demography.decompose(
            self.forecast, asked.first_age, years=asked.change, to_age=asked.to_age, **asked.rules
        )
        write_csv(folder / "decomposition.csv", table)

    def _causes(self, folder: Path) -> None:
        asked, span = self.asked, self._one_table
        table = demography.cause_gain(self.forecast, asked.age, reduction=asked.reduction, **span)
        write_csv(folder / "cause_gains.csv", table)
        if not span.pop("cohort"):
            write_csv(
                folder / "decrements.csv", demography.decrements(self.forecast, asked.first_age, **span)
            )

    def _export(self, folder: Path) -> None:
        asked, export, ages = self.asked, self.asked.export, self.given.grid.ages
        if asked.to_age is None and not asked.closes and Kannisto.usual(ages) is None:
            log.warning(f"There is no q_table, since ages {ages.span} cannot be closed. Give task.to_age.")
            return
        span = self._span(True) if export.cohort else self._span(False) | {"years": None}
        age = asked.first_age if export.cohort else None
        tables = {"q_table": demography.q_table(self.forecast, age, quantile=export.quantile, **span)}
        if not export.cohort and self.given.horizon:
            table = tables["q_table"]
            since = table[table["year"] >= self.given.data.grid.years[-1]]
            tables["improvement_factors"] = demography.improvement_factors(since)
        for name, table in tables.items():
            for suffix in export.formats:
                demography.export_q(table, folder / f"{name}.{suffix}")
