"""Model cpd: the canonical polyadic decomposition of log rates, with its year factors extrapolated."""

from mortgp.models.tensor.base import TensorModel


class CPD(TensorModel):
    """A sum of `rank` products of a factor for each of country, sex, cause, age and year (Zhang et al., 2023)."""

    name = "cpd"
