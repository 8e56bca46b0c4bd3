"""Finite sets of functionals f ↦ Df(x), and combinations of their representers."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from socpkern._threads import parallel_map
from socpkern._types import EPS, Floats, Indices
from socpkern.kernels._base import Kernel
from socpkern.kernels._operators import Operator

CHUNK_ENTRIES = 1 << 17  # kernel values made at a time, so that temporaries stay in cache
THREADED_CHUNKS = 64  # from which threads pay
BAND = 192  # functionals whose inner products with all earlier ones are summed at a time
TILE = 48  # a multiple of the widths by which BLAS libraries unroll a product
# A kernel value errs by at most this many EPS, relative to the norms of its two functionals.
KERNEL_ULPS = 64


def chunks(n_rows: int, width: int) -> list[slice]:
    """Return slices of rows, each small enough for `width` columns."""
    step = TILE * max(CHUNK_ENTRIES // (TILE * max(width, 1)), 3)
    return [slice(i, i + step) for i in range(0, max(n_rows, 1), step)]


def tiled_product(columns: Floats, coefficients: Floats) -> Floats:
    """Return columnsᵀ · coefficients, rounded alike for every column.

    BLAS rounds the ragged edge of a product differently, so a repeated point would get two values
    and a flat stretch would seem to fall. Tiles of one shape have no such edge.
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
    varying = rows.T[(rows != rows[:1]).any(axis=0)]
    if not len(varying):
        return np.arange(min(len(rows), 1)), np.zeros(len(rows), dtype=np.int64)
    if (varying[0, 1:] > varying[0, :-1]).all():
        return np.arange(len(rows)), np.arange(len(rows))
    order = np.argsort(varying[0]) if len(varying) == 1 else np.lexsort(varying[::-1])
    ordered = varying[:, order]
    new = np.concatenate([[True], (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)])
    places = np.empty(len(rows), dtype=np.int64)
    places[order] = np.cumsum(new) - 1
    return order[new], places


@dataclass(frozen=True, eq=False)
class Functionals:
    """Operators, each with the points at which it is evaluated. They count in that order."""

    groups: tuple[tuple[Operator, Floats], ...] = ()

    def __len__(self) -> int:
        return sum(len(points) for _, points in self.groups)

    def spans(self) -> Iterator[tuple[Operator, Floats, slice]]:
        """Yield each operator, its points, and their place in the whole."""
        start = 0
        for operator, points in self.groups:
            yield operator, points, slice(start, start + len(points))
            start += len(points)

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
        parts = [kernel.gram(own, op, points, operator) for op, own in self.groups]
        return parts[0] if len(parts) == 1 else np.vstack([np.zeros((0, len(points))), *parts])

    def gram(self, kernel: Kernel, other: Functionals) -> Floats:
        """Return the inner products with another set."""
        parts = [self.against(kernel, operator, points) for operator, points in other.groups]
        return parts[0] if len(parts) == 1 else np.hstack([np.zeros((len(self), 0)), *parts])


def gather(groups: Iterable[tuple[Operator, Floats]], distinct: bool = False) -> Functionals:
    """Join the groups that have the same operator, dropping repeated points if asked."""
    found: dict[Operator, list[Floats]] = {}
    for operator, points in groups:
        if len(points):
            found.setdefault(operator, []).append(points)
    joined = [(op, np.vstack(parts) if len(parts) > 1 else parts[0]) for op, parts in found.items()]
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
class Expansion:
    """Functions Σ_p coefficients[p, q] Φ_p, one for each column q."""

    kernel: Kernel
    functionals: Functionals
    coefficients: Floats

    def evaluate(self, operator: Operator, points: Floats) -> Floats:
        """Return D of each function at the points, as an (n, Q) array."""
        values = np.zeros((len(points), self.coefficients.shape[1]))

        def fill(rows: slice) -> None:
            gram = self.functionals.against(self.kernel, operator, points[rows])
            values[rows] = tiled_product(gram, self.coefficients)

        if self.kernel.acts(operator):
            parallel_map(fill, chunks(len(points), len(self.coefficients)), THREADED_CHUNKS)
        return values

    def mass(self) -> Floats:
        """Return Σ_p |coefficient| ‖Φ_p‖ for each function."""
        return self._sizes @ np.abs(self.coefficients)

    @functools.cached_property
    def _sizes(self) -> Floats:
        groups = self.functionals.groups
        sizes = [magnitudes(self.kernel, operator, points, points) for operator, points in groups]
        return np.concatenate([[], *sizes])

    def rounding(self) -> Floats:
        """Bound the error of `evaluate` for each function, relative to `magnitudes`."""
        return (len(self.coefficients) + KERNEL_ULPS) * EPS * self.mass()

    def norms(self) -> Floats:
        """Return an upper bound of each function's norm, rounding included."""
        squares = np.zeros(self.coefficients.shape[1])
        # The Gram matrix is symmetric: each band meets itself once, and what came before twice.
        earlier: list[tuple[Operator, Floats]] = []
        for operator, points, span in self.functionals.spans():
            for top in range(0, len(points), BAND):
                band, start = points[top : top + BAND], span.start + top
                own = self.coefficients[start : start + len(band)]
                known = Functionals((*earlier, (operator, points[: top + BAND])))
                weights = np.concatenate([2.0 * self.coefficients[:start], own])
                values = Expansion(self.kernel, known, weights).evaluate(operator, band)
                squares += np.einsum("pq,pq->q", values, own)
            earlier.append((operator, points))
        return np.sqrt(np.maximum(squares + self.rounding() * self.mass(), 0.0))


def combine(
    kernel: Kernel, parts: Iterable[tuple[Operator, Floats, Floats]], count: int
) -> Expansion:
    """Return the sum of (operator, points, coefficients), with repeats merged and zeros dropped."""
    found: dict[Operator, list[tuple[Floats, Floats]]] = {}
    for operator, points, coefficients in parts:
        if kernel.acts(operator):
            found.setdefault(operator, []).append((points, coefficients))
    groups, blocks = [], [np.zeros((0, count))]
    for operator, members in found.items():
        points, coefficients = (np.vstack(arrays) for arrays in zip(*members, strict=True))
        if len(members) > 1:
            first, places = distinct_rows(points)
            points = points[first]
            coefficients = np.column_stack([np.bincount(places, each) for each in coefficients.T])
        used = coefficients.any(axis=1)
        if used.any():
            groups.append((operator, points[used]))
            blocks.append(coefficients[used])
    return Expansion(kernel, Functionals(tuple(groups)), np.vstack(blocks))
