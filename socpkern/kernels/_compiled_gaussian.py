"""A Gaussian kernel's inner products in compiled code, for fits. They err by no more than NumPy's.

`predict` and `verify` never come here, as they must do without Numba.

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
from socpkern.ipm.native._linking import linked, linked_strictly
from socpkern.kernels._base import Groups, Kernel
from socpkern.kernels._fitted import FittedTerm
from socpkern.kernels._functionals import THREADED_CHUNKS, Expansion, Functionals, chunks
from socpkern.kernels._operators import MultiIndex, Operator
from socpkern.kernels._separable import GaussianPart, gaussian_parts

SEGMENT = 512  # columns taken at a time, so that all passes over them stay in the first cache
CALL_ENTRIES = 1 << 23  # kernel values in one compiled call: Ctrl-C waits for the call


@linked_strictly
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
        length = min(min(int(right[(2 * d + 1) * n + start]), end) - start, SEGMENT)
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


@linked_strictly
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
    """Add rows top:bottom of aᵀGa, from the diagonal on, for each of `count` vectors a.

    Each segment of columns is summed separately, so that no sum has more than n terms to round.
    """
    row = work[SEGMENT:]
    for start in range(top, n, SEGMENT):
        end, sums = min(start + SEGMENT, n), squares[start // SEGMENT * count :]
        for i in range(top, min(bottom, end)):
            first = max(start, i)
            _products(d, rates, table[i:], n, 1, table, n, first, end, row, work)
            row[i] *= 0.5
            for q in range(count):
                a = coefficients[q * n :]
                sums[q] += 2.0 * a[i] * dot(end - first, row[first:], a[first:])


@linked
def _pivot(
    d: int,
    rates: Floats,
    table: Floats,
    n: int,
    rank: int,
    most: int,
    thresholds: Floats,
    scales: Floats,
    factor: Floats,
    residuals: Floats,
    chosen: Indices,
    work: Floats,
) -> int:
    """Add rows to a Cholesky factor, for the largest residual each time; return the new rank."""
    while rank < most:
        pivot, largest = -1, thresholds[rank]
        for k in range(n):
            if residuals[k] > largest:
                pivot, largest = k, residuals[k]
        if pivot < 0:
            break
        row = factor[rank * n :]
        _products(d, rates, table[pivot:], n, 1, table, n, 0, n, row, work)
        pivot_scale = scales[pivot]
        for k in range(n):
            row[k] *= pivot_scale * scales[k]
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

    def table(self, groups: Groups) -> Floats:
        """Return the table of these functionals."""
        d, start = self.d, 0
        table = np.empty((2 * d + 2, sum([len(points) for _, points in groups])))
        for operator, points in groups:
            columns = table[:, start : (start := start + len(points))]
            columns[:d] = points.T
            columns[d:-1] = _column(self.part, operator.terms)
            columns[-1] = start
        return table

    def gram(self, left: Floats, right: Floats) -> Floats:
        """Return the inner products of two tables."""
        m, n = left.shape[1], right.shape[1]
        gram = np.empty((m, n))
        _products(self.d, self.rates, left, m, m, right, n, 0, n, gram, np.zeros(SEGMENT))
        return gram

    def squares(self, functionals: Functionals, coefficients: Floats) -> Floats:
        """Return aᵀGa for each column a, without ever holding G."""
        table, (n, count) = self.table(functionals.groups), coefficients.shape
        vectors = np.ascontiguousarray(coefficients.T)

        def of_band(band: tuple[int, int]) -> Floats:
            squares, work = np.zeros((n // SEGMENT + 1, count)), np.zeros(SEGMENT + n)
            _add_squares(self.d, self.rates, table, n, *band, vectors, count, squares, work)
            return np.asarray(squares.sum(axis=0))

        if n * n <= CALL_ENTRIES:
            return of_band((0, n))
        tops = [*range(0, n, CALL_ENTRIES // n + 1), n]
        return sum(parallel_map(of_band, list(itertools.pairwise(tops))), np.zeros(count))

    def pivot(
        self,
        pool: Functionals,
        scales: Floats,
        factor: Floats,
        residuals: Floats,
        thresholds: Floats,
    ) -> tuple[Indices, Floats]:
        """Go on with a pivoted Cholesky of the scaled pool; return the new pivots and the factor.

        At rank r, a pivot's residual must exceed thresholds[r]. Residuals are updated in place.
        """
        table, (n, rank), most = self.table(pool.groups), factor.shape, len(thresholds)
        rows, chosen = np.empty((most, n)), np.empty(most, dtype=np.int64)
        rows[:rank] = factor.T
        work = scales, rows, residuals, chosen, np.zeros(SEGMENT)
        reached = _pivot(self.d, self.rates, table, n, rank, most, thresholds, *work)
        return chosen[rank:reached], rows[:reached].T


@functools.lru_cache(maxsize=256)
def _column(part: GaussianPart, terms: tuple[tuple[MultiIndex, float], ...]) -> Floats:
    """Return the rows of a table that depend only on the operator."""
    ((orders, factor),) = terms
    return np.array([*orders, factor * math.sqrt(part.weight) * part.chain_factor(orders)])[:, None]


def compiled(kernel: Kernel, groups: Groups) -> CompiledGaussian | None:
    """Return the kernel's compiled form, if it has one that serves for these functionals."""
    for operator, _ in groups:
        if len(operator.terms) != 1:
            return None
    return _compiled(kernel, groups[0][1].shape[1]) if groups else None


@functools.lru_cache(maxsize=256)
def _compiled(kernel: Kernel, n_inputs: int) -> CompiledGaussian | None:
    parts = gaussian_parts(kernel, n_inputs)
    return CompiledGaussian(parts[0]) if len(parts) == 1 and all(parts[0].rates) else None


def inner_products(kernel: Kernel, rows: Groups, columns: Groups) -> Floats:
    """Return what `Kernel.blocks` does, by compiled code where there is some."""
    if not (fast := compiled(kernel, (*rows, *columns))):
        return kernel.blocks(rows, columns)
    left = fast.table(rows)
    return fast.gram(left, left if columns is rows else fast.table(columns))


def evaluate(term: FittedTerm, operator: Operator, points: Floats) -> Floats:
    """Return what `FittedTerm.evaluate` does, by compiled code where there is some."""
    if not isinstance(term, Expansion):
        return term.evaluate(operator, points)
    if not (fast := compiled(term.kernel, (*term.functionals.groups, (operator, points)))):
        return term.evaluate(operator, points)
    centres = fast.table(term.functionals.groups)

    def part(rows: slice) -> Floats:
        return fast.gram(centres, fast.table([(operator, points[rows])])).T @ term.coefficients

    if len(slices := chunks(len(points), len(term.coefficients))) == 1:
        return part(slices[0])
    return np.concatenate(parallel_map(part, slices, THREADED_CHUNKS))


def norms(term: FittedTerm) -> Floats:
    """Return what `FittedTerm.norms` does, by compiled code where there is some."""
    if isinstance(term, Expansion) and (fast := compiled(term.kernel, term.functionals.groups)):
        return term.norms_from(fast.squares(term.functionals, term.coefficients))
    return term.norms()
