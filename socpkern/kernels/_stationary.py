"""Kernels of x − y, and their bandwidths."""

import functools
import math
from abc import abstractmethod
from operator import add
from typing import Any

import numpy as np

from socpkern._checks import number_tuple
from socpkern._types import EPS, Floats
from socpkern.kernels._base import Kernel
from socpkern.kernels._operators import MultiIndex, Operator, differentiate

Bandwidth = float | tuple[float, ...] | str

SAMPLES_PER_BALL = 5000  # the nodes of the grid on which a ball's η is maximised
MAX_SAMPLED_BALLS = 600  # with more sizes of ball than this, η comes from the modulus alone


class Stationary(Kernel):
    """A kernel of x − y, so that norms do not depend on the place."""

    @abstractmethod
    def _of_difference(self, x: Floats, y: Floats, order: MultiIndex) -> Floats:
        """Return ∂_x^order k."""

    def derivative(self, x: Floats, y: Floats, r: MultiIndex, s: MultiIndex) -> Floats:
        values = self._of_difference(x, y, tuple(map(add, r, s)))
        return np.negative(values, out=values) if sum(s) % 2 else values

    def norms(self, X: Floats, operator: Operator) -> Floats:
        return _constant_norm(self, operator, X.shape[1]).repeat(len(X))

    def sup_norm(self, operator: Operator, lower: Floats, upper: Floats) -> Floats:
        return self.norms(lower, operator)

    def ball_eta(self, operator: Operator, centres: Floats, axes: Floats, norm: float) -> Floats:
        eta = super().ball_eta(operator, centres, axes, norm)
        # Balls that are equal but for rounding share one search, made on the largest.
        labels = np.unique(axes.astype(np.float32), axis=0, return_inverse=True)[1].ravel()
        if operator.order < self.smoothness and labels.max() < MAX_SAMPLED_BALLS:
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
        inner = self.gram(np.zeros((1, d)), operator, nodes[corners] * axes, operator)
        square = _constant_norm(self, operator, d)[0] ** 2
        between = sum(
            (step * axes[j] * _constant_norm(self, differentiate(operator, j), d)[0]) ** 2 / 4.0
            for j in wide
        )
        return math.sqrt(2.0 * (square - float(inner.min())) + between + 64.0 * EPS * square)


@functools.lru_cache(maxsize=4096)
def _constant_norm(kernel: Kernel, operator: Operator, n_inputs: int) -> Floats:
    """Return ‖Φ‖ at one point."""
    return Kernel.norms(kernel, np.zeros((1, n_inputs)), operator)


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
