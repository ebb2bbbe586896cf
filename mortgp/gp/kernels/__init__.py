"""GPyTorch kernels for mortality. A `Term` multiplies a kernel over series by kernels over age, year and cohort."""

from mortgp.gp.kernels.ages import Stretched, Tilted
from mortgp.gp.kernels.base import InDecades, stationary
from mortgp.gp.kernels.cells import AgeYear, CohortEffect
from mortgp.gp.kernels.changes import Chosen, SlopeChange, Step
from mortgp.gp.kernels.covariates import Attributes
from mortgp.gp.kernels.deep import Embedded, Warped
from mortgp.gp.kernels.diagonal import PlusDiagonal
from mortgp.gp.kernels.features import Deep, Sized
from mortgp.gp.kernels.groups import Hierarchy, Independent, Pooled, Shared
from mortgp.gp.kernels.learned import Factors
from mortgp.gp.kernels.moving import Moving
from mortgp.gp.kernels.networks import perceptron
from mortgp.gp.kernels.series import ByFactor, Correlation, LowRank, SeriesKernel
from mortgp.gp.kernels.shocks import Shocks
from mortgp.gp.kernels.terms import ICMKernel, LMCKernel, MultilevelICMKernel, SLFMKernel, Term
from mortgp.gp.kernels.years import AxisKernel, Drift, Improvement, RandomWalk, WhiteNoise

__all__ = [
    "AgeYear",
    "Attributes",
    "AxisKernel",
    "ByFactor",
    "Chosen",
    "CohortEffect",
    "Correlation",
    "Deep",
    "Drift",
    "Embedded",
    "Factors",
    "Hierarchy",
    "ICMKernel",
    "Improvement",
    "InDecades",
    "Independent",
    "LMCKernel",
    "LowRank",
    "Moving",
    "MultilevelICMKernel",
    "PlusDiagonal",
    "Pooled",
    "RandomWalk",
    "SLFMKernel",
    "SeriesKernel",
    "Shared",
    "Shocks",
    "Sized",
    "SlopeChange",
    "Step",
    "Stretched",
    "Term",
    "Tilted",
    "Warped",
    "WhiteNoise",
    "perceptron",
    "stationary",
]
