"""The order in which layered fields are eliminated: a tree of groups of series, with like groups in batches.

A node is a group of series, and eliminates the fields that only they have. What its data say of the other fields is a
quadratic form in a few sums of those, here called bundles: a country by sex has two, `all + female` and `all + male`.
The bundles are linearly independent, so a country by sex and cause has sexes + causes - 1 of them.
Fields with loadings belong to the root, and add no bundle to a node whose series all have the same loadings.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import torch
from scipy import linalg, sparse
from torch import Tensor

from mortgp.runtime import in_order, torch_threads

VALUES_AT_ONCE = 1_000_000  # in the matrices of a batch, unless a single node has more
MAX_WORKERS = 4  # each holds the working arrays of a batch
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Node:
    """A bundle is named by a series: it is the sum of that series' fields which the node leaves.

    Each child comes with the map from the node's fields and bundles to the child's bundles.
    """

    fields: np.ndarray
    bundles: np.ndarray
    children: list[tuple["Node", np.ndarray]] = field(default_factory=list)

    @property
    def size(self) -> int:
        return len(self.fields) + len(self.bundles)

    def walk(self) -> Iterator["Node"]:
        yield self
        for child, _ in self.children:
            yield from child.walk()


def tree(fields: np.ndarray, loadings: np.ndarray) -> list[Node]:
    """The roots, for the `fields` and `loadings` of `Layers`. A layer joins the groups that share its fields."""
    (count, layers), loaded = fields.shape, loadings.shape[1]
    if loaded and layers == 1:  # a lone series
        leaf = Node(fields[0], np.arange(1))
        return [Node(1 + np.arange(loaded), np.arange(0), [(leaf, loadings)])]
    groups, levels = np.arange(count), [(np.arange(count), [0])]
    for layer in range(1, layers):
        links = sparse.coo_array((np.ones(count), (groups, fields[:, layer])), shape=(fields.max() + 1,) * 2)
        joined = sparse.csgraph.connected_components(links, directed=False)[1][groups]
        if len(set(joined)) < len(set(groups)):
            groups = np.unique(joined, return_inverse=True)[1]
            levels.append((groups, []))
        levels[-1][1].append(layer)
    nodes = [Node(fields[at, :1], np.arange(at, at + (layers > 1))) for at in range(count)]
    for groups, own in levels[1:]:
        children, members = defaultdict(list), fields[:, own]
        for node in nodes:
            children[groups[node.bundles[0]]].append(node)
        nodes = [
            _parent(found, np.unique(members[groups == group]), fields, own[-1] + 1, loadings)
            for group, found in children.items()
        ]
    return nodes


def _parent(
    children: list[Node], own: np.ndarray, fields: np.ndarray, first_left: int, loadings: np.ndarray
) -> Node:
    series = np.concatenate([child.bundles for child in children])
    has_own = (fields[series, :, None] == own).any(axis=1)
    left = fields[series, first_left:]
    sums = (left[..., None] == np.unique(left)).any(axis=1).astype(float)
    if left.size:
        sums = np.c_[sums, loadings[series]]
    else:
        own = np.r_[own, fields.max() + 1 + np.arange(loadings.shape[1])]
        has_own = np.c_[has_own, loadings[series]]
    bundles, by_bundle = series[:0], np.zeros((len(series), 0))
    if sums.size:
        triangle, order = linalg.qr(sums.T, mode="r", pivoting=True)
        kept = np.sort(order[: (np.abs(triangle.diagonal()) > 1e-9).sum()])
        bundles, by_bundle = series[kept], np.linalg.lstsq(sums[kept].T, sums.T)[0].T.round(13)
    maps = np.split(np.c_[has_own, by_bundle], np.cumsum([len(child.bundles) for child in children])[:-1])
    return Node(own, bundles, list(zip(children, maps, strict=True)))


@dataclass(frozen=True, eq=False)
class Join:
    """Sparse maps from a batch of children to their parents: G' for vectors, and `G' (x) G'` for matrices."""

    child: "Front"
    vectors: Tensor
    blocks: Tensor


@dataclass(frozen=True, eq=False)
class Front:
    """N nodes that each have p `fields`, (p, N), and n `bundles`. Without children, the fields are series' own."""

    fields: Tensor
    bundles: int
    joins: list[Join]

    @property
    def size(self) -> int:
        return len(self.fields) + self.bundles

    def each(self, work: Callable[[Join], _Result]) -> Iterator[_Result]:
        """`map` over the joins, in their order. Under a root on the CPU, the cores share them out.

        PyTorch factorises the matrices of a batch one after the other, and several cores gain little on a small one.
        """
        threads = torch.get_num_threads()
        workers = min(threads, len(self.joins), MAX_WORKERS)
        if self.bundles or workers < 2 or self.fields.device.type != "cpu":
            yield from map(work, self.joins)
            return
        with torch_threads(threads // workers):
            yield from in_order(torch.no_grad()(work), self.joins, workers, workers + 1)


def fronts(nodes: list[Node], block: int, device: torch.device) -> list[Front]:
    """For fields whose covariances have `block` values each."""
    return [_front(batch, block, device) for batch in _batches(nodes, block)]


def _batches(nodes: list[Node], block: int) -> Iterator[list[Node]]:
    alike = defaultdict(list)
    for node in nodes:
        alike[len(node.fields), len(node.bundles)].append(node)
    for found in alike.values():
        step = max(1, VALUES_AT_ONCE // (block * found[0].size ** 2))
        yield from (found[at : at + step] for at in range(0, len(found), step))


def _front(nodes: list[Node], block: int, device: torch.device) -> Front:
    links = {child: (at, g.T) for at, node in enumerate(nodes) for child, g in node.children}
    joins = []
    for batch in _batches(list(links), block):
        parents, maps = zip(*(links[child] for child in batch), strict=True)
        vectors = _stacked(list(maps), parents, len(nodes), device)
        blocks = _stacked([np.kron(g, g) for g in maps], parents, len(nodes), device)
        joins.append(Join(_front(batch, block, device), vectors, blocks))
    fields = torch.tensor(np.array([node.fields for node in nodes]).T, device=device)
    return Front(fields, len(nodes[0].bundles), joins)


def _stacked(maps: list[np.ndarray], parents: tuple[int, ...], count: int, device: torch.device) -> Tensor:
    """The children's maps as one, between arrays in which the node is the second axis."""
    stacked = np.array(maps)
    child, row, column = found = stacked.nonzero()
    places = torch.from_numpy(np.array([row * count + np.array(parents)[child], column * len(maps) + child]))
    shape = stacked.shape[1] * count, stacked.shape[2] * len(maps)
    values = torch.from_numpy(stacked[found])
    return torch.sparse_coo_tensor(places, values, shape, device=device, check_invariants=False).coalesce()
