"""Exact solvers for `K = sum of terms + diagonal noise` on the observed cells, with a parametric mean."""
