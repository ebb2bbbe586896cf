"""Judging models and data through the `Model` interface alone."""

from mortgp.evaluation.backtesting import backtest
from mortgp.evaluation.convergence import beta_convergence
from mortgp.evaluation.convergence_gaps import coherent_groups, gap_test
from mortgp.evaluation.explanation import explanation_ratio
from mortgp.evaluation.pooling import clusters, correlation_ranking, trend_distance
from mortgp.evaluation.results import Backtest
from mortgp.evaluation.selecting import Selection, select

__all__ = [
    "Backtest",
    "Selection",
    "backtest",
    "beta_convergence",
    "clusters",
    "coherent_groups",
    "correlation_ranking",
    "explanation_ratio",
    "gap_test",
    "select",
    "trend_distance",
]
