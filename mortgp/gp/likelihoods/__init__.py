"""Likelihoods: how what is observed comes from the true log rates."""

from mortgp.gp.likelihoods.base import Likelihood
from mortgp.gp.likelihoods.counts import NegativeBinomial, Poisson
from mortgp.gp.likelihoods.gaussian import AgeNoise, CountNoise, Gaussian
from mortgp.gp.likelihoods.pooled import PooledNoise

__all__ = ["AgeNoise", "CountNoise", "Gaussian", "Likelihood", "NegativeBinomial", "Poisson", "PooledNoise"]
