"""What the models that are made of other models share."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Annotated, Any

import numpy as np
from pydantic import NonNegativeFloat, PlainSerializer, PlainValidator

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError
from mortgp.forecast import Estimate, FittedModel, Model
from mortgp.forecast.long_run import Converging, Course, LongRun
from mortgp.models.registry import described, description

Member = Annotated[Any, PlainValidator(described), PlainSerializer(description)]


class Composite(Converging, Model):
    """It fits its `members`, and keeps their estimates as the `parts` of its own. Each takes pseudo-deaths or not."""

    fit_pseudo_deaths: NonNegativeFloat = 0.0

    @abstractmethod
    def members(self) -> Sequence[Model]:
        """The models that it is made of."""

    def check_data(self, data: MortalityData) -> None:
        super().check_data(data)
        if self.long_run is not None and any(
            getattr(x, "long_run", None) is not None for x in self._steering()
        ):
            raise MortgpError(f"Give long_run to model {self.name} or to its members, not to both.")

    def _steering(self) -> Sequence[Model]:
        """The members whose trends its forecast follows."""
        return self.members()

    def _course(self, grid: Grid) -> Course:
        """A long-term rate that they all have is the forecast's too."""
        first, *others = (getattr(model, "long_run", None) for model in self._steering())
        shared = first is not None and all(other == first for other in others)
        return Course(long_run=LongRun.of(first) if shared else None)

    def needs_counts(self) -> bool:
        return self.fit_pseudo_deaths > 0 or any(model.needs_counts() for model in self.members())

    def uses_log_rates(self) -> bool:
        return False  # each member speaks for itself

    def idle_options(self) -> Mapping[str, str]:
        return {} if self._takes_pseudo_deaths() else {"fit_pseudo_deaths": "on models of counts"}

    def _counted(self, data: MortalityData) -> np.ndarray:
        return np.all([model._counted(data) for model in self.members()], axis=0)

    def _covariates(self, data: MortalityData) -> list[str]:
        return [name for model in self.members() for name in model._covariates(data)]

    def _takes_pseudo_deaths(self) -> bool:
        return any(model._takes_pseudo_deaths() for model in self.members())

    def _with_pseudo_deaths(self, data: MortalityData, deaths: float) -> tuple[Model, MortalityData]:
        if not (deaths and self._takes_pseudo_deaths()):
            return self, data
        return self.with_options(fit_pseudo_deaths=self.fit_pseudo_deaths + deaths), data

    @staticmethod
    def _restored(model: Model, training: MortalityData, parts: Iterator[Estimate]) -> FittedModel:
        """A member's fit, from the next of the stored parts."""
        return FittedModel(model, training, tuple(islice(parts, len(model._groups(training)))), 0, 0.0)
