"""Parameters that are scaled so that their prior is standard normal."""

import torch
from gpytorch import Module
from gpytorch.priors import NormalPrior
from torch import nn


def add_normals(module: Module, name: str, count: int) -> None:
    """Give a module that many, at zero."""
    module.register_parameter(name, nn.Parameter(torch.zeros(count, dtype=torch.float64)))
    module.register_prior(f"{name}_prior", NormalPrior(0.0, 1.0).double(), name)
