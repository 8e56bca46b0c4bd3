"""Cholesky factorisation of a symmetric matrix stored by its block envelope.

The variables come in stages. The rows of a stage form a dense row-major panel that reaches back
to the first stage they touch. Fill stays inside the panels, so a chain of stages (block
tridiagonal) with a thin last stage that touches all of them costs time linear in its length:

    ■
    ■ ■
      ■ ■
    ▬ ▬ ▬ ▪

BLAS reads a panel as its transpose, so it sees the upper factor U = Lᵀ.
"""

from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.ipm._blas import (
    LEFT,
    NON_UNIT,
    PLAIN,
    TRANSPOSED,
    UPPER,
    gemm,
    gemv,
    potrf,
    syrk,
    trsm,
    trsv,
)
from socpkern.ipm._jit import compiled


class Envelope(NamedTuple):
    """Entry (i, j) of the lower triangle is values[origin[i] + j]."""

    bounds: Indices  # stage k holds variables bounds[k]:bounds[k + 1]
    first: Indices  # the earliest stage that stage k touches
    origin: Indices
    values: Floats


def make_envelope(bounds: Indices, first: Indices) -> Envelope:
    """Allocate the panels."""
    sizes = np.diff(bounds)
    left = np.repeat(bounds[first], sizes)
    widths = np.repeat(bounds[1:], sizes) - left
    return Envelope(bounds, first, np.cumsum(widths) - widths - left, np.zeros(widths.sum()))


@compiled
def factor_stage(matrix: Envelope, k: int) -> bool:
    """Factorise panel k in place, after the earlier ones; False if it is not positive definite."""
    bounds, first, origin, values = matrix
    top, left = bounds[k], bounds[first[k]]
    size, width, panel = bounds[k + 1] - top, bounds[k + 1] - left, origin[top]
    for j in range(first[k], k):
        start, shared = bounds[j], max(left, bounds[first[j]])
        count, stride, other = (
            bounds[j + 1] - start,
            bounds[j + 1] - bounds[first[j]],
            origin[start],
        )
        block = values[panel + start :]
        if shared < start:
            theirs, ours = values[other + shared :], values[panel + shared :]
            shape = (TRANSPOSED, PLAIN, count, size, start - shared)
            gemm((*shape, -1.0, theirs, stride, ours, width, 1.0, block, width))
        pivot = values[other + start :]
        trsm((LEFT, UPPER, TRANSPOSED, NON_UNIT, count, size, 1.0, pivot, stride, block, width))
    diagonal = values[panel + top :]
    if left < top:
        before = values[panel + left :]
        syrk((UPPER, TRANSPOSED, size, top - left, -1.0, before, width, 1.0, diagonal, width))
    return bool(potrf((UPPER, size, diagonal, width, 0)) == 0)


@compiled
def substitute(matrix: Envelope, x: Floats) -> None:
    """Overwrite x with (L Lᵀ)⁻¹ x."""
    bounds, first, origin, values = matrix
    stages = len(first)
    for turn in range(2 * stages):
        forward = turn < stages
        k = turn if forward else 2 * stages - 1 - turn
        top, left = bounds[k], bounds[first[k]]
        size, width = bounds[k + 1] - top, bounds[k + 1] - left
        before, diagonal = values[origin[top] + left :], values[origin[top] + top :]
        if forward:
            gemv((TRANSPOSED, top - left, size, -1.0, before, width, x[left:], 1, 1.0, x[top:], 1))
            trsv((UPPER, TRANSPOSED, NON_UNIT, size, diagonal, width, x[top:], 1))
        else:
            trsv((UPPER, PLAIN, NON_UNIT, size, diagonal, width, x[top:], 1))
            gemv((PLAIN, top - left, size, -1.0, before, width, x[top:], 1, 1.0, x[left:], 1))
