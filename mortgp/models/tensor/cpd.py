"""Model cpd: the canonical polyadic decomposition of log rates, with its year factors extrapolated."""

from collections.abc import Mapping, Sequence
from typing import Any

from mortgp.forecast import FitContext
from mortgp.models.tensor.base import TensorModel
from mortgp.models.tensor.layout import Layout
from mortgp.models.tensor.pilot import Components


class CPD(TensorModel):
    """A sum of `rank` products of a factor for each of country, sex, cause, age and year (Zhang et al., 2023)."""

    name = "cpd"

    def _refined(
        self, layout: Layout, pilot: Components, changes: Sequence[Mapping[str, Any]], context: FitContext
    ) -> list[tuple[Components, list[int]]]:
        return [(pilot, list(range(len(changes))))]
