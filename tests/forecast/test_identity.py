import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from torch import nn

from mortgp.forecast.identity import code_digest, fingerprint, fixed_fingerprint
from mortgp.forecast.plugins import foreign_code, instantiate


def buffered(x):
    module = nn.Module()
    module.register_buffer("scale", torch.tensor(x))
    return module


def frozen(x):
    return RBFKernel().initialize(lengthscale=x).requires_grad_(False)


FIXED = {
    "frozen parameter": frozen,
    "buffer": buffered,
    "constraint": lambda x: RBFKernel(lengthscale_constraint=gpytorch.constraints.GreaterThan(x)),
    "prior": lambda x: RBFKernel(lengthscale_prior=gpytorch.priors.GammaPrior(x, 1.0)),
    "transformed prior": lambda x: RBFKernel(lengthscale_prior=gpytorch.priors.LogNormalPrior(x, 1.0)),
}
HELD = {
    "tensor": torch.tensor,
    "array": lambda x: np.array([x]),
    "nested": lambda x: {"at": [(1, x)]},
    "closure": lambda x: lambda y: x * y,
    "lambda": lambda x: eval(f"lambda y: y / {x}"),
}


class Own(nn.Module):
    def __init__(self, value):
        super().__init__()
        self._held = value


@pytest.mark.parametrize("kind", [*FIXED, *HELD])
@pytest.mark.parametrize("digest", [fingerprint, fixed_fingerprint])
def test_a_fixed_value_counts_wherever_it_is_held(kind, digest):
    make = FIXED.get(kind) or (lambda x: Own(HELD[kind](x)))
    assert digest(make(2.0)) == digest(make(2.0)) != digest(make(3.0))


def test_what_training_sets_counts_only_in_the_whole_fingerprint():
    def network():
        return nn.Sequential(nn.utils.parametrizations.spectral_norm(nn.Linear(2, 3)), nn.Linear(3, 1))

    one, other = network(), network()
    assert fingerprint(one) != fingerprint(other) and fixed_fingerprint(one) == fixed_fingerprint(other)
    before = fingerprint(one), fixed_fingerprint(one)
    one[1].bias.requires_grad_(False)
    assert fingerprint(one) != before[0] and fixed_fingerprint(one) != before[1]


def test_the_code_of_a_notebook_counts_with_its_helpers_and_constants():
    cell = "SCALE = 2\ndef helper(x): return x + 1\nclass Mine:\n    def f(self): return helper(SCALE) * 5"

    def digest(text):
        exec(text, space := {"__name__": "notebook"})
        return code_digest([space["Mine"]])

    assert digest(cell) == digest("\n\n" + cell)
    edits = [cell, cell.replace("= 2", "= 3"), cell.replace("+ 1", "- 1"), cell.replace("* 5", "* 6")]
    assert len(set(map(digest, edits))) == 4


def test_recipes_are_made_at_any_depth_and_objects_pass_through():
    given = nn.Tanh()
    made = instantiate({"parts": [given, {"_target_": "torch.nn.Linear", "_args_": [2, 3]}], "steps": 4})
    assert made["parts"][0] is given and made["parts"][1].out_features == 3 and made["steps"] == 4


def test_a_file_may_name_priors_and_means_but_no_function():
    names = [
        "gpytorch.priors.GammaPrior",
        "gpytorch.means.ZeroMean",
        "gpytorch.priors.utils.Any",
        "os.getcwd",
    ]
    assert foreign_code([{"_target_": name} for name in names]) == names[2:]


OUTSIDE = {
    "closure": "def make(x):\n class Mine(Module):\n  def forward(self): return x\n return Mine\nMine = make(VALUE)",
    "global": "class Mine(Module):\n def forward(self): return VALUE",
    "class attribute": "class Mine(Module):\n x = VALUE",
    "default": "class Mine(Module):\n def forward(self, x=VALUE): return x",
}


@pytest.mark.parametrize("place", OUTSIDE)
@pytest.mark.parametrize("kind", [float, torch.tensor, np.array, lambda x: [x], lambda x: {"at": x}])
def test_a_value_counts_outside_the_instance_too(place, kind):
    def digests(x):
        exec(OUTSIDE[place], space := {"__name__": "notebook", "Module": nn.Module, "VALUE": kind(x)})
        return code_digest([space["Mine"]]), fingerprint(space["Mine"]()), fixed_fingerprint(space["Mine"]())

    assert digests(2.0) == digests(2.0) and not set(digests(2.0)) & set(digests(3.0))


def test_a_log_and_a_global_named_like_an_attribute_do_not_count():
    def digest(x):
        cell = "class Mine(Module):\n def forward(self): LOG.append(self.scale)"
        exec(cell, space := {"__name__": "notebook", "Module": nn.Module, "LOG": [x], "scale": x})
        return fixed_fingerprint(space["Mine"]())

    assert digest(2.0) == digest(3.0)


def test_a_list_may_hold_itself():
    one, other = [1], [2]
    one.append(one), other.append(other)
    assert fingerprint(one) != fingerprint(other)
