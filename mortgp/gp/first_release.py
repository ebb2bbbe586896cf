"""The state of a fit that was stored in format 1, in the terms of today's modules."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import torch

from mortgp.errors import MortgpError, listing
from mortgp.gp.kernels import Term
from mortgp.gp.kernels.base import DECADE
from mortgp.gp.kernels.networks import Correction
from mortgp.gp.process import Process
from mortgp.gp.sampling import DRAWS

_WRAPPERS = re.compile(r"\b(cells|kernel|smooth|cohort|hierarchy)\.|\.effects(?=\.)|\b_(?=volatility)")


def is_first(state: Mapping[str, np.ndarray]) -> bool:
    """Whether a state is of that format. Its draws were made by Matheron's rule, and a seed must give them still."""
    return any(name.startswith("kernels.") for name in state)


def migrated(state: Mapping[str, np.ndarray], process: Process) -> dict[str, np.ndarray]:
    """The values have their meaning still. Their names, their order and the unit of a lengthscale's bounds have not."""
    if not is_first(state):
        return dict(state)
    found, names = process.state(), _names(state, process)
    for old, new in names.items():
        if not (old.endswith("_bound") and np.allclose(DECADE * state[old], found[new])):
            found[new] = state[old].reshape(found[new].shape)
    if "spread" in state:
        parameters = dict(process.named_parameters(remove_duplicate=False))
        free, order = process.free(), dict.fromkeys(parameters[x] for x in names.values() if x in parameters)
        stored = [parameter for parameter in order if parameter.requires_grad]
        columns = dict(
            zip(stored, np.hsplit(state["spread"], np.cumsum([x.numel() for x in stored])[:-1]), strict=True)
        )
        found["spread"] = np.hstack([columns[parameter] for parameter in free])
    if f"{DRAWS}loadings" in state:
        process.load_state(found)
        found |= _draws(process, *(state[DRAWS + name] for name in ("loadings", "lengthscales", "noise")))
    return found


def _names(state: Mapping[str, np.ndarray], process: Process) -> dict[str, str]:
    """Today's name of each stored value. The two agree but for the wrappers on their way."""
    prefixes = {"likelihood": "noise"}
    terms = [(path, term) for path, term in process.named_modules() if isinstance(term, Term)]
    for number, (path, term) in enumerate(terms):
        warps = [x for x, part in term.named_modules() if isinstance(part, Correction) and ".warps." in x]
        for inner, axis in zip(warps, ("both",) if len(warps) == 1 else ("age", "year"), strict=False):
            prefixes[f"{path}.{inner}"] = f"kernels.{number}.warp.{axis}"
        prefixes[path] = f"kernels.{number}"
    candidates = defaultdict(list)
    for name in process.state_dict():
        prefix = next((x for x in prefixes if name.startswith(f"{x}.")), None)
        candidates[prefix and _WRAPPERS.sub("", prefixes[prefix] + name.removeprefix(prefix))].append(name)
    stored = {name: _WRAPPERS.sub("", name) for name in state if name.startswith(("kernels.", "noise."))}
    names = {old: candidates[bare].pop(0) for old, bare in stored.items() if candidates[bare]}
    if lost := [name for name in stored if name not in names]:
        raise MortgpError(f"The stored fit has values that this model has no place for: {listing(lost)}.")
    return names


@torch.no_grad()
def _draws(
    process: Process, loadings: np.ndarray, lengthscales: np.ndarray, noise: np.ndarray
) -> dict[str, np.ndarray]:
    """NUTS had one term, and stored its loadings, its lengthscales in decades and its noise, on (chain, draw, ...)."""
    term, each = process.kernel, []
    for at in np.ndindex(loadings.shape[:2]):
        values = term.series.raw_values(torch.from_numpy(loadings[at]))
        values[process.likelihood.log_variance] = torch.from_numpy(noise[at]).log()
        for kernel, value in zip(
            (term.age, term.year), torch.from_numpy(DECADE * lengthscales[at]), strict=True
        ):
            bounds = kernel.raw_lengthscale_constraint
            values[kernel.raw_lengthscale] = bounds.inverse_transform(
                value.clamp(bounds.lower_bound, bounds.upper_bound)
            )
        each.append(values)
    return {
        DRAWS + name: np.reshape([values[x].numpy() for values in each], (*loadings.shape[:2], *x.shape))
        for name, x in process.named_parameters()
    }
