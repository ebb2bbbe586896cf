"""`Backtest`: every scored cell of every fold, and the tables made from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from mortgp.errors import MortgpError, listing, unknown
from mortgp.evaluation.scores import LOG_RATES, Measure
from mortgp.evaluation.significance import paired_test, two_sample_tests

KEYS = ("origin", "horizon", "year", "series", "age")


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Forecasts from rolling origins beside what was then observed.

    `cells` has a row a model, origin and observed cell. `fits` has a row a model and origin, failed ones included.
    """

    cells: pd.DataFrame
    fits: pd.DataFrame
    factors: tuple[str, ...]
    measure: Measure = LOG_RATES
    _sums: Mapping[frozenset[str], "Backtest"] = field(default_factory=dict)
    lives: "Backtest | None" = None  # what `life_expectancy` gives

    def __repr__(self) -> str:
        return f"<Backtest: {listing(self.models)}; origins {listing(self.origins) or 'none in common'}>"

    @cached_property
    def models(self) -> list[str]:
        """The labels of the models that finished any fold."""
        finished = set(self._finished["model"])
        return [label for label in self.fits["model"].unique() if label in finished]

    @cached_property
    def origins(self) -> list[int]:
        """The origins that all of `models` finished. A table that pools origins uses these alone."""
        counts = self._finished.groupby("origin").size()
        return [int(origin) for origin in counts.index[counts == len(self.models)]]

    def scores(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """Every score, with a row for each model and each combination of `by`. All cells weigh alike.

        `by` takes `origin`, `horizon`, `year`, `series`, `age` and the data's factors.
        """
        keys = ["model", *self._keys(by)]
        cells = self.cells if "origin" in keys else self._common
        groups = cells[keys].join(self._losses).groupby(keys, observed=True)
        means, counts = groups.mean(), groups.size()
        table = {name: score.summary(means[name], counts) for name, score in self.measure.scores.items()}
        return _with_plain_labels(pd.DataFrame({"cells": counts, **table}).reset_index())

    def against(self, baseline: str, *, score: str = "crps", by: str | Sequence[str] = ()) -> pd.DataFrame:
        """Each other model beside `baseline` on the same cells: a negative `difference` favours that model.

        `p_value` is from a paired test that allows for dependence between cells and between origins.
        `t_test_p` and `wilcoxon_p` compare absolute errors as if all cells were independent.
        """
        rule, keys = self.measure.ranking(score), self._keys(by)
        if baseline not in self.models:
            raise unknown("baseline", baseline, self.models)
        cells = self._common.assign(loss=self._losses[score], error=self._losses["mae"])
        base = cells[cells["model"] == baseline].reset_index(drop=True)
        groups = [rows.index for _, rows in base.groupby(keys, observed=True)] if keys else [base.index]
        rows = []
        for label in (label for label in self.models if label != baseline and self.origins):
            own = cells[cells["model"] == label].reset_index(drop=True)  # the same cells, in the same order
            for group in groups:
                a, b = own.loc[group], base.loc[group]
                value, reference = (rule.summary(x["loss"].mean(), len(group)) for x in (a, b))
                # A ratio of log scores would change with the unit of the rates.
                ratio = value / reference if score != "log_score" and reference else np.nan
                differences = (a["loss"] - b["loss"]).to_numpy()
                p_value = paired_test(differences, a["origin"].to_numpy(), a["horizon"].max())
                unpaired = two_sample_tests(a["error"].to_numpy(), b["error"].to_numpy())
                labels = [label, *a[keys].iloc[0], baseline, score, a["origin"].nunique()]
                rows.append([*labels, value, reference, value - reference, ratio, p_value, *unpaired])
        measures = ["value", "baseline_value", "difference", "ratio", "p_value", "t_test_p", "wilcoxon_p"]
        return pd.DataFrame(rows, columns=["model", *keys, "baseline", "score", "origins", *measures])

    def sum(self, over: str | Sequence[str]) -> "Backtest":
        """The backtest of one of the sums that `backtest(..., sums=)` was asked for."""
        factors = [over] if isinstance(over, str) else list(over)
        if frozenset(factors) not in self._sums:
            raise MortgpError(
                f"The sum over {listing(factors)} was not scored. Give backtest sums=[{factors}]."
            )
        return self._sums[frozenset(factors)]

    def life_expectancy(self) -> "Backtest":
        """The backtest, in years, that `backtest(..., life_expectancy=)` asked for. A cell is a population's year."""
        if self.lives is None:
            raise MortgpError("Life expectancy was not scored. Give backtest life_expectancy=True.")
        return self.lives

    @cached_property
    def _losses(self) -> pd.DataFrame:
        losses = {name: score.loss(self.cells) for name, score in self.measure.scores.items()}
        return pd.DataFrame(losses, self.cells.index)

    @property
    def _finished(self) -> pd.DataFrame:
        return self.fits[self.fits["error"].isna()]

    @property
    def _common(self) -> pd.DataFrame:
        return self.cells[self.cells["origin"].isin(self.origins)]

    def _keys(self, by: str | Sequence[str]) -> list[str]:
        keys = []
        for key in [by] if isinstance(by, str) else by:
            if key not in ("model", *KEYS, *self.factors):
                raise unknown("column to group by", key, (*KEYS, *self.factors))
            keys += [key, *(self.factors if key == "series" else ())]
        return [key for key in dict.fromkeys(keys) if key != "model"]


def _with_plain_labels(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(dict.fromkeys(table.select_dtypes("category").columns, str))
