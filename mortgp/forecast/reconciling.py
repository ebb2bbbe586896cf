"""Moving the draws of causes so that they add up to the draws of a total that was forecast apart."""

from collections.abc import Iterator, Sequence

import numpy as np

from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing
from mortgp.forecast.draws import Block, Draws
from mortgp.runtime import in_threads

NOTED_GAP, REFUSED_GAP = 0.005, 0.05  # between the observed total and the sum of the observed causes
_MAX_STEPS, _LONGEST_STEP = 50, 0.5  # the second in log rate
_CLOSE = 1e-4  # a gap that is left to scaling
_TOGETHER = 1e-10  # a variance that the causes share, so that those with no other move in proportion


def reconciled(
    causes: Draws, total: Draws, noise_sd: np.ndarray, members: Sequence[np.ndarray], order: np.ndarray
) -> Draws:
    """Draw i is the causes' draw `order[i]`, moved until it adds up to the total's draw i. Both hold log rates.

    In a cell, let x be the causes' log rates, C their covariance with that of the noise, p their shares, and
    s = log sum exp(x), whose gradient is p. The move is the regression of x on s, which carries s to the total z:

        x + C p (z - s) / p'Cp.

    What is left of x beside that regression is independent of s. So the causes keep their distribution given their
    sum, and the sum takes the total's, with no pairing of draws and no spread counted twice. Scaling all causes alike
    would pass the swings of a volatile cause on to the steady ones. The shares change on the way, so the move is
    repeated, as in Newton's method.
    """

    def moved(part: tuple[int, np.ndarray, int, np.ndarray]) -> Block:
        whole, covariance, first, goal = part
        chosen = order[first : first + len(goal), None]
        log_rate = _moved(_by_cell(causes.view()[chosen, members[whole]]), _by_cell(goal), covariance)
        return first, members[whole], log_rate.transpose(3, 2, 0, 1)

    def parts() -> Iterator[tuple[int, np.ndarray, int, np.ndarray]]:
        for whole, rows in enumerate(members):
            covariance = _covariance(causes, rows, noise_sd[rows])
            step = causes.block_size(rows)
            for first in range(0, len(total), step):
                yield whole, covariance, first, total.view()[first : first + step, [whole]]

    return causes.derived(in_threads(moved, parts()), count=len(total))


def _by_cell(values: np.ndarray) -> np.ndarray:
    """From (draw, cause, age, year) to (age, year, cause, draw)."""
    return values.transpose(2, 3, 1, 0).copy()


def _covariance(causes: Draws, rows: np.ndarray, noise_sd: np.ndarray) -> np.ndarray:
    """On (age, year, cause, cause). The noise keeps a cause that a model is too sure of from never giving way."""
    mean = sum(block.sum(axis=0) for _, block in causes.by_draws(rows)) / len(causes)
    spreads = (_by_cell(block - mean) for _, block in causes.by_draws(rows))
    scatter = sum(spread @ spread.mT for spread in spreads)
    return scatter / (len(causes) - 1) + _by_cell(noise_sd[None]) ** 2 * np.eye(len(rows)) + _TOGETHER


def _moved(log_rate: np.ndarray, goal: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    for left in range(_MAX_STEPS, -1, -1):
        share = np.exp(log_rate)
        summed = share.sum(axis=2, keepdims=True)
        gap = goal - np.log(summed)
        if not left or abs(gap).max() < _CLOSE:
            break
        share /= summed
        step = covariance @ share
        step *= gap / (step * share).sum(axis=2, keepdims=True)
        log_rate += step / np.maximum(1, abs(step).max(axis=2, keepdims=True) / _LONGEST_STEP)
    return log_rate + gap


def require_causes(data: MortalityData) -> None:
    """Refuse data whose series are not the parts of an all-cause total."""
    if "cause" not in data.grid.factors:
        raise MortgpError("Reconciling makes causes add up to their total, and these data have no causes.")
    if data.provenance.all_causes is False:
        raise MortgpError(
            f"Only all causes add up to the total, and these data hold some ({listing(data.grid.levels('cause'), 6)}). "
            "Use a grouping of causes that includes all the rest."
        )
    data.sum("cause")  # refuses a total beside its parts, and causes whose exposures differ


def check_total(causes: MortalityData, total: MortalityData) -> list[str]:
    """Refuse a total that is not that of these causes; give a notice if it is so only roughly."""
    require_causes(causes)
    if "cause" in total.grid.factors:
        raise MortgpError("The total must be a forecast of all causes together. Fit it to data.sum('cause').")
    if total.provenance.all_causes is False:
        raise MortgpError("The total must be a forecast of all causes, and its data hold only some.")
    summed = causes.sum("cause")
    labels = [
        {
            "populations": grid.labels,
            "factors": list(grid.factors),
            "age groups": grid.ages.labels,
            "fitted years": [f"{grid.years[0]}-{grid.years[-1]}"],
        }
        for grid in (summed.grid, total.grid)
    ]
    for name, own in labels[0].items():
        if own != (other := labels[1][name]):
            only = [
                listing([x for x in a if x not in b], 6) or "no others"
                for a, b in ((own, other), (other, own))
            ]
            raise MortgpError(
                f"The two forecasts' {name} differ: the causes have {only[0]}, and the total has {only[1]}. "
                "Fit both to the same selection."
            )
    gaps = {}
    for label, own, other in zip(
        summed.grid.labels, summed.rate.to_numpy(), total.rate.to_numpy(), strict=True
    ):
        if (both := (own >= 0) & (other > 0)).any():
            gaps[label] = np.median(own[both] / other[both]) - 1
    label, gap = max(gaps.items(), key=lambda item: abs(item[1]), default=("", 0.0))
    found = (
        f"In the median cell of {label}, the observed causes add up to {1 + gap:.1%} of the observed total."
    )
    if abs(gap) > REFUSED_GAP:
        raise MortgpError(f"{found} They are not all its causes, or not of the same population.")
    return [f"{found} Reconciling moves the causes by that gap too."] if abs(gap) > NOTED_GAP else []
