"""What every kernel provides. Throughout, Φ(x) = D_x k(x, ·) and norms are the RKHS's."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import point_array, positive, store
from socpkern._types import Floats
from socpkern.kernels._coding import Coding
from socpkern.kernels._operators import (
    MultiIndex,
    Operator,
    OperatorLike,
    as_operator,
    differentiate,
)

Groups = Sequence[tuple[Operator, Floats]]  # operators, each with its points

DUAL_NORM = {1.0: math.inf, 2.0: 2.0, math.inf: 1.0}


def count_of(groups: Groups) -> int:
    """Return the number of points in all groups."""
    return sum([len(points) for _, points in groups])


def spans_of(groups: Groups) -> Iterator[tuple[Operator, Floats, slice]]:
    """Yield each operator, its points, and their place in the whole."""
    start = 0
    for operator, points in groups:
        yield operator, points, slice(start, start := start + len(points))


class Kernel(ABC):
    """The base of all kernels. Kernels can be added, and multiplied by positive numbers.

    The named members below are the internal protocol: all that other modules ask of a kernel.

    Examples
    --------
    >>> from socpkern import Gaussian, Polynomial
    >>> (Gaussian(1.0) + 2 * Polynomial(1))([1.0], [1.0])
    array([[5.]])
    """

    def __call__(
        self, X: ArrayLike, Y: ArrayLike, left: OperatorLike = 0, right: OperatorLike = 0
    ) -> Floats:
        """Return the matrix of k(x, y), or of its derivatives.

        Parameters
        ----------
        X, Y : arrays of shape (n, d) and (m, d), or vectors for one input
        left, right : order, multi-index or Operator
            Applied to x and to y.

        Returns
        -------
        ndarray of shape (n, m)
        """
        first = point_array(X, "X")
        d = first.shape[1]
        operators = as_operator(left, d, "left"), as_operator(right, d, "right")
        check_kernel(self, d, max(operator.order for operator in operators))
        return self.gram(first, operators[0], point_array(Y, "Y", d), operators[1])

    def __add__(self, other: Kernel) -> Kernel:
        return Sum((self, other)) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, factor: float) -> Kernel:
        return Scaled(self, factor)

    __rmul__ = __mul__

    @property
    def smoothness(self) -> float:
        """The highest order of D for which Φ exists."""
        return math.inf

    @property
    def is_numeric(self) -> bool:
        """Whether its inputs are all numbers, with neither levels nor missing values."""
        return True

    @property
    def is_open(self) -> bool:
        """Whether it leaves its terms and knots to the estimator."""
        return False

    @property
    def is_standardised(self) -> bool:
        """Whether its parameters refer to standardised inputs, and not to the user's units."""
        return True

    def for_labels(self, labels: tuple[str | int, ...] | None) -> Kernel:
        """Return the kernel for a table whose columns stand in this order."""
        return self

    def codings(self, n_inputs: int) -> tuple[Coding | None, ...]:
        """Return what it takes in each input; None where that is left to the estimator."""
        return (None if self.is_open else Coding(),) * n_inputs

    def widened(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Return the sides of the least domain that the kernel needs around this one."""
        return lower, upper

    @abstractmethod
    def derivative(self, x: Floats, y: Floats, r: MultiIndex, s: MultiIndex) -> Floats:
        """Return a new array of ∂_x^r ∂_y^s k; x and y broadcast, with inputs on the first axis."""

    @abstractmethod
    def sup_norm(self, operator: Operator, lower: Floats, upper: Floats) -> Floats:
        """Return an upper bound of ‖Φ(x)‖ on each box."""

    def check_inputs(self, n_inputs: int) -> None:
        """Raise if the kernel cannot take this many inputs."""
        for name, value in vars(self).items():
            if isinstance(value, tuple) and len(value) != n_inputs:
                raise ValueError(
                    f"{name} has {len(value)} entries, but there are {n_inputs} inputs"
                )

    def with_bandwidth(self, bandwidth: float) -> Kernel:
        """Return the kernel with this bandwidth wherever it says "auto"."""
        this: Any = self
        return replace(this, bandwidth=bandwidth) if vars(self).get("bandwidth") == "auto" else self

    def acts(self, operator: Operator) -> bool:
        """Say whether Φ can be other than zero."""
        return bool(operator.terms)

    def apply(self, x: Floats, left: Operator, y: Floats, right: Operator) -> Floats:
        total = None
        for r, a in left.terms:
            for s, b in right.terms:
                term = self.derivative(x, y, r, s)
                if a * b != 1.0:
                    term *= a * b
                total = term if total is None else total + term
        return np.zeros(np.broadcast_shapes(x.shape, y.shape)[1:]) if total is None else total

    def gram(self, X: Floats, left: Operator, Y: Floats, right: Operator) -> Floats:
        """Return the inner products of Φ_left at the rows of X with Φ_right at those of Y."""
        x, y = np.ascontiguousarray(X.T), np.ascontiguousarray(Y.T)
        return self.apply(x[:, :, None], left, y[:, None, :], right)

    def blocks(self, rows: Groups, columns: Groups) -> Floats:
        """Return `gram` for each pair of groups, as one matrix."""
        if len(rows) == len(columns) == 1:
            return self.gram(rows[0][1], rows[0][0], columns[0][1], columns[0][0])
        matrix = np.empty((count_of(rows), count_of(columns)))
        for (left, X, down), (right, Y, across) in product(spans_of(rows), spans_of(columns)):
            matrix[down, across] = self.gram(X, left, Y, right)
        return matrix

    def norms(self, X: Floats, operator: Operator) -> Floats:
        """Return ‖Φ(x)‖ at each row."""
        return np.sqrt(np.maximum(self.apply(X.T, operator, X.T, operator), 0.0))

    def modulus(
        self, operator: Operator, lower: Floats, upper: Floats, axes: Floats, norm: float
    ) -> Floats:
        """Bound ‖Φ(x) − Φ(y)‖ for x, y in each box with ‖(x − y) / axes‖ ≤ 1.

        The bound is concave in the scale of `axes`, which the vertex rule relies on.
        """
        rates = np.zeros_like(axes)
        for j in np.flatnonzero(axes.any(axis=0)).tolist():
            rates[:, j] = axes[:, j] * self.sup_norm(differentiate(operator, j), lower, upper)
        return np.asarray(np.linalg.norm(rates, DUAL_NORM[norm], axis=1))

    def ball_eta(self, operator: Operator, centres: Floats, axes: Floats, norm: float) -> Floats:
        """Bound ‖Φ(x) − Φ(centre)‖ on each ball, as tightly as the kernel can."""
        return self.modulus(operator, centres - axes, centres + axes, axes, norm)


class Combination(Kernel):
    """Σ weight · kernel. The feature map stacks the parts', so squared norms add."""

    @abstractmethod
    def parts(self, n_inputs: int) -> Sequence[tuple[float, Kernel]]:
        """Return the weights and kernels."""

    def check_inputs(self, n_inputs: int) -> None:
        for _, part in self.parts(n_inputs):
            part.check_inputs(n_inputs)

    def acts(self, operator: Operator) -> bool:
        terms = operator.terms
        return bool(terms) and any(k.acts(operator) for _, k in self.parts(len(terms[0][0])))

    def derivative(self, x: Floats, y: Floats, r: MultiIndex, s: MultiIndex) -> Floats:
        return np.asarray(sum(w * k.derivative(x, y, r, s) for w, k in self.parts(len(r))))

    def sup_norm(self, operator: Operator, lower: Floats, upper: Floats) -> Floats:
        parts = self.parts(lower.shape[1])
        return np.sqrt(sum(w * k.sup_norm(operator, lower, upper) ** 2 for w, k in parts))

    def ball_eta(self, operator: Operator, centres: Floats, axes: Floats, norm: float) -> Floats:
        parts = self.parts(axes.shape[1])
        return np.sqrt(sum(w * k.ball_eta(operator, centres, axes, norm) ** 2 for w, k in parts))

    def modulus(
        self, operator: Operator, lower: Floats, upper: Floats, axes: Floats, norm: float
    ) -> Floats:
        # A plain sum, because the root of the summed squares would not be concave.
        parts = self.parts(axes.shape[1])
        bounds = (math.sqrt(w) * k.modulus(operator, lower, upper, axes, norm) for w, k in parts)
        return np.asarray(sum(bounds))


@dataclass(frozen=True)
class Sum(Combination):
    """What ``kernel + kernel`` gives."""

    kernels: tuple[Kernel, ...]

    def parts(self, n_inputs: int) -> Sequence[tuple[float, Kernel]]:
        return [(1.0, kernel) for kernel in self.kernels]

    @property
    def smoothness(self) -> float:
        return min(kernel.smoothness for kernel in self.kernels)

    def with_bandwidth(self, bandwidth: float) -> Kernel:
        return Sum(tuple(kernel.with_bandwidth(bandwidth) for kernel in self.kernels))

    def __repr__(self) -> str:
        return f"({' + '.join(map(repr, self.kernels))})"


@dataclass(frozen=True)
class Scaled(Combination):
    """What ``number * kernel`` gives."""

    kernel: Kernel
    factor: float

    def __post_init__(self) -> None:
        store(self, factor=positive(self.factor, "a kernel's factor"))

    def parts(self, n_inputs: int) -> Sequence[tuple[float, Kernel]]:
        return [(self.factor, self.kernel)]

    @property
    def smoothness(self) -> float:
        return self.kernel.smoothness

    def with_bandwidth(self, bandwidth: float) -> Kernel:
        return Scaled(self.kernel.with_bandwidth(bandwidth), self.factor)

    def __repr__(self) -> str:
        return f"{self.factor:g} * {self.kernel!r}"


def needs_bandwidth(kernel: Kernel) -> bool:
    """Say whether a bandwidth is still "auto"."""
    return kernel.with_bandwidth(1.0) != kernel


def check_kernel(
    kernel: Kernel, n_inputs: int, order: int = 0, what: str = "this operator"
) -> None:
    """Raise unless the kernel is complete, fits the inputs, and has derivatives of this order."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a kernel such as Gaussian(1.0), got {kernel!r}")
    if needs_bandwidth(kernel):
        raise ValueError(f'{kernel!r} needs a bandwidth: only the estimators choose "auto"')
    kernel.check_inputs(n_inputs)
    if order > kernel.smoothness:
        enough = f"Matern(nu={order + 0.5}) or Gaussian()" if order <= 3 else "Gaussian()"
        raise ValueError(
            f"{what} needs derivatives of order {order}, but {kernel!r} has them only up to "
            f"order {kernel.smoothness}; use {enough}"
        )
