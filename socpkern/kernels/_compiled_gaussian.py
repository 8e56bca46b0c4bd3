"""A Gaussian kernel's inner products in compiled code, for the basis and the lower bound.

Fitted functions are never evaluated here, so neither `predict` nor the final check needs it.

Functionals come as a table with a column for each. In d inputs its rows are the d coordinates, the
d orders of the derivative, a factor, and the end of the run of columns that have this operator.
"""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np

from socpkern._threads import parallel_map
from socpkern._types import Floats, Indices
from socpkern.ipm.native._blas import PLAIN, gemv
from socpkern.ipm.native._exponential import decay
from socpkern.ipm.native._lanes import dot, fill, scale
from socpkern.ipm.native._linking import linked
from socpkern.kernels._base import Kernel, spans_of
from socpkern.kernels._functionals import Functionals
from socpkern.kernels._operators import Operator
from socpkern.kernels._separable import GaussianPart, gaussian_parts

STRETCH = 512  # columns taken at a time, so that all passes over them stay in the first cache
CALL_ENTRIES = 1 << 23  # kernel values in one compiled call: Ctrl-C waits for the call


@linked
def _products(
    d: int,
    rates: Floats,
    left: Floats,
    m: int,
    count: int,
    right: Floats,
    n: int,
    start: int,
    end: int,
    out: Floats,
    work: Floats,
) -> None:
    """Write the inner products of the first `count` on the left with start:end on the right.

    The tables have m and n columns, and out has rows of n entries.
    """
    while start < end:
        length = min(min(int(right[(2 * d + 1) * n + start]), end) - start, STRETCH)
        for i in range(count):
            row, factor = out[i * n + start :], left[2 * d * m + i] * right[2 * d * n + start]
            fill(length, 0.0, row)
            for j in range(d):
                x, y = left[j * m + i], right[j * n + start :]
                rate = rates[j]
                for k in range(length):
                    z = (x - y[k]) * rate
                    row[k] += z * z
                factor *= 1 - 2 * (int(left[(d + j) * m + i]) & 1)
            decay(length, factor, -0.5, row)
            for j in range(d):
                x, y = left[j * m + i], right[j * n + start :]
                rate = rates[j]
                # Hermite's recurrence. Its first step multiplies what `work` holds by zero.
                for step in range(int(left[(d + j) * m + i] + right[(d + j) * n + start])):
                    for k in range(length):
                        following = (x - y[k]) * rate * row[k] - step * work[k]
                        work[k] = row[k]
                        row[k] = following
        start += length


@linked
def _add_squares(
    d: int,
    rates: Floats,
    table: Floats,
    n: int,
    top: int,
    bottom: int,
    coefficients: Floats,
    count: int,
    squares: Floats,
    work: Floats,
) -> None:
    """Add rows top:bottom of aᵀGa, from the diagonal on, for each of `count` vectors a."""
    row = work[STRETCH:]
    for start in range(top, n, STRETCH):
        end = min(start + STRETCH, n)
        for i in range(top, min(bottom, end)):
            first = max(start, i)
            _products(d, rates, table[i:], n, 1, table, n, first, end, row, work)
            row[i] *= 0.5
            for q in range(count):
                a = coefficients[q * n :]
                squares[q] += 2.0 * a[i] * dot(end - first, row[first:], a[first:])


@linked
def _pivot(
    d: int,
    rates: Floats,
    table: Floats,
    n: int,
    rank: int,
    most: int,
    floors: Floats,
    scales: Floats,
    factor: Floats,
    residuals: Floats,
    chosen: Indices,
    work: Floats,
) -> int:
    """Add rows to a Cholesky factor, for the largest residual each time; return the new rank."""
    while rank < most:
        pivot, largest = -1, floors[rank]
        for k in range(n):
            if residuals[k] > largest:
                pivot, largest = k, residuals[k]
        if pivot < 0:
            break
        row = factor[rank * n :]
        _products(d, rates, table[pivot:], n, 1, table, n, 0, n, row, work)
        own = scales[pivot]
        for k in range(n):
            row[k] *= own * scales[k]
        gemv((PLAIN, n, rank, -1.0, factor, n, factor[pivot:], n, 1.0, row, 1))
        scale(n, 1.0 / math.sqrt(largest), row, row)
        for k in range(n):
            residuals[k] -= row[k] * row[k]
        residuals[pivot] = 0.0
        chosen[rank] = pivot
        rank += 1
    return rank


