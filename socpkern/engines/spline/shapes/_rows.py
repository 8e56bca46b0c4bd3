"""A group's rows: one for each member and each combination of its inputs' states.

There are too many to list. But a row is a sum of parts, one for each node and each edge of the
group's forest, and these are small.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from socpkern._types import Floats, Indices
from socpkern.engines.spline._groups import Group
from socpkern.engines.spline._least_sum import LeastSum, least_sum
from socpkern.engines.spline._states import States, Summand, dense
from socpkern.engines.spline.shapes._mesh import Mesh
from socpkern.kernels._operators import Operator
from socpkern.kernels.splines._factors import Loadings
from socpkern.kernels.splines._table import Term


class Columns(NamedTuple):
    """What the rows make of each feature of the table."""

    place: Indices  # its column, or −1 if it has none
    fixed: Floats | None  # the coordinates of a central curve, which every curve has as a part


class NodeForms(NamedTuple):
    """At state a, the terms of one input add  forms[a] · y[columns],  and each curve fixed[a]."""

    forms: Loadings  # sparse only over all the levels of a column that has very many
    columns: Indices
    sizes: Floats  # the scale of each state's rounding
    places: Floats  # the point that each state is nearest to
    raw: Loadings = None  # of a single term: the forms on its raw functions
    fixed: Floats | None = None
    input: int | None = None


EMPTY_NODE = NodeForms(np.zeros((1, 0)), np.zeros(0, dtype=np.int64), np.zeros(1), np.zeros(1))


class EdgeForms(NamedTuple):
    """At the parent's state a and the child's b, a pair adds  left[a] · core · right[b]."""

    parent: int
    child: int
    left: Floats
    right: Floats
    picks: tuple[Indices, Indices]  # core[picks] = y[columns], and it is zero elsewhere
    columns: Indices
    sizes: Floats  # (a, b)
    fixed: Floats | None = None  # the core of a pair that each curve has, without any columns

    def values(self, y: Floats, W: Floats) -> Floats:
        """Return the (members, a, b) values, for y = W x."""
        if self.fixed is not None:
            return np.multiply.outer(W.sum(axis=1), self.left @ self.fixed @ self.right.T)
        core = np.zeros((len(y), self.left.shape[1], self.right.shape[1]))
        core[:, self.picks[0], self.picks[1]] = y[:, self.columns]
        return np.asarray(self.left @ core @ self.right.T)


class RowParts(NamedTuple):
    """Numbers for the parts of each member's rows: their values, or their multipliers."""

    level: Floats  # (members,)
    nodes: list[Floats]  # (members, states)
    edges: list[Floats]  # (members, a, b)


class Cut(NamedTuple):
    """A cutting plane: every point that has the shapes meets  Σ normal · x ≥ offset."""

    normal: Floats
    offset: float

    def slack(self, x: Floats) -> float:
        """Return by how much x meets it."""
        return float(np.vdot(self.normal, x)) - self.offset


