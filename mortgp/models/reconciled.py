"""Model reconciled: one model for the causes and one for their total, made to agree in every draw."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from pydantic import Field

from mortgp.data import MortalityData
from mortgp.errors import MortgpError
from mortgp.forecast import Estimate, FitContext, FittedModel, Forecast, Model, Prediction, Section
from mortgp.forecast.counts import populations
from mortgp.forecast.draws import Draws
from mortgp.forecast.reconciling import reconciled, require_causes
from mortgp.models.composing import Composite, Member

MIN_DRAWS = 50  # of the causes, to estimate their covariance from


class Reconciled(Composite):
    """`Forecast.reconcile` as a model, so that it can be stored, backtested and run from the command.

    Args:
        by_cause: The model of the causes: a name, a mapping such as `{name: icm, rank: 2}`, or a model.
        total: The model of their sum; by default the same.
        fit_pseudo_deaths: Deaths added to every cause's cell for a member that fits log rates.
    """

    name = "reconciled"

    by_cause: Member = Field("structural", validate_default=True)
    total: Member | None = None

    def members(self) -> Sequence[Model]:
        return self.by_cause, self.total or self.by_cause

    def _steering(self) -> Sequence[Model]:
        return self.members()[1:]

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        require_causes(data)
        for label, (model, training) in self._jobs(data).items():
            with self._blaming(label):
                model.check_data(training)

    def fit_group(self, data: MortalityData, context: FitContext) -> Estimate:
        fits = {}
        for label, (model, training) in self._jobs(data).items():
            own = replace(context, log_dir=context.log_dir and context.log_dir / label)
            with self._blaming(label):
                fits[label] = model._fitted(training, own)
        return Estimate(
            fits["by_cause"].parameters,
            converged=all(fit.converged for fit in fits.values()),
            diagnostics={label: fit.diagnostics for label, fit in fits.items()},
            notices=tuple(f"{label}: {notice}" for label, fit in fits.items() for notice in fit.notices),
            parts=tuple(estimate for fit in fits.values() for estimate in fit.estimates),
        )

    def predict_group(self, data: MortalityData, estimate: Estimate, horizon: int) -> Prediction:
        causes, total = (fit._prediction(horizon) for fit in self._fits(data, estimate))
        noise_sd = np.broadcast_to(causes.noise_sd, data.grid.extended(horizon).shape)

        def sample(count: int, rng: np.random.Generator) -> np.ndarray:
            totals = Draws.of(total.sample(count, rng))  # first, so that they are those of its own forecast
            drawn = Draws.of(causes.sample(max(count, MIN_DRAWS), rng))
            return reconciled(drawn, totals, noise_sd, populations(data.grid), np.arange(count)).view()

        return Prediction(sample, noise_sd, dispersion=causes.dispersion, coherent=True)

    def report_sections(self, fitted: FittedModel, forecast: Forecast) -> Sequence[Section]:
        causes, total = (model.name for model in self.members())
        text = (
            f"The causes were fitted by {causes}, and their total by {total}. In every draw the causes were then "
            "moved to add up to the total, the less certain ones further. Sums over cause and life tables are "
            "therefore those of the total's model. The parameters are those of the causes' fit."
        )
        fit = self._fits(fitted.data, fitted.estimates[0])[0]
        # Only what the parameters show: the terms of the causes' fit are not those of this forecast.
        own = [x for x in fit.model.report_sections(fit, forecast) if x.table is not None]
        return [Section("Causes and their total", text), *own]

    def forecast_notices(self, fitted: FittedModel, horizon: int) -> Sequence[str]:
        fits = zip(("by_cause", "total"), self._fits(fitted.data, fitted.estimates[0]), strict=True)
        return [f"{label}: {x}" for label, fit in fits for x in fit.model.forecast_notices(fit, horizon)]

    def _fits(self, data: MortalityData, estimate: Estimate) -> list[FittedModel]:
        parts = iter(estimate.parts)
        return [self._restored(*job, parts) for job in self._jobs(data).values()]

    @contextmanager
    def _blaming(self, label: str) -> Iterator[None]:
        try:
            yield
        except MortgpError as error:
            if label != "total":
                raise
            hint = (
                ""
                if self.total
                else " It is by default that of the causes; give another, as in total=structural."
            )
            raise MortgpError(
                f"The model of the total, whose data have no causes, fails: {error}{hint}"
            ) from error

    def _jobs(self, data: MortalityData) -> dict[str, tuple[Model, MortalityData]]:
        """Each member and its data. The total gets the pseudo-deaths of all its causes."""
        (causes, total), deaths = self.members(), self.fit_pseudo_deaths
        return {
            "by_cause": causes._with_pseudo_deaths(data, deaths),
            "total": total._with_pseudo_deaths(data.sum("cause"), deaths * len(data.grid.levels("cause"))),
        }