class CompiledGaussian:
    """A multiple of a Gaussian kernel that sees every input."""

    def __init__(self, part: GaussianPart) -> None:
        self.part, self.d, self.rates = part, len(part.rates), np.array(part.rates)

    def table(self, functionals: Functionals) -> Floats:
        """Return the table of these functionals."""
        table = np.empty((2 * self.d + 2, len(functionals)))
        for operator, points, span in spans_of(functionals.groups):
            table[: self.d, span] = points.T
            table[self.d : -1, span] = _column(self.part, operator)
            table[-1, span] = span.stop
        return table

    def gram(self, rows: Functionals, columns: Functionals) -> Floats:
        """Return the inner products of two sets."""
        left = self.table(rows)
        right = left if columns is rows else self.table(columns)
        m, n = left.shape[1], right.shape[1]
        gram = np.empty((m, n))
        _products(self.d, self.rates, left, m, m, right, n, 0, n, gram, np.zeros(STRETCH))
        return gram

    def squares(self, functionals: Functionals, coefficients: Floats) -> Floats:
        """Return aᵀGa for each column a, without ever holding G."""
        table, (n, count) = self.table(functionals), coefficients.shape
        vectors = np.ascontiguousarray(coefficients.T)

        def of_band(band: tuple[int, int]) -> Floats:
            squares, work = np.zeros(count), np.zeros(STRETCH + n)
            _add_squares(self.d, self.rates, table, n, *band, vectors, count, squares, work)
            return squares

        tops = [*range(0, n, CALL_ENTRIES // max(n, 1) + 1), n]
        return sum(parallel_map(of_band, list(itertools.pairwise(tops))), np.zeros(count))

    def pivot(
        self, pool: Functionals, scales: Floats, factor: Floats, residuals: Floats, floors: Floats
    ) -> tuple[Indices, Floats]:
        """Go on with a pivoted Cholesky of the scaled pool; return the new pivots and the factor.

        At rank r, a pivot's residual must exceed floors[r]. The residuals are updated in place.
        """
        table, (n, rank), most = self.table(pool), factor.shape, len(floors)
        rows, chosen = np.empty((most, n)), np.empty(most, dtype=np.int64)
        rows[:rank] = factor.T
        work = scales, rows, residuals, chosen, np.zeros(STRETCH)
        reached = _pivot(self.d, self.rates, table, n, rank, most, floors, *work)
        return chosen[rank:reached], rows[:reached].T


@functools.lru_cache(maxsize=256)
def _column(part: GaussianPart, operator: Operator) -> Floats:
    """Return the rows of a table that depend only on the operator."""
    ((orders, factor),) = operator.terms
    return np.array([*orders, factor * math.sqrt(part.weight) * part.chain_factor(orders)])[:, None]


def compiled(kernel: Kernel, *sets: Functionals) -> CompiledGaussian | None:
    """Return the kernel's compiled form, if it has one that serves for these functionals."""
    groups = [group for each in sets for group in each.groups]
    if not groups or any(len(operator.terms) != 1 for operator, _ in groups):
        return None
    return _compiled(kernel, groups[0][1].shape[1])


@functools.lru_cache(maxsize=256)
def _compiled(kernel: Kernel, n_inputs: int) -> CompiledGaussian | None:
    parts = gaussian_parts(kernel, n_inputs)
    return CompiledGaussian(parts[0]) if len(parts) == 1 and all(parts[0].rates) else None


def inner_products(kernel: Kernel, rows: Functionals, columns: Functionals) -> Floats:
    """Return what `Functionals.gram` does, by compiled code where there is some."""
    fast = compiled(kernel, rows, columns)
    return fast.gram(rows, columns) if fast else rows.gram(kernel, columns)
