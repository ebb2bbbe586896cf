"""`task=life`: life tables, annuities and a scheme's valuation, from a saved run or a new fit."""

from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import yaml

from mortgp.cli.folder import CONFIG, UNFINISHED
from mortgp.cli.job import Job, Task
from mortgp.cli.tasks.forecast import SHOWN_ROWS, fit_and_forecast, store
from mortgp.cli.tasks.life_options import LifeOptions
from mortgp.cli.tasks.life_steps import Inputs, Steps
from mortgp.errors import MortgpError, foreseen, in_words, listing, said_once
from mortgp.files import write_whole
from mortgp.forecast import Forecast, Section
from mortgp.forecast.review import review
from mortgp.models import load_model
from mortgp.readers import MissingFiles
from mortgp.report import life_sections, summary

_OF_A_FIT = ("data", "model", "horizon", "draws", "save_draws", "seed")
_Failures = dict[str, Exception]  # by step


class LifeTask(LifeOptions, Task):
    """Turn the forecast in the run folder `from_run` into life tables; with none, fit `model` to `data` first."""

    name: ClassVar[str] = "life"

    def further_files(self) -> list[str]:
        has_scheme = self.scheme.policies or self.scheme.table
        asked = dict.fromkeys(("scheme_experience", "actual_expected", "basis"), has_scheme)
        tables = asked | {"book_value": self.book.policies, "stresses": self.stresses, "risk": self.risk}
        exported = product(("q_table", "improvement_factors"), self.export.formats)
        return [f"{name}.{suffix}" for name, suffix in exported] + [f"{x}.csv" for x in tables if tables[x]]

    def run(self, job: Job) -> None:
        self.require_consistent()
        try:
            inputs = Inputs(self, self.scheme.read(), self.book.read())
        except MissingFiles as error:  # for which data=demo would be no mend
            raise MortgpError(str(error)) from None
        if inputs.experience is not None:
            print(f"Scheme: {summary.describe_data(inputs.experience)}")
            job.notices.add(*inputs.experience.provenance.notices)
        failed = (
            self._on_saved(job, inputs, self.from_run) if self.from_run else self._after_fitting(job, inputs)
        )
        print(f"\nResults: {job.folder.path}")
        if "the report" not in failed:
            print(f"Report:  {job.folder.path / 'report.html'}")
        if fault := next((error for error in failed.values() if not foreseen(error)), None):
            raise fault
        if failed:
            kept = f"All else is in {job.folder.path}."
            if (job.folder.path / "draws.nc").exists():
                kept += f" To go on without a new fit, use task.from_run={job.folder.path} and another out=."
            raise MortgpError("\n".join([*_reasons(failed), kept]))

    def _on_saved(self, job: Job, inputs: Inputs, run: str) -> _Failures:
        if ignored := [key for key in job.typed if key.split(".")[0] in _OF_A_FIT]:
            raise MortgpError(
                f"task.from_run is not fitted again, so {listing(ignored)} would have no effect."
            )
        if unread := [key for key in job.typed if key.split(".")[0] == "trainer"]:
            job.notices.add(f"{listing(unread)}: no effect with task.from_run, which is not fitted again.")
        forecast, file = _saved(job, run)
        print(f"Data: {summary.describe_data(forecast.data)}\nForecast: {forecast.model}, from {file}")
        job.notices.add(*self._not_carried(file.parent))
        if not (self.risk and self.one_year):  # which forecasts again, and so has these notices
            job.notices.add(*_reviewed(forecast, file))
        if self.total_run is not None:
            total, file = _saved(job, self.total_run)
            forecast = forecast.reconcile(total)
            print(f"Reconciled with: {total.model}, from {file}")
        job.notices.add(*forecast.data.provenance.notices)
        inputs.require_cover(forecast.data, forecast.horizon)
        if self.risk and self.one_year:
            if self.total_run or file.name != "draws.nc" or not file.with_name("model.nc").exists():
                raise MortgpError(
                    "The one-year value-at-risk needs the fit: one run's model.nc beside its draws.nc. "
                    "Leave it out with task.one_year=false."
                )
            again = load_model(file.with_name("model.nc")).forecast(forecast.horizon, seed=forecast.seed)
            forecast._revised = again._revised
        with job.folder.writing() as folder:
            config = yaml.safe_dump({"task": job.settings.task}, sort_keys=False, allow_unicode=True)
            write_whole(folder / CONFIG, config)
            return self._write(job, folder, Steps(**vars(inputs), given=forecast), f"{forecast.model}, saved")

    def _not_carried(self, run: Path) -> list[str]:
        """A run's draws are the model's own, without what its task made of them."""
        before: Any = {}
        for name in (UNFINISHED, CONFIG):
            with suppress(OSError, ValueError, yaml.YAMLError, KeyError, TypeError):
                before = dict(yaml.safe_load((run / name).read_text(encoding="utf-8"))["task"])
        if before.get("name") != self.name:
            return []
        scheme, notices = before.get("scheme") or {}, []
        if (scheme.get("policies") or scheme.get("table")) and not (
            self.scheme.policies or self.scheme.table
        ):
            notices.append(
                f"{run} had a scheme, but its draws are the reference population's, and so are all these results. "
                "For the scheme's basis, give the task.scheme keys again."
            )
        for key, default in (("long_run", None), ("percent", 100)):
            if before.get(key, default) != default and getattr(self, key) == default:
                notices.append(
                    f"{run} had task.{key}={before[key]}, which is not used here. To keep it, give it again."
                )
        return notices

    def _after_fitting(self, job: Job, inputs: Inputs) -> _Failures:
        data = job.read_data()
        print(f"Data: {summary.describe_data(data)}", flush=True)
        inputs.require_cover(data, job.settings.horizon)
        model = job.create_model()
        with job.writing(data) as folder:
            fitted, forecast = fit_and_forecast(job, folder, model, data)
            print(f"Fit: {summary.describe_fit(fitted)}")
            store(job, folder, fitted, forecast)
            return self._write(
                job, folder, Steps(**vars(inputs), given=forecast), summary.describe_fit(fitted)
            )

    def _write(self, job: Job, folder: Path, steps: Steps, fit: str) -> _Failures:
        """Take every step that can be taken. One that fails costs neither the fit nor the others."""
        sections: list[Section] = []
        failed: _Failures = {}

        def report(folder: Path) -> None:
            from mortgp.report.page import life_page  # matplotlib is slow to import, and only needed here

            files = sorted(x.name for x in folder.iterdir() if x.is_file() and x.name != CONFIG)
            facts = self._facts(steps, fit)
            page = life_page(
                steps.given, facts, sections, job.notices.seen, _reasons(failed), files, steps.experience
            )
            write_whole(folder / "report.html", page)

        with said_once():
            for name, step in (steps.wanted() | {"the report": report}).items():
                try:
                    sections += filter(None, [step(folder)])
                except OSError:
                    raise
                except Exception as error:
                    failed[name] = error
        print("\nBasis:", *(f"  {name}: {text}" for name, text in self._basis(steps).items()), sep="\n")
        for section in sections:
            if section.printed and section.table is not None:
                print(f"\n{section.title}:\n{summary.as_text(section.table, SHOWN_ROWS, 'rows')}")
        if failed:
            (folder / CONFIG).rename(folder / UNFINISHED)
        return failed

    def _facts(self, steps: Steps, fit: str) -> dict[str, str]:
        """What the results rest on."""
        given = steps.given
        return {
            "Data": summary.describe_data(given.data),
            "Forecast": f"{fit}; {given.n_draws:,} draws to {given.grid.years[-1]}",
            **({} if steps.experience is None else {"Scheme": summary.describe_data(steps.experience)}),
            **self._basis(steps),
        }

    def _basis(self, steps: Steps) -> dict[str, str]:
        """The assumptions, which the terminal prints too."""
        whose = "the forecast" if steps.experience is None else "the scheme's basis"
        facts = {"Table": f"{self.percent:g}% of every q of {whose}"}
        with suppress(MortgpError):  # a rate that cannot be applied has failed the steps, which say why
            facts["Long-term rate"] = "not set" if steps.long_run is None else steps.long_run.describe()
        if self.closes:
            facts["Old ages"] = f"closed by Kannisto's curve{f', to {self.max_age}' if self.max_age else ''}"
        if self.interest is not None:
            facts["Payments"] = life_sections.payments(self.interest, self.timing, self.frequency)
        return facts


