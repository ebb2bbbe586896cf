"""Training a process through Lightning. Importing this loads Lightning, which a forecast does not need."""

from mortgp.gp.training.descent import Adam
from mortgp.gp.training.runner import Search, train
from mortgp.gp.training.scoring import Scoring
from mortgp.gp.training.searches import LBFGS, Whitened

__all__ = ["LBFGS", "Adam", "Scoring", "Search", "Whitened", "train"]
