"""An operator on a box, as a sum of small tables over the states of the inputs.

A state is a Bernstein coefficient of a subinterval, a level, a special value or a missing value. At
any point, the function is an average of its values at the states. So the least sum over the states
bounds it from below. The pairs join inputs into trees, on which that least sum is found exactly,
from the leaves inwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from socpkern._types import Floats, Indices
from socpkern.coverings._regions import ConvexRegion
from socpkern.kernels._operators import Operator
from socpkern.kernels.splines._cubics import DEGREE, Cubics, Subintervals
from socpkern.kernels.splines._factors import Factor, Loadings, Numbers
from socpkern.kernels.splines._table import Inputs, Table

TILE = 1 << 15  # entries of a pair's table at a time, so that they stay in cache

LinkTable = Floats | tuple[Floats, Floats]


class States(NamedTuple):
    """One input's states."""

    rows: dict[int, Loadings]  # by order of derivative: (states, raw functions or features)
    sizes: dict[int, Floats]  # the scale of each row's rounding
    places: Floats  # the point that each state is nearest to


def in_piece_widths(states: States, widths: Floats) -> States:
    """Take each state's derivatives in units of its piece's width, so that all are of one size."""
    rows = {order: forms * widths[:, None] ** order for order, forms in states.rows.items()}
    sizes = {order: size * widths**order for order, size in states.sizes.items()}
    return States(rows, sizes, states.places)


class Summand(NamedTuple):
    """A term that the operator acts on, and the node of each of its inputs."""

    term: int
    nodes: Inputs
    monomials: list[tuple[Inputs, float]]


class Forest:
    """The inputs that an operator involves, as nodes, with the pairs as edges.

    A pair that would close a circle gets a free copy of one input, which can only lower the bound.
    The operator is applied to the sum of some `terms` of the table.
    """

    def __init__(
        self, table: Table, operator: Operator, region: ConvexRegion, terms: Sequence[int]
    ) -> None:
        self.table, (self.lower, self.upper) = table, region.bounds
        acting = [(t, list(table.monomials(operator, table.groups[t]))) for t in terms]
        self.orders: dict[int, set[int]] = {}
        for t, monomials in acting:
            for orders, _ in monomials:
                for j, order in zip(table.groups[t], orders, strict=True):
                    self.orders.setdefault(j, set()).add(order)
        self.inputs = sorted(self.orders, key=self._precedence)  # of each node
        self.links = [
            Summand(t, tuple(map(self.inputs.index, table.groups[t])), own)
            for t, own in acting
            if own
        ]
        self.roots: list[int] = []
        self.edges: list[tuple[int, int, int]] = []  # link, parent and child, from the roots on
        self._grow()
        self.trees = np.zeros(len(self.inputs), dtype=np.int64)  # of each node
        self.trees[self.roots] = np.arange(len(self.roots))
        for _, parent, child in self.edges:
            self.trees[child] = self.trees[parent]

    def _precedence(self, j: int) -> tuple[int, bool, int]:
        """Order the inputs as roots: a differentiated one first, and many levels last.

        Then comes one with many pairs, as any other node with children costs a variable per state.
        """
        has_many_levels = not getattr(self.table.factor(j), "is_centred", True)
        return -max(self.orders[j]), has_many_levels, -sum(j in own for own in self.table.groups)

    def _grow(self) -> None:
        unused, reached = [i for i, link in enumerate(self.links) if len(link.nodes) == 2], set()
        for root in range(len(self.orders)):
            if root in reached:
                continue
            self.roots.append(root)
            reached.add(root)
            queue = [root]
            for parent in queue:
                for i in [i for i in unused if parent in self.links[i].nodes]:
                    unused.remove(i)
                    nodes = self.links[i].nodes
                    if (child := sum(nodes) - parent) in reached:
                        self.inputs.append(self.inputs[child])
                        child = len(self.inputs) - 1
                        nodes = tuple(node if node == parent else child for node in nodes)
                        self.links[i] = self.links[i]._replace(nodes=nodes)
                    reached.add(child)
                    queue.append(child)
                    self.edges.append((i, parent, child))

    def first_subintervals(self) -> dict[int, Subintervals]:
        """Cut each numeric input's side of the box at its knots."""
        return {
            j: factor.cubics.subintervals(self.lower[j], self.upper[j])
            for j in self.orders
            if isinstance(factor := self.table.factor(j), Numbers)
        }

    def cubics(self, j: int) -> Cubics:
        """Return the B-splines of a numeric input."""
        factor = self.table.factor(j)
        assert isinstance(factor, Numbers)
        return factor.cubics

    def degree(self, j: int) -> int:
        """Return the degree of the polynomials along a numeric input."""
        return DEGREE - min(self.orders[j])

    def states(self, subintervals: dict[int, Subintervals], at_points: bool) -> list[States]:
        """Return each node's states: its subintervals' Bernstein coefficients, or values there."""
        blossoms = {j: own.arguments(self.degree(j)) for j, own in subintervals.items()}
        found = {j: self.states_of(j, blossoms.get(j), at_points) for j in self.orders}
        return [found[j] for j in self.inputs]

    def states_of(self, j: int, blossoms: tuple[Indices, Floats] | None, at_points: bool) -> States:
        """Return an input's levels, or else the blossoms of these pieces at these arguments."""
        factor: Factor = self.table.factor(j)
        if blossoms is None or not isinstance(factor, Numbers):
            places = np.append(np.arange(factor.size - 1.0), np.inf)
            return States({0: factor.identity}, {0: np.ones(factor.size)}, places)
        cubics, degree, (piece, arguments) = factor.cubics, self.degree(j), blossoms
        middles = arguments.mean(axis=1)
        places = np.clip(
            cubics.knots[piece] + middles * cubics.widths[piece], self.lower[j], self.upper[j]
        )
        if at_points:
            arguments = np.repeat(middles[:, None], degree, axis=1)
        rows, sizes = {}, {}
        for order in self.orders[j]:
            values, sizes[order] = cubics.blossom(piece, arguments, order)
            rows[order] = Cubics.spread(piece, values, factor.size)
        # An extra state has no slope, and lies only in regions that leave its column free.
        is_free = self.lower[j] <= cubics.knots[0] and self.upper[j] >= cubics.knots[-1]
        if len(factor.extras) and is_free and self.orders[j] == {0}:
            indicators = np.eye(factor.size)[cubics.size :]
            return States(
                {0: np.vstack([rows[0], indicators])},
                {0: np.append(sizes[0], np.ones(len(indicators)))},
                np.append(places, factor.extras),
            )
        return States(rows, sizes, places)

    def minimise(self, tables: Sequence[LinkTable], level: Floats) -> Minimum:
        """Minimise the level plus the links' tables, for each of m members."""
        beliefs: dict[int, Floats] = {}
        for link, table in zip(self.links, tables, strict=True):
            if not isinstance(table, tuple):
                beliefs[link.nodes[0]] = beliefs.get(link.nodes[0], 0.0) + table
        choices = []
        for i, parent, child in reversed(self.edges):
            ours, theirs = tables[i] if self.links[i].nodes[0] == parent else tables[i][::-1]
            best, least = _best_children(ours, theirs, beliefs.get(child))
            choices.append((parent, child, best))
            beliefs[parent] = beliefs.get(parent, 0.0) + least
        trees = [beliefs[root] for root in self.roots]
        return Minimum(
            self, level + sum(own.min(axis=0) for own in trees), level, trees, choices[::-1]
        )


