"""`task=life`: life tables, annuities and causes' contributions, from a saved run or a new fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
import yaml
from pydantic import Field, StrictFloat, StrictInt

from mortgp import demography
from mortgp.cli.folder import write_csv
from mortgp.cli.job import Job, Task
from mortgp.cli.tasks.forecast import SHOWN_SERIES, fit_and_forecast, store
from mortgp.data import MortalityData
from mortgp.demography.annuities import Timing, spot_rates
from mortgp.demography.populations import Populations, Rules
from mortgp.errors import MortgpError, listing, log
from mortgp.files import write_whole
from mortgp.forecast import Forecast, Prediction
from mortgp.report import summary

_OF_A_FIT = ("data", "model", "horizon", "draws", "save_draws", "seed")
_HEADLINES = {"life_expectancy.csv": "life_expectancy", "annuities.csv": "annuity"}
_Pair = Annotated[list[StrictInt], Field(min_length=2, max_length=2)]


class LifeTask(Task, Rules):
    """Turn the forecast in the run folder `from_run` into life tables; with none, fit `model` to `data` first."""

    name: ClassVar[str] = "life"
    from_run: str | None = Field(None, min_length=1)
    total_run: str | None = Field(None, min_length=1)
    age: StrictInt | Annotated[list[StrictInt], Field(min_length=1)] | None = None
    to_age: StrictInt | None = None
    years: StrictInt | _Pair | None = None
    cohort: bool | None = None
    age_groups: list[StrictInt] | None = None
    interest: StrictFloat | list[StrictFloat] | None = None
    timing: Timing = "advance"
    standard: str | dict[int, float] | None = None
    reduction: float = Field(1.0, ge=0, le=1)
    change: _Pair | None = None

    def idle_options(self) -> Mapping[str, str]:
        return {"timing": "without task.interest"} if self.interest is None else {}

    def run(self, job: Job) -> None:
        if self.total_run is not None and self.from_run is None:
            raise MortgpError(
                "task.total_run reconciles the causes of task.from_run. To fit both now, use model=reconciled."
            )
        if self.interest is not None:
            spot_rates(self.interest)
        tables = self._after_fitting(job) if self.from_run is None else self._on_saved(job, self.from_run)
        for file, name in _HEADLINES.items():
            if file in tables:
                print(self._headline(tables[file], name))
        print(f"\nResults: {job.folder.path}")

    def _on_saved(self, job: Job, run: str) -> dict[str, pd.DataFrame]:
        if ignored := [key for key in job.typed if key.split(".")[0] in _OF_A_FIT]:
            raise MortgpError(
                f"task.from_run is not fitted again, so {listing(ignored)} would have no effect."
            )
        if unread := [key for key in job.typed if key.split(".")[0] == "trainer"]:
            job.notices.add(f"{listing(unread)}: no effect with task.from_run, which is not fitted again.")
        forecast, file = _saved(job, run)
        print(f"Data: {summary.describe_data(forecast.data)}\nForecast: {forecast.model}, from {file}")
        if self.total_run is not None:
            total, file = _saved(job, self.total_run)
            forecast = forecast.reconcile(total)
            print(f"Reconciled with: {total.model}, from {file}")
        job.notices.add(*forecast.data.provenance.notices)
        with job.folder.writing() as folder:
            config = yaml.safe_dump({"task": job.settings.task}, sort_keys=False, allow_unicode=True)
            write_whole(folder / "config.yaml", config)
            return self._write(folder, forecast)

    def _after_fitting(self, job: Job) -> dict[str, pd.DataFrame]:
        data, settings = job.read_data(), job.settings
        print(f"Data: {summary.describe_data(data)}", flush=True)
        self._require_cover(data, settings.horizon)
        model = job.create_model()
        with job.writing(data) as folder:
            fitted, forecast = fit_and_forecast(job, folder, model, data)
            print(f"Fit: {summary.describe_fit(fitted)}")
            store(job, folder, fitted, forecast)
            return self._write(folder, forecast)

    def _require_cover(self, data: MortalityData, horizon: int) -> None:
        """Refuse before the fit what the causes, ages or years will not cover. Only the labels are read."""
        nothing = Prediction(lambda n, rng: np.empty(0), np.empty(0), coherent=True)
        labels = Forecast(data, nothing, horizon=horizon, draws=0, seed=0, model="")
        cohort = self.interest is not None if self.cohort is None else self.cohort
        Populations(labels, self.age, self.to_age, self.years, self._rules, cohort=cohort)
        if not self.cohort:
            Populations(labels, self.age, self.to_age, self.change, self._rules)

    @property
    def _rules(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in Rules.model_fields}

    def _write(self, folder: Path, forecast: Forecast) -> dict[str, pd.DataFrame]:
        tables = self._tables(forecast)
        for file, table in tables.items():
            write_csv(folder / file, table)
        q = demography.death_probabilities(forecast, **self._rules)
        for file in ("q.csv", "q.xlsx"):
            demography.export_q(q, folder / file)
        return tables

    def _tables(self, forecast: Forecast) -> dict[str, pd.DataFrame]:
        first = min(self.age) if isinstance(self.age, list) else self.age
        span: dict[str, Any] = {"to_age": self.to_age, **self._rules}
        asked: dict[str, Any] = span | {"years": self.years, "cohort": bool(self.cohort)}
        period = forecast.grid.years[-1] if self.years is None else self.years
        detailed = asked if self.cohort else asked | {"years": period}
        tables = {}
        if self.interest is not None:
            terms: dict[str, Any] = asked | {
                "interest": self.interest,
                "timing": self.timing,
                "cohort": self.cohort is not False,
            }
            tables["annuities.csv"] = demography.annuity(forecast, self.age, **terms)
        tables["life_expectancy.csv"] = demography.life_expectancy(forecast, self.age, **asked)
        tables["life_table.csv"] = demography.life_table(
            forecast, first, age_groups=self.age_groups, **detailed
        )
        if self.standard is not None:
            tables["standardised_rates.csv"] = demography.standardised_rate(
                forecast, first, standard=self.standard, to_age=self.to_age, years=self.years
            )
        if self.change is not None:
            tables["decomposition.csv"] = demography.decompose(forecast, first, years=self.change, **span)
        if "cause" in forecast.grid.factors and len(forecast.grid.levels("cause")) > 1:
            tables["cause_gains.csv"] = demography.cause_gain(
                forecast, self.age, reduction=self.reduction, **detailed
            )
            if not self.cohort:
                tables["decrements.csv"] = demography.decrements(forecast, first, years=period, **span)
        elif self.reduction != 1:
            log.warning(f"task.reduction={self.reduction:g} has no effect without several causes.")
        return tables

    def _headline(self, table: pd.DataFrame, name: str) -> str:
        age, year = table["age"].min(), table["year"].max()
        rows = table[(table["age"] == age) & (table["year"] == year)]
        factors = list(table)[: list(table).index("age")]
        shown = pd.DataFrame({"series": ["/".join(key) or "all" for key in rows[factors].to_numpy()]})
        for heading, end in {"mean": "", "2.5%": "_lower", "97.5%": "_upper", "99.5%": "_q995"}.items():
            if name + end in rows:
                shown[heading] = [f"{value:.2f}" for value in rows[name + end]]
        cohort = self.cohort is not False if name == "annuity" else self.cohort
        what = f"annuity of 1 a year in {self.timing}" if name == "annuity" else "life expectancy"
        ages = f"at age {age}" if self.to_age is None else f"from age {age} to {self.to_age}"
        return f"\n{'Cohort' if cohort else 'Period'} {what} {ages}, {year}:\n{summary.as_text(shown, SHOWN_SERIES)}"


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
