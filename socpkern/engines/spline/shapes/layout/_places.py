"""The order of the program's variables.

Each curve has a stage: its features, and then the free variables of the shapes that begin with it.
The levels' blocks follow. Variables are numbered as they are made, and get their places at the end.
"""

from __future__ import annotations

import numpy as np

from socpkern._types import Indices
from socpkern.engines.spline.shapes._levels import LevelBlocks
from socpkern.ipm.stars._plans import ArrowPlan


class Places:
    """The variables of a move of shape (Q, width). An unseen level has an unused block."""

    def __init__(self, shape: tuple[int, ...], blocks: LevelBlocks | None) -> None:
        self.count, self.blocks = 0, blocks or LevelBlocks({}, shape[1])
        self.features = self._new(*shape)
        self._free: list[list[Indices]] = [[] for _ in self.features]
        self._level_free: dict[int, list[Indices]] = {j: [] for j in self.blocks.features}
        self._unseen = {
            j: self._new(shape[0], 1, f.shape[1]) for j, f in self.blocks.features.items()
        }

    def _new(self, *shape: int) -> Indices:
        first, self.count = self.count, self.count + int(np.prod(shape))
        return np.arange(first, self.count).reshape(shape)

    def free(self, stages: Indices, count: int) -> Indices:
        """Make so many free variables for each member, in its stage."""
        made = self._new(len(stages), count)
        for stage, variables in zip(stages, made, strict=True):
            self._free[stage].append(variables)
        return made

    def level_free(self, j: int, n_members: int) -> Indices:
        """Make a free variable for each member in each block of a column."""
        self._level_free[j].append(self._new(n_members, len(self.blocks.features[j]) + 1))
        return self._level_free[j][-1]

    def of_levels(self, j: int, columns: Indices) -> Indices:
        """Turn (levels, f) features of a column into (Q, levels + 1, f) variables."""
        slots = (self.blocks.features[j][0] == columns[0][:, None]).argmax(axis=1)
        return np.concatenate([self.features[:, columns], self._unseen[j][:, :, slots]], axis=1)

    def arranged(self, order: Indices) -> tuple[Indices, Indices, list[ArrowPlan]]:
        """Return each variable's place, the stages' ends, and the arrows.

        The border's features have this order in a stage.
        """
        stages = zip(self.features[:, order], self._free, strict=True)
        parts = [np.concatenate([features, *free]) for features, free in stages]
        ends, arrows = np.cumsum([len(part) for part in parts]), []
        for j, by_level in self.blocks.features.items():
            count, free = len(by_level) + 1, self._level_free[j]
            features = self.of_levels(j, by_level).swapaxes(0, 1).reshape(count, -1)
            parts.append(np.hstack([*(variables.T for variables in free), features]).ravel())
            arrows.append(ArrowPlan(count, sum(map(len, free)), by_level.shape[1]))
        return np.argsort(np.concatenate(parts)), ends, arrows
