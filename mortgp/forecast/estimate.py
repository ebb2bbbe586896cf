"""What a model receives and returns: the three records that the author of a new model meets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mortgp.forecast.counts import Dispersion
from mortgp.forecast.draws import Sampler
from mortgp.forecast.trainer_options import TrainerOptions


@dataclass(frozen=True)
class FitContext:
    """How to run a fit, as opposed to what to fit."""

    seed: int = 0
    device: str = "auto"  # or "cpu", "cuda"
    progress: bool = False
    log_dir: Path | None = None  # for the logs of models that keep them
    trainer: TrainerOptions = field(default_factory=TrainerOptions)  # a mapping of arguments for Lightning
    checkpoint_dir: Path | None = None  # where long training keeps its state, and finds it again


@dataclass(frozen=True)
class Estimate:
    """Everything that a fit learned. It is stored as it stands, so it holds arrays and plain values only."""

    parameters: xr.Dataset  # labelled, in the user's units; a second series axis is `other_series`
    state: Mapping[str, np.ndarray] = field(default_factory=dict)  # whatever else a forecast needs
    converged: bool = True
    statistics: Mapping[str, float] = field(
        default_factory=dict
    )  # log_likelihood, bic, deviance: they add up
    diagnostics: Mapping[str, Any] = field(default_factory=dict)  # anything that JSON can hold
    notices: tuple[str, ...] = ()
    posterior: xr.Dataset | None = None  # draws of the parameters, on (chain, draw, ...)
    parts: tuple["Estimate", ...] = ()  # the estimates of the models that this one is made of


@dataclass(frozen=True)
class Prediction:
    """The distribution of true log rates on (series, age, year), over the fitted and the future years.

    `sample(n, rng)` gives n joint draws, stacked on a first axis, and takes all its randomness from `rng`.
    A large forecast calls it once for each piece, with the same `rng`.
    Moments that are left out are computed from the draws.
    """

    sample: Sampler
    noise_sd: np.ndarray  # of an observed log rate around the true one; broadcast to the grid
    mean: np.ndarray | None = None
    sd: np.ndarray | None = None
    gaussian: bool = False  # then quantiles come from the moments, free of sampling error
    dispersion: Dispersion | None = None  # of death counts around the rates; None is Poisson
    # Whether the rates add up over causes to a total that was modelled. None says nothing, which for causes is no.
    coherent: bool | None = None
    # From weights (R, series, age, year) to each cell's covariance with those R weighted sums of the cells. A normal
    # prediction that has it learns from a further year without a new fit.
    covariance: Callable[[np.ndarray], np.ndarray] | None = None
