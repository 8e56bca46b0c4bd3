"""Rows of several inputs, laid out as the interior-point solver's stars.

Each root, and each other node that has children, is the centre of a star whose arms are its edges.
Two kinds of free variable join these up, for each member:

- An inner node has one for each state. It lies below the node's star, and enters its parent's arm.
- Of several trees, each has one that lies below its root's star. One more row adds them up.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import numpy as np

from socpkern._types import TINY, Floats, Indices
from socpkern.engines.spline.shapes._rows import EdgeForms, GroupRows, NodeForms, Tables
from socpkern.engines.spline.shapes._variables import FeatureVariables
from socpkern.engines.spline.shapes.layout._group import GroupLayout, Mixtures, joined, shared_out
from socpkern.ipm.stars._arms import Arm
from socpkern.ipm.stars._program import StarPlan, make_arm

SUM = -1  # stands for a node, in the star that adds up the trees
RUN = 12  # B-splines, whose rows make one star: few enough to be narrow, and few stars in all


class StarLayout(GroupLayout):
    """Where a group's stars have their rows and variables."""

    def __init__(
        self, rows: GroupRows, counts: Indices, variables: FeatureVariables, has_raw_norms: bool
    ) -> None:
        self.rows, self.roots, self.variables = rows, rows.roots, variables
        self.arms: dict[int, list[int]] = {SUM: []} if len(self.roots) > 1 else {}
        self.arms |= {root: [] for root in self.roots}  # each centre's edges, parents first
        for index, edge in enumerate(rows.edges):
            self.arms.setdefault(edge.parent, []).append(index)
        self.first = next(iter(self.arms))  # the star that has the level
        n_free, self.outlets = 1, dict[int, slice]()  # what lies below each other star
        for centre in list(self.arms)[1:]:
            count = 1 if centre in self.roots else self.height(centre)
            self.outlets[centre] = slice(n_free, n_free := n_free + count)
        super().__init__(rows, counts, n_free)
        norms = self._norms(has_raw_norms)
        self.first_norms = norms[self.first]
        self.rooms = {centre: norms[centre] / (1 + len(own)) for centre, own in self.arms.items()}
        self.spans: dict[int, tuple[slice, slice]] = {}  # each centre's rows and floors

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
        squares = [(_forms(node, is_raw) ** 2).sum(axis=1) for node in self.rows.nodes]
        for edge in self.rows.edges[::-1]:
            right = (edge.right**2).mean(axis=0)[edge.picks[1]]
            squares[edge.parent] += edge.left[:, edge.picks[0]] ** 2 @ right
            squares[edge.parent] += squares[edge.child].mean()
        squares.append(np.array([sum(squares[root].mean() for root in self.roots)]))
        squares[self.first] += (self.rows.U**2).sum(axis=1).max()
        return {
            centre: np.sqrt(np.where(squares[centre] > 0.0, squares[centre], 1.0))
            for centre in self.arms
        }

    def plans(self, features: Indices) -> Iterator[StarPlan]:
        """Yield the stars, centre by centre and then member by member."""
        rows, width = self.rows, features.shape[1]
        U, free = rows.U - self.variables.has_intercept * rows.at_one * rows.W, self._free

        def mixed(weights: Floats, columns: Indices) -> Mixtures:
            return self._mixed(weights, features[:, columns])

        for centre, edges in self.arms.items():
            height, arms = self.height(centre), []
            if centre == SUM:
                top = [np.ones((1, len(self.roots)))]
                parts = [free(self.outlets[root]) for root in self.roots]
            else:
                node = rows.nodes[centre]
                top, parts = [_forms(node, self.variables.is_banded)], [mixed(rows.W, node.columns)]
            if centre == self.first:
                top += [np.ones((height, 1)), self.first_norms[:, None]]
                parts += [mixed(U, np.array([width - 1])), free(slice(1))]
            else:
                top.append(-np.ones((height, 1)) if centre in self.roots else -np.eye(height))
                parts.append(free(self.outlets[centre]))
            for edge in (rows.edges[index] for index in edges):
                child, is_inner = rows.nodes[edge.child], edge.child in self.arms
                parts.append(mixed(rows.W, edge.columns))
                parts.append(
                    free(self.outlets[edge.child]) if is_inner else mixed(rows.W, child.columns)
                )
                arms.append(_arm(edge, np.eye(len(child.places)) if is_inner else child.forms))
            sources, mixing = joined(parts)
            forms, shared = np.hstack(top), tuple(arms)
            runs = (
                _runs(forms, mixing)
                if self.variables.is_banded
                else [(forms, np.arange(len(sources[0])))]
            )
            for ours, theirs in zip(sources, mixing, strict=True):
                for run, used in runs:
                    yield StarPlan(run, shared, ours[used], theirs[used])

    def take_rows(self, row: int, floor: int) -> tuple[int, int]:
        for centre, edges in self.arms.items():
            height, count = self.height(centre), len(self.free)
            n_rows = height + sum(self.rows.edges[index].sizes.size for index in edges)
            rows = slice(row, row := row + count * n_rows)
            self.spans[centre] = rows, slice(floor, floor := floor + count * height * len(edges))
        return row, floor

    def set_shares(self, share: Floats) -> None:
        # With a whole share of the gap each, an arm's rows would outweigh their floor's top. With
        # one share together, each would lie too near its boundary. This is midway.
        for centre in self.arms:
            for arm in self.views(share, centre)[1]:
                arm /= np.sqrt(arm.shape[2])

    def views(self, vector: Floats, centre: int) -> tuple[Floats, list[Floats]]:
        """Return a star's part of a vector over the rows: (members, a), and (members, a, b)s."""
        own, height = vector[self.spans[centre][0]].reshape(len(self.free), -1), self.height(centre)
        arms, start = [], height
        for index in self.arms[centre]:
            stop = start + self.rows.edges[index].sizes.size
            arms.append(own[:, start:stop].reshape(len(own), height, -1))
            start = stop
        return own[:, :height], arms

    def first_rows(self, vector: Floats) -> Floats:
        """Return the part of a vector over the rows that have the level: (members, a)."""
        return self.views(vector, self.first)[0]

    def lift(self, x: Floats, slacks: Floats, room: float) -> None:
        for centre, edges in reversed(self.arms.items()):
            top, arms = self.views(slacks, centre)
            floors = x[self.spans[centre][1]].reshape(len(top), len(arms), top.shape[1])
            for k, (index, own) in enumerate(zip(edges, arms, strict=True)):
                if (child := self.rows.edges[index].child) in self.arms:
                    own = own + x[self.free[:, self.outlets[child]]][:, None, :]
                floors[:, k] = own.min(axis=2) - room * self.rooms[centre]
            if centre != self.first:
                below = top + floors.sum(axis=1) - room * self.rooms[centre]
                below = below.min(axis=1, keepdims=True) if centre in self.roots else below
                x[self.free[:, self.outlets[centre]]] = below

    def write_bounds(self, bounds: Floats, values: Tables) -> None:
        for centre, edges in self.arms.items():
            top, arms = self.views(bounds, centre)
            top[:] = 0.0 if centre == SUM else -values.nodes[centre]
            if centre == self.first:
                top -= values.level[:, None]
            for index, own in zip(edges, arms, strict=True):
                np.negative(values.edges[index], out=own)
                if (child := self.rows.edges[index].child) not in self.arms:
                    own -= values.nodes[child][:, None, :]

    def masses(self, z: Floats) -> Tables:
        """Return the multipliers, rescaled from the roots on so that they agree at every node.

        They are then the marginals of multipliers on whole rows, and no floor is left in their sum.
        """
        level = self.first_rows(z).sum(axis=1)
        nodes = {root: _scaled(self.views(z, root)[0], level) for root in self.roots}
        edges = {}
        for centre, indices in self.arms.items():
            for index, own in zip(indices, self.views(z, centre)[1], strict=True):
                edges[index] = _scaled(own, nodes[centre])
                nodes[self.rows.edges[index].child] = edges[index].sum(axis=1)
        return Tables(level, [nodes[i] for i in sorted(nodes)], [edges[i] for i in sorted(edges)])

    def shortfall(self, slacks: Floats) -> float:
        return float((-self.first_rows(slacks) / self.first_norms).max())

    def price(self, z: Floats) -> float:
        return float((self.first_rows(z) * self.first_norms).sum())

    def move_inside(self, slacks: Floats, room: float) -> None:
        for rows, _ in self.spans.values():
            np.abs(slacks[rows], out=slacks[rows])
        self.first_rows(slacks)[:] += room * self.rooms[self.first]

    def spread(self, coarser: Self, z: Floats, out: Floats) -> None:
        nearest = [*self._nearest_states(coarser), np.zeros(1, np.int64)]
        for centre, edges in self.arms.items():
            (top, arms), (old_top, old_arms) = self.views(out, centre), coarser.views(z, centre)
            top[:] = shared_out(old_top, nearest[centre], 1)
            for index, arm, old in zip(edges, arms, old_arms, strict=True):
                half = shared_out(old, nearest[centre], 1)
                arm[:] = shared_out(half, nearest[self.rows.edges[index].child], 2)


