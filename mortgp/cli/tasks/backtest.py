"""`task=backtest` and `task=compare`: score one model, or several, on rolling origins."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal

import pandas as pd
from pydantic import Field, StrictInt, field_validator

from mortgp.cli.folder import FOLDS, write_csv
from mortgp.cli.job import Job, Sums, Task
from mortgp.data import MortalityData
from mortgp.errors import MortgpError, unknown
from mortgp.evaluation import Backtest, backtest
from mortgp.evaluation.backtesting import labels_of
from mortgp.evaluation.scores import LOG_RATES
from mortgp.files import write_whole
from mortgp.forecast import Model
from mortgp.forecast.draws import require_room
from mortgp.models.registry import described
from mortgp.report import score_tables, summary


class FoldTask(Task):
    """The keys of every task that fits on rolling origins."""

    origins: list[StrictInt] | None = None
    window: StrictInt | None = None
    score: str = "crps"
    life_expectancy: Any = None
    scored_years: Any = None
    pseudo_deaths: float = Field(0.0, ge=0, strict=True)
    fit_pseudo_deaths: float = Field(0.0, ge=0, strict=True)
    workers: int | Literal["auto"] = "auto"

    @field_validator("origins", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, int) else value

    def further_files(self) -> list[str]:
        tables = ("scores", "leaderboard", "comparison") if self.life_expectancy else ()
        return [f"{table}_of_life_expectancy.csv" for table in tables]

    def begin(self, job: Job) -> tuple[MortalityData, dict[str, Any]]:
        """The data, and the arguments that `backtest` and `select` share."""
        data, settings = job.read_data(), job.settings
        print(f"Data: {summary.describe_data(data)}", flush=True)
        series, ages, years = data.grid.shape
        years = min(years, self.window + settings.horizon) if self.window else years
        try:
            require_room(settings.draws, (series, ages, years))
        except MortgpError as error:  # no refusal, since a normal forecast is scored without its draws
            job.notices.add(f"A fold will fail if its forecast is not normal. {error}")
        if settings.out is None:
            print(f"If this run is stopped, add out={job.folder.path} to resume it.", flush=True)
        return data, {
            "origins": self.origins,
            "horizon": settings.horizon,
            "window": self.window,
            "life_expectancy": self.life_expectancy,
            "scored_years": self.scored_years,
            "pseudo_deaths": self.pseudo_deaths,
            "fit_pseudo_deaths": self.fit_pseudo_deaths,
            "seed": settings.seed,
            "draws": settings.draws,
            "device": job.device,
            "trainer": job.trainer,
            "workers": job.cluster if self.workers == "auto" else self.workers,
            "store": job.folder.path / FOLDS,
            "progress": sys.stderr.isatty(),
        }

    def publish(
        self,
        job: Job,
        folder: Path,
        data: MortalityData,
        result: Backtest,
        baseline: str | None,
        sums: Sums,
        score: str,
        further: Sequence[tuple[str, pd.DataFrame]] = (),
    ) -> list[tuple[str, pd.DataFrame]]:
        """Write the scores and the report, which ends with the `further` tables. Give the others, to print."""
        from mortgp.report.page import backtest_page  # matplotlib is slow to import

        if self.pseudo_deaths:
            job.notices.add(
                f"Log rates are scored against log((deaths + {self.pseudo_deaths:g}) / exposure)."
            )
        by = ["origin", "horizon", "series"]
        scores = result.scores(by)
        write_csv(folder / "scores.csv", scores)
        write_csv(folder / "scores_by_age.csv", result.scores(["series", "age"]))
        _write_ranking(folder, "", result, score, baseline)
        write_csv(folder / "folds.csv", result.fits)
        if sums:
            frames = [
                result.sum(over).scores(by).reindex(columns=scores.columns, fill_value="total")
                for over in sums
            ]
            write_csv(folder / "scores_of_sums.csv", pd.concat(frames))
        if lives := result.lives:
            write_csv(folder / "scores_of_life_expectancy.csv", _each_year(lives))
            _write_ranking(
                folder, "_of_life_expectancy", lives, score_tables.ranked_by(lives, score), baseline
            )
        tables = score_tables.headlines(result, score, baseline, sums)
        write_whole(
            folder / "report.html",
            backtest_page(result, data, [*tables, *further], score, job.notices.seen, baseline),
        )
        return tables


class BacktestTask(FoldTask):
    """Score `model`."""

    name: ClassVar[str] = "backtest"
    unused = ("save_draws",)
    sums: Sums = Field(default_factory=list)

    def run(self, job: Job) -> None:
        LOG_RATES.ranking(self.score)
        data, arguments = self.begin(job)
        labelled, baseline = self._contenders(job)
        result = backtest(labelled, data, sums=self.sums, **arguments)
        if self.scored_years:
            job.notices.add(f"Only the years {'-'.join(map(str, self.scored_years))} are scored.")
        if baseline and baseline not in result.models:
            job.notices.add(
                f"The baseline {baseline} finished no fold, so {result.models[0]} takes its place."
            )
            baseline = result.models[0]
        with job.writing(data) as folder:
            tables = self.publish(job, folder, data, result, baseline, self.sums, self.score)
        print(f"Folds: {score_tables.describe_folds(result)}")
        if data.provenance.all_causes and self.life_expectancy is None:
            print("Add task.life_expectancy=true to score the years lived too.")
        print_results(job, tables)

    def _contenders(self, job: Job) -> tuple[dict[str, Model], str | None]:
        return labels_of(job.create_model()), None


class CompareTask(BacktestTask):
    """Score `task.models` on the same folds, and test each against the baseline."""

    name: ClassVar[str] = "compare"
    models: list[str | dict[str, Any]] = Field(min_length=1)
    baseline: str | None = None

    def run(self, job: Job) -> None:
        if ignored := [key for key in job.typed if key.split(".")[0] == "model"]:
            raise MortgpError(
                f"task=compare would ignore {ignored[0]}=. It takes its models and their options from task.models, "
                "such as 'task.models=[lee_carter,{name:icm,rank:3}]'."
            )
        super().run(job)

    def _contenders(self, job: Job) -> tuple[dict[str, Model], str | None]:
        entries = [{"name": entry} if isinstance(entry, str) else dict(entry) for entry in self.models]
        given = [entry.pop("label", None) for entry in entries]
        usual = labels_of([described(entry) for entry in entries])
        labelled = {
            str(own or label): model for own, (label, model) in zip(given, usual.items(), strict=True)
        }
        if len(labelled) < len(usual):
            raise MortgpError("Two entries of task.models have the same label.")
        if self.baseline is not None and self.baseline not in labelled:
            raise unknown("baseline", self.baseline, labelled)
        return labelled, self.baseline or next(iter(labelled))


def _write_ranking(folder: Path, suffix: str, result: Backtest, score: str, baseline: str | None) -> None:
    write_csv(folder / f"leaderboard{suffix}.csv", result.scores().sort_values(score, kind="stable"))
    if baseline:
        each, whole = (result.against(baseline, score=score, by=keys) for keys in ("horizon", ()))
        write_csv(
            folder / f"comparison{suffix}.csv", pd.concat([whole.assign(horizon="all"), each])[each.columns]
        )


def _each_year(lives: Backtest) -> pd.DataFrame:
    """Each forecast of life expectancy beside the observed one, with its scores."""
    keys = ["model", "origin", "horizon", "series"]
    cells = lives.cells.astype(dict.fromkeys(("model", "series"), str)).drop(columns=["crps", "log_score"])
    return cells.merge(lives.scores(keys).drop(columns=["cells", *lives.factors]), on=keys)


def print_results(job: Job, tables: list[tuple[str, pd.DataFrame]]) -> None:
    """Captioned tables, and where the files are."""
    for caption, table in tables:
        print(f"\n{caption}:\n{summary.as_text(table, len(table))}")
    print(f"\nResults: {job.folder.path}\nReport:  {job.folder.path / 'report.html'}")
