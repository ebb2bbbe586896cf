"""Gaussian elimination of layered fields, a batch of groups at a time, finest first (Duff and Reid, 1983).

Each field is m coefficients, and a series sees the sum of its fields. A node's precision over its fields x and its
bundles b is `[[A, B], [B', D]]`. Given b, x is `N(-A^-1 B b, A^-1)` but for the data's pull, and `D - B'A^-1 B` is the
message to its parent. Arrays have the axes (fields or bundles, [again,] node, copy, m, [m or column]); the copies are
independent problems of one shape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise

import torch
from torch import Tensor

from mortgp.gp.solvers.fronts import Front, Join

MAX_HEARD = 16_000_000  # values in a root's precision, up to which what the data say of it is kept
STRIPE = 200  # rows of a symmetric product that are computed at once

# For some fields, H and V: their further coefficients are `N(H x, V)`, given the m known ones x.
Lift = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Marginal:
    """The posterior covariances of some `fields`; and if they are series' own, those of the series' sums."""

    fields: Tensor
    own: Tensor
    whole: Tensor | None


class Elimination:
    """`add_prior(fields, A)` adds their prior precisions to A, and `gram(series)` is the precision from their data.

    `further(fields, A)` may add to a root's A, (p, p, ...), what other data say of its fields.
    """

    def __init__(
        self,
        roots: list[Front],
        add_prior: Callable[[Tensor, Tensor], None],
        gram: Callable[[Tensor], Tensor],
        further: Callable[[Tensor, Tensor], None] | None = None,
    ) -> None:
        self._fronts, self._further = roots, further
        self._heard: dict[Front, Tensor] = {}  # a small root's A, before its prior is added
        self._roots: dict[Front, Tensor] = {}  # R, with R R' = A
        self._links: dict[Front, Tensor] = {}  # R^-1 B
        for front in roots:
            self._eliminate(front, add_prior, gram)

    def log_determinant(self) -> float:
        return 2 * math.fsum(x.diagonal(dim1=-2, dim2=-1).log().sum().item() for x in self._roots.values())

    def solve(self, moments: Tensor) -> Tensor:
        """The fields' posterior means. `moments` is `Phi' weight y` for the series' own fields, and any other pulls."""
        return self.scatter(self.whiten(moments))

    def whiten(self, moments: Tensor) -> Tensor:
        """The first half of `solve`, in place. The sum of the squares is `moments' precision^-1 moments`."""
        for front in self._fronts:
            self._forward(front, moments)
        return moments

    def heard(self, moments: Tensor) -> tuple[Tensor, Tensor] | None:
        """What the data say of the fields of a lone, small root: a precision (p, p, m, m), and moments (p, m)."""
        root, *others = self._fronts
        if others or root not in self._heard or self._heard[root].shape[2:4] != (1, 1):
            return None
        pull = self._roots[root] @ _column(self.whiten(moments)[root.fields])
        return self._heard[root][:, :, 0, 0], pull.view(len(root.fields), -1)

    def scatter(self, z: Tensor) -> Tensor:
        """Turns standard normals, in place, into draws of the fields around their posterior means."""
        for front in self._fronts:
            self._backward(front, z, z.new_zeros(0, front.fields.shape[1], *z.shape[1:]))
        return z

    def marginals(self, use: Callable[[Marginal], None], lift: Lift | None = None) -> None:
        """Hand over every field's, from any thread. With a `lift`, they cover the further coefficients too."""
        for front in self._fronts:
            self._marginals(front, None, use, lift)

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
        if not n and self._further:
            self._further(front.fields, own)
        if not n and own.numel() <= MAX_HEARD:
            self._heard[front] = own.clone()
        for at, fields in enumerate(front.fields):
            add_prior(fields, own[at, at])
        root = self._roots[front] = torch.linalg.cholesky(_matrix(own))
        link = self._links[front] = torch.linalg.solve_triangular(root, _matrix(blocks[:p, p:]), upper=False)
        message, columns = (
            blocks[p:, p:].clone(memory_format=torch.contiguous_format),
            link.split(blocks.shape[-1], dim=-1),
        )
        for i, j in combinations_with_replacement(range(n), 2):
            if i == j:
                _add_symmetric(message[i, i], columns[i].mT, columns[i], -1)
            else:
                message[i, j].flatten(0, 1).baddbmm_(
                    columns[i].flatten(0, 1).mT, columns[j].flatten(0, 1), alpha=-1
                )
                message[j, i] = message[i, j].mT
        return message

    def _forward(self, front: Front, x: Tensor) -> Tensor:
        p = len(front.fields)
        if front.joins:
            joined = _joined(front, lambda child: self._forward(child, x), "vectors")
            joined[:p] += x[front.fields]
        else:
            joined = x[front.fields].expand(front.size, -1, -1, -1, -1)
        scaled = torch.linalg.solve_triangular(self._roots[front], _column(joined[:p]), upper=False)
        x[front.fields] = _parts(scaled, x.shape[-2])
        return joined[p:] - _parts(self._links[front].mT @ scaled, x.shape[-2])

    def _backward(self, front: Front, x: Tensor, bundles: Tensor) -> None:
        pull = _column(x[front.fields]) - self._links[front] @ _column(bundles)
        fields = _parts(torch.linalg.solve_triangular(self._roots[front].mT, pull, upper=True), x.shape[-2])
        x[front.fields] = fields
        if not front.joins:
            return
        joint = torch.cat([fields, bundles]).flatten(0, 1).flatten(1)

        def descend(join: Join) -> None:
            found = torch.sparse.mm(join.vectors.T, joint)
            self._backward(join.child, x, found.view(join.child.bundles, -1, *x.shape[1:]))

        list(front.each(descend))

    def _marginals(
        self, front: Front, outer: Tensor | None, use: Callable[[Marginal], None], lift: Lift | None
    ) -> None:
        """From the covariance of the bundles, `outer`."""
        own, cross = self._covariances(front, outer, lift)
        if not front.joins:
            whole = own if outer is None or cross is None else outer.add_(own).add_(cross).add_(cross.mT)
            use(Marginal(front.fields[0], own[0, 0], whole[0, 0]))
            return
        for at, fields in enumerate(front.fields):
            use(Marginal(fields, own[at, at], None))
        joint, p = own.new_empty(front.size, front.size, *own.shape[2:]), len(own)
        joint[:p, :p] = own
        if outer is not None and cross is not None:
            joint[:p, p:], joint[p:, :p], joint[p:, p:] = cross, cross.transpose(0, 1).mT, outer
        del own, cross, outer

        def descend(join: Join) -> None:
            shape = (join.child.bundles, join.child.bundles, -1, *joint.shape[3:])
            self._marginals(
                join.child,
                torch.sparse.mm(join.blocks.T, joint.flatten(0, 2).flatten(1)).view(shape),
                use,
                lift,
            )

        list(front.each(descend))

    def _covariances(
        self, front: Front, outer: Tensor | None, lift: Lift | None
    ) -> tuple[Tensor, Tensor | None]:
        """Of the fields, `A^-1 + G outer G'`, and with the bundles, `G outer`; here `G = -A^-1 B`."""
        root, p = self._roots[front], len(front.fields)
        own, cross, m = torch.cholesky_inverse(root).mT, None, root.shape[-1] // p
        if outer is not None:
            gain = torch.linalg.solve_triangular(root.mT, self._links[front], upper=True).neg_()
            cross = gain @ _matrix(outer[..., :m, :])
            _add_symmetric(own, cross.unflatten(-1, (front.bundles, -1))[..., :m].flatten(-2), gain.mT, 1)
            cross = _blocks(cross, p, front.bundles)
        own = _blocks(own, p, p)
        return (
            _lifted(own, cross, *(x.unflatten(0, (p, -1)) for x in lift(front.fields.flatten())))
            if lift
            else (own, cross)
        )


