"""What li_lee and nested_li_lee share: two SVDs, a common index that trends and own indices that revert."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, PositiveInt, field_validator

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing, unknown
from mortgp.evaluation.explanation import explained
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Prediction, Section
from mortgp.forecast.options import FactorNames
from mortgp.models.classical.adjustment import Adjustment, adjusted
from mortgp.models.classical.age_weights import WeighsAges, counts_of
from mortgp.models.classical.factors import LOADINGS, UNCONVERGED, Factors
from mortgp.models.classical.jump_off import JumpOff, jump
from mortgp.models.classical.own_paths import PROCESSES, OwnExtrapolation, own_paths, tested
from mortgp.models.classical.pooled_rate import pooled_log_rate
from mortgp.timeseries.extrapolation import ExtrapolationName, Past, ar1, extrapolate
from mortgp.timeseries.index_table import bands, index_rows
from mortgp.timeseries.paths import Paths, linear_prediction

Groups = Literal["auto"] | list[Annotated[list[str], Field(min_length=1)]]


class CommonTrend(WeighsAges):
    """`log rate[s, x, t] = level[s, x] + B[g, x] . K[g, t] + b[s, x] . k[s, t] + residual`, series s being in group g.

    B K is the Lee-Carter fit of the group's pooled rate, and b k that of what it leaves of the series
    (Li and Lee 2005). By default each k follows an AR(1), so that the gaps inside a group settle.
    """

    groups: Groups | None = None
    across: FactorNames | None = None
    rank: PositiveInt = 1
    own_rank: PositiveInt = 1
    extrapolation: ExtrapolationName = "random_walk"
    own_extrapolation: OwnExtrapolation = "ar1"
    ar_cap: Annotated[float, Field(ge=0, lt=1)] = 0.98
    jump_off: JumpOff = "fitted"
    adjust_index: Adjustment = "none"

    @field_validator("groups", mode="before")
    @classmethod
    def _from_table(cls, groups: Any) -> Any:
        """The table of `coherent_groups` ends in the columns of the member and its group."""
        if isinstance(groups, list) and all(isinstance(group, list) for group in groups):
            return [[str(x) if type(x) is int else x for x in group] for group in groups]  # such as deciles
        if not isinstance(groups, pd.DataFrame):
            return groups
        if groups.shape[1] < 2 or groups.columns[-1] != "group":
            raise ValueError("a table must be that of coherent_groups")
        *others, member, _ = groups.columns
        found = {tuple(sorted(part[member])) for _, part in groups.groupby([*others, "group"])}
        if sum(map(len, found)) > groups[member].nunique():
            raise ValueError(f"the table's groups differ by {' or '.join(others)}; use groups=auto")
        return [list(group) for group in sorted(found)]

    @field_validator("groups")
    @classmethod
    def _disjoint(cls, groups: Groups | None) -> Groups | None:
        listed = [name for group in groups for name in group] if isinstance(groups, list) else []
        if twice := [name for name in listed if listed.count(name) > 1]:
            raise ValueError(f"'{twice[0]}' is listed twice")
        return groups

    def idle_options(self) -> Mapping[str, str]:
        idle = dict(super().idle_options())
        if self.own_extrapolation in PROCESSES[1:]:
            idle["ar_cap"] = f"with own_extrapolation={self.own_extrapolation}"
        return idle

    def needs_counts(self) -> bool:
        return super().needs_counts() or self.adjust_index == "deaths"

    @abstractmethod
    def _trend_groups(self, data: MortalityData) -> dict[str, np.ndarray]:
        """The series of one fit that share each common trend, by the trend's name."""

    def _populations(self, data: MortalityData) -> Sequence[str]:
        """The factors in `across`. By default those but sex and cause that vary or, if none does, sex."""
        grid = data.grid
        varying = [name for name in grid.factors if name != "cause" and len(grid.levels(name)) > 1]
        factors = (
            ([name for name in varying if name != "sex"] or varying) if self.across is None else self.across
        )
        if "cause" in factors:
            raise MortgpError(
                "across names populations. For causes that share a trend, give nested_li_lee groups."
            )
        for factor in factors:
            if factor not in grid.factors:
                raise unknown("factor in across:", factor, [name for name in grid.factors if name != "cause"])
            grid.require_no_total(factor)
        return factors

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        return [LOADINGS]

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        data, past = self._usual(data)
        self._require_years(data, max(self.rank, self.own_rank) + 3, f"Model {self.name}")
        if (max_rank := max(self.rank, self.own_rank)) > len(data.grid.ages):
            raise MortgpError(
                f"A rank or own_rank of {max_rank} needs as many ages; there are {len(data.grid.ages)}."
            )
        groups, observed = self._trend_groups(data), data.log_rate.to_numpy()
        trend = np.empty(len(observed), dtype=int)
        for number, rows in enumerate(groups.values()):
            trend[rows] = number
        verdicts, processes = self._own_processes(data, groups)
        shared, own, choices, unmatched = self._split(data, groups, trend, past)
        # A trend that is wild at thin ages may meet the pooled deaths, and still spoil a member's fit.
        if (by_deaths := any(choices)) and not all(choices):
            weighted = self.with_options(age_weights="deaths")
            shared, own, _, unmatched = weighted._split(data, groups, trend, past)
        common = [shared[number] for number in trend]
        left = observed - np.stack([factors.loadings @ factors.indices for factors in common])
        residuals = left - np.stack([factors.fitted for factors in own])
        centred = left - np.ma.masked_invalid(left).mean(axis=2, keepdims=True).filled(np.nan)
        arrays = {
            "level": (("series", "age"), [factors.level for factors in own]),
            "common_loadings": (("series", "age", "factor"), [factors.loadings for factors in common]),
            "common_index": (("series", "factor", "year"), [factors.indices for factors in common]),
            "own_loadings": (("series", "age", "own_factor"), [factors.loadings for factors in own]),
            "own_index": (("series", "own_factor", "year"), [factors.indices for factors in own]),
            "residual_sd": (("series", "age"), [factors.residual_sd for factors in own]),
            "common_explanation_ratio": ("series", explained(observed, centred)),
            "explanation_ratio": ("series", explained(observed, residuals)),
        }
        numbers = {"factor": np.arange(self.rank) + 1, "own_factor": np.arange(self.own_rank) + 1}
        parameters = xr.Dataset(
            {name: (dims, np.array(x)) for name, (dims, x) in arrays.items()}, data.grid.coords() | numbers
        )
        state = {
            "trend": trend,
            "by_deaths": np.full(len(own), int(by_deaths)),
            "own_process": np.array([PROCESSES.index(process) for process in processes.values()])[trend],
        }
        paths = self._paths(parameters, state, 0, past)
        ar = ar1(np.concatenate([factors.indices for factors in own]), 0, past, cap=self.ar_cap).parameters[
            "ar"
        ]
        ar = ar.reshape(len(own), -1)
        size = {
            data.grid.labels[row]: float(np.abs(ar[row]).max())
            for row in np.flatnonzero(state["own_process"] == 0)
        }
        settled = all(factors.converged for factors in (*shared, *own))
        return Estimate(
            parameters.assign(ar=(("series", "own_factor"), ar)),
            state=state,
            converged=settled and all(part.converged for part in paths),
            diagnostics={
                "trends": {name: [data.grid.labels[i] for i in rows] for name, rows in groups.items()},
                "verdicts": verdicts,
                "own_extrapolation": processes,
                "explosive": [label for label, value in size.items() if value >= 1],
                "age_weights": "deaths" if by_deaths else "equal",
            },
            notices=(
                *self._test_notices(verdicts, processes),
                *self._notices(data, groups, size),
                *(() if settled else (UNCONVERGED,)),
                *self._weighting_notices(data, by_deaths),
                *unmatched,
                *self._year_notices(data, past),
            ),
        )

    def _own_processes(
        self, data: MortalityData, groups: dict[str, np.ndarray]
    ) -> tuple[dict[str, str], dict[str, str]]:
        """By trend: the verdict, if a test was asked for, and the process of its series' own indices."""
        if self.own_extrapolation in PROCESSES:
            return {}, dict.fromkeys(groups, self.own_extrapolation)
        found = {name: tested(self.own_extrapolation, data.take(rows)) for name, rows in groups.items()}
        return {name: pair[0] for name, pair in found.items()}, {
            name: pair[1] for name, pair in found.items()
        }

    def _test_notices(self, verdicts: dict[str, str], processes: dict[str, str]) -> list[str]:
        notices = []
        if self.groups == "auto":
            notices.append(f"Groups found by the gap test: {listing(processes, 30)}.")
        if verdicts:
            found = [f"{name} is {verdict} ({processes[name]})" for name, verdict in verdicts.items()]
            notices.append(f"Own indices by the verdict of {self.own_extrapolation}: {listing(found, 30)}.")
        if self.own_extrapolation == "beta_convergence":
            notices.append(
                "beta_convergence can hardly see series that drift apart steadily; own_extrapolation=gap_test can."
            )
        return notices

    def _split(
        self, data: MortalityData, groups: dict[str, np.ndarray], trend: np.ndarray, past: Past
    ) -> tuple[list[Factors], list[Factors], list[bool], list[str]]:
        """The factors of each group and of each series, whether each was fitted to deaths, and any notices."""
        shared, choices, notices = zip(
            *(self._common(data.take(rows), past) for rows in groups.values()), strict=True
        )
        own = []
        for row, table in enumerate(data.log_rate.to_numpy()):
            common = shared[trend[row]].loadings @ shared[trend[row]].indices
            counts = counts_of(data.take(np.array([row])), past)
            own.append(self._factors(table - common, counts and counts.beside(common), self.own_rank, past))
        return (
            list(shared),
            [factors for factors, _ in own],
            [*choices, *(chosen for _, chosen in own)],
            list(dict.fromkeys(notice for each in notices for notice in each)),
        )

    def _common(self, data: MortalityData, past: Past) -> tuple[Factors, bool, tuple[str, ...]]:
        """The factors of a group's pooled rate, whether they were fitted to its deaths, and any notices."""
        table, counts = pooled_log_rate(data), counts_of(data, past)
        factors, by_deaths = self._factors(table, counts, self.rank, past)
        factors, notices = adjusted(self.adjust_index, factors, table, counts, data, past.of(table.shape[1]))
        return factors, by_deaths, notices

    def _notices(self, data: MortalityData, groups: dict[str, np.ndarray], ar: dict[str, float]) -> list[str]:
        notices = []
        if explosive := [f"{label} ({value:.3f})" for label, value in ar.items() if value >= 1]:
            notices.append(
                f"Explosive AR(1), so not a member of its group by Li and Lee's rule: {listing(explosive, 6)}. "
                f"The forecast uses {self.ar_cap:g}, forcing a coherence that these data do not show."
            )
        if cut := [f"{label} ({value:.3f})" for label, value in ar.items() if self.ar_cap < value < 1]:
            notices.append(f"AR(1) coefficient cut to ar_cap={self.ar_cap:g}: {listing(cut, 6)}.")
        if any(len(rows) == 1 for rows in groups.values()):
            notices.append(
                "A series is alone in its group, so the common trend is its own. See the options across and groups."
            )
        if not data.has_counts:
            notices.append("Without exposures, the common trend gives every series' rate the same weight.")
        return notices

    def _paths(
        self, parameters: xr.Dataset, state: Mapping[str, np.ndarray], horizon: int, past: Past
    ) -> tuple[Paths, Paths]:
        """The common indices, trend by trend, and the own indices, series by series."""
        first = np.unique(state["trend"], return_index=True)[1]
        common, own = parameters["common_index"].to_numpy()[first], parameters["own_index"].to_numpy()
        processes = state.get("own_process", np.zeros(len(own), dtype=int))  # the first release had ar1 alone
        return (
            extrapolate(self.extrapolation, np.concatenate(common), horizon, past),
            own_paths(own, processes, horizon, past, self.ar_cap),
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        data, past = self._usual(data)
        found, trend = (
            {name: x.to_numpy() for name, x in estimate.parameters.items()},
            estimate.state["trend"],
        )
        level = found["level"][:, :, None]
        fitted = level + sum(found[f"{part}_loadings"] @ found[f"{part}_index"] for part in ("common", "own"))
        trending, reverting = self._paths(estimate.parameters, estimate.state, horizon, past)
        prediction = linear_prediction(
            level + jump(self.jump_off, data.log_rate.to_numpy() - fitted, horizon, past),
            [
                (_placed(found["common_loadings"], trend), trending),
                (_placed(found["own_loadings"], np.arange(len(trend))), reverting),
            ],
            found["residual_sd"][:, :, None],
        )
        return self._with_errors(prediction, data, estimate, past)

    def predict_indices(
        self, data: MortalityData, estimate: Estimate, horizon: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        trend, first, labels = estimate.state["trend"], data.grid.years[0], data.grid.labels
        common, own = map(
            bands, self._paths(estimate.parameters, estimate.state, horizon, self._usual(data)[1])
        )
        common = common.reshape(4, -1, self.rank, common.shape[2])[:, trend].reshape(4, -1, common.shape[2])
        return pd.concat(
            [index_rows("common_index", common, first, labels), index_rows("own_index", own, first, labels)]
        )


def _placed(loadings: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Loadings (series, age, K) on all blocks' indices, each series using those of its own block."""
    chosen = np.eye(block.max() + 1)[block]
    return np.einsum("sak,sb->sabk", loadings, chosen).reshape(*loadings.shape[:2], -1)
