"""The working set of a text column's levels, where there are too many for a dense matrix.

Each such level has features of its own, and an unseen level has none. Few levels hold a shape's
least value, so rows are made for those alone, and the others' features stay under no shape.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats, Indices, Mask
from socpkern.engines.spline._groups import Group
from socpkern.engines.spline.shapes._rows import GroupRows
from socpkern.kernels.splines._table import Table


@dataclass(frozen=True)
class LevelLimits:
    """How a working set grows."""

    first: int = 50  # levels that may join at a time, or as many as it has if that is more
    most_features: int = 1500  # over all curves: an iteration's time grows with the cube of this


LIMITS = LevelLimits()


class WorkingLevels:
    """For each such column under a shape, the levels that have rows. The unseen one always has."""

    def __init__(self, table: Table, groups: list[Group], n_curves: int) -> None:
        self.groups, self.n_curves = groups, n_curves
        #: For each column, the level of each of the table's features, or −1.
        self._owners: dict[int, Indices] = {}
        for j in {j for group in groups for j in group.forest.inputs}:
            terms = [term for term in table.terms if j in term.inputs]
            if all(term.level_axis == term.inputs.index(j) for term in terms):
                self._owners[j] = np.full(table.rank, -1)
                for term in terms:
                    self._owners[j][term.span] = term.picks[term.inputs.index(j)]
        self.chosen = {j: np.array([table.factor(j).size - 1]) for j in self._owners}

    def features(self, levels: dict[int, Indices]) -> list[Indices]:
        """Return the features of these levels, column by column."""
        return [np.flatnonzero(np.isin(self._owners[j], own)) for j, own in levels.items()]

    def is_left_out(self, rank: int) -> Mask:
        """Say for each feature whether its level has no rows."""
        found = np.zeros(rank, dtype=bool)
        for j, owners in self._owners.items():
            found |= (owners >= 0) & ~np.isin(owners, self.chosen[j])
        return found

    def violated(
        self, whole: list[GroupRows], x: Floats, margins: list[Floats]
    ) -> dict[int, Indices]:
        """Return the levels, worst first, that miss a shape by more than any chosen level does."""
        misses: dict[int, Floats] = {}
        for group, rows, own in zip(self.groups, whole, margins, strict=True):
            if self.chosen.keys() & group.forest.inputs:
                for j, least in zip(group.forest.inputs, rows.marginals(x, own), strict=True):
                    if j in self.chosen:
                        floor = least[:, self.chosen[j]].min(axis=1, initial=0.0, keepdims=True)
                        misses[j] = np.maximum(misses.get(j, 0.0), (floor - least).max(axis=0))
        counts = {j: np.count_nonzero(own) for j, own in misses.items()}
        return {j: np.argsort(-misses[j])[:count] for j, count in counts.items() if count}

    def take_in(self, violated: dict[int, Indices]) -> bool:
        """Add the worst of these levels, and say whether there was room for any."""
        count, has_grown = sum(map(len, self.features(self.chosen))), False
        for j, levels in violated.items():
            per_level = len(self.features({j: levels[:1]})[0])
            room = (LIMITS.most_features // self.n_curves - count) // per_level
            if len(new := levels[: min(max(LIMITS.first, len(self.chosen[j])), room)]):
                self.chosen[j] = np.union1d(self.chosen[j], new)
                count, has_grown = count + per_level * len(new), True
        return has_grown
