"""Rows of several inputs, laid out as the interior-point solver's stars.

Each root, and each other node that has children, is the centre of a star whose arms are its edges.
Three kinds of free variable join these up, for each member:

- An inner node has one for each state. It lies below the node's star, and enters its parent's arm.
- Of several trees, each has one that lies below its root's star. One more row adds them up.
- An *elastic* one lets the member be missed, at a steep quadratic price. So the program has an
  interior even where shapes touch, and the weights of their rows stay bounded.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from socpkern._types import TINY, Floats, Indices
from socpkern.engines.spline.shapes._rows import EdgeForms, GroupRows, NodeForms, Tables
from socpkern.engines.spline.shapes._variables import FeatureVariables
from socpkern.ipm.stars._program import StarPlan, StarSystem, make_arm
from socpkern.ipm.stars._rows import Arm

SUM = -1  # stands for a node, in the star that adds up the trees
RUN = 12  # B-splines, whose rows make one star: few enough to be narrow, and few stars in all


class _Mixtures(NamedTuple):
    """Each member's y_f = Σ mixing · x[sources]; both are (members, f, fan)."""

    sources: Indices
    mixing: Floats


class GroupLayout:
    """Where a group's stars have their rows and variables."""

    def __init__(
        self, rows: GroupRows, counts: Indices, variables: FeatureVariables, has_raw_norms: bool
    ) -> None:
        """Take free variables in the curves' stages, of which `counts` has the number so far."""
        self.rows, self.roots, self.variables = rows, rows.roots, variables
        self.arms: dict[int, list[int]] = {SUM: []} if len(self.roots) > 1 else {}
        self.arms |= {root: [] for root in self.roots}  # each centre's edges, parents first
        for index, edge in enumerate(rows.edges):
            self.arms.setdefault(edge.parent, []).append(index)
        self.first = next(iter(self.arms))  # the star that has the level
        self.stage = ((rows.W != 0.0) | (rows.U != 0.0)).argmax(axis=1)
        self.n_free, self.outlets = 1, dict[int, slice]()  # what lies below each other star
        for centre in list(self.arms)[1:]:
            count = 1 if centre in self.roots else self.height(centre)
            self.outlets[centre] = slice(self.n_free, self.n_free + count)
            self.n_free += count
        self.free = np.zeros((len(rows.W), self.n_free), dtype=np.int64)  # the elastic one first
        for own, stage in zip(self.free, self.stage, strict=True):
            own[:] = counts[stage] + np.arange(self.n_free)
            counts[stage] += self.n_free
        norms = self._norms(has_raw_norms)
        self.first_norms = norms[self.first]
        self.rooms = {centre: norms[centre] / (1 + len(own)) for centre, own in self.arms.items()}
        self.spans: dict[int, tuple[slice, slice]] = {}  # each centre's rows and floors

    def height(self, centre: int) -> int:
        """Return the number of a star's states."""
        return 1 if centre == SUM else len(self.rows.nodes[centre].places)

    def columns(self) -> Iterator[Indices]:
        """Yield the features, star by star."""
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
        self.free += features.max(axis=1)[self.stage][:, None] + 1
        is_used = (rows.W != 0.0) | (rows.U != 0.0)
        fan = max(int(is_used.sum(axis=1).max()), 1)
        curves = np.argsort(~is_used, axis=1, kind="stable")[:, :fan]
        is_real = np.take_along_axis(is_used, curves, axis=1)
        curves = np.where(is_real, curves, curves[:, :1])
        U = rows.U - self.variables.has_intercept * rows.at_one * rows.W

        def mixed(weights: Floats, columns: Indices) -> _Mixtures:
            sources = features[curves[:, None, :], columns[:, None]]
            mixing = np.take_along_axis(weights, curves, axis=1) * is_real
            return _Mixtures(sources, mixing[:, None, :].repeat(len(columns), axis=1))

        def free(which: slice) -> _Mixtures:
            sources = self.free[:, which, None].repeat(fan, axis=2)
            return _Mixtures(sources, np.broadcast_to(np.eye(1, fan), sources.shape))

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
            sources, mixing = (np.concatenate(own, axis=1) for own in zip(*parts, strict=True))
            forms, shared = np.hstack(top), tuple(arms)
            runs = (
                _runs(forms, mixing)
                if self.variables.is_banded
                else [(forms, np.arange(len(sources[0])))]
            )
            for ours, theirs in zip(sources, mixing, strict=True):
                for run, used in runs:
                    yield StarPlan(run, shared, ours[used], theirs[used])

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
        """Raise the free variables from zero, to below their rows by about `room` times the norm.

        `slacks` are those of the rows before that.
        """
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
        """Write the rows' right sides, for a move from where their parts have these values."""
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


