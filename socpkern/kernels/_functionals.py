"""Finite sets of functionals f ↦ Df(x), and combinations of their representers."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from socpkern._threads import parallel_map
from socpkern._types import Floats, Indices, Mask
from socpkern.kernels._base import Kernel, count_of, spans_of
from socpkern.kernels._fitted import FittedTerm
from socpkern.kernels._operators import Operator

CHUNK_ENTRIES = 1 << 17  # kernel values made at a time, so that temporaries stay in cache
THREADED_CHUNKS = 64  # the least number of chunks for which threads pay
BAND = 192  # functionals whose inner products with all earlier ones are summed at a time
TILE = 48  # a multiple of the widths by which BLAS libraries unroll a product
MANY_ROWS = 2000  # from so many rows on, several plain sorts are faster than one by several keys


def chunks(n_rows: int, width: int) -> list[slice]:
    """Return slices of rows, each small enough for `width` columns."""
    step = TILE * max(CHUNK_ENTRIES // (TILE * max(width, 1)), 3)
    return [slice(i, i + step) for i in range(0, max(n_rows, 1), step)]


def tiled_product(columns: Floats, coefficients: Floats) -> Floats:
    """Return columnsᵀ · coefficients, rounded alike for every column.

    BLAS rounds the ragged edge of a product differently, so a repeated point would get two values
    and a flat curve would seem to fall. Tiles of one shape have no such edge.
    """
    width, count = columns.shape
    if count % TILE:
        padded = np.zeros((width, count + -count % TILE))
        padded[:, :count] = columns
        columns = padded
    tiles = np.ascontiguousarray(columns).T.reshape(columns.shape[1] // TILE, TILE, width)
    return (tiles @ coefficients).reshape(columns.shape[1], coefficients.shape[1])[:count]


def distinct_rows(rows: Floats) -> tuple[Indices, Indices]:
    """Return the index of each distinct row, in sorted order, and each row's place among them."""
    if not rows.size:
        return np.arange(min(len(rows), 1)), np.zeros(len(rows), dtype=np.int64)
    if rows.shape[1] > 1 and len(rows) < MANY_ROWS:
        varies = (rows != rows[:1]).any(axis=0)
        varies[0] = True  # a sort needs a key
        columns = rows.T[varies]
        ordered = columns.take(order := np.lexsort(columns[::-1]), axis=1)
        return _runs(order, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0))
    (first, places), j = distinct_values(rows[:, 0]), 1
    while len(first) < len(rows) and j < rows.shape[1]:
        # Ties are broken by as many more columns as one integer key can hold the ranks of.
        tied, size = np.flatnonzero(np.bincount(places)[places] > 1), len(first)
        keys = np.zeros(len(tied), dtype=np.int64)
        while j < rows.shape[1] and size * len(tied) < 2**63:
            ranks, count = _ranks(rows[tied, j])
            keys, size, j = keys * count + ranks, size * count, j + 1
        places *= size // len(first)
        places[tied] += keys
        first, places = distinct_values(places)
    return first, places


def _ranks(values: Floats) -> tuple[Indices, int]:
    """Return whole numbers from 0 on that are in the values' order, and a bound above them."""
    low, high = values.min(), values.max()
    is_narrow = max(-low, high) < len(values) // 2
    if is_narrow and (values == np.rint(values)).all():  # codes and counts need no sort
        return (values - low).astype(np.int64), int(high - low) + 1
    first, places = distinct_values(values)
    return places, len(first)


def distinct_values(values: Floats | Indices) -> tuple[Indices, Indices]:
    """Return what `distinct_rows` does, for a vector that is not empty."""
    ordered = values[order := values.argsort()]
    return _runs(order, ordered[1:] != ordered[:-1])


def _runs(order: Indices, changes: Mask) -> tuple[Indices, Indices]:
    new, places = np.concatenate([[True], changes]), np.empty_like(order)
    places[order] = new.cumsum() - 1
    return order[new], places


@dataclass(frozen=True, eq=False)
class Functionals:
    """Operators, each with the points at which it is evaluated. They count in that order."""

    groups: tuple[tuple[Operator, Floats], ...] = ()

    def __len__(self) -> int:
        return count_of(self.groups)

    def __getitem__(self, part: slice) -> Functionals:
        start, stop, _ = part.indices(len(self))
        groups = [
            (operator, points[max(start - span.start, 0) : stop - span.start])
            for operator, points, span in self.spans()
            if start < span.stop and span.start < stop
        ]
        return Functionals(tuple(groups))

    def spans(self) -> Iterator[tuple[Operator, Floats, slice]]:
        """Yield each operator, its points, and their place in the whole."""
        return spans_of(self.groups)

    def take(self, chosen: Indices) -> Functionals:
        """Return the functionals at these increasing positions."""
        if len(self.groups) == 1 and len(chosen):
            return Functionals(((self.groups[0][0], self.groups[0][1][chosen]),))
        groups = []
        for operator, points, span in self.spans():
            first, last = chosen.searchsorted((span.start, span.stop))
            if first < last:
                groups.append((operator, points[chosen[first:last] - span.start]))
        return Functionals(tuple(groups))

    def norms(self, kernel: Kernel) -> Floats:
        """Return the norm of each representer."""
        return np.concatenate([[], *(kernel.norms(points, op) for op, points in self.groups)])

    def against(self, kernel: Kernel, operator: Operator, points: Floats) -> Floats:
        """Return the inner products with Φ at the points, one row for each functional."""
        return kernel.blocks(self.groups, ((operator, points),))

    def gram(self, kernel: Kernel, other: Functionals) -> Floats:
        """Return the inner products with another set."""
        return kernel.blocks(self.groups, other.groups)


