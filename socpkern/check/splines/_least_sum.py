"""The least sum of tables over single nodes and over the edges of a forest, by message passing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices

TILE = 1 << 16  # entries of an edge's table at a time


class Edge(NamedTuple):
    """The table  upper[i] @ lower[i].T  of each member i, which is never formed whole."""

    parent: int
    child: int
    upper: Floats  # (members, the parent's states, k)
    lower: Floats  # (members, the child's states, k)


@dataclass(eq=False)
class ForestSum:
    """Minimises  level + Σ nodes' tables + Σ edges' tables, for several members at once.

    A parent's edge comes before those of its children. No sum is ever undone by a subtraction, so
    the rounding in a combination's sum is relative to its own entries.
    """

    level: Floats  # (members,)
    tables: list[Floats]  # each node's (members, states) table
    edges: list[Edge]

    def __post_init__(self) -> None:
        self._roots = sorted(set(range(len(self.tables))) - {edge.child for edge in self.edges})
        self._below = list(self.tables)  # the least sum of each node's subtree, by its state
        self._messages: dict[int, Floats] = {}  # from each child, by the parent's state
        for edge in reversed(self.edges):
            self._messages[edge.child] = _least(edge.upper, edge.lower, self._below[edge.child])
            self._below[edge.parent] = self._below[edge.parent] + self._messages[edge.child]
        self._trees = [self._below[root].min(axis=1, keepdims=True) for root in self._roots]
        #: The least sum of each member.
        self.least = sum(self._trees, self.level[:, None])[:, 0]

    def marginals(self) -> list[Floats]:
        """Return the least sums with each node held at each of its states: (members, states)."""
        above = dict(zip(self._roots, _without_each(self.level[:, None], self._trees), strict=True))
        for parent in dict.fromkeys(edge.parent for edge in self.edges):
            edges = [edge for edge in self.edges if edge.parent == parent]
            messages = [self._messages[edge.child] for edge in edges]
            rests = _without_each(above[parent] + self.tables[parent], messages)
            for edge, rest in zip(edges, rests, strict=True):
                above[edge.child] = _least(edge.lower, edge.upper, rest)
        return [below + above[node] for node, below in enumerate(self._below)]

    def best_states(self, member: int) -> Indices:
        """Return each node's state in a member's least sum."""
        states = np.array([below[member].argmin() for below in self._below], dtype=np.int64)
        for edge in self.edges:
            row = edge.lower[member] @ edge.upper[member, states[edge.parent]]
            states[edge.child] = (row + self._below[edge.child][member]).argmin()
        return states


def _without_each(base: Floats, addends: list[Floats]) -> list[Floats]:
    """Return, for each addend, the base plus all the others."""
    before, after = [base], [np.zeros(())]
    for first, last in zip(addends[:-1], addends[:0:-1], strict=True):
        before.append(before[-1] + first)
        after.append(after[-1] + last)
    return [a + b for a, b in zip(before, reversed(after), strict=True)][: len(addends)]


def _least(kept: Floats, other: Floats, added: Floats) -> Floats:
    """For each state of one node, minimise an edge's table plus `added` over the other's states."""
    least, step = np.empty(kept.shape[:2]), max(TILE // other.shape[1], 1)
    for member, factor in enumerate(kept):
        for top in range(0, len(factor), step):
            sums = other[member] @ factor[top : top + step].T
            sums += added[member, :, None]
            least[member, top : top + step] = sums.min(axis=0)
    return least