class Layout:
    """All groups' stars as one program. Each curve's stage has its x, then its free variables."""

    def __init__(
        self,
        groups: list[GroupRows],
        shape: tuple[int, ...],
        variables: FeatureVariables,
        has_raw_norms: bool,
    ) -> None:
        """Lay out a move of this shape, in these variables.

        An elastic variable enters a row times the row's norm: on the features, or a raw one.
        """
        n_curves, width = shape
        self.rows, counts = groups, np.zeros(n_curves, dtype=np.int64)
        self.groups = [GroupLayout(rows, counts, variables, has_raw_norms) for rows in groups]
        ends = (counts + width).cumsum()
        # Stars that join curves leave the matrix a band, if each has its features side by side.
        joining = (own for own in self.groups if np.count_nonzero(own.rows.W, axis=1).max() > 1)
        listed = np.concatenate([*(c for own in joining for c in own.columns()), np.arange(width)])
        #: The features, in the order that they have in a stage.
        self.order = listed[np.sort(np.unique(listed, return_index=True)[1])]
        #: Where each curve's x is among the variables: (Q, width).
        self.features = (ends - counts - width)[:, None] + np.argsort(self.order)
        plans = [plan for group in self.groups for plan in group.plans(self.features)]
        self.system = StarSystem(plans, ends, width)
        self.elastic = np.concatenate([group.free[:, 0] for group in self.groups])
        row, floor = 0, int(ends[-1])
        for group in self.groups:
            for centre, edges in group.arms.items():
                height, count = group.height(centre), len(group.free)
                n_rows = height + sum(group.rows.edges[index].sizes.size for index in edges)
                rows = slice(row, row := row + count * n_rows)
                group.spans[centre] = (
                    rows,
                    slice(floor, floor := floor + count * height * len(edges)),
                )
        # With a whole share of the gap each, an arm's rows would outweigh their floor's top. With
        # one share together, each would lie too near its boundary. This is midway.
        share = self.system.reduced.cones.share
        for group in self.groups:
            for centre in group.arms:
                for own in group.views(share, centre)[1]:
                    own /= np.sqrt(own.shape[2])
        share /= share.mean()

    def lifted(self, room: float) -> Floats:
        """Return all variables: no move, and the free ones this far below their rows."""
        x, slacks = np.zeros(self.system.reduced.n_core), -self.system.bounds
        for group in self.groups:
            group.lift(x, slacks, room)
        return x

    def shortfall(self, x: Floats) -> float:
        """Return the most by which a row that has a level is missed, over its norm."""
        slacks = self.system.slacks(x)
        return float(max((-own.first_rows(slacks) / own.first_norms).max() for own in self.groups))

    def price(self, z: Floats) -> float:
        """Return the force of some multipliers on all elastic variables together."""
        return sum(float((own.first_rows(z) * own.first_norms).sum()) for own in self.groups)

    def centred(self, room: float, gap: float) -> tuple[Floats, Floats, Floats]:
        """Return variables, slacks and multipliers on the central path, with this gap."""
        x, share = self.lifted(room), self.system.reduced.cones.share
        s = np.abs(self.system.slacks(x))
        for group in self.groups:
            group.first_rows(s)[:] += room * group.rooms[group.first]
        return x, np.maximum(s, TINY), gap / len(s) * share / s

    def spread(self, coarser: Layout, z: Floats) -> Floats:
        """Share out the multipliers of a coarser layout among the nearest of these rows."""
        found = np.empty(len(self.system.bounds))
        for ours, theirs in zip(self.groups, coarser.groups, strict=True):
            pairs = zip(ours.rows.nodes, theirs.rows.nodes, strict=True)
            nearest = [*(_nearest(new.places, old.places) for new, old in pairs), np.zeros(1, int)]
            for centre, edges in ours.arms.items():
                top, arms = ours.views(found, centre)
                old_top, old_arms = theirs.views(z, centre)
                top[:] = _shared_out(old_top, nearest[centre])
                for index, own, old in zip(edges, arms, old_arms, strict=True):
                    half = _shared_out(old.swapaxes(1, 2), nearest[centre]).swapaxes(1, 2)
                    own[:] = _shared_out(half, nearest[ours.rows.edges[index].child])
        return found


def _nearest(places: Floats, old: Floats) -> Indices:
    """Return the old state that is nearest to each new one."""
    nearest = np.searchsorted(0.5 * (old[1:] + old[:-1]), places)
    nearest[-1] = len(old) - 1  # the last may lie at infinity
    return nearest


def _shared_out(amounts: Floats, nearest: Indices) -> Floats:
    """Divide each amount along the last axis among the new states that have it as their nearest."""
    return np.asarray(amounts[..., nearest] / np.bincount(nearest)[nearest])
