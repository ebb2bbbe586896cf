"""Judging models and data through the `Model` interface alone."""

from mortgp.evaluation.pooling import clusters, correlation_ranking, trend_distance

__all__ = ["clusters", "correlation_ranking", "trend_distance"]
