"""Gaussian elimination of layered fields, a batch of groups at a time, finest first (Duff and Reid, 1983).

Each field is m coefficients, and a series sees the sum of its fields. A node's precision over its fields x and its
bundles b is `[[A, B], [B', D]]`. Given b, x is `N(-A^-1 B b, A^-1)` but for the data's pull, and `D - B'A^-1 B` is the
message to its parent. Arrays have the axes (fields or bundles, [again,] node, copy, m, [m or column]); the copies are
independent problems of one shape.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from mortgp.gp.solvers.fronts import Front

# For some fields, H and V: their further coefficients are `N(H x, V)`, given the m known ones x.
Lift = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Marginal:
    """The posterior covariances of some `fields`; and if they are series' own, those of the series' sums."""

    fields: Tensor
    own: Tensor
    whole: Tensor | None


class Elimination:
    """`add_prior(fields, A)` adds their prior precisions to A, and `gram(series)` is the precision from their data."""

    def __init__(
        self,
        roots: list[Front],
        add_prior: Callable[[Tensor, Tensor], None],
        gram: Callable[[Tensor], Tensor],
    ) -> None:
        self._fronts = roots
        self._roots: dict[Front, Tensor] = {}  # R, with R R' = A
        self._links: dict[Front, Tensor] = {}  # R^-1 B
        for front in roots:
            self._eliminate(front, add_prior, gram)

    def log_determinant(self) -> Tensor:
        return 2 * torch.stack([x.diagonal(dim1=-2, dim2=-1).log().sum() for x in self._roots.values()]).sum()

    def solve(self, moments: Tensor) -> Tensor:
        """The fields' posterior means. `moments` is `Phi' weight y` for the series' own fields, else zero."""
        return self.scatter(self.whiten(moments))

    def whiten(self, moments: Tensor) -> Tensor:
        """The first half of `solve`, in place. The sum of the squares is `moments' precision^-1 moments`."""
        for front in self._fronts:
            self._forward(front, moments)
        return moments

    def scatter(self, z: Tensor) -> Tensor:
        """Turns standard normals, in place, into draws of the fields around their posterior means."""
        for front in self._fronts:
            self._backward(front, z, z.new_zeros(0, front.fields.shape[1], *z.shape[1:]))
        return z

    def marginals(self, lift: Lift | None = None) -> Iterator[Marginal]:
        """Of every field, coarsest first. With a `lift`, they cover the further coefficients too."""
        for front in self._fronts:
            yield from self._marginals(front, None, lift)

    def _eliminate(
        self, front: Front, add_prior: Callable[[Tensor, Tensor], None], gram: Callable[[Tensor], Tensor]
    ) -> Tensor:
        p, n = len(front.fields), front.bundles
        if front.joins:
            blocks = _joined(front, lambda child: self._eliminate(child, add_prior, gram), "blocks")
            own = blocks[:p, :p]
        else:
            data = gram(front.fields[0])
            blocks, own = data.expand(1 + n, 1 + n, *data.shape), data.clone()[None, None]
        for at, fields in enumerate(front.fields):
            add_prior(fields, own[at, at])
        root = self._roots[front] = torch.linalg.cholesky(_matrix(own))
        link = self._links[front] = torch.linalg.solve_triangular(root, _matrix(blocks[:p, p:]), upper=False)
        message, columns = blocks.new_empty(n, n, *blocks.shape[2:]), link.split(blocks.shape[-1], dim=-1)
        for i, j in combinations_with_replacement(range(n), 2):
            before, left, right, after = (
                x.flatten(0, 1) for x in (blocks[p + i, p + j], columns[i], columns[j], message[i, j])
            )
            torch.baddbmm(before, left.mT, right, alpha=-1, out=after)
            if i != j:
                message[j, i] = message[i, j].mT
        return message

    def _forward(self, front: Front, x: Tensor) -> Tensor:
        p = len(front.fields)
        if front.joins:
            joined = _joined(front, lambda child: self._forward(child, x), "vectors")
        else:
            joined = x[front.fields].expand(front.size, -1, -1, -1, -1)
        scaled = torch.linalg.solve_triangular(self._roots[front], _column(joined[:p]), upper=False)
        x[front.fields] = _parts(scaled, x.shape[-2])
        return joined[p:] - _parts(self._links[front].mT @ scaled, x.shape[-2])

    def _backward(self, front: Front, x: Tensor, bundles: Tensor) -> None:
        pull = _column(x[front.fields]) - self._links[front] @ _column(bundles)
        fields = _parts(torch.linalg.solve_triangular(self._roots[front].mT, pull, upper=True), x.shape[-2])
        x[front.fields] = fields
        joint = torch.cat([fields, bundles]).flatten(0, 1).flatten(1) if front.joins else None
        for join in front.joins:
            found = torch.sparse.mm(join.vectors.T, joint)
            self._backward(join.child, x, found.view(join.child.bundles, -1, *x.shape[1:]))

    def _marginals(self, front: Front, outer: Tensor | None, lift: Lift | None) -> Iterator[Marginal]:
        """From the covariance of the bundles, `outer`."""
        root, p = self._roots[front], len(front.fields)
        m = root.shape[-1] // p
        own, cross = torch.cholesky_inverse(root), None
        if outer is not None:
            gain = torch.linalg.solve_triangular(root.mT, self._links[front], upper=True).neg_()
            cross = gain @ _matrix(outer[..., :m, :])
            own += cross.unflatten(-1, (front.bundles, -1))[..., :m].flatten(-2) @ gain.mT
            cross = _blocks(cross, p, front.bundles)
        own = _blocks(own, p, p)
        if lift:
            own, cross = _lifted(own, cross, *(x.unflatten(0, (p, -1)) for x in lift(front.fields.flatten())))
        if not front.joins:
            whole = own if outer is None or cross is None else (own + outer).add_(cross).add_(cross.mT)
            yield Marginal(front.fields[0], own[0, 0], whole[0, 0])
            return
        for at, fields in enumerate(front.fields):
            yield Marginal(fields, own[at, at], None)
        joint = own.new_empty(front.size, front.size, *own.shape[2:])
        joint[:p, :p] = own
        if outer is not None and cross is not None:
            joint[:p, p:], joint[p:, :p], joint[p:, p:] = cross, cross.transpose(0, 1).mT, outer
        own = cross = outer = gain = None  # type: ignore[assignment]  # only `joint` is held while the children work
        for join in front.joins:
            shape = (join.child.bundles, join.child.bundles, -1, *joint.shape[3:])
            yield from self._marginals(
                join.child, torch.sparse.mm(join.blocks.T, joint.flatten(0, 2).flatten(1)).view(shape), lift
            )


