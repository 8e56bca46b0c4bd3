"""Units for a dense program, taken from its data so that the caller's units do not matter.

They come from a symmetric scaling of

        P   Aᵀ  q
    K = A   0   b
        qᵀ  bᵀ  0

in which the rows of a cone share one scale. Scales are powers of two, held as exponents: they
round nothing, and their products cannot overflow.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from socpkern._types import Floats, Indices, Mask
from socpkern.ipm.dense._evidence import ROUNDING, DenseProgram

# The weight of q and b in the least-squares fit of the exponents. It is small, so that they decide
# only what P and A leave open.
BORDER_WEIGHT = 1e-3
# A further factor on the weight of an entry of b whose row x = 0 meets, as it may be a loose bound.
LOOSE_WEIGHT = 1e-2
# The scales, in powers of two, of successive robust fits (IRLS with Cauchy weights). An entry that
# is further from 1 counts less and less, since it is rounding noise or a loose bound.
SPREADS = (16.0, 4.0, 4.0)
BALANCING_PASSES = 40  # steps of Sinkhorn's iteration
LARGEST = 300.0  # the largest exponent in balancing, so that sums of products stay finite
# An entry of b below this, in the caller's units, is likelier noise than data.
TINY_AS_GIVEN = 1e-10
RIDGE = 1e-12  # regularises the fit, for scales that nothing determines


class Scaling(NamedTuple):
    """Exponents of two: x = 2^columns x', s = 2^−rows s', and objective = 2^cost objective'."""

    columns: Indices
    rows: Indices
    cost: int

    def apply(self, program: DenseProgram) -> DenseProgram:
        """Return the program in these units."""
        columns, rows, cost = self
        return replace(
            program,
            P=np.ldexp(program.P, columns[:, None] + (columns - cost)),
            q=np.ldexp(program.q, columns - cost),
            A=np.ldexp(program.A, rows[:, None] + columns),
            b=np.ldexp(program.b, rows),
        )


def _exponents(values: Floats) -> Floats:
    """Return log₂|values|, which is −inf at zero."""
    return np.log2(np.abs(values))


def _rounded(columns: Floats, rows: Floats, cost: float) -> Scaling:
    return Scaling(np.rint(columns).astype(np.int32), np.rint(rows).astype(np.int32), round(cost))


def from_data(program: DenseProgram, bounds_bind: bool = False) -> Scaling:
    """Bring the entries of P and A near 1, and with the freedom that is left those of q and b.

    `bounds_bind` says that the largest entries of b are data, and none is a loose bound.
    """
    # `square` and `wide` hold the exponents of the blocks [P q; qᵀ 0] and [A b] of K.
    q = program.q[:, None]
    square = _exponents(np.block([[program.P, q], [q.T, 0.0]]))
    wide = _exponents(np.column_stack([program.A, program.b]))
    column_exponents, row_exponents = np.zeros(len(square)), np.zeros(len(wide))

    def move(columns: Floats, rows: Floats) -> None:
        square[:] += columns + columns[:, None]
        wide[:] += columns + rows[:, None]
        column_exponents[:] += columns
        row_exponents[:] += rows

    move(*_least_squares(program, square, wide, math.inf))
    P, A = square[:-1, :-1], wide[:, :-1]
    columns, rows = _balance(program, P, A)
    move(np.append(columns, 0.0), rows)
    wide[_rounded_zeros(program, wide[:, -1], bounds_bind), -1] = -np.inf
    for balanced in (P, A):
        balanced[np.isfinite(balanced)] = 0.0
    for spread in SPREADS:
        move(*_least_squares(program, square, wide, spread))
    # A loose bound's slack is then about 1, and its row fades.
    row_exponents -= np.maximum(program.largest(wide[:, -1]) - SPREADS[-1], 0.0)
    border = column_exponents[-1]  # the exponent of K's last row and column
    return _rounded(column_exponents[:-1] - border, row_exponents + border, -2.0 * border)


