"""An operator on a box, as a sum of small tables over the states of the inputs.

A state is a Bernstein coefficient of a subinterval, a level, a special value or a missing value. At
any point, the function is an average of its values at the states. So the least sum over the states
bounds it from below. The pairs join inputs into trees, on which that least sum is by_input exactly,
from the leaves inwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from socpkern._types import Floats, Indices
from socpkern.coverings._regions import ConvexRegion
from socpkern.engines.spline._least_sum import LeastSum, least_sum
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
            Summand(t, tuple(map(self.inputs.index, table.groups[t])), monomials)
            for t, monomials in acting
            if monomials
        ]
        self.roots: list[int] = []
        self.edges: list[tuple[int, int, int]] = []  # link, parent and child, from the roots on
        self._grow()

    def _precedence(self, j: int) -> tuple[int, bool, int]:
        """Order the inputs as roots: a differentiated one first, and many levels last.

        Then comes one with many pairs, as any other node with children costs a variable per state.
        """
        has_many_levels = not getattr(self.table.factor(j), "is_centred", True)
        return (
            -max(self.orders[j]),
            has_many_levels,
            -sum(j in group for group in self.table.groups),
        )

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
        blossoms = {j: mesh.arguments(self.degree(j)) for j, mesh in subintervals.items()}
        by_input = {j: self.states_of(j, blossoms.get(j), at_points) for j in self.orders}
        return [by_input[j] for j in self.inputs]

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

    def minimise(self, tables: Sequence[LinkTable], level: Floats) -> LeastSum:
        """Minimise the level plus the links' tables, for each member."""
        nodes = [np.zeros((len(level), 1))] * len(self.inputs)
        for link, table in zip(self.links, tables, strict=True):
            if not isinstance(table, tuple):
                nodes[link.nodes[0]] = nodes[link.nodes[0]] + table.T

        def minimise_edge(index: int, below: Floats) -> Floats:
            link, parent, _ = self.edges[index]
            parents, children = tables[link][:: 1 if self.links[link].nodes[0] == parent else -1]
            return _least_over_children(parents, children, below)

        return least_sum(level, nodes, [edge[1:] for edge in self.edges], minimise_edge)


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


def _least_over_children(parents: Floats, children: Floats, below: Floats) -> Floats:
    """For each member and state of the parent, minimise a pair's table plus the child's sums."""
    (n_members, n_states, _), step = parents.shape, max(TILE // children.shape[1], 1)
    least = np.empty((n_members, n_states))
    for member in range(n_members):
        right = children[member].T.copy()
        for top in range(0, n_states, step):
            sums = parents[member, top : top + step] @ right
            sums += below[member]
            least[member, top : top + step] = sums.min(axis=1)
    return least
