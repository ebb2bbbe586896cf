"""Probabilistic mortality forecasts by age, year, country, sex and cause of death."""

import importlib
from importlib.metadata import version
from types import ModuleType

from mortgp import demography, evaluation, models
from mortgp.data import MortalityData, simulate
from mortgp.errors import MortgpError
from mortgp.evaluation import backtest, select
from mortgp.forecast import FittedModel, Forecast, Model
from mortgp.models import load_model
from mortgp.readers import MissingFiles, read_hcd, read_hmd, read_table, read_who, read_wonder

__version__ = version("mortgp")
__all__ = [
    "FittedModel",
    "Forecast",
    "MissingFiles",
    "Model",
    "MortalityData",
    "MortgpError",
    "backtest",
    "demography",
    "evaluation",
    "load_model",
    "models",
    "read_hcd",
    "read_hmd",
    "read_table",
    "read_who",
    "read_wonder",
    "select",
    "simulate",
]


def __getattr__(name: str) -> ModuleType:
    """`mortgp.gp` loads PyTorch, so it waits until it is used."""
    if name == "gp":
        return importlib.import_module("mortgp.gp")
    raise AttributeError(f"module 'mortgp' has no attribute '{name}'")