def _rounded_zeros(program: DenseProgram, sizes: Floats, bounds_bind: bool) -> Mask:
    """Say which entries of b seem to be rounding noise, from their exponents once A is balanced.

    Entries that lie as far apart as that are either noise and data, or data and loose bounds. They
    are the former if the larger is in a row that x = 0 misses, since such a row cannot be loose.
    Otherwise only the caller's units can tell.
    """
    parts = _connected_rows(program)

    def far_below(others: Floats) -> Mask:
        largest = np.full(parts.max(initial=0) + 1, -np.inf)
        np.maximum.at(largest, parts, others)
        return sizes < largest[parts] + math.log2(ROUNDING)

    suspect = bounds_bind | (np.abs(program.b) < TINY_AS_GIVEN)
    return far_below(np.where(program.has_slack, -np.inf, sizes)) | (suspect & far_below(sizes))


def _connected_rows(program: DenseProgram) -> Indices:
    """Label each row with its connected component, since each has units of its own."""
    uses = sparse.csr_array(program.largest(program.A != 0.0))
    graph = sparse.bmat([[sparse.csr_array(program.P != 0.0), uses.T], [uses, None]])
    labels: Indices = connected_components(graph, directed=False)[1]
    return labels[len(program.q) :]


def _balance(program: DenseProgram, square: Floats, wide: Floats) -> tuple[Floats, Floats]:
    """Return the exponents to add that bring the mean entry of each row and column to 1.

    This is Sinkhorn's iteration. Unlike the mean of logarithms, it is not misled by tiny entries.
    """
    P, A = (np.exp2(np.minimum(exponents, LARGEST)) for exponents in (square, wide))
    in_rows = program.total(np.count_nonzero(A, axis=1))
    in_columns = np.count_nonzero(P, axis=0) + np.count_nonzero(A, axis=0)
    columns, rows = np.ones(len(P)), np.ones(len(A))
    for _ in range(BALANCING_PASSES):
        rows = np.where(in_rows > 0, in_rows / program.total(A @ columns), 1.0)
        means = columns * (P @ columns + rows @ A) / in_columns
        columns /= np.where(in_columns > 0, np.sqrt(means), 1.0)
    return _finite(np.log2(columns)), _finite(np.log2(rows))


def _finite(exponents: Floats) -> Floats:
    return np.where(np.isfinite(exponents), exponents, 0.0)


def _least_squares(
    program: DenseProgram, square: Floats, wide: Floats, spread: float
) -> tuple[Floats, Floats]:
    """Return the exponents to add that bring those of K nearest to 0 (Curtis and Reid)."""
    square_weights, wide_weights = (
        np.isfinite(e) / (1.0 + (_finite(e) / spread) ** 2) for e in (square, wide)
    )
    square, wide = _finite(square), _finite(wide)
    square_weights[:, -1] *= BORDER_WEIGHT
    square_weights[-1] = square_weights[:, -1]
    wide_weights[:, -1] *= BORDER_WEIGHT * np.where(program.has_slack, LOOSE_WEIGHT, 1.0)
    weighted = wide_weights * wide
    if len(wide):
        wide_weights, weighted = (
            np.add.reduceat(by_row, program.heads) for by_row in (wide_weights, weighted)
        )
    # A row's exponent follows from those of the columns, which leaves a small system.
    row_weights, row_sums = wide_weights.sum(axis=1) + RIDGE, weighted.sum(axis=1)
    shares = wide_weights / row_weights[:, None]
    matrix = square_weights - wide_weights.T @ shares
    matrix[np.diag_indices_from(matrix)] += (
        square_weights.sum(axis=0) + wide_weights.sum(axis=0) + RIDGE
    )
    columns = np.linalg.solve(
        matrix, row_sums @ shares - (square_weights * square).sum(axis=0) - weighted.sum(axis=0)
    )
    return columns, program.spread(-row_sums / row_weights - shares @ columns)


def from_point(program: DenseProgram, x: Floats) -> Scaling:
    """Return units in which x, the terms of each row and those of the objective are about 1."""
    usual = from_data(program).columns
    sizes = _exponents(x) - usual
    # A variable near zero says nothing of its unit, unless all of them are.
    columns = usual + np.maximum(sizes, min(float(_finite(sizes.max())), 0.0))
    A, q = _exponents(program.A) + columns, _exponents(program.q) + columns
    rows = -_finite(program.largest(np.maximum(A.max(axis=1), _exponents(program.b))))
    cost = max((_exponents(program.P) + columns + columns[:, None]).max(), q.max())
    return _rounded(columns, rows, float(_finite(cost)))
