"""`task=forecast`: fit one model, and leave its forecast."""

import platform
import sys
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
from pydantic import Field

from mortgp.cli import from_fit
from mortgp.cli.folder import CHECKPOINTS, LOGS, write_csv, write_json
from mortgp.cli.job import Job, Sums, Task
from mortgp.cli.sources import advising
from mortgp.data import MortalityData
from mortgp.data.bounded import unbounded
from mortgp.errors import MortgpError, listing
from mortgp.files import save_groups, write_whole
from mortgp.forecast import FittedModel, Forecast, Model, Section
from mortgp.forecast.draws import USUAL_DRAWS, require_room
from mortgp.forecast.sums import known_exposure
from mortgp.readers.table import exposure_table
from mortgp.readers.tabular.layout import OPTIONS
from mortgp.report import fit_tables, summary
from mortgp.report.findings import Findings
from mortgp.runtime import meanwhile

FORMAT_VERSION = 1  # of fit.json and posterior.nc
SHOWN_SERIES = 6
SHOWN_ROWS = 30  # of a model's own table
_LIBRARIES = ("mortgp", "torch", "gpytorch", "lightning", "numpy", "scipy", "pandas", "xarray")


class ForecastTask(Task):
    """Fit `model` to `data` and forecast `horizon` years; or condition the stored fit `from_fit` on `data`."""

    name: ClassVar[str] = "forecast"
    from_fit: str | None = Field(default=None, min_length=1)
    sums: Sums = Field(default_factory=list)
    exposure: str | None = None
    exposure_options: dict[str, Any] | None = None

    def _exposure_table(self, job: Job, data: MortalityData) -> pd.DataFrame | None:
        """The exposures of `task.exposure` on the forecast's cells, checked against the data's."""
        if self.exposure is None:
            return None
        grid = data.grid.extended(job.settings.horizon)
        with advising(OPTIONS, "task.exposure_options={{'{name}': {value}}}"):
            table = exposure_table(self.exposure, grid, self.exposure_options)
        known_exposure(data, grid, table)
        return table

    def further_files(self) -> list[str]:
        return ["indices.csv"]

    def run(self, job: Job) -> None:
        data = job.read_data()
        print(f"Data: {summary.describe_data(data)}", flush=True)
        for over in self.sums:
            unbounded(data).sum(over)  # refuses an impossible sum before the fit, not after it
        model, data = _stored_fit(job, self.from_fit, data) if self.from_fit else (job.create_model(), data)
        with job.writing(data) as folder:
            text = self.publish(job, folder, model, data)
        print(text)
        print(f"\nResults: {job.folder.path}\nReport:  {job.folder.path / 'report.html'}")

    def publish(
        self,
        job: Job,
        folder: Path,
        model: Model | FittedModel,
        data: MortalityData,
        tables: Sequence[tuple[str, pd.DataFrame]] = (),
    ) -> str:
        """Fit and forecast, write the files, and give the summary to print. `tables` go into the report."""
        exposure = self._exposure_table(job, data)  # refused before the fit, not after it
        fitted, forecast = fit_and_forecast(job, folder, model, data)
        sums = {
            " and ".join(over): forecast.sum(over, exposure=None if set(over) == {"cause"} else exposure)
            for over in self.sums
        }
        if exposure is not None:
            write_csv(folder / "deaths.csv", forecast.deaths(exposure))
        findings = Findings.of(forecast, sums)
        sections = list(fitted._method.report_sections(fitted, forecast))
        with meanwhile(lambda: store(job, folder, fitted, forecast), forecast.drawn.on_disk):
            _write(folder, fitted, forecast, findings, job.notices.seen, tables, sections)
        return _summary(fitted, forecast, findings, sections)


def _stored_fit(job: Job, given: str, data: MortalityData) -> tuple[FittedModel, MortalityData]:
    """Its model becomes the job's, and its file one of the data's sources."""
    file = from_fit.file_of(given)
    if file.resolve().parent == job.folder.path.resolve():
        raise MortgpError(f"Writing into {file.parent} would replace its run. Choose another out=.")
    if idle := [key for key in job.typed if key.split(".")[0] == "trainer"]:
        job.notices.add(f"{listing(idle)}: no effect with task.from_fit, which trains nothing.")
    fitted, config = from_fit.opened(file, job.settings.model, job.typed)
    job.settings = job.settings.with_options(model=config)
    return fitted, from_fit.with_input(data, file)


