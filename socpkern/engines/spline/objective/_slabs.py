"""The rows of the data, in slabs. A fit touches them only through sums that add up over slabs.

What belongs to each row, such as its prediction, is *held* where its slab is. The fit only hands it
back to a later pass. `_streamed.py` runs the same passes on rows that are not in memory.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NewType, Protocol

import numpy as np

from socpkern._threads import parallel_results
from socpkern._types import Floats
from socpkern.kernels.splines._design import SIZES, CompiledDesign, TableDesign, cuts
from socpkern.problem._samples import Samples
from socpkern.problem._stream import Sums, add_sums

Held = NewType("Held", object)  # a (Q, rows) array for each slab, or a pair of them
POINTS_PER_LEVEL = 4  # in a slab at least, as each slab has its own sums for every level


class DataSlab:
    """Some rows, and the design at their points. Arrays of the rows are (Q, rows)."""

    def __init__(self, samples: Samples, design: TableDesign) -> None:
        self.samples, self.design = samples, design
        self.y, self.weights = samples.target(0), samples.weights
        self._has_ties = len(samples) > len(samples.points)

    def predict(self, x: Floats) -> Floats:
        """Return the predictions. Any offset is part of y."""
        values = self.design.predict(x)
        return values.take(self.samples.places, axis=1) if self._has_ties else values

    def per_point(self, values: Floats) -> Floats:
        """Weigh the rows' values, and add them up over each point."""
        weighted = values * self.weights
        if not self._has_ties:
            return weighted
        return np.add.reduceat(weighted, self.samples.starts[:-1], axis=1)

    def sums(self, values: Floats) -> Floats:
        """Return the weighted inner products of the rows' values with the features."""
        return self.design.sums(self.per_point(values))


def cut_into_slabs(samples: Samples, design: TableDesign) -> list[DataSlab]:
    """Cut the rows, given the design at their points. No cut depends on the threads."""
    if not isinstance(design, CompiledDesign):
        return [DataSlab(samples, design)]
    most = max(SIZES.points, POINTS_PER_LEVEL * design.table.level_rank)
    parts = cuts(len(samples.points), most)
    return [DataSlab(samples.slab(points), design.take(points)) for points in parts]


class Slabs(Protocol):
    """All rows. Formulas and visits take a slab, and its part of each held argument."""

    n_points: int
    most_drawn: float  # the points that one pass may return

    def hold(self, formula: Callable[..., Any], *held: Held | None) -> Held:
        """Return what a formula gives in each slab."""

    def split(self, pair: Held) -> tuple[Held, Held]:
        """Return the two arrays of a formula that gives a pair."""

    def total(self, visit: Callable[..., Sums], *held: Held) -> Sums:
        """Return the sums of a visit to every slab."""


class SlabsInMemory:
    """Slabs that threads share out. What is held is a list, with an entry for each slab."""

    def __init__(self, samples: Samples, design: TableDesign) -> None:
        self.n_points, self.most_drawn = len(samples.points), np.inf
        self.slabs = cut_into_slabs(samples, design)

    def hold(self, formula: Callable[..., Any], *held: Held | None) -> Held:
        return Held(list(self._results(formula, held)))

    def split(self, pair: Any) -> tuple[Held, Held]:
        return Held([first for first, _ in pair]), Held([second for _, second in pair])

    def total(self, visit: Callable[..., Sums], *held: Held) -> Sums:
        return functools.reduce(add_sums, self._results(visit, held))

    def _results(self, function: Callable[..., Any], held: Sequence[Any]) -> Iterator[Any]:
        def call(i: int) -> Any:
            return function(self.slabs[i], *[by_slab and by_slab[i] for by_slab in held])

        count = len(self.slabs)
        return iter([call(0)]) if count == 1 else parallel_results(call, range(count))
