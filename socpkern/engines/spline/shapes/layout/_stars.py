"""Rows of several inputs, laid out as the interior-point solver's stars.

Each root, and each other node that has children, is the centre of a star whose arms are its edges.
Two kinds of free variable join these up, for each member:

- An inner node has one for each state. It lies below the node's star, and enters its parent's arm.
- Of several trees, each has one that lies below its root's star. One more row adds them up.

The levels of a column in blocks must stay apart. So as a centre, each level has its own copy of a
star of one state. As an arm, each has a copy of a star without arms, above floors that are kept.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import numpy as np

from socpkern._types import TINY, Floats, Indices
from socpkern.engines.spline._states import dense
from socpkern.engines.spline.shapes._rows import EdgeForms, GroupRows, NodeForms, RowParts
from socpkern.engines.spline.shapes._variables import FeatureVariables
from socpkern.engines.spline.shapes.layout._group import GroupLayout, Mixtures, joined, shared_out
from socpkern.engines.spline.shapes.layout._places import Places
from socpkern.ipm.stars._arms import Arm
from socpkern.ipm.stars._plans import StarPlan, make_arm
from socpkern.kernels.splines._factors import Loadings

SUM = -1  # stands for a node, in the star that adds up the trees
RUN = 12  # B-splines, whose rows make one star: few enough to be narrow, and few stars in all


class StarLayout(GroupLayout):
    """Where a group's stars have their rows and variables."""

    def __init__(
        self, rows: GroupRows, places: Places, variables: FeatureVariables, has_raw_norms: bool
    ) -> None:
        super().__init__(rows, places)
        self.roots, self.variables = rows.roots, variables
        self.arms: dict[int, list[int]] = {SUM: []} if len(self.roots) > 1 else {}
        self.arms |= {root: [] for root in self.roots}  # each centre's edges, parents first
        #: The edges to leaves that have no variables. Each adds only its least entry at each a.
        self.least_states: dict[int, Indices] = {}
        parents = {edge.parent for edge in rows.edges}
        for index, edge in enumerate(rows.edges):
            arms = self.arms.setdefault(edge.parent, [])
            if len(edge.columns) or len(rows.nodes[edge.child].columns) or edge.child in parents:
                arms.append(index)
            else:
                self.least_states[index] = np.zeros(0, dtype=np.int64)
        self.first = next(iter(self.arms))  # the star that has the level
        moving = {end for edge in rows.edges if len(edge.columns) for end in edge[:2]}
        #: The nodes whose states are blocks, with their inputs.
        self.in_blocks = {
            index: node.input
            for index, node in enumerate(rows.nodes)
            if node.input in places.blocks.features and (len(node.columns) or index in moving)
        }
        self.outlets: dict[int, Indices] = {}  # what lies below each other star: (members, states)
        for centre in list(self.arms)[1:]:
            if centre in self.in_blocks and centre not in self.roots:
                self.outlets[centre] = places.level_free(self.in_blocks[centre], self.n_members)
            else:
                count = 1 if centre in self.roots else self.height(centre)
                self.outlets[centre] = places.free(self.stage, count)
        #: Each edge's (members, a) floors. Those that the solver eliminates come with the rows.
        self.floors = {
            index: places.free(self.stage, self.height(edge.parent))
            for index, edge in enumerate(rows.edges)
            if edge.child in self.in_blocks
        }
        self.level_edges = list(self.floors)
        norms = self._norms(has_raw_norms)
        self.first_norms = norms[self.first]
        self.depth_units = {
            centre: norms[centre] / (1 + len(arms)) for centre, arms in self.arms.items()
        }
        # The rows of each centre's star, of each edge to levels, and of the whole group.
        self.spans, self.level_spans, self.span = dict[int, slice](), dict[int, slice](), slice(0)

    def height(self, centre: int) -> int:
        """Return the number of a star's states."""
        return 1 if centre == SUM else len(self.rows.nodes[centre].places)

    def columns(self) -> Iterator[Indices]:
        nodes = self.rows.nodes
        for centre, edges in self.arms.items():
            if centre != SUM:
                yield nodes[centre].columns
            for edge in (self.rows.edges[index] for index in edges):
                yield edge.columns
                if edge.child not in self.arms:
                    yield nodes[edge.child].columns

    def _norms(self, is_raw: bool) -> dict[int, Floats]:
        """Return the typical norm of the rows through each state of each centre."""
        squares = [
            np.asarray((_forms(node, is_raw) ** 2).sum(axis=1)).ravel() for node in self.rows.nodes
        ]
        for edge in self.rows.edges[::-1]:
            right = (edge.right**2).mean(axis=0)[edge.picks[1]]
            squares[edge.parent] += edge.left[:, edge.picks[0]] ** 2 @ right
            squares[edge.parent] += squares[edge.child].mean()
        squares.append(np.array([sum(squares[root].mean() for root in self.roots)]))
        squares[self.first] += (self.rows.U**2).sum(axis=1).max()
        for node in self.in_blocks:  # whose copies have the same rows
            squares[node][:] = squares[node].mean()
        return {
            centre: np.sqrt(np.where(squares[centre] > 0.0, squares[centre], 1.0))
            for centre in self.arms
        }

    def plans(self) -> Iterator[StarPlan]:
        """Yield the stars: centre by centre, then edge by edge to levels, and each by member."""
        for centre in self.arms:
            top, parts = zip(*self._top(centre), strict=True)
            arms = [
                self._arm(index) for index in self.arms[centre] if index not in self.level_edges
            ]
            sources, mixing = joined([*parts, *(part for _, ours in arms for part in ours)])
            forms, shared = np.hstack(top), tuple(arm for arm, _ in arms)
            runs = _runs(forms, mixing) if self.variables.is_banded else [(forms, slice(None))]
            for ours, theirs in zip(sources, mixing, strict=True):
                for run, used in runs:
                    yield StarPlan(run, shared, np.ascontiguousarray(ours[:, used]), theirs[used])
        for index in self.level_edges:
            edge = self.rows.edges[index]
            forms, features = self._by_level(edge, edge.child)
            below, variables = self._below(edge.child)
            forms = np.hstack([forms, below.repeat(len(forms), axis=0)])
            for member in zip(*joined([features, variables]), self.floors[index], strict=True):
                yield StarPlan(forms, (), *member)

    def _top(self, centre: int) -> Iterator[tuple[Floats, Mixtures]]:
        """Yield the parts of a star's top rows: their factors, and their variables."""
        height = 1 if centre in self.in_blocks else self.height(centre)
        if centre == SUM:
            for root in self.roots:
                yield np.ones((1, 1)), self._free(self.outlets[root][:, None])
        else:
            yield self._terms(centre)
        for index in self.arms[centre]:
            if index in self.level_edges:
                yield np.eye(height), self._free(self.floors[index][:, None])
        if centre == self.first:
            rows = self.rows
            U = rows.U - self.variables.has_intercept * rows.at_one * rows.W
            if U.any():
                yield np.ones((height, 1)), self._mixed(U, self.places.features[:, None, -1:])
            yield self.first_norms[:height, None], self._free(self.elastic[:, None])
        elif centre in self.roots:
            yield -np.ones((height, 1)), self._free(self.outlets[centre][:, None])
        else:
            forms, outlets = self._below(centre)
            yield -forms, outlets

    def _terms(self, index: int) -> tuple[Floats, Mixtures]:
        """Return a node's forms and their variables. Of levels in blocks, that is one row."""
        node = self.rows.nodes[index]
        if index not in self.in_blocks:
            return dense(_forms(node, self.variables.is_banded)), self._features(node.columns)
        columns = node.columns.reshape(len(node.places) - 1, -1)
        variables = self.places.of_levels(self.in_blocks[index], columns)
        return dense(node.forms[[0]])[:, : columns.shape[1]], self._mixed(self.rows.W, variables)

    def _below(self, child: int) -> tuple[Floats, Mixtures]:
        """Return what a child adds to its edge's rows: its star's outlets, or else its terms."""
        if child not in self.arms:
            return self._terms(child)
        if child in self.in_blocks:
            return np.ones((1, 1)), self._free(self.outlets[child][:, :, None])
        return np.eye(self.height(child)), self._free(self.outlets[child][:, None])

    def _by_level(self, edge: EdgeForms, node: int) -> tuple[Floats, Mixtures]:
        """Return a pair's forms at the other node's states, and each level's variables in them."""
        side = int(node == edge.child)
        indicators, forms = (edge.left, edge.right)[:: -1 if side else 1]
        levels, picks = np.abs(indicators).argmax(axis=0)[edge.picks[side]], edge.picks[1 - side]
        order = np.lexsort((picks, levels)).reshape(len(indicators) - 1, -1)
        variables = self.places.of_levels(self.in_blocks[node], edge.columns[order])
        first = forms[:, picks[order[0]]] * indicators[0, edge.picks[side][order[0]]]
        return first, self._mixed(self.rows.W, variables)

    def _arm(self, index: int) -> tuple[Arm, list[Mixtures]]:
        """Return an edge's arm, to which its child adds a part that is the same at each a."""
        edge = self.rows.edges[index]
        below, variables = self._below(edge.child)
        if edge.parent in self.in_blocks:
            forms, features = self._by_level(edge, edge.parent)
            picks = np.arange(forms.shape[1] + below.shape[1])
            arm = make_arm(np.ones((1, 1)), np.hstack([forms, below]), 0 * picks, picks)
            return arm, [features, variables]
        left, right = (
            side[:, : None if len(edge.columns) else 0] for side in (edge.left, edge.right)
        )
        left_picks = np.append(edge.picks[0], np.full(below.shape[1], left.shape[1]))
        right_picks = np.append(edge.picks[1], right.shape[1] + np.arange(below.shape[1]))
        left = np.hstack([left, np.ones((len(left), min(below.shape[1], 1)))])
        arm = make_arm(left, np.hstack([right, below]), left_picks, right_picks)
        return arm, [self._features(edge.columns), variables]

    def take_rows(self, row: int, floor: int, place: Indices) -> tuple[int, int]:
        self.outlets = {centre: place[variables] for centre, variables in self.outlets.items()}
        self.floors = {index: place[variables] for index, variables in self.floors.items()}
        first, count, edges = row, self.n_members, self.rows.edges
        for centre in self.arms:
            arms = [index for index in self.arms[centre] if index not in self.level_edges]
            height = self.height(centre)
            n_rows = height + sum(edges[index].sizes.size for index in arms)
            self.spans[centre] = slice(row, row := row + count * n_rows)
            floors: Indices = np.arange(floor, floor := floor + count * height * len(arms))
            if centre in self.in_blocks:
                floors = floors.reshape(count, height, -1).swapaxes(1, 2)
            self.floors |= zip(arms, floors.reshape(count, -1, height).swapaxes(0, 1), strict=True)
        for index in self.level_edges:
            self.level_spans[index] = slice(row, row := row + count * edges[index].sizes.size)
        self.span = slice(first, row)
        return row, floor

    def set_shares(self, share: Floats) -> None:
        # With a whole share of the gap each, an arm's rows would outweigh their floor's top. With
        # one share together, each would lie too near its boundary. This is midway.
        for centre in self.arms:
            for arm in self.views(share, centre)[1]:
                arm /= np.sqrt(arm.shape[2])

    def views(self, vector: Floats, centre: int) -> tuple[Floats, list[Floats]]:
        """Return a star's part of a vector over the rows: (members, a), and (members, a, b)s."""
        height, count, arms = self.height(centre), self.n_members, []
        copies = height if centre in self.in_blocks else 1
        star, start = vector[self.spans[centre]].reshape(count, copies, -1), height // copies
        for index in self.arms[centre]:
            if index in self.level_edges:
                arms.append(
                    vector[self.level_spans[index]].reshape(count, -1, height).swapaxes(1, 2)
                )
            else:
                stop = start + self.rows.edges[index].sizes.size // copies
                arms.append(star[:, :, start:stop].reshape(count, height, -1))
                start = stop
        return star[:, :, : height // copies].reshape(count, height), arms

    def first_rows(self, vector: Floats) -> Floats:
        """Return the part of a vector over the rows that have the level: (members, a)."""
        return self.views(vector, self.first)[0]

    def lift(self, x: Floats, slacks: Floats, depth: float) -> None:
        for centre, edges in reversed(self.arms.items()):
            top, arms = self.views(slacks, centre)
            below = top - depth * self.depth_units[centre]
            for index, arm in zip(edges, arms, strict=True):
                if (child := self.rows.edges[index].child) in self.arms:
                    arm = arm + x[self.outlets[child]][:, None, :]
                x[self.floors[index]] = floors = arm.min(axis=2) - depth * self.depth_units[centre]
                below += floors
            if centre != self.first:
                below = below.min(axis=1, keepdims=True) if centre in self.roots else below
                x[self.outlets[centre]] = below

    def write_bounds(self, bounds: Floats, values: RowParts) -> None:
        for centre, edges in self.arms.items():
            top, arms = self.views(bounds, centre)
            top[:] = 0.0 if centre == SUM else -values.nodes[centre]
            if centre == self.first:
                top -= values.level[:, None]
            for index, arm in zip(edges, arms, strict=True):
                np.negative(values.edges[index], out=arm)
                if (child := self.rows.edges[index].child) not in self.arms:
                    arm -= values.nodes[child][:, None, :]
        for index in self.least_states:
            edge = self.rows.edges[index]
            entries = values.edges[index] + values.nodes[edge.child][:, None, :]
            self.least_states[index] = entries.argmin(axis=2)[:, :, None]
            self.views(bounds, edge.parent)[0][:] -= entries.min(axis=2)

    def multipliers(self, z: Floats) -> RowParts:
        """Return the multipliers, rescaled from the roots on so that they agree at every node.

        They are then the marginals of multipliers on whole rows, and no floor is left in their sum.
        """
        level = self.first_rows(z).sum(axis=1)
        nodes = {root: _scaled(self.views(z, root)[0], level) for root in self.roots}
        edges = {}
        for centre, indices in self.arms.items():
            for index, arm in zip(indices, self.views(z, centre)[1], strict=True):
                edges[index] = _scaled(arm, nodes[centre])
                nodes[self.rows.edges[index].child] = edges[index].sum(axis=1)
        for index, states in self.least_states.items():
            edge = self.rows.edges[index]
            edges[index] = np.zeros((self.n_members, *edge.sizes.shape))
            np.put_along_axis(edges[index], states, nodes[edge.parent][:, :, None], axis=2)
            nodes[edge.child] = edges[index].sum(axis=1)
        return RowParts(level, [nodes[i] for i in sorted(nodes)], [edges[i] for i in sorted(edges)])

    def shortfall(self, slacks: Floats) -> float:
        return float((-self.first_rows(slacks) / self.first_norms).max())

    def price(self, z: Floats) -> float:
        return float((self.first_rows(z) * self.first_norms).sum())

    def move_inside(self, slacks: Floats, depth: float) -> None:
        np.abs(slacks[self.span], out=slacks[self.span])
        self.first_rows(slacks)[:] += depth * self.depth_units[self.first]

    def spread(self, coarser: Self, z: Floats, out: Floats) -> None:
        nearest = [*self._nearest_states(coarser), np.zeros(1, np.int64)]
        for centre, edges in self.arms.items():
            (top, arms), (old_top, old_arms) = self.views(out, centre), coarser.views(z, centre)
            top[:] = shared_out(old_top, nearest[centre], 1)
            for index, arm, old in zip(edges, arms, old_arms, strict=True):
                half = shared_out(old, nearest[centre], 1)
                arm[:] = shared_out(half, nearest[self.rows.edges[index].child], 2)


def _forms(node: NodeForms, is_raw: bool) -> Loadings:
    return node.raw if is_raw and len(node.columns) else node.forms


def _runs(forms: Floats, mixing: Floats) -> list[tuple[Floats, Indices]]:
    """Cut a band's rows into runs, and return each with only the columns that it uses."""
    is_used = (forms != 0.0) & mixing.any(axis=(0, 2))
    cuts = 1 + np.flatnonzero(np.diff(np.maximum.accumulate(is_used.argmax(axis=1)) // RUN))
    columns = (np.flatnonzero(run.any(axis=0)) for run in np.split(is_used, cuts))
    pairs = zip(np.split(forms, cuts), columns, strict=True)
    return [(run.take(used, axis=1), used) for run, used in pairs]


def _scaled(multipliers: Floats, totals: Floats) -> Floats:
    return np.asarray(
        multipliers * (totals / np.maximum(multipliers.sum(axis=-1), TINY))[..., None]
    )
