"""The large shocks of a fit: in which years and series, how large, and how much of each is left."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from mortgp.data import Grid
from mortgp.errors import listing
from mortgp.forecast import Section
from mortgp.gp.inputs import Inputs
from mortgp.gp.kernels.shocks import KINDS, Shocks
from mortgp.gp.likelihoods.base import Conditioned
from mortgp.gp.process import Process
from mortgp.gp.solvers.base import pieces
from mortgp.gp.summaries import Z, death_shares

# A shock is named if it is so large, in the log rate, and so many standard deviations. Real ones are mostly rises.
MIN_SIZE, MIN_RISE, MIN_FALL = 0.04, 3.75, 4.5
MIN_PART = 0.02  # of a further kind that its label names
YEARS_AHEAD = 10
MAX_NAMED, MAX_ROWS = 3, 12  # in the notice, and in the printed table
EFFECT = "large_shock_effect"
_SIZES = ["large_shock", "large_shock_lower", "large_shock_upper", "large_shock_left"]


@dataclass(frozen=True)
class Pulls:
    """What the data say of a layered process's fields, with Z the map from a field's cells to those of all series.

    `by_field` is `Z'K^-1 y`, (F, A, T). `explained(fields, x)` is each `x'Z'K^-1 Z x`, for x (R, A, T).
    """

    by_field: Tensor
    explained: Callable[[Tensor, Tensor], Tensor]

    @classmethod
    def of(cls, process: Process, fit: Conditioned) -> "Pulls":
        assert process.layering
        layers, solver = process.layering.layers, fit.solver

        def explained(fields: Tensor, x: Tensor) -> Tensor:
            cells = x.new_tensor(layers.membership.T)[fields, :, None, None] * x[:, None]
            return solver.inner_products(cells * solver.gaps.observed).diagonal()

        return cls(layers.by_field(solver.solve(fit.y)[0]), explained)


@torch.no_grad()
def sizes(
    process: Process, fit: Conditioned, pulls: Callable[[], Pulls] | None = None, shown: Grid | None = None
) -> xr.Dataset:
    """In the log rate, on average over the ages at which deaths occur; exact given the variances.

    `pulls` stands in for the fit's. `shown` is a part of the process's grid, whose series and years alone are told of.
    """
    if not process.layering or not (shocks := process.layering.shocks):
        return xr.Dataset()
    grid, found, shown = (
        process.data.grid,
        pulls() if pulls else Pulls.of(process, fit),
        shown or process.data.grid,
    )
    ahead, sums = grid.extended(YEARS_AHEAD).years, found.by_field
    term = process.layering.varying(shocks, Inputs.of(grid, sums.device, years=ahead[-YEARS_AHEAD:]))
    cells = term.layers.by_series(term.cells.age @ sums @ term.years[:, : len(grid.years)])
    effect = (sums.new_tensor(death_shares(process.data))[:, None] @ cells)[:, 0]
    whole = xr.DataArray(effect.cpu().numpy(), {"series": grid.labels, "year": list(ahead)})
    part = whole.sel(series=shown.labels, year=list(shown.extended(YEARS_AHEAD).years))
    return _named(shocks, process, found, term.cells.age, shown).assign({EFFECT: part})


def _named(shocks: Shocks, process: Process, pulls: Pulls, ages: Tensor, shown: Grid) -> xr.Dataset:
    """The shocks that are large and sure. Each is a term of its own, and costs half a solve if it is large."""
    assert process.layering
    grid, layers, years = process.data.grid, shocks.layers, process.inputs.year[0]
    numbers = torch.tensor(process.layering.fields(shocks), device=ages.device)
    shares = ages.new_tensor(death_shares(process.data, layers.membership))
    reach, shapes = shares @ ages, shocks.responses(years, len(years))
    by_kind = shocks.variance * torch.einsum("fa,fat,tsk->fsk", reach, pulls.by_field[numbers], shapes)
    told = np.outer(np.isin(grid.years, shown.years), np.isin(grid.labels, shown.labels) @ layers.membership)
    starts, fields = (ages.new_tensor(told > 0) * by_kind.sum(dim=2).abs().T > MIN_SIZE).nonzero().T
    by_kind, variance = by_kind[fields, starts], shocks.variance[fields, starts]
    in_years, explained = (shapes[:, starts] * variance).sum(dim=2).T, [ages.new_zeros(0)]
    for rows in pieces(torch.arange(len(fields), device=ages.device), grid.shape) if len(fields) else ():
        explained.append(
            pulls.explained(numbers[fields[rows]], reach[fields[rows], :, None] * in_years[rows, None])
        )
    size = by_kind.sum(dim=1)
    sd = (variance.sum(dim=1) * (reach * shares).sum(dim=1)[fields] - torch.cat(explained)).sqrt()
    left = (by_kind * shocks.responses(years.new_tensor([shown.years.stop]), len(years))[0, starts]).sum(
        dim=1
    )
    sure = (size > MIN_RISE * sd) | (size < -MIN_FALL * sd)
    values = torch.stack([size, size - Z * sd, size + Z * sd, left])[:, sure].cpu().numpy()
    found = zip(*(x[sure].tolist() for x in (starts, fields, by_kind.abs())), strict=True)
    labels = [f"{grid.years[at]}, {_kinds(x)}, {_who(shocks, grid, field)}" for at, field, x in found]
    return xr.Dataset(
        {name: ("shock", x) for name, x in zip(_SIZES, values, strict=True)},
        {"shock": np.array(labels, dtype=str)},
    )


def _kinds(sizes: list[float]) -> str:
    return " and ".join(kind for kind, x in zip(KINDS, sizes, strict=True) if x >= min(MIN_PART, max(sizes)))


def _who(shocks: Shocks, grid: Grid, field: int) -> str:
    """The levels that a field's series have in common. Of a table with one country, that names it."""
    keys = np.array(grid.keys, dtype=str).reshape(len(grid.keys), -1)[shocks.layers.membership[:, field] > 0]
    return "/".join(keys[0, (keys == keys[0]).all(axis=0)]) or "all series"


