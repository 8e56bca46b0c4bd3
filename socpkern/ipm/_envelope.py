"""Cholesky factorisation UᵀU of a symmetric matrix stored by its block envelope.

The variables come in stages, then a border. The rows of a stage form a dense row-major panel: the
columns from its own to the last that it reaches, then the border's. Fill stays inside the panels,
so a chain of stages (block tridiagonal) with a thin border costs time linear in its length:

    ■ ■     ▮
      ■ ■   ▮
        ■ ■ ▮
          ■ ▮
            ▪
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.ipm._blas import (
    LOWER,
    NON_UNIT,
    PLAIN,
    SMALL,
    STRIP,
    TRANSPOSED,
    WIDE_STRIP,
    gemm,
    gemv,
    trsv,
)
from socpkern.ipm._native import Struct, linked
from socpkern.ipm._vectors import accumulate, scale

NARROW, WIDE = 8, 64  # rows eliminated by loops, and rows that one large product updates


@dataclass(frozen=True, eq=False)
class Envelope(Struct):
    """Entry (i, j) is values[origin[i] + j], or values[border_origin[i] + j] in the border."""

    stages: int  # the last is the border
    border: int  # its first variable
    size: int
    n_values: int
    bounds: Indices  # stage k holds variables bounds[k]:bounds[k + 1]
    reach: Indices  # where stage k's columns end, not counting the border's
    origin: Indices
    border_origin: Indices
    values: Floats


def make_envelope(bounds: Indices, reach: Indices) -> Envelope:
    """Allocate the panels."""
    sizes, (border, size) = bounds[1:] - bounds[:-1], bounds[-2:].tolist()
    left, right = bounds[:-1].repeat(sizes), reach.repeat(sizes)
    widths = right - left + (size - border)
    origin, count = widths.cumsum() - widths - left, int(widths.sum())
    places = bounds, reach, origin, origin + right - border
    return Envelope(len(reach), border, size, count, *places, np.zeros(count))


@linked
def _subtract_products(
    count: int,
    length: int,
    depth: int,
    left: Floats,
    right: Floats,
    width: int,
    out: Floats,
    stride: int,
) -> None:
    """Subtract leftᵀ right, of `count` rows and `length` columns, for two parts of one panel."""
    gemm(
        (PLAIN, TRANSPOSED, length, count, depth, -1.0, right, width, left, width, 1.0, out, stride)
    )


@linked
def _eliminate(panel: Floats, size: int, width: int) -> bool:
    """Factorise a panel in place; False if it is not positive definite."""
    for i in range(size):
        row, length = panel[i * width + i :], width - i
        if i % NARROW == 0 and i > 0:
            since, count = (i - i % WIDE, NARROW) if i % WIDE else (0, WIDE)
            above = panel[since * width + i :]
            _subtract_products(
                min(count, size - i), length, i - since, above, above, width, row, width
            )
        for k in range(i - i % NARROW, i):
            above = panel[k * width + i :]
            accumulate(length, -above[0], above, row)
        if row[0] <= 0.0:
            return False
        scale(length, 1.0 / math.sqrt(row[0]), row, row)
    return True


@linked
def factorise(matrix: Envelope) -> bool:
    """Overwrite the matrix with U; False if it is not positive definite."""
    bounds, reach, values, border = matrix.bounds, matrix.reach, matrix.values, matrix.border
    thin = matrix.size - border
    for k in range(matrix.stages):
        top, size = bounds[k], bounds[k + 1] - bounds[k]
        if size == 0:
            continue
        width, step = reach[k] - top + thin, STRIP if size <= SMALL else WIDE_STRIP
        panel, edge = values[matrix.origin[top] :], values[matrix.border_origin[top] :]
        if not _eliminate(panel[top:], size, width):
            return False
        for j in range(k + 1, matrix.stages):
            stride, i = reach[j] - bounds[j] + thin, bounds[j]
            end = matrix.size if j == matrix.stages - 1 else min(bounds[j + 1], reach[k])
            while i < end:
                own, count = panel[i:] if i < border else edge[i:], min(step, end - i)
                if i < reach[k]:
                    out = values[matrix.origin[i] + i :]
                    _subtract_products(count, reach[k] - i, size, own, own, width, out, stride)
                if thin:
                    out = values[matrix.border_origin[i] + border :]
                    _subtract_products(count, thin, size, own, edge[border:], width, out, stride)
                i += step
    return True


@linked
def substitute(matrix: Envelope, x: Floats) -> None:
    """Overwrite x with (UᵀU)⁻¹ x. BLAS reads a row-major panel as Uᵀ."""
    stages, border = matrix.stages, matrix.border
    for turn in range(2 * stages):
        forward = turn < stages
        k = turn if forward else 2 * stages - 1 - turn
        top, end, reach = matrix.bounds[k], matrix.bounds[k + 1], matrix.reach[k]
        if top == end:
            continue
        size, width = end - top, reach - top + matrix.size - border
        diagonal, own = matrix.values[matrix.origin[top] + top :], x[top:]
        if forward:
            trsv((LOWER, PLAIN, NON_UNIT, size, diagonal, width, own, 1))
        for part in range(2 if k < stages - 1 else 0):
            start, stop = (border, matrix.size) if part else (end, reach)
            if start < stop:
                way, source, target = (
                    (PLAIN, own, x[start:]) if forward else (TRANSPOSED, x[start:], own)
                )
                block = diagonal[reach - top if part else size :]
                gemv((way, stop - start, size, -1.0, block, width, source, 1, 1.0, target, 1))
        if not forward:
            trsv((LOWER, TRANSPOSED, NON_UNIT, size, diagonal, width, own, 1))
