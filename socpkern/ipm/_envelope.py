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

import math
from typing import NamedTuple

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
from socpkern.ipm._jit import compiled, helper

NARROW, WIDE = 8, 64  # rows eliminated by loops, and rows that one large product updates


class Envelope(NamedTuple):
    """Entry (i, j) is values[origin[i] + j], or values[border_origin[i] + j] in the border."""

    bounds: Indices  # stage k holds variables bounds[k]:bounds[k + 1]; the last is the border
    reach: Indices  # where stage k's columns end, not counting the border's
    origin: Indices
    border_origin: Indices
    values: Floats


def make_envelope(bounds: Indices, reach: Indices) -> Envelope:
    """Allocate the panels."""
    sizes, border = np.diff(bounds), bounds[-2]
    left, right = np.repeat(bounds[:-1], sizes), np.repeat(reach, sizes)
    widths = right - left + sizes[-1]
    origin = np.cumsum(widths) - widths - left
    return Envelope(bounds, reach, origin, origin + right - border, np.zeros(widths.sum()))


@helper
def _eliminate(panel: Floats, size: int, width: int) -> bool:
    """Factorise a panel in place; False if it is not positive definite."""
    for i in range(size):
        for step, since in ((WIDE, 0), (NARROW, i - i % WIDE)):
            if i % step == 0 and since < i:
                above, count = panel[since * width + i :], min(step, size - i)
                shape = (PLAIN, TRANSPOSED, width - i, count, i - since)
                gemm((*shape, -1.0, above, width, above, width, 1.0, panel[i * width + i :], width))
        row = panel[i * width + i : (i + 1) * width]
        for k in range(i - i % NARROW, i):
            above = panel[k * width + i :]
            factor = above[0]
            for j in range(len(row)):
                row[j] -= factor * above[j]
        if row[0] <= 0.0:
            return False
        factor = 1.0 / math.sqrt(row[0])
        for j in range(len(row)):
            row[j] *= factor
    return True


@compiled
def factor_stage(matrix: Envelope, k: int) -> bool:
    """Factorise panel k and update the later ones; False if it is not positive definite."""
    bounds, reach, origin, border_origin, values = matrix
    top, size, border, n = bounds[k], bounds[k + 1] - bounds[k], bounds[-2], bounds[-1]
    if size == 0:
        return True
    width = reach[k] - top + n - border
    if not _eliminate(values[origin[top] + top :], size, width):
        return False
    step = STRIP if size <= SMALL else WIDE_STRIP
    for j in range(k + 1, len(reach)):
        stride = reach[j] - bounds[j] + n - border
        end = n if j == len(reach) - 1 else min(bounds[j + 1], reach[k])
        for i in range(bounds[j], end, step):
            own = values[(origin[top] if i < border else border_origin[top]) + i :]
            for start, stop, places in ((i, reach[k], origin), (border, n, border_origin)):
                if start < stop:
                    shape = (PLAIN, TRANSPOSED, stop - start, min(step, end - i), size)
                    source, target = values[places[top] + start :], values[places[i] + start :]
                    gemm((*shape, -1.0, source, width, own, width, 1.0, target, stride))
    return True


@compiled
def substitute(matrix: Envelope, x: Floats) -> None:
    """Overwrite x with (UᵀU)⁻¹ x. BLAS reads a row-major panel as Uᵀ."""
    bounds, reach, origin, border_origin, values = matrix
    stages, border = len(reach), bounds[-2]
    for turn in range(2 * stages):
        forward = turn < stages
        k = turn if forward else 2 * stages - 1 - turn
        top, end = bounds[k], bounds[k + 1]
        if top == end:
            continue
        size, width = end - top, reach[k] - top + bounds[-1] - border
        diagonal, own = values[origin[top] + top :], x[top:]
        if forward:
            trsv((LOWER, PLAIN, NON_UNIT, size, diagonal, width, own, 1))
        for start, stop, place in (
            (end, reach[k], origin[top]),
            (max(border, end), bounds[-1], border_origin[top]),
        ):
            if start < stop:
                way, source, target = (
                    (PLAIN, own, x[start:]) if forward else (TRANSPOSED, x[start:], own)
                )
                block = values[place + start :]
                gemv((way, stop - start, size, -1.0, block, width, source, 1, 1.0, target, 1))
        if not forward:
            trsv((LOWER, TRANSPOSED, NON_UNIT, size, diagonal, width, own, 1))
