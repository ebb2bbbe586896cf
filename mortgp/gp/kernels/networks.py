"""Networks inside kernels: making and trying one, giving it its inputs, and finding its weights."""

from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import torch
import xarray as xr
from gpytorch import Module
from gpytorch.priors import NormalPrior
from torch import Tensor, nn

from mortgp.data import Covariates, Grid
from mortgp.data.covariates import standard
from mortgp.errors import MortgpError, listing, require_whole, unknown
from mortgp.forecast.plugins import blaming, seeded
from mortgp.gp.inputs import ROW, Columns, middle
from mortgp.gp.kernels.base import DECADE
from mortgp.gp.kernels.series import varied_factors
from mortgp.gp.start import Start

Network: TypeAlias = nn.Module | Sequence[int]
TIMES = ("age", "year", "cohort")
EMBEDDING_START = 0.3  # the standard deviation; levels start nearly alike
MAX_WIDTH = 100_000
READS_YEARS = (
    "A network reads the year, so a forecast takes it beyond the years that it was trained on. What it gives there "
    "decides its term's mean and bands, and may level off. Check them by a backtest."
)


def perceptron(inputs: int, widths: Sequence[int]) -> nn.Module:
    """Tanh layers of these widths. They level off outside the data, where a warp of years returns to calendar speed."""
    layers = []
    for before, after in zip([inputs, *widths], widths, strict=False):
        layers += [nn.Linear(before, after, dtype=torch.float64), nn.Tanh()]
    return nn.Sequential(*layers)


@torch.no_grad()
def count_features(network: nn.Module, inputs: int, given: str = "") -> int:
    """Try a network on (n, inputs), and give the k of its (n, k). `given` says what those inputs are."""
    x = torch.linspace(-2, 2, 7 * inputs, dtype=torch.float64, device="cpu").reshape(7, inputs)
    hint = given or ("one column, or two with joint=true" if inputs == 1 else "two columns, as joint=true")
    with blaming(f"the feature map fails on a float64 tensor of shape (n, {inputs}); it is given {hint}"):
        found, alone = network.eval()(x), network(x[:3])
    if not (isinstance(found, Tensor) and found.ndim == 2 and len(found) == len(x) and found.numel()):
        raise MortgpError(f"the feature map should turn a tensor (n, {inputs}) into a tensor (n, features)")
    if found.dtype != torch.float64 or not found.isfinite().all():
        raise MortgpError("the feature map should give finite float64 values, for negative inputs too")
    if alone.shape != found[:3].shape or not torch.allclose(alone, found[:3]):
        # A forecast adds rows, which would move the training years' features.
        raise MortgpError("a row's features should not be random, nor depend on the other rows")
    return found.shape[1]


class Settled(nn.Module):
    """It stays in evaluation mode: the likelihood must be a function of the weights alone."""

    def train(self, mode: bool = True) -> Self:
        return super().train(False)