def _reasons(failed: _Failures) -> list[str]:
    """A sentence for each cause, which may have stopped several steps."""
    stopped: dict[str, list[str]] = {}
    for name, error in failed.items():
        stopped.setdefault(in_words(error), []).append(name)
    return [f"Could not give {listing(names, 12)}. {cause}" for cause, names in stopped.items()]


def _reviewed(forecast: Forecast, file: Path) -> list[str]:
    """The notices on a saved forecast's plausibility. Only its fit can say which deaths it was meant to reproduce."""
    data, fit = forecast.data, file.with_name("model.nc")
    counted = np.zeros(data.grid.shape, dtype=bool)
    if file.name == "draws.nc" and fit.exists():
        with suppress(MortgpError):  # the draws can be valued without a fit that does not load
            counted = load_model(fit).model._counted(data)
    return review(data, forecast.log_rate.to_numpy(), counted)


def _saved(job: Job, run: str) -> tuple[Forecast, Path]:
    """The forecast of a run folder or of a file, and that file."""
    path = Path(run).expanduser()
    file = path if path.is_file() else path / "draws.nc"
    if file.resolve().parent == job.folder.path.resolve():
        raise MortgpError(
            f"Writing into {file.parent} would replace its run. Use out={file.parent / 'life'}."
        )
    if not file.exists() and (path / "model.nc").exists():
        raise MortgpError(f"{path} has no draws.nc. Repeat that run without save_draws=false.")
    return Forecast.load_with(file, job.folder.nearest_existing()), file
