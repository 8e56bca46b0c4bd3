"""The rows of a group of shapes: one for each combination of a tree's states.

Where a shape sums over several trees, each tree gets a free *floor* t. Its rows must stay above the
floor, and one more row adds up the floors. That is exact, and spares the trees' combinations.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices, Mask
from socpkern.engines.spline._groups import Group
from socpkern.engines.spline._states import Minimum, link_table
from socpkern.kernels.splines._cubics import Stretches

MOST_PER_TREE = 12  # new rows of a member at a time, where there are several trees


class Cuts(NamedTuple):
    """Rows  Σ_q W[q] · (features · w_q) + U·b + floors · t ≥ b_0."""

    features: Floats
    W: Floats
    U: Floats
    floors: Floats
    b_0: Floats
    sizes: Floats  # the scale of their rounding
    groups: Indices  # −1 for an equation
    keys: Indices  # the member, the tree, and each node's state, padded with zeros

    def take(self, which: Mask) -> Cuts:
        """Return some of them."""
        return Cuts(*(each[which] for each in self))

    def values(self, x: Floats) -> Floats:
        """Return the left sides without the floors, at (Q, width) coordinates."""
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

    def balanced(self, z: Floats) -> Floats:
        """Rescale multipliers so that no floor is left in the rows' combination."""
        if not self.floors.size:
            return z
        sums, trees = self.floors > 0.0, self.floors < 0.0
        supply = z @ trees
        z = z * ~(sums @ (supply == 0.0))
        ratios = (z @ sums) / np.where(supply > 0.0, supply, 1.0)
        return np.where(trees.any(axis=1), z * (trees @ ratios), z)


def joined(parts: list[Cuts]) -> Cuts:
    """Return all their rows."""
    return Cuts(*map(np.concatenate, zip(*parts, strict=True))) if len(parts) > 1 else parts[0]


class GroupRows:
    """One group's states, as linear forms in the features.

    Of several trees, the row that adds up the floors counts as one more. It has the level.
    """

    def __init__(self, group: Group, stretches: dict[int, Stretches], at_points: bool) -> None:
        self.group, self.forest, self.at_points = group, group.forest, at_points
        states = self.forest.states(stretches, at_points, joined=True)
        self.places = [own.places for own in states]
        self.terms = [self.forest.table.terms[link.term] for link in self.forest.links]
        self.forms = [
            [
                states[node]._replace(
                    rows={k: own @ loadings for k, own in states[node].rows.items()}
                )
                for node, loadings in zip(link.nodes, term.loadings, strict=True)
            ]
            for link, term in zip(self.forest.links, self.terms, strict=True)
        ]
        self.level_sizes = np.abs(group.U).sum(axis=1) + np.abs(group.b_0)
        self.n_trees = count if (count := len(self.forest.roots)) > 1 else 0  # that have floors
        self.n_floors = self.n_trees * len(group.members)

    def minimum(self, x: Floats, margins: Floats) -> Minimum:
        """Minimise each member's value, less its margin times the size."""
        rank = self.forest.table.rank
        w = (self.group.W @ x[:, :rank]).T
        tables = [
            link_table(link, forms, term.core(w), -margins)
            for link, forms, term in zip(self.forest.links, self.forms, self.terms, strict=True)
        ]
        level = self.group.level(x[:, rank:].ravel()) - margins * self.level_sizes
        return self.forest.minimise(tables, level)

    def violated(self, x: Floats, margins: Floats, floors: Floats | None) -> Indices | None:
        """Return the keys of rows that miss their margins."""
        minimum = self.minimum(x, margins)
        if not len(failing := np.flatnonzero(minimum.least < 0.0)):
            return None
        if len(minimum.trees) == 1:
            states, members = (minimum.marginals[0] < 0.0).nonzero()
            return self._keys(minimum, members, np.zeros_like(members), states)
        found = [(failing, np.full(len(failing), self.n_trees), np.zeros_like(failing))]
        for tree, values in enumerate(own[:, failing] for own in minimum.trees):
            floor = -np.inf if floors is None else floors[failing * self.n_trees + tree]
            states, members = _dips(values, floor).nonzero()
            found.append((failing[members], np.full(len(members), tree), states))
        return self._keys(minimum, *map(np.concatenate, zip(*found, strict=True)))

    def lowest(self, x: Floats, margins: Floats) -> Indices:
        """Return the keys of the lowest row above each floor."""
        members, trees = np.divmod(np.arange(self.n_floors), self.n_trees)
        minimum = self.minimum(x, margins)
        states = np.array([own.argmin(axis=0) for own in minimum.trees])[trees, members]
        return self._keys(minimum, members, trees, states)

    def _keys(self, minimum: Minimum, members: Indices, trees: Indices, states: Indices) -> Indices:
        nodes = minimum.assignments(trees, states, members) * (self.forest.trees == trees[:, None])
        return np.column_stack([members, trees, nodes])

    def rows(self, keys: Indices) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
        """Return the fields of `Cuts` up to the sizes, with this group's floors alone."""
        forest, group, (members, trees), states = self.forest, self.group, keys.T[:2], keys[:, 2:]
        if self.at_points:  # a point has one value of each input
            states = states[:, [forest.inputs.index(j) for j in forest.inputs]]
        has_level = trees == self.n_trees
        features = np.zeros((forest.table.rank, len(keys)))
        total = self.level_sizes[members] * has_level
        for link, forms, term in zip(forest.links, self.forms, self.terms, strict=True):
            own = trees == forest.trees[link.nodes[0]] if self.n_trees else slice(None)
            chosen = tuple(states[own, node] for node in link.nodes)
            for orders, factor in link.monomials:
                parts = list(zip(forms, orders, chosen, strict=True))
                total[own] += abs(factor) * math.prod(form.sizes[k][at] for form, k, at in parts)
                rows = [form.rows[k][at].T for form, k, at in parts]
                features[term.span, own] += factor * term.product(rows)
        floors = np.zeros((len(keys), len(group.members), self.n_trees))
        signs = 1.0 * has_level[:, None] - (trees[:, None] == np.arange(self.n_trees))
        floors[np.arange(len(keys)), members] = signs
        U, b_0 = group.U[members] * has_level[:, None], group.b_0[members] * has_level
        return features.T, group.W[members], U, floors.reshape(len(keys), self.n_floors), b_0, total


def _dips(values: Floats, floor: Floats | float) -> Mask:
    """Mark each column's least value, and its lowest local minima below the floor."""
    is_dip = values < floor
    is_dip[1:] &= values[1:] <= values[:-1]
    is_dip[:-1] &= values[:-1] <= values[1:]
    if len(values) > MOST_PER_TREE:
        dips = np.where(is_dip, values, np.inf)
        is_dip &= dips < np.partition(dips, MOST_PER_TREE, axis=0)[MOST_PER_TREE]
    is_dip[values.argmin(axis=0), np.arange(values.shape[1])] = True
    return is_dip