class Minimum(NamedTuple):
    """The least sums, overall and in each tree with its root held at each of its states."""

    forest: Forest
    least: Floats
    level: Floats
    trees: list[Floats]  # for each root: (states, m)
    choices: list[tuple[int, int, Indices]]  # parent, child, and its best state by the parent's

    @property
    def marginals(self) -> list[Floats]:
        """The least overall sums, with each root held at each of its states."""
        least = [own.min(axis=0) for own in self.trees]
        others = (self.level + sum(least[:i] + least[i + 1 :]) for i in range(len(least)))
        return [own + rest for own, rest in zip(self.trees, others, strict=True)]

    def assignments(self, roots: Indices, states: Indices, members: Indices) -> Indices:
        """Return every node's best state, (n, nodes), with these roots held at these states."""
        found = np.zeros((len(members), len(self.forest.inputs)), dtype=np.int64)
        for i, (root, own) in enumerate(zip(self.forest.roots, self.trees, strict=True)):
            found[:, root] = np.where(roots == i, states, own.argmin(axis=0)[members])
        for parent, child, choice in self.choices:
            found[:, child] = choice[found[:, parent], members]
        return found


def dense(matrix: Loadings) -> Floats:
    """Return a matrix as an array."""
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def link_table(link: Summand, states: list[States], core: Floats, shifts: Floats) -> LinkTable:
    """Return a link's values at its inputs' states, plus `shifts` times their rounding's scale.

    That is a (states, m) array. For a pair it is two arrays of shapes (m, states, k), whose
    product is left unformed.
    """
    if len(states) == 1:
        parts = (
            states[0].rows[order] @ (factor * core)
            + abs(factor) * states[0].sizes[order][:, None] * shifts
            for (order,), factor in link.monomials
        )
        return sum(parts, np.zeros(()))
    (first, second), lefts, rights = states, [], []
    for (down, across), factor in link.monomials:
        lefts.append(dense(first.rows[down]) @ (factor * core.transpose(2, 0, 1)))
        lefts.append(abs(factor) * np.outer(shifts, first.sizes[down])[:, :, None])
        rights += [dense(second.rows[across]), second.sizes[across][:, None]]
    right = np.hstack(rights)
    return np.concatenate(lefts, axis=2), np.broadcast_to(right, (len(shifts), *right.shape))


def _best_children(
    parents: Floats, children: Floats, beliefs: Floats | None
) -> tuple[Indices, Floats]:
    """For each state of the parent, minimise a pair's table plus the child's beliefs."""
    (count, n_parents, _), step = parents.shape, max(TILE // children.shape[1], 1)
    best, least = np.empty((n_parents, count), dtype=np.int64), np.empty((n_parents, count))
    for i in range(count):
        right = children[i].T.copy()
        for top in range(0, n_parents, step):
            total = parents[i, top : top + step] @ right
            if beliefs is not None:
                total += beliefs[:, i].copy()
            best[top : top + step, i] = own = total.argmin(axis=1)
            least[top : top + step, i] = total[np.arange(len(own)), own]
    return best, least
