"""What `dmp_ap` and `dmp_lc` share: their options, the fit of one population, and its forecast."""

import zlib
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
import torch
import xarray as xr
from pydantic import Field

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Prediction, Section
from mortgp.forecast.counts import Dispersion
from mortgp.forecast.draws import first_draw
from mortgp.mcmc import nuts
from mortgp.mcmc.chains import Verdict
from mortgp.models.dmp.cells import Cells
from mortgp.models.dmp.conditioning import Peak, find_peak
from mortgp.models.dmp.density import Density
from mortgp.models.dmp.program import Program, Values
from mortgp.runtime import torch_device, torch_threads
from mortgp.timeseries.extrapolation import Past
from mortgp.timeseries.index_table import drawn_bands, index_rows
from mortgp.timeseries.years import Drifts

_AXES = {
    "delta": ("age",),
    "beta": ("age",),
    "phi_age": ("age",),
    "pi": ("year",),
    "kappa": ("year",),
    "varphi": ("series",),
    "theta": ("series",),
    "zeta": ("series", "age"),
    "lambda": ("series", "year"),
}
_DRAWS_AT_ONCE = 100


class Dmp(Drifts):
    """Poisson total deaths, split among the causes by a Dirichlet-multinomial. Each population is fitted alone.

    Args:
        overdispersed: Negative binomial totals, with variance `mu + mu^2 / psi`.
        phi_by_age: Let the log concentration follow a random walk over the ages.
        inference: `nuts` samples the posterior; `laplace` draws from a normal approximation to it.
        chains: Of NUTS.
        warmup: Iterations in which each chain tunes itself.
        samples: Draws kept from each chain. `laplace` makes as many draws in all.
    """

    program: ClassVar[type[Program]]

    overdispersed: bool = False
    phi_by_age: bool = False
    inference: Literal["nuts", "laplace"] = "nuts"
    chains: Annotated[int, Field(ge=2)] = 4
    warmup: Annotated[int, Field(ge=10)] = 60
    samples: Annotated[int, Field(ge=10)] = 700

    @abstractmethod
    def _program(self, cells: Cells, past: Past) -> Program:
        """The Pyro model with these options."""

    def pyro_model(self, data: MortalityData, *, device: str = "cpu") -> Program:
        """The Pyro model of one population's data: a callable without arguments, for inference of your own."""
        self.check_data(data)
        if len(self._groups(data)) > 1:
            raise MortgpError(f"A Pyro model of {self.name} is of one population. Select it first.")
        data, past = self._usual(data)
        return self._program(Cells(data, torch_device(device)), past)

    def joint_factors(self, data: MortalityData) -> Sequence[str]:
        return ["cause"]

    def needs_counts(self) -> bool:
        return True

    def uses_log_rates(self) -> bool:
        return False

    def idle_options(self) -> Mapping[str, str]:
        idle = {"warmup": "with inference=laplace"} if self.inference == "laplace" else {}
        return {**super().idle_options(), **idle}

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        if self.overdispersed:
            return ()
        text = (
            "Total deaths are taken as Poisson. For totals that vary too much, set model.overdispersed=true."
        )
        return [Section("The spread of the totals", text)]

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        if "cause" not in data.grid.factors:
            raise MortgpError(f"Model {self.name} needs deaths by cause. For all causes, try poisson_lc.")
        data.grid.require_no_total("cause")
        for label, rows in self._groups(data).items():
            total = self._usual(data.take(rows))[0].sum("cause")
            seen = total.observed[0]
            if len(rows) < 2 or min(seen.any(axis=0).sum(), seen.any(axis=1).sum()) < 3:
                raise MortgpError(
                    f"Model {self.name} needs 2 causes or more, and 3 ages and 3 years in which all of them are "
                    f"observed; {label} has {len(rows)}, {seen.any(axis=1).sum()} and {seen.any(axis=0).sum()}."
                )

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        program = self.pyro_model(data, device=context.device)
        density = Density(program)
        # With one stream for all, the draws of different populations would move together.
        rng = np.random.default_rng([context.seed, zlib.crc32(data.grid.labels[0].encode())])

        def labelled(peak: Peak, z: torch.Tensor) -> xr.Dataset:
            return _labelled(program.usual_effects(density.sites(*peak.potential.restored(z)[:2])), data.grid)

        with torch_threads(1):
            peak = find_peak(density)
            if self.inference == "laplace":
                posterior = labelled(peak, peak.laplace(self.chains * self.samples, rng)[None])
                lost = "The search for the posterior's mode did NOT converge. Use inference=nuts."
                verdict = Verdict(peak.converged, {}, () if peak.converged else (lost,))
        if self.inference == "nuts":
            chains = nuts.sample(
                peak.potential.quick,
                peak.mode,
                hessian=peak.hessian,
                near_normal=True,
                chains=self.chains,
                warmup=self.warmup,
                samples=self.samples,
                seed=int(rng.integers(2**32)),
                title=f"Sampling {self.name}, {data.grid.without('cause')[0].labels[0]}",
                progress=context.progress,
            )
            posterior = labelled(peak, peak.mode.new_tensor(chains.draws))
            verdict = chains.verdict({str(k): x.to_numpy() for k, x in posterior.items()})
        partial = (
            f"Some causes are missing in {program.cells.partial:,} cells of age and year. Those inform the split "
            "among the other causes, and not the total."
        )
        return Estimate(
            posterior.mean(["chain", "draw"]),
            converged=verdict.converged,
            diagnostics={"inference": self.inference, **verdict.diagnostics},
            notices=(
                *verdict.notices,
                *([partial] if program.cells.partial else []),
                *self._year_notices(*self._usual(data)),
            ),
            posterior=posterior,
        )

    def _slope_from(self, data: MortalityData) -> int:
        return -2 if self.drift_years is None else self._usual(data)[1].drift_from

    def predict_indices(
        self, data: MortalityData, estimate: Estimate, horizon: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        draws = {name: torch.from_numpy(x) for name, x in _draws(estimate).items()}
        rows = []
        for name, x in self.program.projected(draws, horizon, rng, self._slope_from(data)).items():
            if "year" in (axes := _AXES.get(name, ())):
                values = drawn_bands(x.reshape(len(x), -1, x.shape[-1]).numpy())
                owners = data.grid.labels if "series" in axes else None
                rows.append(index_rows(name, values, data.grid.years[0], owners))
        return pd.concat(rows)

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        draws, start = _draws(estimate), self._slope_from(data)
        kept, shape = len(draws["phi"]), data.grid.extended(horizon).shape

        def projected(effects: Values, rng: np.random.Generator) -> np.ndarray:
            total, eta = self.program.predictors(self.program.projected(effects, horizon, rng, start))
            return (total[:, None] + eta.log_softmax(1)).numpy()

        def sample(count: int, rng: np.random.Generator) -> np.ndarray:
            log_rates = np.empty((count, *shape))
            for start in range(0, count, _DRAWS_AT_ONCE):
                rows = np.arange(start, min(count, start + _DRAWS_AT_ONCE))
                effects = {
                    name: torch.from_numpy(x[(first_draw(rng) + rows) % kept]) for name, x in draws.items()
                }
                log_rates[rows] = projected(effects, rng)
            return log_rates

        dispersion = Dispersion(
            *(
                np.broadcast_to(x.reshape(kept, 1, -1), (kept, *shape[:2]))
                for x in (draws.get("phi_age", draws["phi"]), draws.get("psi", np.full(kept, np.inf)))
            )
        )
        # The noise is taken at the central path, which does not depend on the forecast's seed.
        means = {
            str(k): torch.tensor(x.to_numpy(), device="cpu")[None] for k, x in estimate.parameters.items()
        }
        means |= {name: 0 * x for name, x in means.items() if name.startswith("sigma_")}
        central = projected(means, np.random.default_rng(0))[0]
        return Prediction(sample, dispersion.noise_sd(central, data), dispersion=dispersion)


def _draws(estimate: Estimate) -> dict[str, np.ndarray]:
    """Draw by draw across the chains, so that a short forecast uses them all."""
    assert estimate.posterior is not None
    return {str(k): np.concatenate(x.to_numpy().swapaxes(0, 1)) for k, x in estimate.posterior.items()}


def _labelled(effects: Values, grid: Grid) -> xr.Dataset:
    chains, draws = effects["phi"].shape
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    return xr.Dataset(
        {name: (("chain", "draw", *_AXES.get(name, ())), x.cpu().numpy()) for name, x in effects.items()},
        coords | {name: grid.coords()[name] for name in ("series", "age", "year")},
    )
