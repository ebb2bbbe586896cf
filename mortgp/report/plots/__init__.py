"""Every plot, as a function that returns a matplotlib figure. None uses pyplot or changes a global setting."""

from mortgp.report.plots.bridges import bridge_chart
from mortgp.report.plots.changes import change_chart
from mortgp.report.plots.dependence import correlation_matrix, dendrogram, loading_chart
from mortgp.report.plots.factors import factor_chart
from mortgp.report.plots.fans import fan_chart, life_expectancy_chart
from mortgp.report.plots.learned import learned_chart
from mortgp.report.plots.scores import calibration_chart, scores_by_horizon
from mortgp.report.plots.shares import share_chart
from mortgp.report.plots.shocks import shock_chart
from mortgp.report.plots.surfaces import improvement_map, residual_map
from mortgp.report.plots.terms import term_chart

__all__ = [
    "bridge_chart",
    "calibration_chart",
    "change_chart",
    "correlation_matrix",
    "dendrogram",
    "factor_chart",
    "fan_chart",
    "improvement_map",
    "learned_chart",
    "life_expectancy_chart",
    "loading_chart",
    "residual_map",
    "scores_by_horizon",
    "share_chart",
    "shock_chart",
    "term_chart",
]
