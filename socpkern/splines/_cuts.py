"""The shapes as rows, made only when they are violated.

A shape over a few pairs has more combinations of states than could be listed. The solver holds a
pool of them, and the forest finds those that its answer misses.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices, Mask
from socpkern.problem._statement import Statement
from socpkern.splines._cubics import Stretches
from socpkern.splines._groups import Group, make_groups
from socpkern.splines._states import Minimum, link_sizes, link_table
from socpkern.splines._table import Table

MARGIN = 1e-12  # by which a row is to be met, in units times its size: far above rounding
SLACK = 0.4  # of that margin: what the solver may miss it by. Twice as much counts as violated.
MOST_PER_ROUND = 60  # new rows for each member of a group with several trees


class Cuts(NamedTuple):
    """Rows  Σ_q W[q] · (features · w_q) + U·b ≥ b_0."""

    features: Floats
    W: Floats
    U: Floats
    b_0: Floats
    sizes: Floats  # the scale of their rounding
    groups: Indices  # −1 for an equation
    members: Indices
    states: Indices  # of each node, padded with zeros

    def take(self, which: Mask) -> Cuts:
        """Return some of them."""
        return Cuts(*(each[which] for each in self))

    def values(self, x: Floats) -> Floats:
        """Return the left sides at (Q, width) coordinates."""
        rank = self.features.shape[1]
        return (
            np.einsum("mq,mq->m", self.features @ x[:, :rank].T, self.W)
            + self.U @ x[:, rank:].ravel()
        )

    def matrix(self, metric: Floats | None) -> Floats:
        """Return the rows over all coordinates, each function's part times its metric."""
        (count, Q), rank = self.W.shape, self.features.shape[1]
        rows = np.zeros((count, Q, rank + self.U.shape[1] // Q))
        rows[:, :, :rank] = self.W[:, :, None] * self.features[:, None]
        rows[:, :, rank:] = self.U.reshape(count, Q, self.U.shape[1] // Q)
        for q in range(0 if metric is None else Q):
            assert metric is not None
            own = np.flatnonzero(self.W[:, q]) if Q > 1 else slice(None)
            rows[own, q] = rows[own, q] @ metric[q]
        return rows.reshape(count, math.prod(rows.shape[1:]))

    def pull(self, z: Floats) -> Floats:
        """Return the rows' combination with these multipliers, as a (Q, width) array."""
        return np.hstack(
            [(self.W.T * z) @ self.features, (z @ self.U).reshape(self.W.shape[1], -1)]
        )


def joined(parts: list[Cuts]) -> Cuts:
    """Return all their rows."""
    return Cuts(*map(np.concatenate, zip(*parts, strict=True))) if len(parts) > 1 else parts[0]


class _GroupRows:
    """One group's states, as linear forms in the features."""

    def __init__(self, group: Group, stretches: dict[int, Stretches], at_points: bool) -> None:
        self.group, self.forest, self.at_points = group, group.forest, at_points
        states = self.forest.states(stretches, at_points, joined=True)
        self.places = [own.places for own in states]
        self.terms = [self.forest.table.terms[link.term] for link in self.forest.links]
        self.sizes = [link_sizes(link, states) for link in self.forest.links]
        self.forms = [
            [
                {order: rows @ loadings for order, rows in states[node].rows.items()}
                for node, loadings in zip(link.nodes, term.loadings, strict=True)
            ]
            for link, term in zip(self.forest.links, self.terms, strict=True)
        ]
        self.level_sizes = np.abs(group.U).sum(axis=1) + np.abs(group.b_0)

    def minimum(self, x: Floats, margins: Floats) -> Minimum:
        """Minimise each member's value, less its margin times the size."""
        rank = self.forest.table.rank
        w = (self.group.W @ x[:, :rank]).T
        tables = [
            link_table(link, forms, term.core(w)) - sizes[..., None] * margins
            for link, forms, term, sizes in zip(
                self.forest.links, self.forms, self.terms, self.sizes, strict=True
            )
        ]
        level = self.group.level(x[:, rank:].ravel()) - margins * self.level_sizes
        return self.forest.minimise(tables, level)

    def violated(self, x: Floats, margins: Floats) -> tuple[Indices, Indices] | None:
        """Return the members and states of rows that miss their margins."""
        minimum = self.minimum(x, margins)
        if minimum.least.min() >= 0.0:
            return None
        if not minimum.marginals:
            members = np.flatnonzero(minimum.least < 0.0)
            return members, np.zeros((len(members), 0), dtype=np.int64)
        values, counts = np.vstack(minimum.marginals), [len(own) for own in minimum.marginals]
        missed = values < 0.0
        if len(counts) > 1 and len(values) > MOST_PER_ROUND:
            padded = np.pad(values, ((1, 1), (0, 0)), constant_values=np.inf)
            values = np.where((values <= padded[:-2]) & (values <= padded[2:]), values, 0.0)
            missed = (values < 0.0) & (
                values <= np.partition(values, MOST_PER_ROUND, axis=0)[MOST_PER_ROUND]
            )
        places, members = missed.nonzero()
        roots = np.repeat(np.arange(len(counts)), counts)[places]
        states = places - np.cumsum([0, *counts])[roots]
        return members, minimum.assignments(roots, states, members)

    def rows(self, members: Indices, states: Indices) -> tuple[Floats, Floats]:
        """Return the rows' features and sizes."""
        forest = self.forest
        if self.at_points:  # a point has one value of each input
            states = states[:, [forest.inputs.index(j) for j in forest.inputs]]
        features, total = np.zeros((forest.table.rank, len(members))), self.level_sizes[members]
        for link, forms, term, sizes in zip(
            forest.links, self.forms, self.terms, self.sizes, strict=True
        ):
            chosen = tuple(states[:, node] for node in link.nodes)
            total += sizes[chosen]
            for orders, factor in link.monomials:
                parts = [
                    own[order][at].T for own, order, at in zip(forms, orders, chosen, strict=True)
                ]
                features[term.span] += factor * term.product(parts)
        return features.T, total


class Shapes:
    """A statement's constraints, with the stretches that they are imposed on."""

    def __init__(self, statement: Statement, table: Table, unit: float) -> None:
        self.statement, self.table, self.margin = statement, table, MARGIN * unit
        self.groups = make_groups(table, statement.inequalities)
        self.stretches = [group.forest.first_stretches() for group in self.groups]
        self.touching: set[str] = set()

    def halve(self) -> None:
        """Halve every stretch."""
        self.stretches = [{j: own.halved() for j, own in each.items()} for each in self.stretches]


class Pool:
    """Rows that imply the shapes, or with `at_points` rows that the shapes imply."""

    def __init__(self, shapes: Shapes, at_points: bool) -> None:
        self.shapes, self.has_margins = shapes, not at_points
        self.sources = [
            _GroupRows(group, stretches, at_points)
            for group, stretches in zip(shapes.groups, shapes.stretches, strict=True)
        ]
        self.n_points = sum(len(own) for source in self.sources for own in source.places)
        self._n_nodes = max((len(group.forest.inputs) for group in shapes.groups), default=0)
        self.keep(self._equations())

    def _equations(self) -> Cuts:
        """Return each equation as two inequalities."""
        statement, table = self.shapes.statement, self.shapes.table
        equations, space, count = statement.equations, statement.space, len(statement.equations)
        features = [table.features(e.operator, e.points) @ e.weights for e in equations]
        W = np.reshape([e.W for e in equations], (count, space.n_functions))
        U = np.reshape([e.U for e in equations], (count, space.n_biases))
        values = np.array([e.value for e in equations])
        rest = (
            1.0 + np.abs(values),
            np.full(count, -1),
            np.arange(count),
            np.zeros((count, self._n_nodes), dtype=int),
        )
        rows = np.reshape(features, (count, table.rank))
        return joined([Cuts(rows, sign * W, sign * U, sign * values, *rest) for sign in (1, -1)])

    def keep(self, cuts: Cuts, active: Mask | None = None) -> None:
        """Make these the pool. `active` are those expected to bind; by default, all."""
        self.active = np.arange(len(cuts.b_0)) if active is None else np.flatnonzero(active)
        self._parts, self._seen = (
            [cuts],
            set(map(bytes, self._keys(cuts.groups, cuts.members, cuts.states))),
        )

    @staticmethod
    def _keys(*parts: Indices) -> Indices:
        return np.column_stack(parts).astype(np.int32)

    @property
    def cuts(self) -> Cuts:
        """The pool's rows."""
        self._parts = [joined(self._parts)]
        return self._parts[0]

    def _has_margin(self, group: Group) -> Mask:
        free = [each.name not in self.shapes.touching for each in group.members]
        return np.array(free) & self.has_margins

    def bounds(self, cuts: Cuts) -> tuple[Floats, Floats]:
        """Return the right sides with their margins, and by how much they may be missed."""
        has_margin = np.zeros(len(cuts.b_0))
        for index, group in enumerate(self.shapes.groups):
            own = cuts.groups == index
            has_margin[own] = self._has_margin(group)[cuts.members[own]]
        margins = self.shapes.margin * cuts.sizes
        return cuts.b_0 + has_margin * margins, SLACK * margins

    def _make(self, index: int, members: Indices, states: Indices) -> Cuts:
        source = self.sources[index]
        features, sizes = source.rows(members, states)
        padded = np.zeros((len(members), self._n_nodes), dtype=np.int64)
        padded[:, : states.shape[1]] = states
        W, U, b_0 = (each[members] for each in (source.group.W, source.group.U, source.group.b_0))
        return Cuts(features, W, U, b_0, sizes, np.full(len(members), index), members, padded)

    def extend(self, x: Floats) -> tuple[Cuts | None, bool]:
        """Add the violated rows that are new and return them; say whether any row is violated."""
        found, is_violated = [], False
        for index, source in enumerate(self.sources):
            margins = self.shapes.margin * (self._has_margin(source.group) - 2.0 * SLACK)
            if (missed := source.violated(x, margins)) is None:
                continue
            (members, states), is_violated = missed, True
            padding = np.zeros((len(members), self._n_nodes - states.shape[1]), dtype=int)
            keys = map(bytes, self._keys(np.full(len(members), index), members, states, padding))
            fresh = {key: i for i, key in enumerate(keys) if key not in self._seen}
            if new := list(fresh.values()):
                self._seen.update(fresh)
                found.append(self._make(index, members[new], states[new]))
        self._parts += found
        return joined(found) if found else None, is_violated

    def like(self, cuts: Cuts) -> Cuts:
        """Return this pool's rows for the states of another's, in the same order."""
        features = cuts.features.copy()
        for index, source in enumerate(self.sources):
            if (own := cuts.groups == index).any():
                features[own] = source.rows(cuts.members[own], cuts.states[own])[0]
        return cuts._replace(features=features)

    def inherit(self, coarser: Pool, cuts: Cuts) -> None:
        """Start from this pool's states that lie where another's rows do."""
        parts = [self.cuts]
        for index, (ours, theirs) in enumerate(zip(self.sources, coarser.sources, strict=True)):
            if (own := cuts.groups == index).any():
                states = cuts.states[own, : len(ours.places)]
                for node, (new, old) in enumerate(zip(ours.places, theirs.places, strict=True)):
                    states[:, node] = np.searchsorted(new[:-1], old[states[:, node]])
                parts.append(self._make(index, cuts.members[own], states))
        self.keep(joined(parts))

    def names(self, rows: Indices) -> tuple[list[str], list[str]]:
        """Return the inequalities and the equations that these rows belong to."""
        shapes, pairs = (
            self.shapes,
            sorted(zip(self.cuts.groups[rows], self.cuts.members[rows], strict=True)),
        )
        inequalities = [shapes.groups[g].members[i].name for g, i in pairs if g >= 0]
        equations = [shapes.statement.equations[i].name for g, i in pairs if g < 0]
        return list(dict.fromkeys(inequalities)), list(dict.fromkeys(equations))
