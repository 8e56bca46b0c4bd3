"""Gaussian kernels as products over the inputs, which makes them cheap on a tensor grid.

Each input is measured in its bandwidths, so every factor is a derivative of exp(−z²/2). Its
feature map in one input is written ψ, and ψ⁽ʳ⁾ is the r-th derivative of that.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socpkern._blas import add_row_products
from socpkern._threads import parallel_map
from socpkern._types import Floats
from socpkern.kernels._additive import OnInputs
from socpkern.kernels._base import Combination, Kernel
from socpkern.kernels._functionals import Functionals
from socpkern.kernels._operators import MultiIndex, Operator
from socpkern.kernels._radial import Gaussian, bell_derivative
from socpkern.kernels._stationary import of_input

THREADED_WORK = 1e9  # threads pay for a tensor that takes at least so many multiplications
SLAB_ENTRIES = 1 << 20  # the most entries of a partial product of factors that are held at a time


class GaussianPart(NamedTuple):
    """weight · exp(−‖rates · (x − y)‖² / 2). An input that it does not see has rate zero."""

    weight: float
    rates: tuple[float, ...]

    def chain_factor(self, index: MultiIndex) -> float:
        """Return the factor from a derivative in bandwidths to one in the inputs' own units."""
        return math.prod(rate**order for rate, order in zip(self.rates, index, strict=True))


@functools.lru_cache(maxsize=256)
def gaussian_parts(kernel: Kernel, n_inputs: int) -> tuple[GaussianPart, ...]:
    """Write the kernel as a sum of Gaussian kernels; empty if it is no such sum."""
    if isinstance(kernel, Gaussian):
        rates = (1.0 / of_input(kernel.bandwidth, j) for j in range(n_inputs))
        return (GaussianPart(1.0, tuple(rates)),)
    summands = []
    if isinstance(kernel, OnInputs):
        for part in gaussian_parts(kernel.kernel, len(kernel.inputs)):
            seen = dict(zip(kernel.inputs, part.rates, strict=True))
            summands.append(part._replace(rates=tuple(seen.get(j, 0.0) for j in range(n_inputs))))
    if isinstance(kernel, Combination):
        for weight, member in kernel.parts(n_inputs):
            if not (parts := gaussian_parts(member, n_inputs)):
                return ()
            summands += [part._replace(weight=weight * part.weight) for part in parts]
    return tuple(summands)


@functools.cache
def bell_norm(order: int) -> float:
    """Return ‖ψ⁽ʳ⁾‖ = sqrt(1 · 3 ⋯ (2r − 1)) for r = order."""
    return math.sqrt(math.prod(range(1, 2 * order, 2)))


class _Columns(NamedTuple):
    """What one term of D, one term of a group's operator and one Gaussian part contribute."""

    part: GaussianPart
    left: MultiIndex
    right: MultiIndex
    centres: Floats
    owners: slice  # the group's place among the functionals
    factor: float


class Separable:
    """The inner products of Φ(x) with some functionals, as sums of products over the inputs.

    Column m stands for weights[m] · Π_j factor(j, x_j)[m]. A functional has one column, or
    several if the kernel or an operator is a sum.
    """

    def __init__(
        self, parts: Sequence[GaussianPart], operator: Operator, functionals: Functionals
    ) -> None:
        self.n_functionals = len(functionals)
        self._columns = []
        for group_operator, centres, owners in functionals.spans():
            for part, (left, a), (right, b) in itertools.product(
                parts, operator.terms, group_operator.terms
            ):
                chain = part.chain_factor(left) * part.chain_factor(right)
                if factor := (-1.0) ** sum(left) * a * b * part.weight * chain:
                    self._columns.append(_Columns(part, left, right, centres, owners, factor))

    def factor(self, j: int, ticks: Floats) -> Floats:
        """Return input j's factor of each column at these values, as a (ticks, columns) array."""
        blocks = [np.zeros((len(ticks), 0))]
        for columns in self._columns:
            z = (ticks[:, None] - columns.centres[:, j]) * columns.part.rates[j]
            blocks.append(bell_derivative(columns.left[j] + columns.right[j], z))
        return np.concatenate(blocks, axis=1)

    def weights(self, coefficients: Floats) -> Floats:
        """Return the columns' weights in the function that has these coefficients."""
        return np.concatenate([[], *(e.factor * coefficients[e.owners] for e in self._columns)])

    def rounding_scale(self, coefficients: Floats) -> float:
        """Bound the sum of the columns' absolute values at any x: the scale of rounding errors."""
        return sum(
            abs(columns.factor)
            * math.prod(map(bell_norm, columns.left + columns.right))
            * float(np.abs(coefficients[columns.owners]).sum())
            for columns in self._columns
        )

    def by_functional(self, products: Floats) -> Floats:
        """Turn (n, columns) products of factors into (n, functionals) inner products."""
        inner, start = np.zeros((len(products), self.n_functionals)), 0
        for columns in self._columns:
            stop = start + len(columns.centres)
            inner[:, columns.owners] += columns.factor * products[:, start:stop]
            start = stop
        return inner


def sum_of_products(weights: Floats, factors: Sequence[Floats]) -> Floats:
    """Return the tensor Σ_m weights[m] · Π_j factors[j][i_j, m], by matrix products."""
    shape = [len(factor) for factor in factors]
    sizes = np.cumprod([1, *shape])
    middle = int(np.argmin(sizes + sizes[-1] // sizes))
    step = max(SLAB_ENTRIES // int(max(sizes[middle], sizes[-1] // sizes[middle])), 128)
    total = np.zeros((int(sizes[middle]), int(sizes[-1] // sizes[middle])))
    halves = (
        [slice(None)]
        if total.size * len(weights) < THREADED_WORK
        else [slice(half := len(total) // 2), slice(half, None)]
    )
    for start in range(0, len(weights), step):
        columns = slice(start, start + step)
        left = _khatri_rao(weights[None, columns], [f[:, columns] for f in factors[:middle]])
        right = _khatri_rao(np.ones((1, left.shape[1])), [f[:, columns] for f in factors[middle:]])
        add = functools.partial(_add_rows, total, left, right)
        parallel_map(add, halves)
    return total.reshape(shape)


def _add_rows(total: Floats, left: Floats, right: Floats, rows: slice) -> None:
    add_row_products(total[rows], left[rows], right)


def _khatri_rao(product: Floats, factors: Sequence[Floats]) -> Floats:
    """Multiply each row of the product by each row of each factor in turn."""
    for factor in factors:
        product = np.multiply(product[:, None], factor, order="C").reshape(
            len(product) * len(factor), -1
        )
    return product