def gather(groups: Iterable[tuple[Operator, Floats]], distinct: bool = False) -> Functionals:
    """Join the groups that have the same operator, dropping repeated points if asked."""
    by_operator: dict[Operator, list[Floats]] = {}
    for operator, points in groups:
        if len(points):
            by_operator.setdefault(operator, []).append(points)
    joined = [(operator, np.concatenate(parts)) for operator, parts in by_operator.items()]
    if distinct:
        joined = [(operator, points[distinct_rows(points)[0]]) for operator, points in joined]
    return Functionals(tuple(joined))


def magnitudes(kernel: Kernel, operator: Operator, lower: Floats, upper: Floats) -> Floats:
    """Bound ‖Φ‖ on each box with no cancellation between terms: the scale of rounding errors."""
    if len(operator.terms) == 1:
        return kernel.sup_norm(operator, lower, upper)
    sizes = (kernel.sup_norm(Operator((term,)), lower, upper) for term in operator.terms)
    return sum(sizes, np.zeros(len(lower)))


@dataclass(frozen=True, eq=False)
class Expansion(FittedTerm):
    """Functions Σ_p coefficients[p, q] Φ_p, one for each column q."""

    kernel: Kernel
    functionals: Functionals
    coefficients: Floats

    def evaluate(self, operator: Operator, points: Floats) -> Floats:
        values = np.zeros((len(points), self.coefficients.shape[1]))

        def fill(rows: slice) -> None:
            gram = self.functionals.against(self.kernel, operator, points[rows])
            values[rows] = tiled_product(gram, self.coefficients)

        if self.coefficients.any() and self.kernel.acts(operator):
            parallel_map(fill, chunks(len(points), len(self.coefficients)), THREADED_CHUNKS)
        return values

    def saved(self) -> tuple[list[dict[str, Any]], None]:
        return [
            {"operator": operator, "centers": points, "coefficients": self.coefficients[span]}
            for operator, points, span in self.functionals.spans()
        ], None

    def rounding_scale(self) -> Floats:
        return self._sizes @ np.abs(self.coefficients)

    @functools.cached_property
    def _sizes(self) -> Floats:
        groups = self.functionals.groups
        sizes = [magnitudes(self.kernel, operator, points, points) for operator, points in groups]
        return sizes[0] if len(sizes) == 1 else np.concatenate([[], *sizes])

    def norms(self) -> Floats:
        coefficients = self.coefficients
        squares = np.zeros(coefficients.shape[1])
        # The Gram matrix is symmetric: each band meets itself once, and what came after twice.
        for top in range(0, len(coefficients), BAND):
            band, rest = self.functionals[top : top + BAND], self.functionals[top:]
            weights = 2.0 * coefficients[top:]
            weights[:BAND] = in_band = coefficients[top : top + BAND]
            for part in chunks(len(weights), BAND):
                gram = band.gram(self.kernel, rest[part])
                squares += (in_band * (gram @ weights[part])).sum(axis=0)
        return self.norms_from(squares)

    def norms_from(self, squares: Floats) -> Floats:
        """Return `norms`, given aᵀGa as it was computed for each column a."""
        scale = self.rounding_scale()
        return np.sqrt(np.maximum(squares + self._error_rate * scale * scale, 0.0))


def combine(
    kernel: Kernel, parts: Iterable[tuple[Operator, Floats, Floats]], count: int
) -> Expansion:
    """Return the sum of (operator, points, coefficients), with repeats merged and zeros dropped."""
    by_operator: dict[Operator, list[tuple[Floats, Floats]]] = {}
    for operator, points, coefficients in parts:
        if kernel.acts(operator):
            by_operator.setdefault(operator, []).append((points, coefficients))
    groups, blocks = [], [np.zeros((0, count))]
    for operator, members in by_operator.items():
        points, coefficients = map(np.concatenate, zip(*members, strict=True))
        if len(members) > 1:
            first, places = distinct_rows(points)
            points = points[first]
            coefficients = np.array([np.bincount(places, column) for column in coefficients.T]).T
        if len(used := np.flatnonzero(coefficients.any(axis=1))):
            groups.append((operator, points[used]))
            blocks.append(coefficients[used])
    return Expansion(kernel, Functionals(tuple(groups)), np.concatenate(blocks))
