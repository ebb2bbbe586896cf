"""`task=forecast`: fit one model, and leave its forecast."""

import math
import platform
import sys
from importlib.metadata import version
from typing import Any, ClassVar

from mortgp.cli.folder import write_csv, write_json
from mortgp.cli.job import Job, Task
from mortgp.files import write_whole
from mortgp.forecast import FittedModel, Forecast
from mortgp.report import summary

FORMAT_VERSION = 1  # of fit.json
USUAL_DRAWS = 1000
DRAWS_BYTES = 500_000_000
SHOWN_SERIES = 6
_LIBRARIES = ("mortgp", "torch", "gpytorch", "lightning", "numpy", "scipy", "pandas", "xarray")


class ForecastTask(Task):
    """Fit `model` to `data` and forecast `horizon` years."""

    name: ClassVar[str] = "forecast"

    def run(self, job: Job) -> None:
        settings = job.settings
        data = job.read_data()
        print(f"Data: {summary.describe_data(data)}", flush=True)
        fitted = job.create_model().fit(
            data, seed=settings.seed, device=job.trainer.device, progress=sys.stderr.isatty()
        )
        job.notices.add(*summary.fit_notices(fitted))
        draws = settings.draws or _affordable_draws(
            job, math.prod(data.grid.extended(settings.horizon).shape)
        )
        forecast = fitted.forecast(settings.horizon, draws=draws)

        from mortgp.report.page import forecast_page  # matplotlib is slow to import, and only needed here

        with job.writing(data) as folder:
            fitted.save(folder / "model.nc")
            forecast.save(folder / "draws.nc")
            write_csv(folder / "forecast.csv", forecast.to_frame())
            write_whole(folder / "report.html", forecast_page(fitted, forecast, job.notices.seen))
            write_json(folder / "fit.json", _record(fitted, forecast, job.notices.seen))

        caption, table = summary.headline(forecast)
        print(f"Fit: {summary.describe_fit(fitted)}\n\n{caption}:")
        print(summary.as_text(table, SHOWN_SERIES))
        print(f"\nResults: {job.folder.path}\nReport:  {job.folder.path / 'report.html'}")


def _affordable_draws(job: Job, cells: int) -> int:
    draws = min(USUAL_DRAWS, max(2, DRAWS_BYTES // (8 * cells)))
    if draws < USUAL_DRAWS:
        job.notices.add(
            f"{draws} draws were made, not {USUAL_DRAWS:,}, to keep {cells:,} cells within "
            f"{DRAWS_BYTES / 1e9:g} GB. Set draws= for more."
        )
    return draws


def _record(fitted: FittedModel, forecast: Forecast, notices: list[str]) -> dict[str, Any]:
    provenance = fitted.data.provenance
    return {
        "format_version": FORMAT_VERSION,
        "model": fitted.model.name,
        "options": fitted.model.options(),
        "converged": fitted.converged,
        "fit_seconds": fitted.fit_seconds,
        **fitted.statistics,
        "parameters": summary.scalar_parameters(fitted),
        "diagnostics": fitted.diagnostics,
        "notices": notices,
        "simulated": provenance.simulated,
        "horizon": forecast.horizon,
        "draws": forecast.n_draws,
        "seed": fitted.seed,
        "input_hashes": dict(provenance.sources),
        "versions": {"python": platform.python_version(), **{name: version(name) for name in _LIBRARIES}},
    }
