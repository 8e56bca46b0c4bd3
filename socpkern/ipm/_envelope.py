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

import itertools
import math
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.ipm.native._lanes import accumulate, dot, scale
from socpkern.ipm.native._linking import Struct, linked
from socpkern.ipm.native._tiles import SMALL, STRIP, WIDE_STRIP, add_products


@dataclass(frozen=True, eq=False)
class Envelope(Struct):
    """Entry (i, j) is values[origin[i] + j], or values[border_origin[i] + j] in the border."""

    stages: int  # the number of stages, of which the last is the border
    border: int  # the border's first variable
    size: int
    n_values: int
    bounds: Indices  # stage k holds variables bounds[k]:bounds[k + 1]
    reach: Indices  # where stage k's columns end, not counting the border's
    origin: Indices
    border_origin: Indices
    values: Floats


def make_envelope(bounds: Indices, reach: Indices) -> Envelope:
    """Allocate the panels."""
    *_, border, size = edges = bounds.tolist()
    origin: list[int] = []
    count = 0
    for (top, end), right in zip(itertools.pairwise(edges), reach.tolist(), strict=True):
        width = right - top + size - border
        origin += range(count - top, count - top + (end - top) * width, width or 1)
        count += (end - top) * width
    rows = np.array(origin, dtype=np.int64)
    in_border = rows + (reach - border).repeat(bounds[1:] - bounds[:-1])
    return Envelope(
        len(reach), border, size, count, bounds, reach, rows, in_border, np.empty(count)
    )


@linked
def _eliminate(panel: Floats, size: int, width: int) -> bool:
    """Factorise a panel in place; False if it is not positive definite."""
    for top in range(0, size, STRIP):
        # All rows of a strip start in its first column, so that a load meets an earlier store.
        strip, length = panel[top * width + top :], width - top
        if top:
            since, count = (top - top % WIDE_STRIP, STRIP) if top % WIDE_STRIP else (0, WIDE_STRIP)
            above, count = panel[since * width + top :], min(count, size - top)
            add_products(count, length, top - since, -1.0, above, above, width, strip, width)
        count = min(STRIP, size - top)
        for i in range(count):
            row = strip[i * width :]
            if row[i] <= 0.0:
                return False
            inverse = 1.0 / row[i]
            for k in range(i + 1, count):
                accumulate(length, -inverse * row[k], row, strip[k * width :])
            scale(length, math.sqrt(inverse), row, row)
        for i in range(count):
            strip[i * width + i] = 1.0 / strip[i * width + i]
    return True


@linked
def factorise(matrix: Envelope) -> bool:
    """Overwrite the matrix with U, but 1/Uᵢᵢ on the diagonal; False if it is not definite."""
    bounds, reach, values, border = matrix.bounds, matrix.reach, matrix.values, matrix.border
    n_border = matrix.size - border
    for k in range(matrix.stages):
        top, size = bounds[k], bounds[k + 1] - bounds[k]
        if size == 0:
            continue
        width, step = reach[k] - top + n_border, STRIP if size <= SMALL else WIDE_STRIP
        panel, edge = values[matrix.origin[top] :], values[matrix.border_origin[top] :]
        if not _eliminate(panel[top:], size, width):
            return False
        for j in range(k + 1, matrix.stages):
            stride, i = reach[j] - bounds[j] + n_border, bounds[j]
            end = matrix.size if j == matrix.stages - 1 else min(bounds[j + 1], reach[k])
            while i < end:
                left, count = panel[i:] if i < border else edge[i:], min(step, end - i)
                if i < reach[k]:
                    out = values[matrix.origin[i] + i :]
                    add_products(count, reach[k] - i, size, -1.0, left, left, width, out, stride)
                if n_border:
                    out = values[matrix.border_origin[i] + border :]
                    add_products(
                        count, n_border, size, -1.0, left, edge[border:], width, out, stride
                    )
                i += step
    return True


@linked
def substitute(matrix: Envelope, x: Floats) -> None:
    """Overwrite x with (UᵀU)⁻¹ x, a strip of rows at a time."""
    stages, x_border = matrix.stages, x[matrix.border :]
    for turn in range(2 * stages):
        forward = turn < stages
        k = turn if forward else 2 * stages - 1 - turn
        first, end, reach = matrix.bounds[k], matrix.bounds[k + 1], matrix.reach[k]
        n_border = matrix.size - matrix.border
        width, strips = reach - first + n_border, -(-(end - first) // STRIP)
        if k == stages - 1:
            reach, n_border = end, 0
        for index in range(strips):
            top = first + STRIP * (index if forward else strips - 1 - index)
            count, unknowns = min(STRIP, end - top), x[top:]
            strip, length = matrix.values[matrix.origin[top] + top :], reach - top - count
            if forward:
                for i in range(count):
                    value = unknowns[i]
                    for j in range(i):
                        value -= strip[j * width + i] * unknowns[j]
                    unknowns[i] = value * strip[i * width + i]
                for i in range(count):
                    accumulate(length, -unknowns[i], strip[i * width + count :], unknowns[count:])
                    accumulate(
                        n_border, -unknowns[i], strip[i * width + count + length :], x_border
                    )
            else:
                for i in range(count - 1, -1, -1):
                    row = strip[i * width :]
                    value = unknowns[i] - dot(length, row[count:], unknowns[count:])
                    if n_border:
                        value -= dot(n_border, row[count + length :], x_border)
                    for j in range(count - 1, i, -1):
                        value -= row[j] * unknowns[j]
                    unknowns[i] = value * row[i]