def _forms(node: NodeForms, is_raw: bool) -> Floats:
    return np.asarray(node.raw if is_raw and len(node.columns) else node.forms)


def _runs(forms: Floats, mixing: Floats) -> list[tuple[Floats, Indices]]:
    """Cut a band's rows into runs, and return each with only the columns that it uses."""
    is_used = (forms != 0.0) & mixing.any(axis=(0, 2))
    cuts = 1 + np.flatnonzero(np.diff(np.maximum.accumulate(is_used.argmax(axis=1)) // RUN))
    columns = (np.flatnonzero(own.any(axis=0)) for own in np.split(is_used, cuts))
    pairs = zip(np.split(forms, cuts), columns, strict=True)
    return [(run.take(used, axis=1), used) for run, used in pairs]


def _scaled(masses: Floats, totals: Floats) -> Floats:
    return np.asarray(masses * (totals / np.maximum(masses.sum(axis=-1), TINY))[..., None])


def _arm(edge: EdgeForms, forms: Floats) -> Arm:
    """Return a pair's arm, to which the child's own forms add a part that is the same at each a."""
    count = forms.shape[1]
    if not count:
        return make_arm(edge.left, edge.right, *edge.picks)
    left_picks = np.append(edge.picks[0], np.full(count, edge.left.shape[1]))
    right_picks = np.append(edge.picks[1], edge.right.shape[1] + np.arange(count))
    left = np.column_stack([edge.left, np.ones(len(edge.left))])
    return make_arm(left, np.hstack([edge.right, forms]), left_picks, right_picks)
