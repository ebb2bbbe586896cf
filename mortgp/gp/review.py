"""Looking over a process once the search has moved its hyperparameters."""

import torch

from mortgp.errors import MortgpError, listing
from mortgp.gp.checks import require_covariances
from mortgp.gp.inputs import ROW
from mortgp.gp.priors import bounds, moved
from mortgp.gp.process import Process
from mortgp.gp.structure import SCALE, SERIES, Factor

ROWS_AT_ONCE = 64
EDGE = 1e-3  # of the width of a prior's support


@torch.no_grad()
def review(process: Process, converged: bool) -> list[str]:
    """Refuse unsound parts, and give notices of what the search left open."""
    require_sound(process)
    return [*_undetermined(process), *([] if converged else _blocked(process))]


def require_sound(process: Process) -> None:
    """Refuse parts that were sound only at their starting values."""
    process.mean.require_pointwise(process.data.grid, process.place.device)
    try:
        require_covariances(process.products, process.inputs)
    except MortgpError as error:
        raise MortgpError(
            f"{error} That is at the values that the fit reached, though not at its start. Constrain the "
            "kernel's parameters to the range in which it is a covariance."
        ) from error


def _undetermined(process: Process) -> list[str]:
    """Of each term that is zero wherever there are data, and has free parameters that nothing else holds."""
    zero = [(x, next((y for y in x.factors if is_zero(y, process)), None)) for x in process.products]
    if not any(cause for _, cause in zero):
        return []
    held = {x for term, cause in zero if not cause for y in term.factors for x in y.kernel.parameters()}
    with torch.enable_grad():
        held.update(x for _, _, value in process.priors() for x in moved(value, process.free()))
    notices = []
    for term, cause in zero:
        loose = {x for factor in term.factors for x in factor.kernel.parameters() if x.requires_grad} - held
        if cause and loose:
            names = [name.replace(".raw_", ".") for name, x in process.named_parameters() if x in loose]
            notices.append(
                f"The term {term.name or 'with ' + type(cause.kernel).__name__} is zero on all the fitted cells, so "
                f"neither data nor a prior determine {listing(names)}. Where the term sets in, the bands rest on a "
                "starting value. Give a prior, or fix the value with requires_grad_(False)."
            )
    return notices


def is_zero(factor: Factor, process: Process) -> bool:
    if factor.axes in (SCALE, SERIES):
        return False
    others = tuple(number for number, axis in enumerate(ROW) if axis not in factor.axes)
    x = process.inputs.points(factor.columns, factor.axes)
    x = x[torch.tensor(process.data.observed.any(axis=others).flatten(), device=x.device)]
    return not any(factor.kernel.forward(rows, rows).to_dense().any() for rows in x.split(ROWS_AT_ONCE))


def _blocked(process: Process) -> list[str]:
    """Of each bounded prior whose edge the search ran into, which happens where it could not be made a constraint."""
    return [
        f"The search ended at the edge of {name}, where more iterations will not help. Use a prior without bounds."
        for name, prior, value in process.priors()
        if (ends := bounds(prior))
        and any(((value.cpu() - end).abs() < EDGE * (ends[1] - ends[0])).any() for end in ends)
    ]
