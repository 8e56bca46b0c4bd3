"""Preconditioned conjugate gradients, for any matrix that is known by its products."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from socpkern._types import TINY, Floats


class Approximation(NamedTuple):
    """An approximate solution of A x = b. All fields but `x` have one entry for each right side."""

    x: Floats
    squared_error: Floats  # rᵀM⁻¹r for the residual r, which estimates ‖x − A⁻¹b‖² in A's norm
    length: Floats  # the last step, as a multiple of the direction that `times` was last given
    decrease: Floats  # how far the last step lowered xᵀA x − 2 bᵀx


def conjugate_gradients(
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    sides: Floats,
    most_steps: int,
) -> Iterator[Approximation]:
    """Yield x = 0, and then the approximation after each step. The caller decides when to stop.

    `times` multiplies by the positive definite matrix A, and `precondition` by the inverse of an
    approximation M to it. `sides` is one right side b, or one in each column.
    """
    x, residual = np.zeros_like(sides), sides
    direction = precondition(residual)
    squares = _column_products(residual, direction)
    yield Approximation(x, squares, np.zeros_like(squares), np.zeros_like(squares))
    for _ in range(most_steps):
        image = times(direction)
        # TINY keeps a column that is already solved exactly from dividing zero by zero.
        length = squares / np.maximum(_column_products(direction, image), TINY)
        x, residual = x + length * direction, residual - length * image
        preconditioned, last_squares = precondition(residual), squares
        squares = _column_products(residual, preconditioned)
        yield Approximation(x, squares, length, length * last_squares)
        direction = preconditioned + squares / np.maximum(last_squares, TINY) * direction


def _column_products(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("i...,i...->...", left, right))
