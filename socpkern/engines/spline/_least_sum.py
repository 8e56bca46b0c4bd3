"""The least sum of tables on the nodes and edges of a forest, by min-sum message passing.

Each node takes one of its states. An edge's table has an entry for each two states of its ends.
Arrays have a first axis for the members of a group, which are minimised apart.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from socpkern._types import Floats

# From an edge's index and its child's (members, states) subtree sums, to the least of those sums
# plus the edge's table, at each state of the parent.
EdgeMinimiser = Callable[[int, Floats], Floats]


class LeastSum(NamedTuple):
    """The result of passing messages from the leaves to the roots."""

    level: Floats  # the part of each member's sum that depends on no state
    subtrees: list[Floats]  # for each node: the least sum of all below it, at each of its states
    roots: Sequence[int]

    @property
    def least(self) -> Floats:
        """Each member's least sum."""
        return sum((self.subtrees[root].min(axis=1) for root in self.roots), self.level)

    def at_roots(self) -> list[Floats]:
        """Return for each root the (members, states) least sums with that root held at a state."""
        lows = [self.subtrees[root].min(axis=1) for root in self.roots]
        others = (sum(lows[:i] + lows[i + 1 :], self.level) for i in range(len(lows)))
        trees = (self.subtrees[root] for root in self.roots)
        return [tree + rest[:, None] for tree, rest in zip(trees, others, strict=True)]


def least_sum(
    level: Floats,
    nodes: Sequence[Floats],
    edges: Sequence[tuple[int, int]],
    minimise_edge: EdgeMinimiser,
) -> LeastSum:
    """Minimise over all states. Edges are (parent, child), in order from the roots on."""
    subtrees = list(nodes)
    for index, (parent, child) in reversed(list(enumerate(edges))):
        subtrees[parent] = subtrees[parent] + minimise_edge(index, subtrees[child])
    children = {child for _, child in edges}
    return LeastSum(level, subtrees, [node for node in range(len(nodes)) if node not in children])