def table(parameters: xr.Dataset) -> pd.DataFrame:
    """A row for each named shock, with its year, kind and series, and its sizes as changes of the rate."""
    if EFFECT not in parameters:
        return pd.DataFrame(columns=["year", "kind", "series", "size", "lower", "upper", "left"])
    found = np.expm1(
        parameters[_SIZES].to_dataframe().dropna().set_axis(["size", "lower", "upper", "left"], axis=1)
    )
    parts = [label.split(", ", 2) for label in found.index.get_level_values("shock")]
    labels = pd.DataFrame(parts, columns=["year", "kind", "series"]).astype({"year": int})
    return labels.join(found.reset_index(drop=True))


def notices(parameters: xr.Dataset) -> list[str]:
    if (found := table(parameters)).empty:
        return []
    latest = found.iloc[np.lexsort([-found["size"].abs(), -found["year"]])]
    told = listing(map(_told, latest.itertuples()), MAX_NAMED)
    return [
        f"Taken for shocks, with what is left in {_next_year(parameters)}: {told}. To leave years out altogether, "
        "name them in shock_years."
    ]


def _told(shock: Any) -> str:
    left = f"{shock.left:+.0%} left" if round(shock.left, 2) else "gone"
    return (
        f"{shock.year} in {shock.series} ({shock.size:+.0%}, {left}{', lasting' * ('lasting' in shock.kind)})"
    )


def _next_year(parameters: xr.Dataset) -> int:
    return int(parameters["year"][-YEARS_AHEAD])


def shock_section(parameters: xr.Dataset) -> list[Section]:
    """The table and the chart of what `sizes` gave, if it named any shock."""
    if (found := table(parameters)).empty:
        return []
    rows = [
        (x.year, x.series, x.kind, f"{x.size:+.1%}", f"{x.lower:+.1%} to {x.upper:+.1%}", f"{x.left:+.1%}")
        for x in found.itertuples()
    ]
    shown = pd.DataFrame(
        rows, columns=["year", "series", "kind", "size", "95% interval", f"left in {_next_year(parameters)}"]
    )
    text = (
        "The fit took these for shocks, and kept them out of the trend. A size is the change of the death rate, on "
        "average over the ages at which deaths occur. It adds to what is left of earlier shocks, and to those of "
        "wider groups."
    )
    return [Section("Large shocks", text, "shock_chart", shown, printed=len(shown) <= MAX_ROWS)]
