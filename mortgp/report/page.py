"""`report.html`: one page that needs no other file and no network."""

import inspect
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from mortgp import __version__
from mortgp.data import MortalityData
from mortgp.errors import unknown
from mortgp.evaluation import Backtest
from mortgp.forecast import FittedModel, Forecast, Section
from mortgp.report import count_checks, fit_tables, plots, score_tables, summary
from mortgp.report.findings import Findings, direction
from mortgp.report.pictures import Plot, drawing, embedded
from mortgp.report.plots.fans import expectancy_panels
from mortgp.report.plots.fonts import keys_in_page

MAX_ROWS = 1000
# The folders of an absolute path. A name may hold spaces, but not the punctuation that ends a clause.
_FOLDERS = re.compile(
    r"""(?<![^\s'"(\[=])(?:~|[A-Za-z]:|\\)?[/\\](?=\S)(?:(?:(?![.,;:] )[^/\\\n])+[/\\]+)+"""
)


@keys_in_page()
def forecast_page(
    fitted: FittedModel,
    forecast: Forecast,
    notices: Sequence[str] | None = None,
    findings: Findings | None = None,
    tables: Sequence[tuple[str, pd.DataFrame]] = (),
    sections: Sequence[Section] | None = None,
) -> str:
    """The report of one forecast, as HTML. The notices default to those of the data and the fit.

    `findings` default to the sum over causes and life expectancy; `tables` are further captioned ones.
    `sections` default to those that the model offers.
    """
    data = fitted.data
    if notices is None:
        notices = [*data.provenance.notices, *summary.fit_notices(fitted)]
    findings = findings or Findings.of(forecast)
    expectancy = findings.expectancy
    if sections is None:
        sections = fitted._method.report_sections(fitted, forecast)
    counted = forecast.has_dispersion
    wanted: dict[str, Plot] = {"fans": partial(plots.fan_chart, forecast)}
    if counted and "cause" in data.grid.factors:
        wanted["shares"] = partial(plots.share_chart, forecast)
    wanted |= {f"sum over {over}": partial(plots.fan_chart, total) for over, total in findings.sums.items()}
    if expectancy:
        wanted["expectancy"] = partial(expectancy_panels, expectancy)
    if len(forecast.grid.years) > 1:
        wanted["improvement"] = partial(plots.improvement_map, forecast)
    wanted["residuals"] = partial(plots.residual_map, forecast)
    # The model's own code, its sampler included, runs in this process only. A large forecast has no memory to spare.
    # A label that may need another font may need a notice too, which only this process can give.
    helped = not forecast.drawn.on_disk and "".join(data.grid.labels).isascii()
    with drawing(wanted, helped) as picture:
        figures = (section_figure(section, fitted, forecast.horizon) for section in sections)
        of_sections = [figure and embedded(figure) for figure in figures]
        pictures = {name: picture(name) for name in wanted}
    return _page(
        "forecast.html",
        [data, forecast.data],
        fitted=fitted,
        forecast=forecast,
        provenance=data.provenance,
        data_line=summary.describe_data(data),
        fit_line=summary.describe_fit(fitted),
        sampler_line=fit_tables.describe_sampler(fitted),
        sampled=fit_tables.sampler_table(fitted),
        direction=direction(forecast),
        rates=summary.headline(forecast),
        sums={
            over: (pictures[f"sum over {over}"], summary.headline(total))
            for over, total in findings.sums.items()
        },
        expectancy=expectancy and (pictures["expectancy"], expectancy.headline()),
        omissions=findings.omissions,
        notices=notices,
        parameters=list(summary.scalar_parameters(fitted).items()),
        fans=pictures["fans"],
        improvement=pictures.get("improvement"),
        residuals=pictures["residuals"],
        shares=pictures.get("shares"),
        checks=count_checks.check_table(forecast) if counted else None,
        sections=list(zip(sections, of_sections, strict=True)),
        tables=tables,
    )


def section_figure(section: Section, fitted: FittedModel, horizon: int) -> Figure | None:
    """Draw a section's figure, if it has one."""
    if not isinstance(section.figure, str):
        return None if section.figure is None else section.figure()
    arguments = {name: inspect.signature(getattr(plots, name)).parameters for name in plots.__all__}
    if "fitted" not in arguments.get(section.figure, ()):
        raise unknown(
            "plot of a fitted model", section.figure, [x for x in arguments if "fitted" in arguments[x]]
        )
    plot = getattr(plots, section.figure)
    return plot(fitted, horizon=horizon) if "horizon" in arguments[section.figure] else plot(fitted)


@keys_in_page()
def backtest_page(
    result: Backtest,
    data: MortalityData,
    tables: Sequence[tuple[str, pd.DataFrame]],
    score: str,
    notices: Sequence[str],
    baseline: str | None = None,
) -> str:
    """The report of a backtest, as HTML, around its captioned tables."""

    def findings(part: Backtest) -> dict[str, Any]:
        return {
            "name": part.measure.name,
            "verdict": score_tables.verdict(part, score, baseline),
            "by_horizon": embedded(plots.scores_by_horizon(part, score_tables.ranked_by(part, score))),
            "calibration": embedded(plots.calibration_chart(part)) if part.origins else None,
        }

    return _page(
        "backtest.html",
        [data],
        simulated=data.provenance.simulated,
        failed=result.fits["error"].notna().any(),
        data_line=summary.describe_data(data),
        folds_line=score_tables.describe_folds(result),
        models=list(result.fits["model"].unique()),
        rates=findings(result),
        lives=result.lives and findings(result.lives),
        notices=notices,
        tables=tables,
    )


@keys_in_page()
def life_page(
    forecast: Forecast,
    facts: Mapping[str, str],
    sections: Sequence[Section],
    notices: Sequence[str],
    failures: Sequence[str],
    files: Sequence[str],
    scheme: MortalityData | None = None,
) -> str:
    """The report of `task=life`, as HTML: what it rests on, and the sections that were finished."""
    return _page(
        "life.html",
        [forecast.data] if scheme is None else [forecast.data, scheme],
        simulated=forecast.data.provenance.simulated,
        facts=facts,
        sections=[(x, embedded(x.figure()) if callable(x.figure) else None) for x in sections],
        notices=notices,
        failures=failures,
        files=files,
    )


def _page(name: str, shown: Sequence[MortalityData], **values: Any) -> str:
    """A filled template, which ends with the credits of the data that it shows."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mortgp.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["pathless"] = lambda text: _FOLDERS.sub("…/", str(text))
    credits = dict.fromkeys(credit for data in shown for credit in data.provenance.credits)
    return environment.get_template(name).render(
        credits=credits, max_rows=MAX_ROWS, version=__version__, **values
    )