def _joined(front: Front, message: Callable[[Front], Tensor], kind: str) -> Tensor:
    """The sum of the children's messages, on the node's fields and bundles. Only a few are held at a time."""
    total = None
    for join, found in zip(front.joins, front.each(lambda join: message(join.child)), strict=True):
        gather = getattr(join, kind)
        flat = found.reshape(gather.shape[1], -1)
        total = torch.sparse.mm(gather, flat) if total is None else total.addmm_(gather, flat)
    assert total is not None
    return total.view(*[front.size] * (found.ndim - 4), -1, *found.shape[-3:])


def _add_symmetric(total: Tensor, left: Tensor, right: Tensor, factor: int) -> None:
    """Add `factor left right` where both that and `total` are symmetric, and so compute little more than half."""
    total, left, right, size = (
        total.view(-1, *total.shape[2:]),
        left.flatten(0, 1),
        right.flatten(0, 1),
        left.shape[2],
    )
    stripes = max(1, round(size / STRIPE))
    for start, end in pairwise(size * at // stripes for at in range(stripes + 1)):
        total[:, start:end, :end].baddbmm_(left[:, start:end], right[:, :, :end], alpha=factor)
        total[:, :start, start:end] = total[:, start:end, :start].mT


def _lifted(own: Tensor, cross: Tensor | None, slope: Tensor, spread: Tensor) -> tuple[Tensor, Tensor | None]:
    """With `E = [I; H]`: `E own E' + [0, 0; 0, V]`, and `E cross`."""
    further, m = slope.shape[-2:]
    whole, below = own.new_empty(*own.shape[:4], m + further, m + further), slope[:, None] @ own
    whole[..., :m, :m], whole[..., m:, :m], whole[..., :m, m:] = own, below, below.transpose(0, 1).mT
    whole[..., m:, m:] = below @ slope.mT
    for at, variance in enumerate(spread):
        whole[at, at, ..., m:, m:] += variance
    return whole, None if cross is None else torch.cat([cross, slope[:, None] @ cross], dim=-2)


def _matrix(blocks: Tensor) -> Tensor:
    return blocks.permute(2, 3, 0, 4, 1, 5).flatten(4).flatten(2, 3)


def _blocks(matrix: Tensor, rows: int, columns: int) -> Tensor:
    return matrix.unflatten(3, (columns, -1)).unflatten(2, (rows, -1)).permute(2, 4, 0, 1, 3, 5)


def _column(parts: Tensor) -> Tensor:
    return parts.movedim(0, 2).flatten(2, 3)


def _parts(column: Tensor, m: int) -> Tensor:
    return column.unflatten(2, (column.shape[2] // m, m)).movedim(2, 0)