@dataclass(frozen=True, eq=False)
class GroupRows:
    """Member i asks  Σ nodes + Σ edges + U[i]·b ≥ b_0[i],  with y = W[i] · (each curve's x).

    The columns number the features under shapes. The intercept b is the last, unless U is zero.
    """

    nodes: list[NodeForms]
    edges: list[EdgeForms]  # a parent's own comes before those to its children
    W: Floats
    U: Floats
    b_0: Floats
    level_sizes: Floats
    names: list[str]
    at_one: float  # what the rows' operator makes of the constant 1
    is_equation: bool = False

    @classmethod
    def of_parts(cls, nodes: list[NodeForms], edges: list[EdgeForms], group: Group) -> GroupRows:
        """Return the rows that these parts make for a group's members."""
        U = group.U if group.U.size else np.zeros_like(group.W)
        sizes = np.abs(U).sum(axis=1) + np.abs(group.b_0)
        names = [member.name for member in group.members]
        return cls(nodes, edges, group.W, U, group.b_0, sizes, names, at_one(group.operator))

    @functools.cached_property
    def roots(self) -> list[int]:
        """The first node of each tree."""
        children = {edge.child for edge in self.edges}
        return [node for node in range(len(self.nodes)) if node not in children]

    def of_members(self, members: Indices) -> GroupRows:
        """Return the rows of some members."""
        W, U, names = self.W[members], self.U[members], [self.names[i] for i in members]
        b_0, sizes = self.b_0[members], self.level_sizes[members]
        return replace(self, W=W, U=U, b_0=b_0, level_sizes=sizes, names=names)

    def lowest(self, x: Floats) -> GroupRows:
        """Return each member's lowest row at x, as a bound on a move of the intercepts alone."""
        level = self.W, self.U, -self.least(x), self.level_sizes
        return GroupRows([EMPTY_NODE], [], *level, self.names, self.at_one, self.is_equation)

    @property
    def key_width(self) -> int:
        """How many numbers name a row."""
        return 1 + len(self.nodes)

    def tables(self, x: Floats, margins: Floats) -> RowParts:
        """Return the parts' values, less each member's margin times their sizes."""
        y = self.W @ x
        level = self.U @ x[:, -1] - self.b_0 - margins * self.level_sizes
        nodes = [y[:, n.columns] @ n.forms.T - margins[:, None] * n.sizes for n in self.nodes]
        for values, node in zip(nodes, self.nodes, strict=True):
            if node.fixed is not None:
                values += np.outer(self.W.sum(axis=1), node.fixed)
        edges = [
            edge.values(y, self.W) - margins[:, None, None] * edge.sizes for edge in self.edges
        ]
        return RowParts(level, nodes, edges)

    def _least_sum(self, values: RowParts) -> LeastSum:
        def minimise_edge(index: int, below: Floats) -> Floats:
            return np.asarray((values.edges[index] + below[:, None, :]).min(axis=2))

        ends = [(edge.parent, edge.child) for edge in self.edges]
        return least_sum(values.level, values.nodes, ends, minimise_edge)

    def least(self, x: Floats) -> Floats:
        """Return the value of each member's lowest row."""
        return self._least_sum(self.tables(x, np.zeros(len(self.W)))).least

    def violated(self, x: Floats, margins: Floats) -> Indices:
        """Return rows that miss their margins, each as its member and then each node's state.

        For each state of a root there is at most one, the lowest.
        """
        values = self.tables(x, margins)
        if len(self.nodes) == 1:
            return np.argwhere(values.nodes[0] < -values.level[:, None])
        sums = self._least_sum(values)
        if sums.least.min() >= 0.0:
            return np.zeros((0, self.key_width), dtype=np.int64)
        lowest = np.zeros((len(self.W), self.key_width), dtype=np.int64)
        lowest[:, 0] = np.arange(len(self.W))
        for root in sums.roots:
            lowest[:, 1 + root] = sums.subtrees[root].argmin(axis=1)
        by_root = []
        for root, marginal in zip(sums.roots, sums.at_roots(), strict=True):
            members, states = (marginal < 0.0).nonzero()
            by_root.append(lowest[members])
            by_root[-1][:, 1 + root] = states
        keys = np.vstack(by_root)
        for edge, table in zip(self.edges, values.edges, strict=True):
            below = (
                table[keys[:, 0], keys[:, 1 + edge.parent]] + sums.subtrees[edge.child][keys[:, 0]]
            )
            keys[:, 1 + edge.child] = below.argmin(axis=1)
        return keys

    def listed(self, keys: Indices, width: int) -> Floats:
        """Return these rows as a (rows, Q, width) array."""
        members, states = keys[:, 0], keys[:, 1:].T
        forms = np.zeros((len(keys), width))
        for node, state in zip(self.nodes, states, strict=True):
            forms[:, node.columns] += dense(node.forms[state])
        for edge in self.edges:
            a, b = states[edge.parent], states[edge.child]
            products = edge.left[a][:, edge.picks[0]] * edge.right[b][:, edge.picks[1]]
            np.add.at(forms.T, edge.columns, products.T)
        rows = self.W[members][:, :, None] * forms[:, None, :]
        rows[:, :, -1] += self.U[members]
        return rows

    def sizes(self, keys: Indices) -> Floats:
        """Return the scale of these rows' rounding."""
        states, sizes = keys[:, 1:].T, self.level_sizes[keys[:, 0]]
        for node, state in zip(self.nodes, states, strict=True):
            sizes += node.sizes[state]
        for edge in self.edges:
            sizes += edge.sizes[states[edge.parent], states[edge.child]]
        return sizes

    def summed(self, tables: RowParts, keys: Indices) -> Floats:
        """Return these rows' values, from those of their parts."""
        members, states = keys[:, 0], keys[:, 1:].T
        total = tables.level[members]
        for table, state in zip(tables.nodes, states, strict=True):
            total += table[members, state]
        for table, edge in zip(tables.edges, self.edges, strict=True):
            total += table[members, states[edge.parent], states[edge.child]]
        return total

    def offset(self, multipliers: RowParts, width: int) -> float:
        """Return the right side of the rows' sum under these multipliers."""
        if all(n.fixed is None for n in self.nodes) and all(e.fixed is None for e in self.edges):
            return float(multipliers.level @ self.b_0)
        values = self.tables(np.zeros((self.W.shape[1], width)), np.zeros(len(self.W)))
        parts = ([part.level, *part.nodes, *part.edges] for part in (multipliers, values))
        return -sum(
            float(np.vdot(multiplier, value)) for multiplier, value in zip(*parts, strict=True)
        )

    def normal(self, multipliers: RowParts, width: int) -> Floats:
        """Return the rows' sum under these multipliers, as a (Q, width) array."""
        forms = np.zeros((len(self.W), width))
        for node, multiplier in zip(self.nodes, multipliers.nodes, strict=True):
            forms[:, node.columns] += multiplier @ node.forms
        for edge, multiplier in zip(self.edges, multipliers.edges, strict=True):
            core = edge.left.T @ multiplier @ edge.right
            np.add.at(forms.T, edge.columns, core[:, edge.picks[0], edge.picks[1]].T)
        normal = self.W.T @ forms
        normal[:, -1] += multipliers.level @ self.U
        return np.asarray(normal)


