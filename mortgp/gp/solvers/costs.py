"""What the layered solver costs in time and memory, counted from its tree before anything is factorised."""

from dataclasses import dataclass

from mortgp.gp.solvers.fronts import VALUES_AT_ONCE, Node
from mortgp.gp.solvers.layers import Layers

PIECES = 50_000_000  # values in the right-hand sides and the draws that are worked on at once


@dataclass(frozen=True)
class Costs:
    """For fields with `sizes` known coefficients by family, and `further` ones in a stretch of the forecast.

    `cores` counts the values of the terms' cores, and `pairs` those of the features' products, cell by cell.
    """

    layers: Layers
    sizes: list[int]
    further: int
    cores: int
    pairs: int

    def step(self) -> float:
        """Floating-point operations in a likelihood and its gradient."""
        by_node = sum(p**3 + 4 * p * p * n + 3 * p * n * n + p * n for p, n in self._shapes())
        by_node += self.layers.loaded * sum(p * p + 2 * p * n + 2 for p, n in self._shapes())
        return by_node * sum(self.sizes) ** 3 + 5 * len(self.layers.layer) * sum(x**3 for x in self.sizes)

    def solve(self) -> float:
        """Those for one right-hand side."""
        return 2 * sum(p * p + 2 * p * n for p, n in self._shapes()) * sum(self.sizes) ** 2

    def memory(self, gradient: bool) -> int:
        """Bytes at the peak of a fit and a forecast."""
        m, priors = sum(self.sizes), len(self.layers.layer) * sum(x * x for x in self.sizes)
        held = sum(p * (p + n) for p, n in self._shapes()) * m * m + priors + self.cores + 3 * self.pairs
        path = max(self._path(root, (m + self.further) ** 2) for root in self.layers.tree)
        return 8 * (held + path + PIECES + (3 * priors + 2 * self.cores if gradient else 0))

    def _shapes(self) -> list[tuple[int, int]]:
        return [(len(x.fields), len(x.bundles)) for root in self.layers.tree for x in root.walk()]

    def _path(self, node: Node, block: int) -> int:
        """A node's joint covariance is held while its children work, and a few copies of it while it is made."""
        joint = max(node.size**2 * block, min(VALUES_AT_ONCE, len(self.layers.layer) * node.size**2 * block))
        return joint + max([2 * joint, *(self._path(child, block) for child, _ in node.children)])
