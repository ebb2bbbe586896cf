"""What `slfm` and `lmc` share: on a long table they take the age basis, and search on a smaller one first."""

from dataclasses import replace
from typing import Any, Literal

from pydantic import PositiveInt

from mortgp.data import MortalityData
from mortgp.forecast import Estimate, FitContext
from mortgp.gp import GP, tapering
from mortgp.gp.choice import MAX_VALUES
from mortgp.models.gp.papers import PaperModel

MIN_ROUGH = 2  # functions of age; with one, the search ends at another maximum
HEAT_ITERATIONS = 80  # after which only the best start goes on
ROUGH_ITERATIONS = 300


class SeveralKernels(PaperModel):
    """A sum of terms with a kernel each, which the latent solver takes.

    Args:
        age_basis: How many functions of age change freely over the years, or None for the exact fit. `auto` is exact
            on a table that is small enough.
    """

    age_basis: PositiveInt | Literal["auto"] | None = "auto"

    def recipe(self, data: MortalityData) -> GP:
        return super().recipe(data).with_options(age_basis=self.age_basis)

    def fitted_recipe(self, data: MortalityData, estimate: Estimate | None = None) -> GP:
        """An estimate keeps the basis that it was made on, or none."""
        gp = super().fitted_recipe(data, estimate)
        return gp if estimate is None else gp.with_options(age_basis=estimate.diagnostics.get("age_basis"))

    def search(self, gp: GP, data: MortalityData, context: FitContext) -> Estimate:
        first = gp.process(data) if self.age_basis else None
        if first is None or first.tapering is None or first.tapering.size <= MIN_ROUGH:
            return super().search(gp, data, context)
        size = max(MIN_ROUGH, min(first.tapering.size, tapering.usual_size(*data.grid.shape[1:])) // 2)
        rough = {
            "age_basis": size,
            "solver": "latent",
            "inference": "mle" if self.inference == "mle" else "map",
        }
        onward: dict[str, Any] = {}
        searches = []
        for iterations in (HEAT_ITERATIONS, ROUGH_ITERATIONS):
            stage = gp.with_options(**rough, **onward, max_iterations=min(iterations, self.max_iterations))
            estimate = stage.fit_group(data, context)
            searches += [{"age_basis": size, **each} for each in estimate.diagnostics.get("starts", ())]
            process = stage.process(data, estimate)
            onward = {"kernel": process.kernel, "likelihood": process.likelihood, "restarts": 0}
        # A whitened search is much the quicker, and holds a table for each hyperparameter.
        small = sum(x.numel() for x in first.free()) * data.observed.size <= MAX_VALUES
        estimate = super().search(
            gp.with_options(**onward, search="whitened" if small else "lbfgs"), data, context
        )
        return replace(
            estimate,
            diagnostics={**estimate.diagnostics, "rough_starts": searches},
            notices=tuple(dict.fromkeys((*first.notices, *estimate.notices))),
        )
