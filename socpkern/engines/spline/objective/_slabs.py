"""The rows of the data, in slabs. A fit touches them only through sums that add up over slabs.

What a pass leaves for each row, such as its prediction, is *held* where its slab is. The fit only
hands it back to a later pass. So the slabs could as well be the partitions of a distributed table.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NewType

import numpy as np

from socpkern._threads import parallel_results
from socpkern._types import Floats
from socpkern.kernels.splines._design import SIZES, CompiledDesign, TableDesign, cuts
from socpkern.problem._samples import Samples

Held = NewType("Held", tuple[Any, ...])  # for each slab, a (Q, rows) array
Sums = tuple[Any, ...]  # numbers, arrays, or lists, which add up by joining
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


class DataSlabs:
    """Slabs in memory, which threads share out. Their cuts do not depend on the threads."""

    def __init__(self, samples: Samples, design: TableDesign) -> None:
        self.n_points = len(samples.points)
        self._slabs: Sequence[DataSlab] = [DataSlab(samples, design)]
        if isinstance(design, CompiledDesign):
            most = max(SIZES.points, POINTS_PER_LEVEL * design.table.level_rank)
            self._slabs = [
                DataSlab(samples.slab(points), design.take(points))
                for points in cuts(self.n_points, most)
            ]

    def scan(
        self, visit: Callable[..., tuple[Sums, tuple[Floats, ...]]], *held: Held | None
    ) -> tuple[Sums, list[Held]]:
        """Call `visit(slab, *its held arrays)`, which returns sums and some new arrays to hold."""

        def call(i: int) -> tuple[Sums, tuple[Floats, ...]]:
            return visit(self._slabs[i], *[own and own[i] for own in held])

        results = parallel_results(call, range(len(self._slabs)))
        totals, first = next(results)
        kept = [first]
        for sums, own in results:
            totals = tuple(total + part for total, part in zip(totals, sums, strict=True))
            kept.append(own)
        return totals, [Held(own) for own in zip(*kept, strict=True)]

    def total(self, visit: Callable[..., Sums], *held: Held) -> Sums:
        """Return the sums of a pass that holds nothing."""
        return self.scan(lambda *arguments: (visit(*arguments), ()), *held)[0]

    def hold(self, visit: Callable[..., Floats], *held: Held) -> Held:
        """Return what a pass without sums holds."""
        return self.scan(lambda *arguments: ((), (visit(*arguments),)), *held)[1][0]
