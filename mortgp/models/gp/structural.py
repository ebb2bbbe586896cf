"""Model structural: a Gaussian process whose terms are the ways in which mortality moves."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
import xarray as xr
from pydantic import Field, PositiveInt

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing, log
from mortgp.forecast import Estimate, FitContext
from mortgp.models.gp.inputs import Inputs
from mortgp.models.gp.means import Mean
from mortgp.models.gp.process import Problem, Process
from mortgp.models.gp.process_model import ProcessModel
from mortgp.models.gp.start import Start
from mortgp.models.gp.structure import shocks
from mortgp.models.gp.structure.components import SCATTER, components, default_sharing
from mortgp.models.gp.structure.noise import CountProblem, PooledNoise
from mortgp.models.gp.structure.readings import basis_record, split, workload
from mortgp.models.gp.training import maximise_posterior
from mortgp.runtime import torch_device

MIN_YEARS = 3
MAX_LOSS = 0.1  # of a term's variance, outside the age basis
LONG_WORK = 2e10  # about ten minutes


class Structural(ProcessModel):
    """`log rate = level + drift + walk + improvement + shock + cohort + noise`.

    Each term has a part that all series share, a part for each level of each factor, and a part of the series' own.

    Args:
        shock_years: Years that say nothing of the trend. Their fitted rates are those of a usual year.
        share: The factors, or lists of factors, whose levels have parts of their own; by default each factor, and
            all but sex together.
        age_basis: How many functions of age the changes over time are made of; by default as the ages need.
        inference: `laplace` carries the hyperparameters' uncertainty into the forecast, and `map` does not.
    """

    name = "structural"

    shock_years: list[int] = Field(default_factory=list)
    share: list[str | list[str]] | None = None
    age_basis: PositiveInt | None = None
    inference: Literal["laplace", "map"] = "laplace"
    max_iterations: PositiveInt = 200

    def uses_log_rates(self) -> bool:
        return False

    def _problem(self, data: MortalityData, device: torch.device) -> Problem:
        usual = shocks.without_years(data, self.shock_years)
        if (short := usual.observed.any(axis=1).sum(axis=1) < MIN_YEARS).any():
            raise MortgpError(
                f"Model structural needs {MIN_YEARS} years with data, besides any shock years, and "
                f"{listing(np.array(data.grid.labels)[short])} has fewer."
            )
        return (CountProblem if data.has_counts else Problem)(usual, Mean((), ()), device)

    def _process(self, problem: Problem, start: Start) -> Process:
        data = problem.data
        named = default_sharing(data.grid) if self.share is None else self.share
        shared = [[entry] if isinstance(entry, str) else entry for entry in named]
        scatter = np.full(len(start.noise), SCATTER) if data.has_counts else np.sqrt(start.noise)
        with torch.device("cpu"):
            terms = components(problem, shared, self.age_basis)
            process = Process(problem, terms, PooledNoise(data, scatter), "auto")
        return process.to(problem.device)

    def _notices(self, data: MortalityData) -> tuple[str, ...]:
        outside = [year for year in self.shock_years if year not in data.grid.years]
        notices = {
            f"Shock years outside the fitted years have no effect: {listing(outside)}.": outside,
            "The data hold rates only, so the noise is the same at all ages of a series.": not data.has_counts,
            f"Zero rule: {data.zero_cells:,} rates were raised to half their series' smallest positive one.": (
                data.zero_cells and not data.has_counts
            ),
        }
        return tuple(notice for notice, applies in notices.items() if applies)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        problem = self._problem(data, torch_device(context.device))
        process = self._process(problem, Start.of(problem.data, problem.mean, context.seed))
        if (work := workload(process)) > LONG_WORK:
            log.warning(
                f"On one core, fitting structural to these data takes roughly {10 * work / LONG_WORK:.0f} minutes. "
                "The time is cubic in the years, and the last 30 to 50 are enough."
            )
        likely = shocks.likely_shocks(problem.data, process)
        outcome = maximise_posterior(process, self.max_iterations, "Fitting structural", context.progress)
        record: dict[str, Any] = {
            "evaluations": outcome.evaluations,
            "free_parameters": sum(x.numel() for x in process.free()),
            "likely_shock_years": list(likely),
            **basis_record(process),
        }
        estimate = self._outcome(outcome, record, self.inference == "laplace")
        rough = (
            f"The age basis leaves out {record['age_basis_loss']:.0%} of a term that is rough in age, which then "
            f"counts as noise. To keep it, raise age_basis above {record['age_basis']}."
        )
        return replace(
            estimate,
            parameters=estimate.parameters.merge(self._expected(data, process, context.seed), join="exact"),
            statistics={"log_likelihood": estimate.statistics["log_likelihood"]},  # BIC ignores the pooling
            notices=estimate.notices
            + shocks.shock_notice(likely, self.shock_years)
            + (rough,) * (record["age_basis_loss"] > MAX_LOSS),
        )

    @torch.no_grad()
    def _expected(self, data: MortalityData, process: Process, seed: int) -> xr.Dataset:
        years = sorted(set(self.shock_years).intersection(data.grid.years))
        if not (years and data.has_counts):
            return xr.Dataset()
        return shocks.expected_deaths(
            data, years, self._posterior(process, process.problem.inputs), process.noise, seed
        )

    def split_terms(self, data: MortalityData, estimate: Estimate, horizon: int) -> xr.DataArray:
        return split(self._restore(data, estimate), Inputs.of(data, torch.device("cpu"), horizon))
