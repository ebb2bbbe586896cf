"""The curvature of a stand-in's likelihood in the hyperparameters, at a cost that is linear in the series.

It is the average information `(dK alpha)' K^-1 (dK alpha) / 2`, summed field by field, without the products between
different fields. A field's covariance can move in few ways: by each term's size, by each parameter of the kernels over
age and year, and by the noise of each mode. A sparse Jacobian takes the hyperparameters to those ways.
A loading counts as the coefficient of a regression on its field's mean.
"""

from functools import partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mortgp.gp.slopes import slopes
from mortgp.gp.solvers.layers import Layers
from mortgp.gp.stand_in import StandIn


@torch.no_grad()
def information(stand_in: StandIn) -> Tensor:
    """(H, H), for the H free values of the process."""
    system, free = stand_in.factorised(), stand_in.process.free()
    (residual,), means = system.residual(stand_in.y[None])
    (pull,), (precision,) = system.pulls(means), system.marginals[1]
    (fields, modes), count = pull.shape[:2], sum(parameter.numel() for parameter in free)

    def pulled(term: int) -> Tensor:
        return (stand_in.core(term) @ pull[..., 0].permute(1, 2, 0)).permute(2, 0, 1)

    def jacobian(numbers: list[int], rows: Tensor) -> sparse.csr_array:
        found = sparse.coo_array(rows.cpu().numpy().T)
        columns = np.array(numbers, dtype=int)[found.col]
        return sparse.csr_array((found.data, (found.row, columns)), shape=(fields, count))

    ways, jacobians = (
        [],
        [],
    )  # `dK alpha` on (way, field, mode, year); and how far each way is taken, (field, H)
    for term in range(len(stand_in.layering.terms)):
        shaping, changes = slopes(partial(pulled, term), free)
        ways += [pulled(term)[None], changes * stand_in.sizes(term)[:, None, None]]
        jacobians.append(jacobian(*slopes(partial(stand_in.sizes, term), free)))
        jacobians += [jacobian([number], pull.new_ones(1, fields)) for number in shaping]
    for term in stand_in.layering.loaded:
        numbers, changes = slopes(partial(stand_in.layering.loadings, term), free)
        loadings, loaded = stand_in.layering.loadings(term), stand_in.layering.loaded_fields(term)
        mixing = torch.linalg.pinv(loadings) @ changes  # within their span, it is the fields that change
        for at, change in enumerate((changes - loadings @ mixing).unbind(2)):
            # For the rest, `dK alpha` has two parts, which on average are as large as each other.
            rows = 2**0.5 * _in_widest_fields(system.layers, change)
            rows[:, loaded] = (mixing + mixing.mT)[..., at]
            ways.append(means[loaded[at], ..., 0].expand(1, fields, -1, -1))
            jacobians.append(jacobian(numbers, rows))
    # As the logarithm of a mode's noise grows, `dK alpha` is the residual. It counts with the series' own field.
    own = torch.nn.functional.pad(
        (residual * stand_in.seen)[:, :, 0], (0, 0, 0, 0, 0, fields - len(residual))
    )
    ways.append(own * pull.new_ones(modes).diag()[:, None, :, None])
    numbers, changes = slopes(partial(_log_noise, stand_in, _usual_deaths(stand_in)), free)
    jacobians += [jacobian(numbers, x) for x in changes.unbind(2)]

    moved = torch.cat(ways).permute(1, 2, 0, 3)
    blocks = torch.cat(
        [(x @ p @ x.mT).sum(dim=1) for x, p in zip(moved.split(50), precision.split(50), strict=True)]
    )
    between = sparse.bsr_array((blocks.cpu().numpy() / 2, np.arange(fields), np.arange(fields + 1))).tocsr()
    by_field = np.arange(fields * len(jacobians)).reshape(-1, fields).T.ravel()
    whole = sparse.vstack(jacobians, format="csr")[by_field]
    return stand_in.share * pull.new_tensor((whole.T @ (between @ whole)).toarray())


def _in_widest_fields(layers: Layers, change: Tensor) -> Tensor:
    """From (H, series) to (H, field), in the coarsest layer whose groups each change as one."""
    for fields in torch.tensor(layers.fields.T[::-1].copy(), device=change.device):
        found = change.new_zeros(len(change), len(layers.layer))
        found[:, fields] = change
        if torch.allclose(found[:, fields], change, atol=1e-6):
            break
    return found


def _usual_deaths(stand_in: StandIn) -> Tensor:
    """On average over the observed years, (L, A, 1)."""
    years = stand_in.observed.sum(dim=2, keepdim=True)
    return torch.where(years > 0, (stand_in.deaths * stand_in.observed).sum(dim=2, keepdim=True) / years, 1)


def _log_noise(stand_in: StandIn, deaths: Tensor) -> Tensor:
    """Of each series and mode."""
    variance = torch.broadcast_tensors(stand_in.process.likelihood.variance(deaths), deaths)[0]
    return (
        stand_in.noise(variance * stand_in.trust.mean(dim=2, keepdim=True).clamp_min(1e-6) ** 2)
        .mean(dim=(2, 3))
        .log()
    )
