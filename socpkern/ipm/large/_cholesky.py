"""The factor that `factorise` leaves in an envelope, in steps that threads can share.

Each step factorises a corner on the diagonal, solves for the rest of its rows, and subtracts their
products from all later rows that they reach. No cut depends on the number of threads.
"""

import sys
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from socpkern._blas import add_gram, add_inner_products, solve_lower
from socpkern._threads import parallel_map
from socpkern._types import Floats
from socpkern.ipm._envelope import Envelope

STRIP = 256  # rows that one step factorises
THREADED_WIDTH = 500  # the least width of a step's rows for which threads pay


class _Strip(NamedTuple):
    """Consecutive rows of one stage, from the diagonal on."""

    first: int  # the variable of the first row
    near: Floats  # the rows' columns up to the stage's reach
    border: Floats  # the rows' columns in the border, or none if the rows belong to the border


def factorise_in_strips(matrix: Envelope, single: bool) -> bool:
    """Overwrite the matrix with U, but 1/Uᵢᵢ on the diagonal; False if it is not definite.

    With `single`, the arithmetic is in single precision.
    """
    values = matrix.values.astype(np.float32) if single else matrix.values
    strips, factorise = _strips(matrix, values), get_lapack_funcs("potrf", (values,))
    for index, strip in enumerate(strips):
        count = len(strip.near)
        root, failed = factorise(strip.near[:, :count].T, lower=True)
        if failed or not np.isfinite(root.diagonal()).all():
            return False
        strip.near[:, :count] = root.T
        _eliminate(strip, strips[index + 1 :], matrix.border)
        np.fill_diagonal(strip.near, 1.0 / root.diagonal())
    if single:
        matrix.values[:] = values
    return True


def _strips(matrix: Envelope, values: Floats) -> list[_Strip]:
    strips, n_border = [], matrix.size - matrix.border
    for stage in range(matrix.stages):
        top, end = matrix.bounds[stage : stage + 2].tolist()
        if top == end:
            continue
        width = int(matrix.reach[stage]) - top + n_border
        panel = values[matrix.origin[top] + top :][: (end - top) * width].reshape(-1, width)
        split = width if top >= matrix.border else width - n_border
        for i in range(0, end - top, STRIP):
            rows = panel[i : i + STRIP]
            strips.append(_Strip(top + i, rows[:, i:split], rows[:, split:]))
    return strips


def _eliminate(pivot: _Strip, later: list[_Strip], border: int) -> None:
    """Finish the rows of a strip whose corner is factorised, and update the later ones."""
    count, width = pivot.near.shape
    threads_from = 2 if width >= THREADED_WIDTH else sys.maxsize  # a number of jobs
    middle = (count + width) // 2
    parts = [pivot.near[:, count:middle], pivot.near[:, middle:], pivot.border]
    parallel_map(lambda part: solve_lower(pivot.near[:, :count].T, part), parts, threads_from)

    def update(strip: _Strip) -> None:
        size, is_across = len(strip.near), pivot.first < border <= strip.first
        columns, first = (pivot.border, border) if is_across else (pivot.near, pivot.first)
        rest = columns[:, strip.first - first :]  # from the strip's own columns on
        left = rest[:, :size]
        add_gram(strip.near[:, :size], left, -1.0)
        add_inner_products(strip.near[:, size : rest.shape[1]], left, rest[:, size:], -1.0)
        if not is_across:
            add_inner_products(strip.border, left, pivot.border, -1.0)

    reached = [strip for strip in later if not pivot.first + width <= strip.first < border]
    parallel_map(update, reached, threads_from)
