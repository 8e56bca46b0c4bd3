"""What every kernel provides. Throughout, Φ(x) = D_x k(x, ·) and norms are the RKHS's."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import number_tuple, point_array
from socpkern._types import EPS, Floats
from socpkern.kernels._operators import (
    MultiIndex,
    Operator,
    OperatorLike,
    as_operator,
    differentiate,
)

Bandwidth = float | tuple[float, ...] | str

DUAL_NORM = {1.0: math.inf, 2.0: 2.0, math.inf: 1.0}
SAMPLES_PER_BALL = 5000
MAX_SAMPLED_BALLS = 600


class Kernel(ABC):
    """The base of all kernels. Kernels can be added, and multiplied by positive numbers."""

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
        return self._gram(first, operators[0], point_array(Y, "Y", d), operators[1])

    def __add__(self, other: Kernel) -> Kernel:
        from socpkern.kernels._composite import Sum

        return Sum((self, other)) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, factor: float) -> Kernel:
        from socpkern.kernels._composite import Scaled

        return Scaled(self, factor)

    __rmul__ = __mul__

    @property
    def _smoothness(self) -> float:
        """The highest order of D for which Φ exists."""
        return math.inf

    @abstractmethod
    def _partial(self, x: Floats, y: Floats, r: MultiIndex, s: MultiIndex) -> Floats:
        """Return a new array of ∂_x^r ∂_y^s k; x and y broadcast, with inputs on the first axis."""

    @abstractmethod
    def _sup_norm(self, operator: Operator, lower: Floats, upper: Floats) -> Floats:
        """Return an upper bound of ‖Φ(x)‖ on each box."""

    def _check_inputs(self, n_inputs: int) -> None:
        """Raise if the kernel cannot take this many inputs."""
        for name, value in vars(self).items():
            if isinstance(value, tuple) and len(value) != n_inputs:
                raise ValueError(
                    f"{name} has {len(value)} entries, but there are {n_inputs} inputs"
                )

    def _with_bandwidth(self, bandwidth: float) -> Kernel:
        """Return the kernel with this bandwidth wherever it says "auto"."""
        this: Any = self
        return replace(this, bandwidth=bandwidth) if vars(self).get("bandwidth") == "auto" else self

    def _acts(self, operator: Operator) -> bool:
        """Say whether Φ can be other than zero."""
        return bool(operator.terms)

    def _apply(self, x: Floats, left: Operator, y: Floats, right: Operator) -> Floats:
        total = None
        for r, a in left.terms:
            for s, b in right.terms:
                term = self._partial(x, y, r, s)
                if a * b != 1.0:
                    term *= a * b
                total = term if total is None else total + term
        return np.zeros(np.broadcast_shapes(x.shape, y.shape)[1:]) if total is None else total

    def _gram(self, X: Floats, left: Operator, Y: Floats, right: Operator) -> Floats:
        """Return the inner products of Φ_left at the rows of X with Φ_right at those of Y."""
        x, y = np.ascontiguousarray(X.T), np.ascontiguousarray(Y.T)
        return self._apply(x[:, :, None], left, y[:, None, :], right)

    def _norms(self, X: Floats, operator: Operator) -> Floats:
        """Return ‖Φ(x)‖ at each row."""
        return np.sqrt(np.maximum(self._apply(X.T, operator, X.T, operator), 0.0))

    def _modulus(
        self, operator: Operator, lower: Floats, upper: Floats, axes: Floats, norm: float
    ) -> Floats:
        """Bound ‖Φ(x) − Φ(y)‖ for x, y in each box with ‖(x − y) / axes‖ ≤ 1.

        The bound is concave in the scale of `axes`, which the vertex rule relies on.
        """
        rates = np.zeros_like(axes)
        for j in np.flatnonzero(axes.any(axis=0)).tolist():
            rates[:, j] = axes[:, j] * self._sup_norm(differentiate(operator, j), lower, upper)
        return np.asarray(np.linalg.norm(rates, DUAL_NORM[norm], axis=1))

    def _ball_eta(self, operator: Operator, centres: Floats, axes: Floats, norm: float) -> Floats:
        """Bound ‖Φ(x) − Φ(centre)‖ on each ball, as tightly as the kernel can."""
        return self._modulus(operator, centres - axes, centres + axes, axes, norm)


class Stationary(Kernel):
    """A kernel of x − y, so that norms do not depend on the place."""

    @abstractmethod
    def _of_difference(self, x: Floats, y: Floats, order: MultiIndex) -> Floats:
        """Return ∂_x^order k."""

    def _partial(self, x: Floats, y: Floats, r: MultiIndex, s: MultiIndex) -> Floats:
        values = self._of_difference(x, y, tuple(a + b for a, b in zip(r, s, strict=True)))
        return np.negative(values, out=values) if sum(s) % 2 else values

    def _norms(self, X: Floats, operator: Operator) -> Floats:
        return np.full(len(X), _constant_norm(self, operator, X.shape[1]))

    def _sup_norm(self, operator: Operator, lower: Floats, upper: Floats) -> Floats:
        return self._norms(lower, operator)

    def _ball_eta(self, operator: Operator, centres: Floats, axes: Floats, norm: float) -> Floats:
        eta = super()._ball_eta(operator, centres, axes, norm)
        # Balls that are equal but for rounding share one search, made on the largest.
        labels = np.unique(axes.astype(np.float32), axis=0, return_inverse=True)[1].ravel()
        if operator.order < self._smoothness and labels.max() < MAX_SAMPLED_BALLS:
            for label in range(labels.max() + 1):
                same = labels == label
                sampled = self._sampled_eta(operator, axes[same].max(axis=0), norm)
                eta[same] = np.minimum(eta[same], sampled)
        return eta

    def _sampled_eta(self, operator: Operator, axes: Floats, norm: float) -> float:
        """Maximise g(u) = ‖Φ(u) − Φ(0)‖² on a grid, and allow for what lies between its nodes.

        As |∂_j² g| ≤ 2‖∂_jΦ‖², g exceeds its largest corner by at most Σ h_j²/4 · ‖∂_jΦ‖².
        """
        d, wide = len(axes), np.flatnonzero(axes).tolist()
        count = int(SAMPLES_PER_BALL ** (1.0 / max(len(wide), 1)))
        if count < 3:
            return math.inf
        step = 2.0 / (count - 1)
        ticks = [np.linspace(-1.0, 1.0, count) if axis else np.zeros(1) for axis in axes]
        nodes = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, d)
        corners = np.linalg.norm(np.maximum(np.abs(nodes) - step, 0.0), norm, axis=1) <= 1.0 + 1e-9
        inner = self._gram(np.zeros((1, d)), operator, nodes[corners] * axes, operator)
        square = _constant_norm(self, operator, d) ** 2
        between = sum(
            (step * axes[j] * _constant_norm(self, differentiate(operator, j), d)) ** 2 / 4.0
            for j in wide
        )
        return math.sqrt(2.0 * (square - float(inner.min())) + between + 64.0 * EPS * square)


@functools.lru_cache(maxsize=4096)
def _constant_norm(kernel: Kernel, operator: Operator, n_inputs: int) -> float:
    origin = np.zeros((n_inputs, 1))
    return math.sqrt(max(float(kernel._apply(origin, operator, origin, operator)[0]), 0.0))


def positive_lengths(value: Any, name: str) -> float | tuple[float, ...]:
    """Check a positive number, or one for each input."""
    lengths = number_tuple(value, name)
    if min(lengths) <= 0.0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return lengths if len(lengths) > 1 else lengths[0]


def read_bandwidth(value: Any) -> Bandwidth:
    """Check a bandwidth."""
    if not isinstance(value, str):
        return positive_lengths(value, "bandwidth")
    if value != "auto":
        raise ValueError(f'bandwidth must be "auto", a number or one per input, got {value!r}')
    return value


def of_input(lengths: Any, j: int) -> float:
    """Return input j's entry of a number or tuple."""
    return float(lengths[j] if isinstance(lengths, tuple) else lengths)


def needs_bandwidth(kernel: Kernel) -> bool:
    """Say whether a bandwidth is still "auto"."""
    return kernel._with_bandwidth(1.0) != kernel


def check_kernel(
    kernel: Kernel, n_inputs: int, order: int = 0, what: str = "this operator"
) -> None:
    """Raise unless the kernel is complete, fits the inputs, and has derivatives of this order."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a kernel such as Gaussian(1.0), got {kernel!r}")
    if needs_bandwidth(kernel):
        raise ValueError(f'{kernel!r} needs a bandwidth: only the estimators choose "auto"')
    kernel._check_inputs(n_inputs)
    if order > kernel._smoothness:
        enough = f"Matern(nu={order + 0.5}) or Gaussian()" if order <= 3 else "Gaussian()"
        raise ValueError(
            f"{what} needs derivatives of order {order}, but {kernel!r} has them only up to "
            f"order {kernel._smoothness}; use {enough}"
        )
