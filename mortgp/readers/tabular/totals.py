"""The causes of a table: its total, its subtotals, and whether it holds every death."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mortgp.data.causes import ICD_RANGE, Cause, Causes, icd_codes, names_in
from mortgp.data.mortality import MortalityData
from mortgp.data.request import grouped
from mortgp.data.tidy import row_codes
from mortgp.errors import MortgpError, listing
from mortgp.readers.tabular.factors import place_columns
from mortgp.readers.tabular.keys import factors_of, mapped
from mortgp.readers.tabular.words import is_total

_SHORTFALL = 0.02  # of the total, that rounding and withheld cells may explain


def holds_all_causes(frame: pd.DataFrame, regrouped: bool, file: str, notices: list[str]) -> bool | None:
    """Whether the causes add up to their total; None without one. Unless `regrouped`, subtotals are refused."""
    total = mapped(frame["cause"], is_total, bool)
    if total.all() or not total.any():
        return True if total.all() else None
    measure, slack = ("deaths", 1) if "deaths" in frame else ("rate", 1e-5)
    values = frame[measure].to_numpy()
    cell, count = row_codes(
        frame, [*(name for name in factors_of(frame) if name != "cause"), *place_columns(frame)]
    )
    parts = np.bincount(cell, np.where(total, 0, np.nan_to_num(values)), count)[cell]
    if (excess := total & (parts > 1.05 * values + slack)).any():
        row = int(excess.argmax())
        if regrouped:
            return None
        raise MortgpError(
            f"The total in line {frame.index[row]} is {values[row]:g}, and its causes add up to "
            f"{parts[row]:g}: subtotals are mixed with their parts. Choose disjoint ones with `causes`."
        )
    complete = total & ~np.isnan(values) & (np.bincount(cell, np.isnan(values), count) == 0)[cell]
    if (short := complete & (parts < (1 - _SHORTFALL) * values - 10 * slack)).any() or (
        parts[complete].sum() < (1 - _SHORTFALL) * values[complete].sum()
    ):
        row = int((short if short.any() else complete & (parts < values)).argmax())
        if not regrouped:
            notices.append(
                f"In {file}, the causes are not all that there are: those of the total in line {frame.index[row]} "
                f"add up to {parts[row] / values[row]:.0%} of it. For the total, name it in `causes`."
            )
        return False
    return None


def with_causes(data: MortalityData, causes: Causes | None) -> MortalityData:
    """The causes without their total, unless `causes` names it, and in the groups that it asks for."""
    if "cause" not in data.grid.factors:
        if causes is not None:
            raise MortgpError("Cannot group causes: the table has no cause column.")
        return data
    labels = data.grid.levels("cause")
    asked = (
        [item for group in causes.values() for item in names_in(group)] if isinstance(causes, Mapping) else []
    )
    totals = [label for label in labels if is_total(label)]
    if whole := [label for label in totals if label in asked]:
        if len(asked) > 1:
            raise MortgpError(
                f"The total, {whole[0]}, cannot stand beside its parts in `causes`. Ask for it alone."
            )
        data = data.take(data.grid.matching({"cause": whole})).with_provenance(all_causes=True)
    elif totals and totals != labels:
        known = data.provenance.all_causes
        data = data.take(data.grid.matching({"cause": [label for label in labels if label not in totals]}))
        data = data.with_provenance(all_causes=known)
        data = data.noting(f"Left out, as the total of the other causes: {listing(totals)}.")
    found = [
        Cause(label, label, icd_codes(label if ICD_RANGE.fullmatch(label) else ""))
        for label in data.grid.levels("cause")
    ]
    _require_disjoint(found)
    return grouped(data, causes, found)


def _require_disjoint(causes: Sequence[Cause]) -> None:
    seen: dict[str, str] = {}
    for cause in causes:
        for code in sorted(cause.icd):
            if (other := seen.setdefault(code, cause.label)) != cause.label:
                raise MortgpError(
                    f"The causes {other} and {cause.label} both hold {code}. Leave one out, as in "
                    f"`labels={ {'cause': {other: None}} }`."
                )