def _joined(front: Front, message: Callable[[Front], Tensor], kind: str) -> Tensor:
    """The sum of the children's messages, on the node's fields and bundles. They are made one batch at a time."""
    total = None
    for join in front.joins:
        found, gather = message(join.child), getattr(join, kind)
        flat = found.reshape(gather.shape[1], -1)
        total = torch.sparse.mm(gather, flat) if total is None else total.addmm_(gather, flat)
    assert total is not None
    return total.view(*[front.size] * (found.ndim - 4), -1, *found.shape[-3:])


def _lifted(own: Tensor, cross: Tensor | None, slope: Tensor, spread: Tensor) -> tuple[Tensor, Tensor | None]:
    """With `E = [I; H]`: `E own E' + [0, 0; 0, V]`, and `E cross`."""

    def extended(x: Tensor) -> Tensor:
        return torch.cat([x, slope[:, None] @ x], dim=-2)

    m, own = own.shape[-1], extended(extended(own).transpose(0, 1).mT)
    for at, variance in enumerate(spread):
        own[at, at, ..., m:, m:] += variance
    return own, None if cross is None else extended(cross)


def _matrix(blocks: Tensor) -> Tensor:
    return blocks.permute(2, 3, 0, 4, 1, 5).flatten(4).flatten(2, 3)


def _blocks(matrix: Tensor, rows: int, columns: int) -> Tensor:
    return matrix.unflatten(3, (columns, -1)).unflatten(2, (rows, -1)).permute(2, 4, 0, 1, 3, 5)


def _column(parts: Tensor) -> Tensor:
    return parts.movedim(0, 2).flatten(2, 3)


def _parts(column: Tensor, m: int) -> Tensor:
    return column.unflatten(2, (column.shape[2] // m, m)).movedim(2, 0)
