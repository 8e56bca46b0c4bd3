"""The shapes as rows, made only when they are violated.

A shape over a few pairs has more combinations of states than could be listed. The solver holds a
pool of them, and the forest finds those that its answer misses.
"""

from __future__ import annotations

import itertools

import numpy as np

from socpkern._types import Floats, Indices, Mask
from socpkern.engines.spline._groups import Group, make_groups
from socpkern.engines.spline._rows import Cuts, GroupRows, joined
from socpkern.kernels.splines._table import Table
from socpkern.problem._statement import Statement

MARGIN = 1e-12  # by which a row is to be met, in units times its size: far above rounding
SLACK = 0.4  # of that margin: what the solver may miss it by. Twice as much counts as violated.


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
            GroupRows(group, stretches, at_points)
            for group, stretches in zip(shapes.groups, shapes.stretches, strict=True)
        ]
        self.n_points = sum(len(own) for source in self.sources for own in source.places)
        self._key_size = 2 + max((len(group.forest.inputs) for group in shapes.groups), default=0)
        ends = [0, *itertools.accumulate(source.n_floors for source in self.sources)]
        self.n_floors, self._floors = ends[-1], [slice(*own) for own in itertools.pairwise(ends)]
        self.keep(self._equations())

    def _equations(self) -> Cuts:
        """Return each equation as two inequalities."""
        statement, table = self.shapes.statement, self.shapes.table
        equations, space, count = statement.equations, statement.space, len(statement.equations)
        features = [table.features(e.operator, e.points) @ e.weights for e in equations]
        W = np.reshape([e.W for e in equations], (count, space.n_functions))
        U = np.reshape([e.U for e in equations], (count, space.n_biases))
        values = np.array([e.value for e in equations])
        keys = np.zeros((count, self._key_size), dtype=np.int32)
        keys[:, 0] = np.arange(count)
        rows, floors = np.reshape(features, (count, table.rank)), np.zeros((count, self.n_floors))
        rest = 1.0 + np.abs(values), np.full(count, -1), keys
        return joined([Cuts(rows, s * W, s * U, floors, s * values, *rest) for s in (1, -1)])

    def keep(self, cuts: Cuts, active: Mask | None = None) -> None:
        """Make these the pool. `active` are those expected to bind; by default, all."""
        self.active = np.arange(len(cuts.b_0)) if active is None else np.flatnonzero(active)
        self._parts = [cuts]
        self._seen = set(zip(cuts.groups.tolist(), map(bytes, cuts.keys), strict=True))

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
            has_margin[own] = self._has_margin(group)[cuts.keys[own, 0]]
        margins = self.shapes.margin * cuts.sizes
        return cuts.b_0 + has_margin * margins, SLACK * margins

    def _padded(self, keys: Indices) -> Indices:
        padded = np.zeros((len(keys), self._key_size), dtype=np.int32)
        padded[:, : keys.shape[1]] = keys
        return padded

    def _make(self, index: int, keys: Indices) -> Cuts:
        features, W, U, own, b_0, sizes = self.sources[index].rows(keys)
        floors = np.zeros((len(keys), self.n_floors))
        floors[:, self._floors[index]] = own
        return Cuts(features, W, U, floors, b_0, sizes, np.full(len(keys), index), keys)

    def lowest(self, x: Floats) -> Cuts:
        """Return the lowest row above each floor."""
        parts = [
            self._make(index, self._padded(source.lowest(x, self._margins(source, 0.0))))
            for index, source in enumerate(self.sources)
            if source.n_floors
        ]
        return joined(parts)

    def _margins(self, source: GroupRows, slack: float) -> Floats:
        return self.shapes.margin * (self._has_margin(source.group) - slack)

    def extend(self, x: Floats, floors: Floats | None = None) -> tuple[Cuts | None, bool]:
        """Add the violated rows that are new and return them; say whether any row is violated."""
        found, is_violated = [], False
        for index, source in enumerate(self.sources):
            own = None if floors is None else floors[self._floors[index]]
            if (keys := source.violated(x, self._margins(source, 2.0 * SLACK), own)) is None:
                continue
            keys, is_violated = self._padded(keys), True
            named = ((index, bytes(key)) for key in keys)
            if fresh := {name: i for i, name in enumerate(named) if name not in self._seen}:
                self._seen.update(fresh)
                found.append(self._make(index, keys[list(fresh.values())]))
        self._parts += found
        return joined(found) if found else None, is_violated

    def like(self, cuts: Cuts) -> Cuts:
        """Return this pool's rows for the states of another's, in the same order."""
        features = cuts.features.copy()
        for index, source in enumerate(self.sources):
            if (own := cuts.groups == index).any():
                features[own] = source.rows(cuts.keys[own])[0]
        return cuts._replace(features=features)

    def inherit(self, coarser: Pool, cuts: Cuts) -> None:
        """Start from this pool's states that lie where another's rows do."""
        parts = [self.cuts]
        for index, (ours, theirs) in enumerate(zip(self.sources, coarser.sources, strict=True)):
            if len(keys := cuts.keys[cuts.groups == index]):
                for node, (new, old) in enumerate(zip(ours.places, theirs.places, strict=True), 2):
                    keys[:, node] = np.searchsorted(new[:-1], old[keys[:, node]])
                parts.append(self._make(index, keys))
        self.keep(joined(parts))

    def names(self, rows: Indices) -> tuple[list[str], list[str]]:
        """Return the inequalities and the equations that these rows belong to."""
        shapes, cuts = self.shapes, self.cuts
        pairs = sorted(zip(cuts.groups[rows], cuts.keys[rows, 0], strict=True))
        inequalities = [shapes.groups[g].members[i].name for g, i in pairs if g >= 0]
        equations = [shapes.statement.equations[i].name for g, i in pairs if g < 0]
        return list(dict.fromkeys(inequalities)), list(dict.fromkeys(equations))
