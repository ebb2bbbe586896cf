"""The ICM under a deep kernel, with learned warps of age and year and embeddings of the factors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
import xarray as xr
from gpytorch.kernels import Kernel
from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    PositiveInt,
    model_validator,
)
from torch import nn

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, FitContext
from mortgp.forecast.plugins import Plugin, recorded, seeded
from mortgp.gp import Descent, Process, Start, estimate_of, kernels
from mortgp.gp.descent import DescentOptions, DropoutOption
from mortgp.gp.kernels.networks import count_features
from mortgp.models.gp.icm import ICM
from mortgp.models.gp.kernel_options import surface
from mortgp.models.gp.papers import PaperModel


def _network(value: Any) -> Plugin | None:
    return value if value is None or isinstance(value, Plugin) else Plugin(value)


class DeepICM(DescentOptions, PaperModel):
    """`Cov = (W W')[l, l'] k(warp(age, year), warp(age', year'))`, with W moved by embeddings of the factors.

    Training starts at the fitted plain ICM. It runs twice: without the last years, to find the number of
    steps that predicts them best, and then for that many steps on all the years.

    Args:
        features: A user's network from (n, 1) to (n, k), copied for each axis; from (n, 2) if `joint`.
        joint: One map of age and year together, which needs the slower latent solver.
        hidden: The widths of the built-in networks' layers.
        embedding: The length of the vector that each level of each factor learns.
        optimizer: As in `mortgp.gp.Descent`, and likewise its other options. `dropout` is off by default.
    """

    name = "deep_icm"

    rank: PositiveInt = 3
    features: Annotated[Any, PlainValidator(_network), PlainSerializer(recorded)] = None
    inference: Literal["mle"] = "mle"
    joint: bool = False
    hidden: Annotated[list[PositiveInt], Field(min_length=1)] = Field(default_factory=lambda: [16, 16])
    embedding: PositiveInt = 4
    dropout: DropoutOption = 0.0

    @model_validator(mode="after")
    def _features_work(self) -> Self:
        if self.features is not None:
            with seeded(0):
                count_features(self.features.build(), 1 + self.joint)
        self._descent()
        if self.change_points:
            raise ValueError("it takes no change_points; icm does")
        if self.joint and self.solver == "kronecker":
            raise ValueError("joint=true is not separable, as solver=kronecker needs; use solver=auto")
        return self

    def idle_options(self) -> Mapping[str, str]:
        idle = self._descent().idle_options()
        if not self.max_steps:
            unused = (
                "features",
                "joint",
                "hidden",
                "embedding",
                "optimizer",
                "scheduler",
                "learning_rate",
                "weight_decay",
                "dropout",
                "validation_years",
                "patience",
            )
            idle = dict.fromkeys(unused, "with max_steps=0")
        return {**super().idle_options(), **idle}

    def main_kernel(self, data: MortalityData) -> Kernel:
        return self._deepened(kernels.ICMKernel(self.rank, **surface(self.kernel)), 0)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        icm = ICM(rank=self.rank, **{name: getattr(self, name) for name in PaperModel.model_fields})
        plain: list[Estimate] = []

        def begin(part: MortalityData) -> tuple[Process, Estimate]:
            """The fitted plain ICM, with networks. Its loadings stay, so series of a level move together."""
            self.check_data(part)
            plain.append(icm.fit_group(part, context))
            fitted = icm.torch_module(part, plain[-1])
            term, *cohort = fitted.kernel.kernels if self.cohort else [fitted.kernel]
            term.series.requires_grad_(False)
            kernel = sum(cohort, self._deepened(term, context.seed, Start.of(part, fitted.mean)))
            return Process(part, kernel, fitted.mean, fitted.likelihood, solver=self.solver), plain[-1]

        process, trained = self._descent().fit(begin, data, context, start="the plain ICM")
        next(x for x in process.modules() if isinstance(x, kernels.Embedded)).requires_grad_(True)  # for BIC
        diagnostics = {**trained.diagnostics, "icm_log_likelihood": plain[-1].statistics["log_likelihood"]}
        del diagnostics["free_parameters"]
        estimate = estimate_of(
            process, trained.converged, diagnostics, (*plain[-1].notices, *trained.notices)
        )
        return replace(estimate, parameters=estimate.parameters.merge(_warps(process)))

    def _descent(self) -> Descent:
        return Descent(**{name: getattr(self, name) for name in Descent.model_fields})

    def _deepened(self, plain: kernels.Term, seed: int, start: Start | None = None) -> kernels.Term:
        """An ICM's term with networks around its parts. The seed decides their weights; `start`, for a fitted term."""
        rng = np.random.default_rng(seed)
        with seeded(int(rng.integers(2**31))):
            series = kernels.Embedded(plain.series, self.embedding, self.hidden)
            if start is not None:
                series.bind(replace(start, columns=("series",)))
            networks: list[nn.Module] = [
                self.features.build(int(rng.integers(2**31)))
                if self.features
                else kernels.perceptron(n, self.hidden)
                for n in ((2,) if self.joint else (1, 1))
            ]
            if plain.cells is None and not self.joint:
                return kernels.Term(
                    series, kernels.Warped(plain.age, networks[0]), kernels.Warped(plain.year, networks[1])
                )
            return kernels.Term(
                series, cells=kernels.Warped(plain.cells or kernels.AgeYear(plain.age, plain.year), networks)
            )


@torch.no_grad()
def _warps(process: Process) -> xr.Dataset:
    """In years. Only differences matter, so their means are set to those of the real ages and years."""
    grid, cells = process.data.grid, process.inputs.points(("age", "year"))
    warps = [part for part in process.modules() if isinstance(part, kernels.Warped)]
    warped = torch.cat(
        [x.transform(part) for x, part in zip(warps, cells.chunk(len(warps), dim=1), strict=True)], dim=1
    )
    age, year = (warped - warped.mean(dim=0) + cells.mean(dim=0)).T.reshape(2, *grid.shape[1:]).cpu().numpy()
    coords = {"age": np.array(grid.ages.lower), "year": np.array(grid.years)}
    if sum(len(x.warps) for x in warps) == 1:
        return xr.Dataset(
            {"warped_age": (("age", "year"), age), "warped_year": (("age", "year"), year)}, coords
        )
    return xr.Dataset({"warped_age": ("age", age[:, 0]), "warped_year": ("year", year[0])}, coords)
