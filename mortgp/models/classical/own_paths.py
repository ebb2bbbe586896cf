"""How the own indices of a Li-Lee model go on, and how a test's verdict chooses that (Lyu et al. 2018, Table 2)."""

from functools import partial
from typing import Literal

import numpy as np

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError
from mortgp.evaluation.convergence import overall_verdict
from mortgp.evaluation.convergence_gaps import gap_test
from mortgp.timeseries.extrapolation import Past, ar1, arima, random_walk
from mortgp.timeseries.paths import Paths

OwnExtrapolation = Literal["ar1", "random_walk", "arima110", "beta_convergence", "gap_test"]
PROCESSES = ("ar1", "random_walk", "arima110")  # a stored fit holds positions in this


def as_members(data: MortalityData) -> MortalityData:
    """The same series under the one factor `member`, so that a test compares them all."""
    grid = Grid(("member",), tuple((label,) for label in data.grid.labels), data.grid.ages, data.grid.years)
    deaths, exposure, rate = (x.to_numpy() for x in (data.deaths, data.exposure, data.rate))
    return MortalityData(grid, deaths=deaths, exposure=exposure, rate=rate)


def tested(test: str, group: MortalityData) -> tuple[str, str]:
    """The test's verdict on the series that share a trend, and the process that it gives their own indices."""
    if len(group.grid.keys) == 1:
        return "alone", "ar1"
    try:
        if test == "gap_test":
            verdict, quickening = gap_test(as_members(group), "member")["verdict"].iloc[0], False
        else:
            verdict, quickening = overall_verdict(as_members(group), "member")
    except MortgpError as error:
        cause = str(error).partition(" Use ")[0]  # the test's own arguments are not the model's
        raise MortgpError(
            f"own_extrapolation={test} cannot test these data. {cause} Set own_extrapolation=ar1 instead."
        ) from None
    return verdict, "ar1" if verdict != "diverging" else "arima110" if quickening else "random_walk"


def own_paths(indices: np.ndarray, processes: np.ndarray, horizon: int, past: Past, cap: float) -> Paths:
    """Indices on (series, factor, year), each series' by its own of `PROCESSES`, with correlated shocks."""
    methods = (partial(ar1, cap=cap), random_walk, partial(arima, order=(1, 0)))
    values, kinds = np.concatenate(indices), np.repeat(processes, indices.shape[1])
    parts = [methods[kind](values[kinds == kind], horizon, past) for kind in np.unique(kinds)]
    return Paths.joined(parts, np.argsort(np.argsort(kinds, kind="stable")))
