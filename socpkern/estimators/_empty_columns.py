"""The default model is chosen as if columns without a value were not there.

Its knots, and whether it is a curve or a table, depend on the number of columns. So the choice is
made on the other columns, and its kernel is then widened to ignore the empty ones.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from socpkern.coverings._regions import Between, Box, Region, Union
from socpkern.kernels._additive import Additive
from socpkern.kernels._base import Kernel
from socpkern.kernels._radial import Gaussian
from socpkern.kernels.splines._table import as_table
from socpkern.model._categories import find
from socpkern.model._equalities import Integral, PassesThrough
from socpkern.model._shapes import DerivativeBound, Shape, WeakMajorizationMonotone
from socpkern.model._task import Task
from socpkern.model._units import listed
from socpkern.reading._raw import EMPTY


class FilledColumns:
    """The columns of a task that hold values, numbered among themselves."""

    def __init__(self, task: Task) -> None:
        self.task, self.labels = task, task.training.labels
        columns = task.training.columns
        self.n_inputs = len(columns)
        self.filled = [j for j, column in enumerate(columns) if column.kind != EMPTY]

    def can_narrow(self) -> bool:
        """Say whether there are empty columns, and every shape can be stated without them."""
        return 0 < len(self.filled) < self.n_inputs and all(map(self._can_state, self.task.shapes))

    def _can_state(self, shape: Shape) -> bool:
        counts_all_inputs = isinstance(shape, Integral | WeakMajorizationMonotone) or (
            isinstance(shape, DerivativeBound) and shape.feature is None
        )
        regions = shape.on.regions if isinstance(shape.on, Union) else [shape.on]
        return not counts_all_inputs and all(
            self._places(on.feature) if isinstance(on, Between) else isinstance(on, Box | None)
            for on in regions
        )

    def _places(self, features: Any, name: str = "a shape") -> list[int]:
        """Return the features' positions among the filled columns, leaving out empty ones."""
        positions = (
            find(feature, self.labels, self.n_inputs, name) for feature in listed(features)
        )
        return [self.filled.index(j) for j in positions if j in self.filled]

    def narrow_task(self) -> Task:
        """Return the task on the filled columns."""
        task, training = self.task, self.task.training
        narrow = replace(
            training,
            samples=replace(training.samples, points=training.samples.points[:, self.filled]),
            labels=self.labels and tuple(str(self.labels[j]) for j in self.filled),
            columns=tuple(training.columns[j] for j in self.filled),
        )
        shapes = tuple(
            narrowed for shape in task.shapes if (narrowed := self._narrow_shape(shape)) is not None
        )
        return replace(
            task, training=narrow, shapes=shapes, domain=self._narrow_region(task.domain)
        )

    def _narrow_shape(self, shape: Any) -> Shape | None:
        changes = {"on": self._narrow_region(shape.on)}
        if isinstance(shape, PassesThrough):
            changes["x"] = np.array(shape.x, dtype=object, ndmin=2)[:, self.filled].tolist()
        elif getattr(shape, "feature", None) is not None:
            if not (places := self._places(shape.feature)):
                return None
            changes["feature"] = places if len(places) > 1 else places[0]
        return replace(shape, **changes)

    def _narrow_region(self, on: Region | None) -> Any:
        if isinstance(on, Union):
            return Union([self._narrow_region(region) for region in on.regions])
        if isinstance(on, Between):
            return replace(on, feature=self._places(on.feature)[0])
        if isinstance(on, Box):
            sides = (np.array(side) for side in (on.lower, on.upper))
            return Box(
                *(side[self.filled] if len(side) == self.n_inputs else side for side in sides)
            )
        return on

    def narrow_pairs(self, interactions: Any) -> Any:
        """Return the `interactions` argument for the filled columns."""
        if isinstance(interactions, str) or not isinstance(interactions, Iterable):
            return interactions
        pairs = [(listed(pair), self._places(pair, "interactions")) for pair in interactions]
        return [places for given, places in pairs if len(places) == 2 or len(given) != 2]

    def widen(self, kernel: Kernel) -> Kernel:
        """Return a default kernel of the filled columns as one of all columns."""
        if isinstance(kernel, Gaussian):
            return Additive(kernel, (tuple(self.filled),))
        if isinstance(kernel, Additive):
            return replace(kernel, groups=self.widen_groups(kernel.groups))
        table = as_table(kernel)
        factors = dict(zip(self.filled, table.columns, strict=True))
        columns = tuple(map(factors.get, range(self.n_inputs)))
        groups = self.widen_groups(table.groups)
        return replace(table, columns=columns, groups=groups, labels=self.labels)

    def widen_groups(self, groups: Any) -> tuple[tuple[int, ...], ...]:
        """Return groups of the filled columns in the numbers of all columns."""
        return tuple(tuple(self.filled[j] for j in group) for group in groups)
