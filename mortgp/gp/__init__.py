"""The Gaussian-process toolkit: the parts that every built-in Gaussian process is a recipe of.

`kernels`, `means` and `likelihoods` hold the parts, and `GP` fits them. `mortgp.gp.training` has the Lightning modules.
"""

from mortgp.gp import kernels, likelihoods, means, solvers
from mortgp.gp.binding import bind
from mortgp.gp.descent import Descent
from mortgp.gp.fitting import estimate_of
from mortgp.gp.inputs import rows
from mortgp.gp.model import GP
from mortgp.gp.process import Process
from mortgp.gp.recipe import Recipe
from mortgp.gp.shock_search import fit_shocks
from mortgp.gp.start import Start

__all__ = [
    "GP",
    "Descent",
    "Process",
    "Recipe",
    "Start",
    "bind",
    "estimate_of",
    "fit_shocks",
    "kernels",
    "likelihoods",
    "means",
    "rows",
    "solvers",
]
