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

BORDER_WEIGHT = 1e-3  # of q and b in the fit: they settle only what P and A leave open
ROOM_WEIGHT = 1e-2  # a further factor for bounds that x = 0 meets: they may be loose
# In powers of two, for successive fits. Entries further from 1 count less and less: they are
# rounding noise or loose bounds.
SPREADS = (16.0, 4.0, 4.0)
BALANCING_PASSES = 40
LARGEST = 300.0  # exponent, so that sums of products stay finite
TINY_AS_GIVEN = 1e-10  # an entry of b, in the caller's units, that is likelier noise than data
RIDGE = 1e-12  # for scales that nothing determines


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
    q = program.q[:, None]
    square = _exponents(np.block([[program.P, q], [q.T, 0.0]]))
    wide = _exponents(np.column_stack([program.A, program.b]))
    across, down = np.zeros(len(square)), np.zeros(len(wide))

    def move(columns: Floats, rows: Floats) -> None:
        square[:] += columns + columns[:, None]
        wide[:] += columns + rows[:, None]
        across[:] += columns
        down[:] += rows

    move(*_least_squares(program, square, wide, math.inf))
    P, A = square[:-1, :-1], wide[:, :-1]
    columns, rows = _balance(program, P, A)
    move(np.append(columns, 0.0), rows)
    wide[_rounded_zeros(program, wide[:, -1], bounds_bind), -1] = -np.inf
    for settled in (P, A):
        settled[np.isfinite(settled)] = 0.0
    for spread in SPREADS:
        move(*_least_squares(program, square, wide, spread))
    # A loose bound's slack is then about 1, and its row fades.
    down -= np.maximum(program.largest(wide[:, -1]) - SPREADS[-1], 0.0)
    return _rounded(across[:-1] - across[-1], down + across[-1], -2.0 * across[-1])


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
    return far_below(np.where(program.has_room, -np.inf, sizes)) | (suspect & far_below(sizes))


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
    P, A = (np.exp2(np.minimum(each, LARGEST)) for each in (square, wide))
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
    on_square, on_wide = (
        np.isfinite(e) / (1.0 + (_finite(e) / spread) ** 2) for e in (square, wide)
    )
    square, wide = _finite(square), _finite(wide)
    on_square[:, -1] *= BORDER_WEIGHT
    on_square[-1] = on_square[:, -1]
    on_wide[:, -1] *= BORDER_WEIGHT * np.where(program.has_room, ROOM_WEIGHT, 1.0)
    pull = on_wide * wide
    if len(wide):
        on_wide, pull = (np.add.reduceat(each, program.heads) for each in (on_wide, pull))
    # A row's exponent follows from those of the columns, which leaves a small system.
    mass, row_pull = on_wide.sum(axis=1) + RIDGE, pull.sum(axis=1)
    shares = on_wide / mass[:, None]
    matrix = on_square - on_wide.T @ shares
    matrix[np.diag_indices_from(matrix)] += on_square.sum(axis=0) + on_wide.sum(axis=0) + RIDGE
    across = np.linalg.solve(
        matrix, row_pull @ shares - (on_square * square).sum(axis=0) - pull.sum(axis=0)
    )
    return across, program.spread(-row_pull / mass - shares @ across)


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
