"""Kernels over series with free loadings: the matrix B that says how populations move together."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from gpytorch.priors import Prior
from torch import Tensor, nn

from mortgp.data import Grid
from mortgp.errors import MortgpError, listing, unknown
from mortgp.forecast.forecast import require_whole
from mortgp.gp.binding import bind_part
from mortgp.gp.kernels.base import Strict, unbound
from mortgp.gp.priors import add_prior
from mortgp.gp.solvers.matrices import root
from mortgp.gp.start import Start

MAX_RANK = 100_000


class SeriesKernel(Strict):
    """`B = W W' + diag(own)`, as a kernel on series numbers. A subclass writes `begin`, and `loadings` or `own`."""

    labels: list[str] | None = None  # of the series, once it is bound

    def bind(self, start: Start) -> None:
        if start.columns != ("series",):
            raise MortgpError(
                f"A {type(self).__name__} is a kernel over series. Give it to a Term as series=."
            )
        if self.labels is None:
            self.begin(start)
            self.labels = start.grid.labels
        elif self.labels != start.grid.labels:
            raise MortgpError(
                f"This {type(self).__name__} was bound to the series {listing(self.labels, 4)}, and these data have "
                f"{listing(start.grid.labels, 4)}. Give a new one."
            )

    def begin(self, start: Start) -> None:
        """Make the parameters, for the series of `start.grid`."""

    def loadings(self) -> Tensor | None:
        """W, (L, Q), if any fields are shared."""
        return None

    def own(self) -> Tensor | None:
        """The variance of a field of each series' own, (L,), if there is one."""
        return None

    def rescale(self, factor: float) -> None:
        """Multiply the starting standard deviations, to allow for the size of the kernel that this one multiplies."""

    def redundant(self) -> int:
        """In how many directions the parameters can move without changing B. BIC does not charge for those."""
        return 0

    def factors(self) -> tuple[Tensor, Tensor | None]:
        """W, which may have no columns, and the diagonal."""
        if self.labels is None:
            raise unbound(self)
        loadings, own = self.loadings(), self.own()
        if loadings is not None:
            return loadings, own
        if own is None:
            raise MortgpError(f"{type(self).__name__} should define loadings() or own().")
        return own.new_zeros(len(own), 0), own

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        loadings, own = self.factors()
        matrix = loadings @ loadings.T if own is None else loadings @ loadings.T + torch.diag(own)
        rows, columns = x1[..., 0].long(), x2[..., 0].long()
        return matrix[rows, columns] if diag else matrix[rows[..., :, None], columns[..., None, :]]


class LowRank(SeriesKernel):
    """`B = W W'`, with free loadings on `rank` latent fields; with `diagonal`, `W W' + diag`.

    The data fix the span of the loadings far more sharply than their size. So the optimiser works on `raw`, with
    `W = C raw` and `C C' = W0 W0' + noise`, in which the two are about equally curved; W0 is the starting loadings.

    Args:
        prior: Of each loading.
    """

    conditioner: Tensor

    def __init__(self, rank: int = 1, diagonal: bool = False, prior: Prior | None = None) -> None:
        super().__init__()
        require_whole("rank", rank, 1, MAX_RANK)
        self.rank, self.diagonal = rank, diagonal
        add_prior(self, "loadings_prior", prior, _loadings)

    def extra_repr(self) -> str:
        return f"rank={self.rank}, diagonal={self.diagonal}"

    def begin(self, start: Start) -> None:
        if self.rank > (series := len(start.noise)):
            start.notices.append(f"With {series} series, rank {series} was used, not {self.rank}.")
        self.begin_at(start.loadings(min(self.rank, series)), start)

    def begin_at(self, loadings: np.ndarray, start: Start, span: np.ndarray | None = None) -> None:
        """`span` stands in for W0 where these loadings are some of several terms' columns."""
        self.labels, self.noise, sd = (
            start.grid.labels,
            start.noise,
            torch.tensor(start.noise).sqrt()[:, None],
        )
        white = torch.tensor(loadings if span is None else span) / sd
        self.register_buffer("conditioner", sd * root(white @ white.T + torch.eye(len(sd)).to(sd)))
        self.raw = nn.Parameter(torch.linalg.solve(self.conditioner, torch.tensor(loadings)).contiguous())
        if self.diagonal:
            self.log_own_sd = nn.Parameter(torch.tensor(start.own_sd()).log())

    def loadings(self) -> Tensor:
        return self.conditioner @ self.raw

    def own(self) -> Tensor | None:
        return (2 * self.log_own_sd).exp() if self.diagonal else None

    def rescale(self, factor: float) -> None:
        self.conditioner *= factor
        if self.diagonal:
            self.log_own_sd.add_(np.log(factor))

    def redundant(self) -> int:
        return rotations(self.raw)

    def raw_values(self, loadings: Tensor) -> dict[Tensor, Tensor]:
        """The values of the parameters that give these loadings."""
        return {self.raw: torch.linalg.solve(self.conditioner, loadings)}

    def describe(self, grid: Grid) -> xr.Dataset:
        found = describe_loadings(self.loadings())
        own = self.own()
        return found if own is None else found.assign(own_variance=("series", own.cpu().numpy()))


