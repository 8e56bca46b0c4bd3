"""A table's design matrix, with a last feature for the intercept."""

import itertools
from collections.abc import Iterator

import numpy as np

from socpkern._types import Floats
from socpkern.kernels._design import Design, Slab
from socpkern.kernels._operators import along
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Table

BANDED_ROWS = 2000  # from which one spline's sorted rows are held piece by piece
KEPT_SHARE = 1 / 24  # of max_memory, in entries: the largest design that is kept


class TableDesign(Design):
    """The features of any table."""

    def __init__(self, table: Table, points: Floats, has_intercept: bool, room: float) -> None:
        def make(own: Floats) -> Floats:
            features = np.zeros((table.rank + has_intercept, len(own)))
            features[table.rank :] = 1.0
            return table.add_features(features, along(own.shape[1]), own)

        super().__init__(make, points, table.rank + has_intercept, room)
        self.table = table

    def predict(self, x: Floats) -> Floats:
        if self.is_kept:
            return super().predict(x)
        w, free = np.split(x, [self.table.rank], axis=1)  # raw coefficients need no features
        functions = SplineExpansion.of_features(self.table, w.T)
        values = functions.evaluate(along(self.points.shape[1]), self.points)
        return (values + free.sum(axis=1)).T.copy()


class _Pieces(Design):
    """The B-splines of one input at sorted points. A slab is the four of one piece."""

    def __init__(self, factor: Numbers, points: Floats) -> None:
        self.points, self.width = points, factor.size
        first, values = factor.local(points[:, 0], 0)
        ends = [0, *(np.flatnonzero(np.diff(first)) + 1).tolist(), len(points)]
        self._slabs = [
            Slab(slice(a, b), slice(first[a], first[a] + DEGREE + 1), values[:, a:b])
            for a, b in itertools.pairwise(ends)
        ]

    def slabs(self, which: slice = slice(None)) -> Iterator[Slab]:
        return iter(self._slabs[which])


class _BandedDesign(TableDesign):
    """One spline on many sorted points. Sums are taken of the B-splines, and then transformed."""

    def __init__(self, table: Table, factor: Numbers, points: Floats, has_intercept: bool) -> None:
        super().__init__(table, points, has_intercept, 0.0)
        (term,), ones = table.terms, np.ones((factor.size, int(has_intercept)))
        self._pieces = _Pieces(factor, points)
        self._loadings = np.hstack([term.scale * term.loadings[0], ones])

    def predict(self, x: Floats) -> Floats:
        return self._pieces.predict(x @ self._loadings.T)

    def moments(self, weights: Floats, values: Floats, since: int = 0) -> tuple[Floats, Floats]:
        grams, sums = self._pieces.moments(weights, values)
        return (self._loadings.T @ grams @ self._loadings)[:, since:], sums @ self._loadings


def table_design(table: Table, points: Floats, has_intercept: bool, room: float) -> TableDesign:
    """Return the design at distinct points in sorted order."""
    factor = table.columns[0]
    if points.shape[1] == 1 and len(points) > BANDED_ROWS and isinstance(factor, Numbers):
        return _BandedDesign(table, factor, points, has_intercept)
    return TableDesign(table, points, has_intercept, room)
