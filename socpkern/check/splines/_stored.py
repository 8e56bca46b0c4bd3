"""A spline model as it is saved: knots, numbers of levels, and coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.check.splines._axes import LevelAxis, NumericAxis, StoredAxis
from socpkern.kernels._operators import Operator
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.kernels.splines._factors import Factor, Numbers
from socpkern.problem._functions import Functions

# The raw functions of a column with more levels than this are never written out as a matrix.
MANY_LEVELS = 256


class Part(NamedTuple):
    """One derivative of one term:  factor · ∂^orders Σ c[a, b] B_a(x_i) B_b(x_j)."""

    inputs: tuple[int, ...]
    orders: tuple[int, ...]
    factor: float
    coefficients: Floats  # an axis for each input, and a last one for the function


@dataclass(frozen=True, eq=False)
class StoredSplines:
    """Q functions, each a sum of terms in one or two inputs."""

    axes: dict[int, StoredAxis]  # for each input that has a term
    terms: list[tuple[tuple[int, ...], Floats]]  # each term's inputs and coefficients
    n_functions: int

    @property
    def is_numeric(self) -> bool:
        """Whether there are neither levels nor extra states."""
        return all(isinstance(a, NumericAxis) and not len(a.extras) for a in self.axes.values())

    def parts(self, operator: Operator) -> list[list[Part]]:
        """Return the parts of each term that the operator does not annul."""
        monomials = [(index, sum(index), factor) for index, factor in operator.terms]
        by_term = []
        for inputs, coefficients in self.terms:
            parts = [
                Part(inputs, tuple(index[j] for j in inputs), factor, coefficients)
                for index, order, factor in monomials
                if sum(index[j] for j in inputs if isinstance(self.axes[j], NumericAxis)) == order
            ]
            by_term += [parts] if parts else []
        return by_term

    def is_swapped(self, part: Part) -> bool:
        """Say whether a pair is best evaluated along its second input first."""
        sizes = [self.axes[j].size for j in part.inputs]
        if max(sizes) > MANY_LEVELS:
            return sizes[-1] > sizes[0]
        return part.orders[-1] > part.orders[0]

    def evaluate(self, operator: Operator, points: Floats) -> Floats:
        """Return D of each function at the points: (n, Q)."""
        total, weights = np.zeros((len(points), self.n_functions)), {}
        for part in (part for parts in self.parts(operator) for part in parts):
            keys = list(zip(part.inputs, part.orders, strict=True))
            for j, order in keys:
                if (j, order) not in weights:
                    weights[j, order] = self.axes[j].at(points[:, j]).on_coefficients(order)
            (rows, down), *others = (weights[key] for key in keys)
            if others:
                columns, across = others[0]
                local = part.coefficients[rows[:, :, None], columns[:, None, :]]
                local = np.einsum("nb,nabq->naq", across[:, 0], local)
            else:
                local = part.coefficients[rows]
            total += part.factor * np.einsum("na,naq->nq", down[:, 0], local)
        return total


def read_splines(functions: Functions) -> StoredSplines | None:
    """Copy out the saved numbers, if the functions are held as splines. Nothing is computed."""
    expansion = functions.terms[0]
    if not isinstance(expansion, SplineExpansion):
        return None
    table, saved = expansion.kernel, expansion.coefficients
    axes = {j: _axis(column) for j, column in enumerate(table.columns) if column is not None}
    terms, start = [], 0
    for inputs in table.groups:
        shape = [axes[j].size for j in inputs]
        stop = start + math.prod(shape)
        terms.append((inputs, saved[start:stop].reshape(*shape, -1)))
        start = stop
    return StoredSplines(axes, terms, saved.shape[1])


def _axis(column: Factor) -> StoredAxis:
    if isinstance(column, Numbers):
        return NumericAxis(np.array(column.spline.knots), column.extras)
    return LevelAxis(column.size)