def group_rows(
    group: Group, meshes: Sequence[Mesh | None], columns: Columns, at_points: bool
) -> GroupRows:
    """Return rows that imply a group's shapes, or with `at_points` rows that the shapes imply."""
    forest, terms = group.forest, group.forest.table.terms
    states = [
        forest.states_of(j, mesh.arguments() if mesh else None, at_points)
        for j, mesh in zip(forest.inputs, meshes, strict=True)
    ]
    nodes = []
    for node, j in enumerate(forest.inputs):
        links = [(link, terms[link.term]) for link in forest.links if link.nodes == (node,)]
        nodes.append(_node(links, states[node], columns)._replace(input=j))
    edges = [
        edge_forms(forest.links[i], terms[forest.links[i].term], parent, child, states, columns)
        for i, parent, child in forest.edges
    ]
    if len(terms) > 1:
        nodes = [node._replace(raw=None) for node in nodes]
    if not nodes:  # the operator annuls every term
        nodes = [EMPTY_NODE]
    return GroupRows.of_parts(nodes, edges, group)


def at_one(operator: Operator) -> float:
    """Return what an operator makes of the constant 1."""
    return sum(factor for orders, factor in operator.terms if not any(orders))


def _node(links: list[tuple[Summand, Term]], states: States, where: Columns) -> NodeForms:
    count = len(states.places)
    forms, columns, sizes = [np.zeros((count, 0))], [where.place[:0]], np.zeros(count)
    raw = None
    for link, term in links:
        for (order,), factor in link.monomials:
            sizes += abs(factor) * states.sizes[order]
        first, *others = (factor * states.rows[order] for (order,), factor in link.monomials)
        raw = sum(others, first)
        forms.append(term.scale * (raw @ term.loadings[0]))
        columns.append(where.place[term.span])
    is_sparse = any(map(sparse.issparse, forms))
    joined = sparse.hstack(forms, format="csr") if is_sparse else np.hstack(forms)
    fixed = None
    if where.fixed is not None and links:
        fixed = joined @ np.concatenate([where.fixed[term.span] for _, term in links])
    return NodeForms(joined, np.concatenate(columns), sizes, states.places, raw, fixed)


def edge_forms(
    link: Summand, term: Term, parent: int, child: int, states: list[States], columns: Columns
) -> EdgeForms:
    """Return a pair's part of the rows. Each monomial has a block on the diagonal of the core."""
    ours, above, below = link.nodes.index(parent), states[parent], states[child]
    left_used, left_picks = np.unique(term.picks[ours], return_inverse=True)
    right_used, right_picks = np.unique(term.picks[1 - ours], return_inverse=True)
    lefts, rights, sizes = [], [], np.zeros((len(above.places), len(below.places)))
    for orders, factor in link.monomials:
        down, across = orders[ours], orders[1 - ours]
        lefts.append(
            factor * term.scale * dense(above.rows[down] @ term.loadings[ours])[:, left_used]
        )
        rights.append(dense(below.rows[across] @ term.loadings[1 - ours])[:, right_used])
        sizes += abs(factor) * np.outer(above.sizes[down], below.sizes[across])
    left, right, blocks = np.hstack(lefts), np.hstack(rights), np.arange(len(lefts))[:, None]
    left_picks = (left_picks + blocks * len(left_used)).ravel()
    right_picks = (right_picks + blocks * len(right_used)).ravel()
    if columns.fixed is not None:
        core, none = np.zeros((left.shape[1], right.shape[1])), left_picks[:0]
        core[left_picks, right_picks] = np.tile(columns.fixed[term.span], len(lefts))
        return EdgeForms(parent, child, left, right, (none, none), none, sizes, core)
    order = np.argsort(left_picks, kind="stable")  # the solver is fastest on such runs
    places = np.tile(columns.place[term.span], len(lefts))[order]
    return EdgeForms(
        parent, child, left, right, (left_picks[order], right_picks[order]), places, sizes
    )
