"""A table's functions at one point, with arrays that run over its terms and not over points.

Every product and sum is that of `SplineExpansion.evaluate`, in its order, so a row has the same
digits alone as among others. What only pads an array adds an exact zero.
"""

from __future__ import annotations

import math

import numpy as np

from socpkern._types import Floats
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Table

ORDER = DEGREE + 1  # the B-splines on a piece, and the coefficients of each


class OnePoint:
    """A column's *cells* are its pieces and then its extra states, or else its levels.

    Each cell has four polynomials. Off a curve, the last is 1 and the others are 0.
    """

    def __init__(self, table: Table, coefficients: Floats) -> None:
        self.coefficients = coefficients
        self.inputs = sorted({j for group in table.groups for j in group})
        factors = [table.factor(j) for j in self.inputs]
        curves = {i: factor for i, factor in enumerate(factors) if isinstance(factor, Numbers)}
        self.is_curve = np.isin(np.arange(len(factors)), list(curves))
        self.last_level = np.array([factor.size - 1 for factor in factors])
        self._lay_out_cells(curves, len(factors))
        self._lay_out_terms(table)

    def _lay_out_cells(self, curves: dict[int, Numbers], n_columns: int) -> None:
        n_cells = max((factor.size - DEGREE for factor in curves.values()), default=1)
        self.borders = np.full((n_columns, n_cells - 1), np.nan)  # no point is beyond a NaN
        self.starts = np.zeros((n_columns, n_cells))
        self.widths = np.ones((n_columns, n_cells))
        self.is_piece = np.zeros((n_columns, n_cells), dtype=bool)
        self.polynomials = np.zeros((n_columns, n_cells, ORDER, ORDER))
        self.polynomials[:, :, -1, 0] = 1.0
        for i, factor in curves.items():
            cubics, pieces = factor.cubics, slice(len(factor.cubics.widths))
            self.borders[i, : factor.size - ORDER] = np.append(cubics.knots[1:-1], factor.extras)
            self.starts[i, pieces] = cubics.knots[:-1]
            self.widths[i, pieces] = cubics.widths
            self.is_piece[i, pieces] = True
            self.polynomials[i, pieces] = cubics.polynomials()

    def _lay_out_terms(self, table: Table) -> None:
        sizes = [math.prod(table.raw_shape(group)) for group in table.groups]
        tops = np.cumsum([0, *sizes[:-1]])
        places = [[self.inputs.index(j) for j in group] for group in table.groups]
        self.is_single = np.array([len(group) == 1 for group in table.groups])
        self.single_tops, self.pair_tops = tops[self.is_single], tops[~self.is_single]
        self.singles = np.array([term[0] for term in places if len(term) == 1], dtype=np.int64)
        pairs = np.array([term for term in places if len(term) == 2], dtype=np.int64).reshape(-1, 2)
        self.down, self.across = pairs.T
        self.strides = self.last_level[self.across] + 1
        self.steps = np.outer(self.is_curve, np.arange(ORDER))  # from a cell to its functions

    def values(self, point: Floats) -> Floats:
        """Return the value of each function: (Q,)."""
        x = point[self.inputs]
        cell = (self.borders <= x[:, None]).sum(axis=1)
        at = np.arange(len(x)), cell
        t = (np.where(self.is_piece[at], x, 0.0) - self.starts[at]) / self.widths[at]
        polynomials = self.polynomials[at]
        weights = polynomials[:, :, DEGREE]
        for power in reversed(range(DEGREE)):
            weights = weights * t[:, None] + polynomials[:, :, power]
        level = np.minimum(np.maximum(x, 0.0), self.last_level).astype(np.int64)
        functions = np.where(self.is_curve, cell, level)[:, None] + self.steps

        effects = np.empty((len(self.is_single), self.coefficients.shape[1]))
        near = self.coefficients[self.single_tops[:, None] + functions[self.singles]]
        parts = weights[self.singles, :-1, None] * (near[:, :-1] - near[:, -1:])
        effects[self.is_single] = _in_turn(parts) + near[:, -1]

        rows = self.pair_tops[:, None] + functions[self.down] * self.strides[:, None]
        near = self.coefficients[rows[:, :, None] + functions[self.across, None]]
        parts = (weights[self.down, :, None] * weights[self.across, None])[..., None] * near
        effects[~self.is_single] = _in_turn(parts.reshape(-1, ORDER * ORDER, effects.shape[1]))
        return _in_turn(effects[None])[0]


def _in_turn(parts: Floats) -> Floats:
    """Add along the second axis from left to right, as `sum` may not."""
    return parts.cumsum(axis=1)[:, -1]
