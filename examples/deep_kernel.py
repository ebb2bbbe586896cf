"""Try a deep design against `structural`: python examples/deep_kernel.py FOLDER_OF_HMD"""

import sys

import torch
from torch import nn

import mortgp as mg
from mortgp.gp import kernels as k

data = mg.read_hmd(
    sys.argv[1], countries=["DNK", "NLD", "SWE"], sexes="male", ages=(50, 84), years=(1970, 2016)
)
# A further random walk, in which a network says which ages move together.
torch.manual_seed(0)
network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Dropout(0.1), nn.Linear(16, 2))
sizes = k.Pooled(k.Hierarchy(), 0.01, 0.01, 0.005)
term = k.Term(sizes, age=k.Deep("linear", network), year=k.RandomWalk(), name="deep")
deep = mg.models.Structural(extra_kernel=term, descent={"weight_decay": 0.01, "patience": 20})
models = {"structural": mg.models.Structural(), "deep": deep}
result = mg.backtest(models, data, origins=[1996, 2001, 2006], horizon=10)
print(result.scores()[["model", "crps", "coverage_95"]], result.against("structural").T, sep="\n")
