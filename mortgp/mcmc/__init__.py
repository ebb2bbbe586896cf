"""Markov chain Monte Carlo: the No-U-Turn sampler, and whether its chains can be trusted."""
