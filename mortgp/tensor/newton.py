"""Damped Newton steps to a minimum of `|observed (X - [[A_1, ..., A_N]])|^2 / 2 + ridge sum |A_k|^2 / 2`.

Alternating least squares crawls along the valleys in which nearly parallel components trade against each other: the
fitted tensor settles long before the factors do. Newton's method follows such a valley to its end in tens of steps.
The rows of one factor do not meet in the Hessian, so the longest is eliminated row by row.
"""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from mortgp.tensor.decomposition import full, row_products

MAX_UNKNOWNS, MAX_ENTRIES = 4000, 100_000_000  # of the system that is left, and of any one array
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-2, 1e-9, 1e12
ROUNDING = 1e-13  # of the objective


def can_take(values: Tensor, rank: int) -> bool:
    *others, longest = sorted(values.shape)
    unknowns = rank * sum(others)
    masked = values.numel() // others[0] * rank**2 if values.isnan().any() else 0
    return unknowns <= MAX_UNKNOWNS and max(unknowns * rank * longest, masked) <= MAX_ENTRIES


def minimise(
    values: Tensor, factors: Sequence[Tensor], ridge: float, tolerance: float, max_steps: int
) -> tuple[list[Tensor], bool, int]:
    """The factors, whether a step moved no entry by `tolerance`, and the number of steps."""
    order = sorted(range(values.ndim), key=values.shape.__getitem__)
    problem, found = _Problem(values.permute(order).contiguous(), ridge), [factors[mode] for mode in order]
    value, damping, converged, steps = problem.objective(found), FIRST_DAMPING, False, 0
    while not converged and steps < max_steps and damping < MOST_DAMPING:
        system, steps = _System(problem, found), steps + 1
        while damping < MOST_DAMPING:
            if (moves := system.solve(damping)) is not None:
                tried = problem.swept([x + move for x, move in zip(found, moves, strict=True)])
                if (lower := problem.objective(tried)) <= value + ROUNDING * problem.total:
                    converged = (
                        damping <= FIRST_DAMPING and max(float(x.abs().max()) for x in moves) < tolerance
                    )
                    found, value, damping = tried, lower, max(damping / 3, LEAST_DAMPING)
                    break
            damping *= 4
    return [found[order.index(mode)] for mode in range(values.ndim)], converged, steps


def objective(values: Tensor, factors: Sequence[Tensor], ridge: float) -> float:
    return _Problem(values, ridge).objective(factors)


def balanced(factors: Sequence[Tensor]) -> list[Tensor]:
    """The same components with equally long columns, which have the least ridge."""
    norms = torch.stack([x.norm(dim=0) for x in factors]).clamp(min=1e-150)
    return [x * (norms.log().mean(dim=0).exp() / norm) for x, norm in zip(factors, norms, strict=True)]


class _Problem:
    def __init__(self, values: Tensor, ridge: float) -> None:
        self.data, self.ridge = values.nan_to_num(), ridge
        self.seen = (~values.isnan()).to(values) if values.isnan().any() else None
        self.total = float(self.data.norm())

    def residual(self, factors: Sequence[Tensor]) -> Tensor:
        return self.data - (full(factors) if self.seen is None else full(factors) * self.seen)

    def objective(self, factors: Sequence[Tensor]) -> float:
        return (
            float(self.residual(factors).square().sum() + self.ridge * sum(x.square().sum() for x in factors))
            / 2
        )

    def gram(self, factors: Sequence[Tensor], *modes: int) -> Tensor:
        """Of the other factors' products over the observed cells: (the levels of `modes`, or ones; rank, rank)."""
        rank = factors[0].shape[1]
        if self.seen is not None:
            pairs = [(x[:, :, None] * x[:, None]).flatten(1) for x in factors]
            return _contracted(self.seen, pairs, *modes).unflatten(-1, (rank, rank))
        others = (x.T @ x for mode, x in enumerate(factors) if mode not in modes)
        return reduce(torch.mul, others, self.data.new_ones(*[1] * len(modes), rank, rank))

    def ridged(self, gram: Tensor, damping: float = 0.0) -> Tensor:
        return gram + (self.ridge + damping) * torch.ones_like(gram[0, 0]).diag()

    def swept(self, factors: list[Tensor]) -> list[Tensor]:
        """Each factor solved for in turn, which brings a step back to the floor of a curved valley."""
        for mode in range(len(factors)):
            gram = self.ridged(self.gram(factors, mode), LEAST_DAMPING)
            right = _contracted(self.data, factors, mode) + LEAST_DAMPING * factors[mode]
            factors[mode] = (torch.linalg.inv_ex(gram)[0] @ right[..., None])[..., 0]
        return balanced(factors)


class _System:
    """The Hessian and the negative gradient at some factors."""

    def __init__(self, problem: _Problem, factors: Sequence[Tensor]) -> None:
        residual, last = problem.residual(factors), len(factors) - 1
        self.problem, self.sizes = problem, [x.numel() for x in factors[:last]]
        *first, self.last_pull = (
            _contracted(residual, factors, mode) - problem.ridge * x for mode, x in enumerate(factors)
        )
        self.pull, self.last = torch.cat([x.flatten() for x in first]), problem.gram(factors, last)

        def block(k: int, m: int) -> Tensor:
            if k == m:
                own = problem.ridged(problem.gram(factors, k)).expand(len(factors[k]), -1, -1)
                return torch.diag_embed(own.permute(1, 2, 0)).permute(2, 0, 3, 1).flatten(2).flatten(0, 1)
            found = problem.gram(factors, k, m) * factors[k][:, None, None] * factors[m][:, :, None]
            found.diagonal(dim1=2, dim2=3).sub_(_contracted(residual, factors, k, m))
            return found.transpose(1, 2).flatten(2).flatten(0, 1)

        upper = {(k, m): block(k, m) for k in range(last) for m in range(k, last + 1)}
        rows = [[upper[k, m] if k <= m else upper[m, k].T for m in range(last)] for k in range(last)]
        self.hessian = torch.cat([torch.cat(row, dim=1) for row in rows])
        self.cross = torch.cat([upper[k, last] for k in range(last)]).T.unflatten(0, factors[last].shape)

    def solve(self, damping: float) -> list[Tensor] | None:
        """Each factor's move; None if the damped Hessian is not positive definite."""
        root, failed = torch.linalg.cholesky_ex(self.problem.ridged(self.last, damping))
        if failed.any():
            return None
        inverse = torch.linalg.inv(root)
        cross, pull = (inverse @ self.cross).flatten(0, 1), (inverse @ self.last_pull[..., None]).flatten()
        reduced = torch.addmm(self.hessian, cross.T, cross, alpha=-1)
        reduced.diagonal().add_(damping)
        root, failed = torch.linalg.cholesky_ex(reduced)
        if failed:
            return None
        move = torch.cholesky_solve((self.pull - pull @ cross)[:, None], root)[:, 0]
        last = (inverse.mT @ (pull - cross @ move).view(*self.last_pull.shape, 1))[..., 0]
        return [*(x.view(-1, last.shape[1]) for x in move.split(self.sizes)), last]


def _contracted(tensor: Tensor, factors: Sequence[Tensor], *modes: int) -> Tensor:
    """With the columns of all other modes' factors: (the levels of `modes`, columns)."""
    moved = tensor.movedim(modes, tuple(range(len(modes))))
    others = [x for mode, x in enumerate(factors) if mode not in modes] or [torch.ones_like(factors[0][:1])]
    return moved.reshape(*moved.shape[: len(modes)], -1) @ row_products(others)
