"""`task=inspect`: write what was read, and say what it covers."""

from typing import ClassVar

import numpy as np

from mortgp.cli.job import Job, Task
from mortgp.data import MortalityData
from mortgp.data.breaks import MIN_CHANGES
from mortgp.errors import listing
from mortgp.report import summary

SHOWN_SERIES = 40


class InspectTask(Task):
    """Read `data` and print its coverage, gaps, zeros and likely breaks."""

    name: ClassVar[str] = "inspect"
    unused = ("model", "trainer", "horizon", "draws", "save_draws")

    def run(self, job: Job) -> None:
        data = job.read_data()
        with job.writing(data):
            table = summary.coverage(data)
        print(*_describe_columns(data), f"Data: {summary.describe_data(data)}", sep="\n")
        for factor in data.grid.factors:
            print(f"  {factor}: {listing(data.grid.levels(factor))}")
        print(f"  age groups: {listing(data.grid.ages.labels, 25)}\n\nCoverage:")
        if len(table) > SHOWN_SERIES:  # the series that need a look must not be the ones cut off
            table = table.sort_values(["missing", "zeros"], ascending=False, kind="stable")
        print(summary.as_text(table, SHOWN_SERIES))
        missing = np.argwhere(~data.observed)
        first = f"; the first is {data.grid.describe(missing[0])}" if len(missing) else ""
        print(f"\nGaps: {len(missing):,} of {data.observed.size:,} cells are missing{first}.")
        print(
            f"Zeros: {table['zeros'].sum():,} cells have no deaths. "
            f"For a model of log rates, the zero rule would raise {data.zero_cells:,}."
        )
        print(_describe_breaks(data))
        print(f"\nResults: {job.folder.path / 'data.csv'}")
        if (plot := job.folder.path / "icd_changes.png").exists():
            print(f"Plot:    {plot}")


def _describe_columns(data: MortalityData) -> list[str]:
    """How each table's columns were understood. Files that were read alike stand together."""
    files: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for name, reading in data.provenance.columns.items():
        files.setdefault(tuple(reading.items()), []).append(name)
    lines = []
    for pairs, names in files.items():
        lines += [f"Columns of {listing(names, 4)}:", *(f"  {header}: {use}" for header, use in pairs), ""]
    return lines


def _describe_breaks(data: MortalityData) -> str:
    if len(data.grid.years) <= MIN_CHANGES:
        return f"Likely breaks: not looked for in under {MIN_CHANGES + 1} years."
    found = data.likely_breaks().sort_values("score", ascending=False, kind="stable")
    if found.empty:
        return "Likely breaks: none found."
    table = found.assign(step=found["step"].map("{:+.0%}".format), score=found["score"].round(1))
    return (
        f"\nLikely breaks, the clearest first:\n{summary.as_text(table, SHOWN_SERIES)}\n"
        "A step may be real. If a new ICD revision starts in that year, data.icd_changes=[YEAR] bridges it."
    )
