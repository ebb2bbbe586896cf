"""`report.html`: one page that needs no other file and no network."""

import base64
import io
import re
from collections.abc import Sequence

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from mortgp import __version__
from mortgp.data import MortalityData
from mortgp.evaluation import Backtest
from mortgp.forecast import FittedModel, Forecast
from mortgp.report import count_checks, fit_tables, plots, score_tables, summary
from mortgp.report.findings import Findings, direction
from mortgp.report.plots.dependence import loadings_of
from mortgp.report.plots.fans import expectancy_panels

MAX_ROWS = 1000
# The folders of an absolute path. A name may hold spaces, but not the punctuation that ends a clause.
_FOLDERS = re.compile(
    r"""(?<![^\s'"(\[=])(?:~|[A-Za-z]:|\\)?[/\\](?=\S)(?:(?:(?![.,;:] )[^/\\\n])+[/\\]+)+"""
)


def forecast_page(
    fitted: FittedModel,
    forecast: Forecast,
    notices: Sequence[str] | None = None,
    findings: Findings | None = None,
    tables: Sequence[tuple[str, pd.DataFrame]] = (),
) -> str:
    """The report of one forecast, as HTML. The notices default to those of the data and the fit.

    `findings` default to the sum over causes and life expectancy; `tables` are further captioned ones.
    """
    data = fitted.data
    if notices is None:
        notices = [*data.provenance.notices, *summary.fit_notices(fitted)]
    findings = findings or Findings.of(forecast)
    expectancy = findings.expectancy
    correlated = "correlation" in fitted.parameters and len(data.grid.keys) > 1
    counted = forecast.has_dispersion
    return _template("forecast.html").render(
        fitted=fitted,
        forecast=forecast,
        provenance=data.provenance,
        data_line=summary.describe_data(data),
        fit_line=summary.describe_fit(fitted),
        sampler_line=fit_tables.describe_sampler(fitted),
        ranks=fit_tables.ranks_tried(fitted),
        direction=direction(forecast),
        rates=summary.headline(forecast),
        sums={
            over: (_embedded(plots.fan_chart(total)), summary.headline(total))
            for over, total in findings.sums.items()
        },
        expectancy=expectancy and (_embedded(expectancy_panels(expectancy)), expectancy.headline()),
        omissions=findings.omissions,
        notices=notices,
        parameters=list(summary.scalar_parameters(fitted).items()),
        fans=_embedded(plots.fan_chart(forecast)),
        improvement=_embedded(plots.improvement_map(forecast)) if len(forecast.grid.years) > 1 else None,
        residuals=_embedded(plots.residual_map(forecast)),
        loadings=_embedded(plots.loading_chart(fitted)) if loadings_of(fitted) else None,
        factors=_embedded(plots.factor_chart(fitted)) if "year_factor" in fitted.parameters else None,
        shares=_embedded(plots.share_chart(forecast)) if counted and "cause" in data.grid.factors else None,
        checks=count_checks.check_table(forecast) if counted else None,
        terms=_embedded(plots.term_chart(fitted, forecast.horizon))
        if "walk_sd" in fitted.parameters
        else None,
        tables=[*filter(None, [fit_tables.shock_deaths(fitted)]), *tables],
        correlation=_embedded(plots.correlation_matrix(fitted)) if correlated else None,
        max_rows=MAX_ROWS,
        version=__version__,
    )


def backtest_page(
    result: Backtest,
    data: MortalityData,
    tables: Sequence[tuple[str, pd.DataFrame]],
    score: str,
    notices: Sequence[str],
    baseline: str | None = None,
) -> str:
    """The report of a backtest, as HTML, around its captioned tables."""
    return _template("backtest.html").render(
        simulated=data.provenance.simulated,
        failed=result.fits["error"].notna().any(),
        data_line=summary.describe_data(data),
        folds_line=score_tables.describe_folds(result),
        models=list(result.fits["model"].unique()),
        verdict=score_tables.verdict(result, score, baseline),
        notices=notices,
        tables=tables,
        calibration=_embedded(plots.calibration_chart(result)) if result.origins else None,
        by_horizon=_embedded(plots.scores_by_horizon(result, score)),
        max_rows=MAX_ROWS,
        version=__version__,
    )


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mortgp.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["pathless"] = lambda text: _FOLDERS.sub("…/", str(text))
    return environment.get_template(name)


def _embedded(figure: Figure) -> dict[str, str | int]:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return {
        "source": f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}",
        "width": round(96 * figure.get_figwidth()),
    }
