"""The periodic kernel."""

import math
from dataclasses import dataclass

import numpy as np

from socpkern._checks import store
from socpkern._types import Floats
from socpkern.kernels._operators import MultiIndex
from socpkern.kernels._stationary import (
    Bandwidth,
    Stationary,
    of_input,
    positive_lengths,
    read_bandwidth,
)


@dataclass(frozen=True)
class Periodic(Stationary):
    """k(x, y) = Π_j exp(−2 sin²(π (x_j − y_j) / period) / bandwidth²), smooth to any order.

    Parameters
    ----------
    period : float or sequence with one float per input
        Like every kernel parameter it refers to the standardised inputs, so it is easiest to
        state with ``standardize=False``.
    bandwidth : float, sequence with one float per input, or "auto"

    Examples
    --------
    >>> from socpkern import Periodic
    >>> Periodic(period=7.0, bandwidth=1.0)([0.0], [3.5, 7.0]).round(3)
    array([[0.135, 1.   ]])
    """

    period: float | tuple[float, ...]
    bandwidth: Bandwidth = "auto"

    def __post_init__(self) -> None:
        period = positive_lengths(self.period, "period")
        store(self, period=period, bandwidth=read_bandwidth(self.bandwidth))

    def _of_difference(self, x: Floats, y: Floats, order: MultiIndex) -> Floats:
        values = np.ones(np.broadcast_shapes(x.shape, y.shape)[1:])
        for j, count in enumerate(order):
            period, depth = of_input(self.period, j), of_input(self.bandwidth, j) ** -2
            # fmod is exact, so the angle is as accurate many periods away as nearby.
            angle = (2.0 * math.pi / period) * (np.fmod(x[j], period) - np.fmod(y[j], period))
            derivatives = [np.exp(-2.0 * depth * np.sin(0.5 * angle) ** 2)]
            if count:
                # Leibniz's rule on k' = g' k, where g = depth · (cos − 1).
                sine, cosine = depth * np.sin(angle), depth * np.cos(angle)
                cycle = (-sine, -cosine, sine, cosine)
                for n in range(count):
                    terms = (
                        math.comb(n, i) * cycle[i % 4] * derivatives[n - i] for i in range(n + 1)
                    )
                    derivatives.append(sum(terms))
            values *= derivatives[-1] * (2.0 * math.pi / period) ** count
        return values
