"""One table of a sweep's jobs: the settings that differ between them, and each one's main figures."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mortgp.labels import unguarded
from mortgp.report import summary

_OF_A_FIT = ("converged", "log_likelihood", "bic", "fit_seconds")
_SHOWN = ("status", "label", "selected", "cells", "crps", "rmse", "coverage_95", *_OF_A_FIT)


@dataclass(frozen=True)
class Entry:
    """How a job fared."""

    job: int
    folder: str
    settings: list[str]
    status: str = "unfinished"
    error: str | None = None

    @property
    def finished(self) -> bool:
        return self.status in ("done", "kept")


def gathered(entries: Sequence[Entry]) -> pd.DataFrame:
    """A row a job, or a row for each model of a job that compares several."""
    typed = [dict(text.partition("=")[::2] for text in entry.settings) for entry in entries]
    keys = dict.fromkeys(key for settings in typed for key in settings)
    swept = [key for key in keys if len({settings.get(key) for settings in typed if settings}) > 1]
    rows = [
        {"job": entry.job, **{key: settings.get(key) for key in swept}, "status": entry.status, **figures}
        | {"error": entry.error}
        for entry, settings in zip(entries, typed, strict=True)
        for figures in (_figures(Path(entry.folder)) if entry.finished else [{}])
    ]
    table = pd.DataFrame(rows, dtype=object)
    return table[[*table.columns.drop("error"), "error"]]


def as_text(table: pd.DataFrame) -> str:
    """The settings and the main figures, for a terminal."""
    settings = table.columns[: table.columns.get_loc("status")]
    shown = table[[*settings, *(name for name in _SHOWN if name in table)]]
    if "label" in shown and table["job"].is_unique:
        shown = shown.drop(columns="label")
    return summary.as_text(shown.map(_cell), len(shown))


def _figures(run: Path) -> list[dict[str, Any]]:
    figures: dict[str, Any] = {}
    if (file := run / "selection.json").exists():
        chosen = json.loads(file.read_bytes())["selected"]
        figures["selected"] = " ".join(f"{key}={value}" for key, value in chosen.items())
    if (file := run / "fit.json").exists():
        record = json.loads(file.read_bytes())
        figures |= {name: record[name] for name in _OF_A_FIT if name in record}
    if not (file := run / "leaderboard.csv").exists():
        return [figures]
    board = pd.read_csv(file, converters={"model": unguarded})
    return [figures | row for row in board.rename(columns={"model": "label"}).to_dict("records")]


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:,.1f}" if abs(value) >= 100 else f"{value:.4g}"
    return str(value)
