"""Tensor decompositions of log rates: CPD and ADAPT (Zhang et al., 2023)."""