class Correlation(LowRank):
    """`B = eta^2 R`, with one variance and any correlation matrix R."""

    def __init__(self) -> None:
        super().__init__()

    def begin(self, start: Start) -> None:
        self.rank = len(start.noise)
        loadings = start.loadings(self.rank)
        self.begin_at(loadings, start)
        self.log_sd = nn.Parameter(torch.tensor(loadings).square().sum(dim=1).log().mean() / 2)

    def loadings(self) -> Tensor:
        return self.log_sd.exp() * nn.functional.normalize(super().loadings(), dim=1)

    def rescale(self, factor: float) -> None:
        self.log_sd.add_(np.log(factor))

    def redundant(self) -> int:
        return super().redundant() + len(self.raw) if self.raw.requires_grad else 0  # and the rows' lengths

    def raw_values(self, loadings: Tensor) -> dict[Tensor, Tensor]:
        return super().raw_values(loadings) | {self.log_sd: loadings[0].norm().log()}

    def describe(self, grid: Grid) -> xr.Dataset:
        loadings = self.loadings().cpu().numpy()
        return xr.Dataset(
            {"theta": (("series", "other_series"), theta_of(correlation_of(loadings @ loadings.T)))}
        )


class ByFactor(SeriesKernel):
    """`B[l, l'] = product over factors p of (W_p W_p')[level of l, level of l']`. Combinations may be absent.

    Args:
        rank: By factor, such as `{"country": 2}`; or one for all. A factor that is given none has full rank.
    """

    level: Tensor
    scale: Tensor

    def __init__(self, rank: Mapping[str, int] | int | None = None) -> None:
        super().__init__()
        self.rank = dict(rank) if isinstance(rank, Mapping) else rank

    def usable_ranks(self, start: Start) -> dict[str, int]:
        """Of each factor that has several levels."""
        grid, levels = start.grid, varied_factors(start.grid)
        asked = (
            self.rank
            if isinstance(self.rank, dict)
            else dict.fromkeys(levels if self.rank else (), self.rank or 0)
        )
        for factor, rank in asked.items():
            if factor not in grid.factors:
                raise unknown("factor in rank:", factor, grid.factors)
            if rank > (count := len(grid.levels(factor))):
                start.notices.append(
                    f"With {count} levels of {factor}, rank {count} was used there, not {rank}."
                )
        return {factor: min(asked.get(factor, count), count) for factor, count in levels.items()}

    def begin(self, start: Start) -> None:
        ranks, level = self.usable_ranks(start), level_numbers(start.grid)
        self.parts: list[LowRank] = nn.ModuleList(map(LowRank, ranks.values() or [1]))  # type: ignore[assignment]
        for axis, part in enumerate(self.parts):
            bind_part(part, _marginal(start, level, axis))
        self.register_buffer("level", torch.tensor(level), persistent=False)
        # Each factor starts on the scale of the whole, which their product must have just once.
        sizes = [float(part.loadings().square().sum(dim=1).mean().sqrt()) for part in self.parts[1:]]
        self.register_buffer("scale", torch.tensor(1 / np.prod(sizes), dtype=torch.float64))

    def loadings(self) -> Tensor:
        product = self.scale.expand(self.level.shape[1], 1)
        for part, level in zip(self.parts, self.level, strict=True):
            product = row_products(product, part.loadings()[level])
        return product

    def rescale(self, factor: float) -> None:
        self.scale *= factor

    def redundant(self) -> int:
        return max(0, sum(part.raw.requires_grad for part in self.parts) - 1)  # one scale in all

    def describe(self, grid: Grid) -> xr.Dataset:
        """By factor, the correlations and the loadings; these are scaled to a mean variance of one."""
        found = {}
        for name, part in zip(varied_factors(grid), self.parts, strict=False):
            loadings, levels = principal_axes(part.loadings().cpu().numpy()), grid.levels(name)
            found[f"correlation_{name}"] = xr.DataArray(
                correlation_of(loadings @ loadings.T), {name: levels, f"other_{name}": levels}
            )
            found[f"loading_{name}"] = xr.DataArray(
                loadings / np.sqrt(np.square(loadings).sum(axis=1).mean()),
                {name: levels, f"latent_{name}": np.arange(loadings.shape[1]) + 1},
            )
        return xr.Dataset(found)


