"""Probabilistic mortality forecasts by age, year, country, sex and cause of death."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mortgp import demography, evaluation, models
    from mortgp.data import MortalityData, simulate
    from mortgp.data.scheme_simulator import simulate_scheme
    from mortgp.errors import MortgpError
    from mortgp.evaluation import backtest, select
    from mortgp.forecast import FittedModel, Forecast, Model
    from mortgp.models import load_model
    from mortgp.readers import (
        MissingFiles,
        read_book,
        read_covariates,
        read_eurostat,
        read_hcd,
        read_hmd,
        read_policies,
        read_table,
        read_who,
        read_wonder,
    )

    __version__: str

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
    "read_book",
    "read_covariates",
    "read_eurostat",
    "read_hcd",
    "read_hmd",
    "read_policies",
    "read_table",
    "read_who",
    "read_wonder",
    "select",
    "simulate",
    "simulate_scheme",
]
_NAMES = {
    "data": ("MortalityData", "simulate"),
    "data.scheme_simulator": ("simulate_scheme",),
    "readers.covariates": ("read_covariates",),
    "readers.eurostat": ("read_eurostat",),
    "readers.policies": ("read_book", "read_policies"),
    "errors": ("MortgpError",),
    "evaluation": ("backtest", "select"),
    "forecast": ("FittedModel", "Forecast", "Model"),
    "models.loading": ("load_model",),
    "readers": ("MissingFiles", "read_hcd", "read_hmd", "read_table", "read_who", "read_wonder"),
}


def __getattr__(name: str) -> Any:
    """Each name waits until it is used, so that `mortgp --help` loads neither pandas nor PyTorch."""
    if name == "__version__":
        return import_module("importlib.metadata").version("mortgp")
    for module, names in _NAMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"mortgp.{module}"), name)
            return globals()[name]
    if name.isidentifier() and not name.startswith("_") and find_spec(f"mortgp.{name}"):
        return import_module(f"mortgp.{name}")
    raise AttributeError(f"module 'mortgp' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted({*__all__, "__version__", "gp", "tensor"})