def fit_and_forecast(
    job: Job, folder: Path, model: Model | FittedModel, data: MortalityData
) -> tuple[FittedModel, Forecast]:
    """With the job's seed, device, horizon and draws. A fit is conditioned on the data, and a model is trained."""
    settings = job.settings
    require_drawable(job, data)
    _check_covariates(job, model.model if isinstance(model, FittedModel) else model, data)
    if isinstance(model, FittedModel):
        fitted = replace(
            model.condition_on(data, **from_fit.open_options(settings.model)), seed=settings.seed
        )
    else:
        fitted = _trained(job, folder, model, data)
    job.notices.add(*summary.fit_notices(fitted))
    forecast = fitted.forecast(settings.horizon, draws=settings.draws)
    if settings.draws is None and forecast.n_draws < USUAL_DRAWS:
        job.notices.add(
            f"The table is large, so {forecast.n_draws} draws are made, not {USUAL_DRAWS:,}. Set draws= for more."
        )
    forecast.scratch = job.folder.nearest_existing()
    return fitted, forecast


def _check_covariates(job: Job, model: Model, data: MortalityData) -> None:
    used = model._covariates(data)
    if idle := [name for name in data.covariates.names if name not in used]:
        job.notices.add(
            f"Model {model.name} does not use {listing(idle)}, so no value or scenario of it has an effect. "
            "Models structural, deep and gp use those in model.covariates."
        )
    for name in used:
        if data.covariates.kind(name) == "path":  # refuses lacking years before the fit, not after it
            data.covariates.paths(name, data.grid.extended(job.settings.horizon).years)


def _trained(job: Job, folder: Path, model: Model, data: MortalityData) -> FittedModel:
    """Its logs go into `folder`."""
    settings = job.settings
    return model.fit(
        data,
        seed=settings.seed,
        device=job.device,
        progress=sys.stderr.isatty(),
        log_dir=folder / LOGS,
        trainer=job.trainer,
        checkpoint_dir=job.folder.path / CHECKPOINTS,
    )


def require_drawable(job: Job, data: MortalityData) -> None:
    """Refuse before the fit the draws for which there would be no room after it."""
    require_room(
        job.settings.draws, data.grid.extended(job.settings.horizon).shape, job.folder.nearest_existing()
    )


def store(job: Job, folder: Path, fitted: FittedModel, forecast: Forecast) -> None:
    """Write `model.nc` and, unless it is left out, `draws.nc`."""
    fitted.save(folder / "model.nc")
    if job.settings.save_draws:
        forecast.save(folder / "draws.nc", precision="float32")


def _write(
    folder: Path,
    fitted: FittedModel,
    forecast: Forecast,
    findings: Findings,
    notices: list[str],
    tables: Sequence[tuple[str, pd.DataFrame]],
    sections: Sequence[Section],
) -> None:
    from mortgp.report.page import forecast_page  # matplotlib is slow to import, and only needed here

    if fitted.posterior is not None:
        save_groups(folder / "posterior.nc", "posterior", FORMAT_VERSION, {"posterior": fitted.posterior})
    if forecast.has_dispersion:
        write_csv(folder / "shares.csv", forecast.shares())
    table = forecast.to_frame()
    write_csv(folder / "forecast.csv", table)
    write_csv(folder / "parameters.csv", fit_tables.parameter_table(fitted))
    if len(indices := fitted.indices(forecast.horizon)):
        write_csv(folder / "indices.csv", indices)
    if len(forecast.grid.years) > 1:
        write_csv(folder / "improvement.csv", forecast.improvement())
    if findings.expectancy:
        write_csv(folder / "life_expectancy.csv", findings.expectancy.table)
    if sums := findings.sums:
        frames = [
            total.to_frame().reindex(columns=table.columns, fill_value="total") for total in sums.values()
        ]
        write_csv(folder / "sums.csv", pd.concat(frames))
    write_whole(folder / "report.html", forecast_page(fitted, forecast, notices, findings, tables, sections))
    write_json(folder / "fit.json", _record(fitted, forecast, notices))


def _summary(fitted: FittedModel, forecast: Forecast, findings: Findings, sections: Sequence[Section]) -> str:
    lines = [f"Fit: {summary.describe_fit(fitted)}"]
    if sampler := fit_tables.describe_sampler(fitted):
        lines.append(f"Sampler: {sampler}")
    for section in sections:
        if section.printed and section.table is not None:
            lines += [f"\n{section.title}:", summary.as_text(section.table, SHOWN_ROWS, "rows")]
            if section.text:
                lines.append(section.text)
    for over, shown in {"": forecast, **findings.sums}.items():
        caption, table = summary.headline(shown)
        lines += [
            f"\n{caption}{f', summed over {over}' if over else ''}:",
            summary.as_text(table, SHOWN_SERIES),
        ]
    if findings.expectancy:
        caption, table = findings.expectancy.headline()
        lines += [f"\n{caption}:", summary.as_text(table, SHOWN_SERIES)]
    return "\n".join([*lines, *(f"\n{line}" for line in findings.omissions)])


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