class Correction(Settled):
    """`network(x) V / sqrt(k)`, from k features, with V zero at first."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def begin(self, inputs: int, outputs: int, given: str = "") -> Self:
        if not hasattr(self, "head"):
            features = count_features(self.network, inputs, given)
            self.head = nn.Parameter(torch.zeros(features, outputs, dtype=torch.float64))
        return self

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x) @ self.head / len(self.head) ** 0.5


class Reader(Settled, Module):
    """A network on named inputs, which it works out from the columns that its kernel sees.

    With `from_zero`, it has one output, which is zero at first. The other arguments are those of `Deep`.
    """

    anchor: Tensor
    place: Tensor

    def __init__(
        self,
        network: Network,
        inputs: str | Sequence[str] | None,
        embedding: int,
        spread: float | None,
        from_zero: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            if isinstance(network, str) or not isinstance(network, Sequence) or not network:
                raise MortgpError(
                    f"network is a torch.nn.Module, or the widths of tanh layers, as in [16, 16]; got {network!r}."
                )
            for width in network:
                require_whole("A layer's width", width, 1, MAX_WIDTH)
        require_whole("embedding", embedding, 1, MAX_WIDTH)
        if spread is not None and not spread > 0:
            raise MortgpError(f"spread must be positive, or None for no prior; got {spread!r}.")
        self.network, self.embedding, self.spread, self.from_zero = network, embedding, spread, from_zero
        self.inputs = [inputs] if isinstance(inputs, str) else list(inputs or ())
        self.columns: Columns = ()  # that the kernel sees, once it is bound
        self.paths: dict[
            str, Covariates
        ] = {}  # the inputs that are paths over the years, and where to read them

    def axes(self, columns: Columns) -> Columns:
        """Those that the output depends on, if its kernel sees these columns."""
        found = [x for x in self.inputs if x in TIMES]
        if self.paths:
            found += ["series", "year"] if "series" in columns else ["year"]
        return (*found, *("series" for x in self.inputs if x not in (*TIMES, *self.paths)))

    def meet(self, covariates: Covariates) -> None:
        """Take the paths from these, which a scenario may have changed since the fit."""
        named = [x for x in self.inputs if x in self.paths or (x in covariates.names and x not in TIMES)]
        self.paths = {x: covariates for x in named if covariates.kind(x) == "path"}

    def bind(self, start: Start) -> None:
        self.meet(start.data.covariates)
        if "year" in (self.inputs or start.columns):
            start.notices.append(READS_YEARS)
        if self.columns:
            self._require_same(start)
            return
        if not start.columns:
            raise MortgpError(
                "A Deep or Sized kernel must see ages, years or series themselves. Give it to a Term of "
                "GP(kernel=), and not to InDecades, to another Deep or to the papers' kernel=."
            )
        with seeded(start.seed + int(torch.randint(2**31, (), device="cpu"))):
            self._begin(start)

    def _begin(self, start: Start) -> None:
        self.inputs = self.inputs or [y for x in start.columns for y in _usual_inputs(x, start.grid)]
        self.labels, self.origin = start.grid.labels, dict(zip(TIMES, middle(start.grid, TIMES), strict=True))
        self.embeddings, self.moments = nn.ParameterDict(), dict[str, tuple[Any, Any]]()
        self.register_buffer("place", torch.empty(0, dtype=torch.float64), persistent=False)
        widths = [self._prepare(number, name, start) for number, name in enumerate(self.inputs)]
        given = ", ".join(f"{x} ({width})" for x, width in zip(self.inputs, widths, strict=True))
        if not isinstance(self.network, nn.Module):
            self.network = perceptron(sum(widths), self.network)
        count_features(self.network, sum(widths), given)
        if self.from_zero:
            self.network = Correction(self.network).begin(sum(widths), 1)
        if self.spread is not None and list(self.parameters()):
            self.register_buffer("anchor", _weights(self).clone())
            self.register_prior("weights_prior", NormalPrior(0.0, 1.0).double(), _standardised)  # type: ignore[operator]
        self.columns = start.columns

    def forward(self, x: Tensor) -> Tensor:
        """From (..., columns) to (..., k)."""
        known = dict(zip(self.columns, x.flatten(0, -2).split(1, dim=1), strict=True))
        if "age" in known and "year" in known:
            known["cohort"] = known["year"] - known["age"]
        found = []
        for number, name in enumerate(self.inputs):
            if name in TIMES:
                found.append((known[name] - self.origin[name]) / DECADE)
            elif name in self.paths:
                found.append(self._path(name, known))
            else:
                values, key = self.get_buffer(f"input_{number}")[known["series"][:, 0].long()], str(number)
                found.append(self.embeddings[key][values] if key in self.embeddings else values)
        return self.network(torch.cat(found, dim=1)).unflatten(0, x.shape[:-1])  # type: ignore[operator]

    def series(self) -> Tensor:
        """The numbers of all series, as a column."""
        return self.place.new_tensor(range(len(self.labels)))[:, None]

    def on_grid(self, grid: Grid) -> xr.DataArray:
        """The outputs, on the axes that they vary over and `latent_feature`."""
        coords: dict[str, Any]
        if self.columns == ("cohort",):
            coords = {"cohort": np.unique(np.subtract.outer(grid.years, grid.ages.centres))}
            points, used = coords, ["cohort"]
        else:
            coords = {"series": grid.labels, "age": grid.ages.lower, "year": grid.years}
            points = {"series": np.arange(len(grid.keys)), "age": grid.ages.centres, "year": grid.years}
            axes = self.axes(self.columns)
            used = [x for x in ROW if x in axes or (x != "series" and "cohort" in axes)]
        order = [*used, *(x for x in self.columns if x not in used)]
        mesh = np.meshgrid(*(points[x] if x in used else points[x][:1] for x in order), indexing="ij")
        found = self(
            self.place.new_tensor(np.stack([mesh[order.index(x)].ravel() for x in self.columns], axis=1))
        )
        values = found.detach().cpu().numpy().reshape(*(len(points[x]) for x in used), -1)
        return xr.DataArray(
            values,
            {x: list(coords[x]) for x in used} | {"latent_feature": list(range(1, values.shape[-1] + 1))},
        )

    def _path(self, name: str, known: dict[str, Tensor]) -> Tensor:
        """In standard deviations from its mean over the fitted series and years."""
        years, at = known["year"][:, 0].unique(return_inverse=True)
        values = self.paths[name].between(name, years.cpu().numpy())
        if "series" not in known and np.ptp(values, axis=0).any():
            raise MortgpError(
                f"The path '{name}' differs between series, and a network that is given ({', '.join(known)}) cannot "
                "tell them apart. Let its kernel stand on whole rows, outside the Term."
            )
        mean, sd = self.moments[name]
        series = known["series"][:, 0].long() if "series" in known else 0
        return years.new_tensor((values - mean) / sd)[series, at][:, None]

    def _prepare(self, number: int, name: str, start: Start) -> int:
        """Ready one input, and give its number of columns."""
        grid, seen = start.grid, set(start.columns)
        known = [*TIMES, "series", *grid.factors, *start.data.covariates.names]
        if name not in known:
            raise unknown("input of a network:", name, known)
        if {"age", "year"} <= seen:
            seen.add("cohort")
        if (name if name in TIMES else "year" if name in self.paths else "series") not in seen:
            raise MortgpError(
                f"A network that is given ({', '.join(start.columns)}) cannot read {name}. A kernel in a Term's cells= "
                "reads age, year, cohort and paths, one in series= factors and attributes, and one on whole rows all."
            )
        if name in TIMES:
            return 1
        if name in self.paths:
            self.moments[name] = standard(name, self.paths[name].paths(name)[start.in_reference])
            return 1
        if name == "series" or name in grid.factors:
            levels, values = np.unique(
                grid.labels if name == "series" else grid.column(name), return_inverse=True
            )
            table = EMBEDDING_START * torch.randn(len(levels), self.embedding, dtype=torch.float64)
            self.embeddings[str(number)], width = nn.Parameter(table), self.embedding
        else:
            values = start.data.covariates.attributes([name])
            known = values[start.in_reference]
            first = known.mean(axis=0), np.where(np.ptp(known, axis=0) > 0, known.std(axis=0), np.inf)
            mean, sd = self.moments.setdefault(name, first)
            values = (values - mean) / sd
            width = values.shape[1]
        self.register_buffer(f"input_{number}", torch.tensor(values), persistent=False)
        return width

    def _require_same(self, start: Start) -> None:
        if "series" in self.axes(self.columns) and self.labels != start.grid.labels:
            raise MortgpError(
                f"This network was bound to the series {listing(self.labels, 4)}, and these data have "
                f"{listing(start.grid.labels, 4)}. Give a new kernel."
            )


def readers(module: nn.Module) -> list[Reader]:
    return [x for x in module.modules() if isinstance(x, Reader)]


def network_weights(module: nn.Module) -> list[Tensor]:
    """The free parameters of its networks and embeddings, and of `torch.nn`'s layers anywhere in it."""
    found: dict[Tensor, None] = {}
    for part in module.modules():
        if isinstance(part, Settled) or type(part).__module__.startswith("torch.nn."):
            found |= dict.fromkeys(part.parameters(recurse=isinstance(part, Settled)))
    return [x for x in found if x.requires_grad]


def _usual_inputs(column: str, grid: Grid) -> list[str]:
    return list(varied_factors(grid)) or ["series"] if column == "series" else [column]


def _weights(reader: Reader) -> Tensor:
    return torch.cat([x.flatten() for x in reader.parameters()])


def _standardised(reader: Reader) -> Tensor:
    return (_weights(reader) - reader.anchor) / (reader.spread or 1.0)