def varied_factors(grid: Grid) -> dict[str, int]:
    """The number of levels of each factor that has several."""
    return {factor: count for factor in grid.factors if (count := len(grid.levels(factor))) > 1}


def level_numbers(grid: Grid) -> np.ndarray:
    """Each series' level of each of those factors, (factors, L). A lone series has one factor with one level."""
    levels = [np.searchsorted(grid.levels(factor), grid.column(factor)) for factor in varied_factors(grid)]
    return np.array(levels) if levels else np.zeros((1, 1), dtype=int)


def rotations(loadings: Tensor) -> int:
    """In how many directions free loadings can be rotated, which leaves `W W'` as it is."""
    return loadings.shape[1] * (loadings.shape[1] - 1) // 2 if loadings.requires_grad else 0


def row_products(first: Tensor, second: Tensor) -> Tensor:
    """The loadings of the elementwise product of two `W W'`."""
    return (first[:, :, None] * second[:, None]).flatten(1)


def describe_loadings(loadings: Tensor) -> xr.Dataset:
    axes = principal_axes(loadings.cpu().numpy())
    return xr.Dataset({"loading": (("series", "latent"), axes)}, {"latent": np.arange(axes.shape[1]) + 1})


@np.errstate(invalid="ignore")  # a series without variance has none
def correlation_of(covariance: np.ndarray) -> np.ndarray:
    sd = np.sqrt(covariance.diagonal())
    return np.clip(covariance / np.outer(sd, sd), -1, 1)


def theta_of(correlation: np.ndarray) -> np.ndarray:
    """`-log r`, as Huynh and Ludkovski (2021) report a correlation, where it is positive."""
    return -np.log(np.where(correlation > 0, correlation, np.nan))


def principal_axes(loadings: np.ndarray) -> np.ndarray:
    """The one rotation of the loadings with orthogonal columns, largest first, each with a positive sum."""
    vectors, values, _ = np.linalg.svd(loadings, full_matrices=False)
    return vectors * values * np.where(vectors.sum(axis=0) < 0, -1, 1)


def _loadings(kernel: LowRank) -> Tensor:
    return kernel.loadings()


def _marginal(start: Start, level: np.ndarray, axis: int) -> Start:
    """Starting values for one factor, from the pairs of series that differ in it alone."""
    others = np.delete(level, axis, axis=0)
    alike = (others[:, :, None] == others[:, None]).all(axis=0)
    member = np.eye(level[axis].max() + 1)[level[axis]]
    member /= np.sqrt(member.sum(axis=0))
    return replace(start, signal=member.T @ (alike * start.signal) @ member, noise=start.noise @ member**2)


def root_of(matrix: Tensor, rounding: float = 1e-10) -> Tensor:
    """Loadings that have this covariance between series. A little on its diagonal lets it be singular."""
    ridge = rounding * (matrix.diagonal().mean() + rounding) * torch.ones_like(matrix[0]).diag()
    return torch.linalg.cholesky(matrix + ridge)
