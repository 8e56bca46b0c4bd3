"""A table's design matrix, with a last feature for the intercept."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from socpkern._threads import parallel_results
from socpkern._types import TINY, Floats, Indices
from socpkern.kernels._design import Design, Slab
from socpkern.kernels._operators import along
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Table

KEPT_SHARE = 1 / 24  # of max_memory, in entries: the largest design that is kept


@dataclass(frozen=True)
class PassSizes:
    """How a large design is cut up. No size depends on the threads, so no result does."""

    many_points: int = 2000  # up to which plain matrices are as quick, and need nothing compiled
    points: int = 1 << 15  # of one thread's turn at values or sums: some milliseconds
    gram_entries: int = 1 << 22  # of the features of one thread's turn at a Gram matrix
    gram_points: int = 2048  # the fewest of such a turn, lest adding up the turns cost more
    cached_entries: int = 1 << 16  # of the features that are made at a time, and stay in cache


SIZES = PassSizes()


def cuts(count: int, most: int) -> list[slice]:
    """Cut a range into equal parts of at most this length: one, or an even number for threads."""
    parts = 1 if count <= most else 2 * -(-count // (2 * most))
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


class TableDesign(Design):
    """The features of any table, as a plain matrix."""

    def __init__(self, table: Table, points: Floats, has_intercept: bool, room: float) -> None:
        def make(own: Floats) -> Floats:
            features = np.zeros((table.rank + has_intercept, len(own)))
            features[table.rank :] = 1.0
            return table.add_features(features, along(own.shape[1]), own)

        super().__init__(make, points, table.rank + has_intercept, room)
        self.table, self.has_intercept, self.room = table, has_intercept, room

    def take(self, rows: Indices | slice) -> TableDesign:
        """Return the design at some points, in increasing order."""
        return table_design(self.table, self.points[rows], self.has_intercept, self.room)

    def sample(self, weights: Floats, count: int) -> tuple[Indices, Floats]:
        """Return about `count` points, and weights under which their Gram matrix stands for all.

        A design whose Gram matrix costs little returns all its points.
        """
        return np.arange(len(weights)), weights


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

    def moments(
        self, weights: Floats, values: Floats, since: int = 0, single: bool = False
    ) -> tuple[Floats, Floats]:
        grams, sums = self._pieces.moments(weights, values)
        return (self._loadings.T @ grams @ self._loadings)[:, since:], sums @ self._loadings


class CompiledDesign(TableDesign):
    """A table on many points. Values and sums take the raw functions, and make no features."""

    def __init__(self, table: Table, points: Floats, has_intercept: bool) -> None:
        from socpkern.kernels.splines._compiled import CompiledTable  # only fitting needs Numba

        super().__init__(table, np.ascontiguousarray(points), has_intercept, 0.0)
        self.compiled = CompiledTable(table, has_intercept)

    def take(self, rows: Indices | slice) -> CompiledDesign:
        part = copy.copy(self)
        Design.__init__(part, self.make, self.points[rows], self.width, 0.0)
        return part

    def predict(self, x: Floats) -> Floats:
        values = self._evaluate(self.compiled.raw_coefficients(x))
        values += x[:, self.table.rank :].sum(axis=1, keepdims=True)
        return values

    def sums(self, values: Floats) -> Floats:
        return self.compiled.feature_sums(self.raw_sums(values))

    def raw_sums(self, values: Floats) -> Floats:
        """Return what `sums` does, for the raw functions."""

        def add_up(rows: slice) -> Floats:
            return self.compiled.raw_sums(self.points[rows], values[:, rows])

        return np.asarray(sum(parallel_results(add_up, cuts(len(self.points), SIZES.points))))

    def _evaluate(self, raw: Floats) -> Floats:
        def evaluate(rows: slice) -> Floats:
            return self.compiled.evaluate(self.points[rows], raw)

        parts = parallel_results(evaluate, cuts(len(self.points), SIZES.points))
        return np.concatenate(list(parts), axis=1, out=np.empty((len(raw), len(self.points))))

    def moments(
        self, weights: Floats, values: Floats, since: int = 0, single: bool = False
    ) -> tuple[Floats, Floats]:
        grams = np.zeros((len(weights), self.width - since, self.width))
        for gram, own in zip(grams, weights, strict=True):
            self._add_gram(gram, own, since, np.float32 if single else np.float64)
        return grams, self.sums(values) if len(values) else np.zeros((0, self.width))

    def _add_gram(self, gram: Floats, weights: Floats, since: int, kind: type) -> None:
        largest = weights.max(initial=TINY)  # single precision has a narrow range
        roots = np.sqrt(weights / largest)

        def multiply(rows: slice) -> Floats:
            points, own = self.points[rows], roots[rows]
            features: Floats = np.empty((len(points), self.width), dtype=kind)
            for part in cuts(len(points), max(SIZES.cached_entries // self.width, 1)):
                features[part] = self.compiled.features(points[part], own[part])
            return features[:, since:].T @ features

        most = max(SIZES.gram_entries // self.width, SIZES.gram_points)
        for product in parallel_results(multiply, cuts(len(self.points), most)):
            gram += product
        gram *= largest

    def sample(self, weights: Floats, count: int) -> tuple[Indices, Floats]:
        if count >= len(weights):
            return super().sample(weights, count)
        return self.draw(weights, self.raw_sums(weights[None])[0], count)

    def draw(self, weights: Floats, masses: Floats, count: int) -> tuple[Indices, Floats]:
        """Return these points' part of a `sample`, given the `raw_sums` of all the weights.

        A point's chance is an estimate of its leverage: its share in the mass of each raw function.
        So the points of a rare level, or of a sparse corner, are all taken.
        """
        rates, starts = np.zeros_like(masses), self.compiled.starts
        for term, start, stop in zip(self.table.terms, starts, starts[1:], strict=False):
            own = masses[start:stop]
            is_used = own > 1e-12 * own.max()
            # A term claims points in proportion to its features.
            claim = count * (term.span.stop - term.span.start) / max(self.table.rank, 1)
            rates[start:stop][is_used] = claim / (is_used.sum() * own[is_used])
        # Beyond the knots, B-splines are negative.
        chances = np.minimum(weights * np.abs(self._evaluate(rates[None])[0]), 1.0)
        # Systematic sampling: the sorted points are taken evenly, and by no random number.
        rows = np.flatnonzero(np.diff(np.floor(0.5 + np.cumsum(chances)), prepend=0.0))
        return rows, weights[rows] / chances[rows]


def table_design(table: Table, points: Floats, has_intercept: bool, room: float) -> TableDesign:
    """Return the design at distinct points in sorted order. `room` is the most entries to keep."""
    if len(points) <= SIZES.many_points or not table.groups:
        return TableDesign(table, points, has_intercept, room)
    if points.shape[1] == 1 and isinstance(factor := table.columns[0], Numbers):
        return _BandedDesign(table, factor, points, has_intercept)
    return CompiledDesign(table, points, has_intercept)
