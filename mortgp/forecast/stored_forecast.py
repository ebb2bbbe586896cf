"""What `draws.nc` holds, and how."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from mortgp.data import MortalityData
from mortgp.data.grid import DIMS
from mortgp.data.mortality import from_stored, to_stored
from mortgp.errors import unknown
from mortgp.files import LargeArray, PathLike, opened_groups, record_of, save_groups, with_record
from mortgp.forecast.counts import Dispersion
from mortgp.forecast.draws import Draws
from mortgp.forecast.long_run import Course

FORMAT_VERSION = 2
MOMENTS = ("log_rate", "log_rate_sd", "noise_sd")
# Format 1 does not say whether a forecast falls back to its mean. These models' did.
_FIRST_REVERTING = ("sogp", "icm", "multilevel_icm", "slfm", "lmc", "full_rank", "deep_icm")
_PRECISIONS = {
    "float64": "as drawn",
    "float32": "rounded to float32: by at most 6e-8 of a log rate's size. The moments are not rounded.",
}


def require_precision(precision: str) -> None:
    if precision not in _PRECISIONS:
        raise unknown("precision", precision, _PRECISIONS)


@dataclass(frozen=True)
class StoredForecast:
    """The parts of a forecast. `record` has its model, seed and horizon, and whether it is gaussian and coherent."""

    data: MortalityData
    moments: xr.Dataset
    draws: Draws
    dispersion: Dispersion | None
    course: Course
    record: dict[str, Any]

    def save(self, path: PathLike, precision: str) -> None:
        record = self.record | {"in_pieces": self.draws.on_disk}
        groups = {"forecast": with_record(self.moments, record), "data": to_stored(self.data)}
        groups["course"] = self.course.stored()
        if self.dispersion is not None:
            laws = {name: x[: len(self.draws)] for name, x in vars(self.dispersion).items()}
            groups["dispersion"] = xr.Dataset(
                {name: (("draw", "series", "age"), x) for name, x in laws.items()}
            )
        sizes = dict(zip(("draw", *DIMS), self.draws.shape, strict=True))
        blocks = (values for _, values in self.draws.by_draws())
        draws = LargeArray(
            "forecast", "draws", sizes, precision, blocks, {"precision": _PRECISIONS[precision]}
        )
        save_groups(path, "forecast", FORMAT_VERSION, groups, draws)

    @classmethod
    def load(cls, path: PathLike, scratch: Path | None) -> "StoredForecast":
        """`scratch` is a folder for the copy of draws that were made in pieces."""
        with opened_groups(path, "forecast", FORMAT_VERSION) as groups:
            record, stored = record_of(groups["forecast"]), groups["forecast"]["draws"].variable
            blocks = ((0, [row], stored[:, row : row + 1].to_numpy()) for row in range(stored.shape[1]))
            draws = Draws(stored.shape, blocks, record.pop("in_pieces", False), scratch)
            moments = xr.Dataset({name: (DIMS, groups["forecast"][name].to_numpy()) for name in MOMENTS})
            found = groups.get("dispersion")
            law = None if found is None else Dispersion(found["phi"].to_numpy(), found["psi"].to_numpy())
            data = from_stored(groups["data"].load())
            course = Course(reverts=record["model"] in _FIRST_REVERTING)
            if "course" in groups:
                course = Course.restored(groups["course"])
        return cls(data, moments, draws, law, course, record)
