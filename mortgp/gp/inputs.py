"""Data as a Gaussian process sees them: series by number, and ages and calendar years in years."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mortgp.data import Grid, MortalityData
from mortgp.gp.solvers.gaps import Gaps

Columns = tuple[str, ...]  # what a kernel's inputs are: of series, age, year and cohort
ROW: Columns = ("series", "age", "year")
CELL: Columns = ("age", "year")


def rows(data: MortalityData) -> tuple[Tensor, Tensor]:
    """The observed cells as a stock GPyTorch model takes them: rows (series number, age, year), and log rates."""
    observed = data.observed.flatten()
    x = Inputs.of(data.grid).points(ROW)
    return x[observed], torch.from_numpy(data.log_rate.to_numpy().flatten()[observed])


def middle(grid: Grid, columns: Columns) -> list[float]:
    """The mean age, year or year of birth of a grid, for each of the columns."""
    age, year = float(grid.ages.centres.mean()), float(np.mean(grid.years))
    return [{"age": age, "year": year, "cohort": year - age}.get(name, 0.0) for name in columns]


class Inputs:
    """The training `grid`'s ages (A, 1) and years (1, T), each followed by any further ones."""

    def __init__(self, grid: Grid, age: Tensor, year: Tensor) -> None:
        self.grid, self.age, self.year = grid, age.reshape(-1, 1), year.reshape(1, -1)
        self.shape = len(grid.keys), age.numel(), year.numel()
        self._points: dict[tuple[Columns, Columns], Tensor] = {}

    @classmethod
    def of(
        cls,
        grid: Grid,
        device: torch.device | str = "cpu",
        ages: Iterable[float] = (),
        years: Iterable[float] = (),
    ) -> "Inputs":
        axes = [*grid.ages.centres, *ages], [*grid.years, *years]
        return cls(grid, *(torch.tensor(x, dtype=torch.float64, device=device) for x in axes))

    def points(self, columns: Columns, axes: Columns | None = None) -> Tensor:
        """A row for each combination of the `axes`, the last varying fastest. Other axes keep their first value."""
        axes = columns if axes is None else axes
        if (columns, axes) not in self._points:
            values = {
                "series": torch.arange(self.shape[0], device=self.age.device).to(self.age),
                "age": self.age[:, 0],
                "year": self.year[0],
            }
            mesh = torch.meshgrid([x if name in axes else x[:1] for name, x in values.items()], indexing="ij")
            named = dict(zip(ROW, mesh, strict=True), cohort=mesh[2] - mesh[1])
            self._points[columns, axes] = torch.stack([named[name].flatten() for name in columns], dim=1)
        return self._points[columns, axes]


@dataclass(frozen=True)
class Observations:
    """Log rates, deaths and exposures on (series, age, year). Cells that are not observed hold zero."""

    log_rate: Tensor
    deaths: Tensor
    exposure: Tensor
    gaps: Gaps

    @classmethod
    def of(cls, data: MortalityData, device: torch.device) -> "Observations":
        log_rate, deaths, exposure = (
            torch.tensor(np.where(data.observed, x.to_numpy(), 0.0), device=device)
            for x in (data.log_rate, data.deaths, data.exposure)
        )
        return cls(log_rate, deaths, exposure, Gaps(torch.tensor(data.observed, device=device)))

    @property
    def observed(self) -> Tensor:
        return self.gaps.observed

    def less(self, offset: Tensor | None) -> "Observations":
        """With a known part of the log rate moved into the exposure."""
        if offset is None:
            return self
        return replace(
            self, log_rate=(self.log_rate - offset) * self.observed, exposure=self.exposure * offset.exp()
        )
