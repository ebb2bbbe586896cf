"""`task=select`: tune `model` on rolling origins, then score the winner on the test years or forecast with it."""

from typing import Any, ClassVar

from pydantic import Field

from mortgp.cli.folder import write_csv, write_json
from mortgp.cli.job import Job
from mortgp.cli.tasks.backtest import FoldTask, print_results
from mortgp.cli.tasks.forecast import ForecastTask, require_drawable
from mortgp.errors import MortgpError, listing
from mortgp.evaluation import select
from mortgp.evaluation.scores import BIC, EXPECTANCY, criterion
from mortgp.evaluation.selecting import is_searched
from mortgp.report import score_tables

FORMAT_VERSION = 1  # of selection.json


class SelectTask(FoldTask):
    """Search `task.grid`."""

    name: ClassVar[str] = "select"
    grid: dict[str, Any] | None = None
    test_years: int = Field(0, ge=0, strict=True)
    budget: int | None = Field(None, ge=1, strict=True)
    keep: float = Field(1.0, gt=0, le=1)

    def run(self, job: Job) -> None:
        if not self.grid:
            raise MortgpError("task=select needs the values to try, such as 'task.grid={rank:[2,3,4]}'.")
        if both := [
            x for x, given in self.grid.items() if f"model.{x}" in job.typed and not is_searched(given)
        ]:
            raise MortgpError(
                f"model.{both[0]}= would be ignored, since task.grid searches it. Drop one of them."
            )
        if self.score != BIC:
            criterion(self.score)  # refuses an unknown score before the data are read
        data, arguments = self.begin(job)
        latest = data.take(years=slice(-self.window, None)) if self.window else data
        if not self.test_years:
            require_drawable(job, latest)  # before the search, not after it
        found = select(
            job.create_model(),
            self.grid,
            data,
            score=self.score,
            test_years=self.test_years,
            budget=self.budget,
            keep=self.keep,
            **arguments,
        )
        by = (
            f"BIC on the years to {found.origins[0]}"
            if self.score == BIC
            else f"mean {self.score} at origins {listing(found.origins)}"
        )
        verdict = (
            f"Selected {listing(f'{key}={value}' for key, value in found.options.items())} of "
            f"{len(found.candidates):,} candidates, by {by}."
        )
        job.notices.add(verdict)
        tables = [score_tables.best_candidates(found), *score_tables.rank_tables(found)]
        record = {
            "format_version": FORMAT_VERSION,
            "model": found.model.name,
            "selected": found.options,
            "options": found.model.options(),
            "score": self.score,
            "origins": found.origins,
            "test_years": self.test_years,
        }
        with job.writing(data) as folder:
            write_csv(folder / "candidates.csv", found.candidates)
            if (by_rank := score_tables.best_by_rank(found)) is not None:
                write_csv(folder / "best_by_rank.csv", by_rank)
            write_json(folder / "selection.json", record)
            if found.test is not None:
                score = "crps" if self.score == BIC else self.score.removeprefix(f"{EXPECTANCY.column}_")
                scored = self.publish(job, folder, data, found.test, None, [], score, tables)
                tables += [(f"Test years. {caption}", table) for caption, table in scored]
            else:
                model, training = found.model._with_pseudo_deaths(latest, self.fit_pseudo_deaths)
                if training is not latest:
                    job.notices.add(
                        f"task.fit_pseudo_deaths added {self.fit_pseudo_deaths:g} to the deaths of every cell. "
                        "The forecast's observed rates include that; data.csv does not."
                    )
                text = ForecastTask().publish(job, folder, model, training, tables)
        if found.test is None:
            print(text)
        print_results(job, tables)
