"""A table's features at the samples, with a last one for the intercept."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from socpkern._threads import parallel_map
from socpkern._types import Floats
from socpkern.kernels._operators import along
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Table

SLAB = 1 << 22  # entries of the features made at a time
BANDED_ROWS = 2000  # from which one spline's sorted rows are held piece by piece
THREADED_WORK = 2e9  # rows · width², from which a Gram matrix is shared among threads

Slab = tuple[slice, slice, Floats]  # points, features, and their (features, points) values


class Design:
    """The features are kept if they have at most `room` entries, and otherwise made again.

    For one spline on many sorted points, only the four B-splines of each piece are held, and
    `lift` turns them into features.
    """

    def __init__(self, table: Table, points: Floats, has_intercept: bool, room: float) -> None:
        self.table, self.points, self.has_intercept = table, points, has_intercept
        self.width = self._held = table.rank + has_intercept
        self.lift: Floats | None = None
        factor = table.columns[0]
        if points.shape[1] == 1 and len(points) > BANDED_ROWS and isinstance(factor, Numbers):
            first, values = factor.local(points[:, 0], 0)
            ends = [0, *(np.flatnonzero(np.diff(first)) + 1).tolist(), len(points)]
            self._cuts = [slice(*pair) for pair in itertools.pairwise(ends)]
            self._kept = [
                (own, slice(first[own.start], first[own.start] + 4), values[:, own])
                for own in self._cuts
            ]
            ones = np.ones((factor.size, int(has_intercept)))
            self.lift, self._held = (
                np.hstack([table.terms[0].scale * table.terms[0].loadings[0], ones]),
                factor.size,
            )
            return
        step = max(SLAB // max(self.width, 1), 1)
        self._cuts = [slice(top, top + step) for top in range(0, len(points), step)]
        self._kept = []
        if len(points) * self.width <= room:
            self._kept = list(self._slabs(slice(None)))

    def _slabs(self, which: slice) -> Iterator[Slab]:
        yield from self._kept[which]
        for rows in [] if self._kept else self._cuts[which]:
            own = self.points[rows]
            features = np.zeros((self.width, len(own)))
            features[self.table.rank :] = 1.0
            yield rows, slice(None), self.table.add_features(features, along(own.shape[1]), own)

    def _total(
        self, shape: tuple[int, ...], add: Callable[[Floats, Slab], None], work: float
    ) -> Floats:
        """Add up over the slabs; large work goes in two lanes, whatever the number of threads."""

        def lane(which: slice) -> Floats:
            total = np.zeros(shape)
            for slab in self._slabs(which):
                add(total, slab)
            return total

        lanes = 2 if work >= THREADED_WORK else 1
        first, *others = parallel_map(lane, [slice(i, None, lanes) for i in range(lanes)])
        return sum(others, first)

    def predict(self, x: Floats) -> Floats:
        """Turn (Q, width) coordinates into (Q, points) values."""
        if not self._kept:  # raw coefficients need no features
            w, free = np.split(x, [self.table.rank], axis=1)
            functions = SplineExpansion.of_features(self.table, w.T)
            values = functions.evaluate(along(self.points.shape[1]), self.points)
            return (values + free.sum(axis=1)).T.copy()
        held = x if self.lift is None else x @ self.lift.T
        values = np.empty((len(x), len(self.points)))
        for rows, columns, slab in self._slabs(slice(None)):
            values[:, rows] = held[:, columns] @ slab
        return values

    def sums(self, values: Floats) -> Floats:
        """Turn (Q, points) values into their (Q, width) inner products with the features."""

        def add(total: Floats, slab: Slab) -> None:
            total[:, slab[1]] += values[:, slab[0]] @ slab[2].T

        sums = self._total((len(values), self._held), add, values.size * self._held)
        return sums if self.lift is None else sums @ self.lift

    def grams(self, weights: Floats, since: int = 0) -> Floats:
        """Return Σ weight · F Fᵀ for each row of the weights, from feature `since` down."""
        own = 0 if self.lift is not None else since

        def add(total: Floats, slab: Slab) -> None:
            rows, columns, features = slab
            for gram, weight in zip(total, weights[:, rows], strict=True):
                if own:
                    gram += (features[own:] * weight) @ features.T
                else:
                    scaled = features * np.sqrt(weight)
                    gram[columns, columns] += scaled @ scaled.T

        shape = len(weights), self._held - own, self._held
        grams = self._total(shape, add, weights.size * shape[1] * shape[2] * (self.lift is None))
        return grams if self.lift is None else (self.lift.T @ grams @ self.lift)[:, since:]
