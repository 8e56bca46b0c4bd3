"""Choosing each input's degree and pieces, so that a product covering costs little objective.

It costs in two ways. The spline's error needs a buffer, and a coefficient lies below the function
by about half its second derivative times the variance of the B-spline's knots. Both are only
estimated here; the buffer that the rows get is proven.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.coverings._product import ProductAxis
from socpkern.coverings._regions import ConvexRegion
from socpkern.engines.covering._settings import PRODUCTS
from socpkern.kernels._operators import Operator
from socpkern.kernels._separable import GaussianPart, bell_norm

_PIECES = np.unique(np.round(1.1 ** np.arange(61)))  # up to 304
_CANDIDATES = np.array([(pieces, degree) for degree in range(2, 8) for pieces in _PIECES]).T
# The weights of log(rows) against cost that are tried, relative to the price of the error.
_TRADE_OFFS = np.geomspace(1e2, 1e-9, 150)


class Prices(NamedTuple):
    """What a product covering's two faults cost."""

    error: float  # the cost of an η as large as ‖Φ‖
    variances: Floats  # the cost of a unit of the knots' variance, in bandwidths, along each input


class AxisChooser:
    """Estimates the cost of axes for one operator on one box."""

    def __init__(
        self, parts: Sequence[GaussianPart], operator: Operator, region: ConvexRegion
    ) -> None:
        self.lower, self.upper = region.bounds
        self.rates = np.max([part.rates for part in parts], axis=0)
        self.orders = np.max([index for index, _ in operator.terms], axis=0).tolist()
        self.lengths = (self.upper - self.lower) * self.rates  # of the sides, in bandwidths

    def typical_prices(self) -> Prices:
        """Return the prices to go by before anything is solved."""
        return Prices(1.0, np.full(len(self.lengths), PRODUCTS.typical_curvature))

    def _costs(self, j: int, pieces: Floats, degrees: Floats, prices: Prices) -> Floats:
        """Return the cost of some candidates for input j."""
        step, order = self.lengths[j] / pieces, self.orders[j]
        sizes = np.array([bell_norm(order + p + 1) for p in range(8)]) / bell_norm(order)
        # Interpolation on equal pieces errs by about (h / π)^(p + 1) times the next derivative,
        # and by less where so few pieces crowd the sites.
        crowded = step * np.minimum((pieces + 1.0) / (degrees + 1.0), 1.0) ** 0.7
        errors = 0.5 * (crowded / math.pi) ** (degrees + 1) * sizes[degrees.astype(np.int64)]
        variances = np.minimum((degrees + 1) / 12.0, pieces**2 / (4.0 * (degrees - 1))) * step**2
        return np.asarray(prices.error * errors + prices.variances[j] * variances)

    def cost(self, axes: Sequence[ProductAxis], prices: Prices) -> float:
        """Return the estimated cost of these axes."""
        return sum(
            float(self._costs(j, np.array([axis.pieces]), np.array([axis.degree]), prices)[0])
            for j, axis in enumerate(axes)
            if axis.degree > 1
        )

    def choose(self, prices: Prices, wanted: float, most_rows: float) -> list[ProductAxis] | None:
        """Return the fewest rows that cost at most `wanted`, or else the best within the budget.

        Each input minimises its cost plus a multiple of the logarithm of its size; the multiple
        is then chosen for all of them. Returns None if the budget allows no axes at all.
        """
        curved, sizes = np.flatnonzero(self.lengths).tolist(), _CANDIDATES.sum(axis=0)
        penalties = prices.error * _TRADE_OFFS[:, None] * np.log(sizes)
        # Along an input that the kernel does not see, only a trend varies, and a line is exact.
        axes = [
            ProductAxis(a, b, 1, int(a < b)) for a, b in zip(self.lower, self.upper, strict=True)
        ]
        rows = np.full(len(penalties), float(math.prod(map(len, axes)) // 2 ** len(curved)))
        choices, costs = {}, np.zeros(len(penalties))
        for j in curved:
            candidate_costs = self._costs(j, _CANDIDATES[0], _CANDIDATES[1], prices)
            choices[j] = (candidate_costs + penalties).argmin(axis=1)
            costs += candidate_costs[choices[j]]
            rows *= sizes[choices[j]]
        if not (affordable := int(np.count_nonzero(rows <= most_rows))):
            return None
        best = min(int(np.count_nonzero(costs > wanted)), affordable - 1)
        for j, chosen in choices.items():
            pieces, degree = _CANDIDATES[:, chosen[best]]
            axes[j] = ProductAxis(self.lower[j], self.upper[j], int(pieces), int(degree))
        return axes

    def spanning_rank(self) -> float:
        """Estimate the rank below which no function of a basis has a slope on all of the box."""
        return float(np.prod(1.0 + PRODUCTS.centres_per_bandwidth * self.lengths))

    def scattered(self, count: int) -> Floats:
        """Return points spread over the box, many of them on its faces, where shapes often bind."""
        shares = np.random.default_rng(0).uniform(-0.25, 1.25, (count, len(self.lower)))
        return np.asarray(self.lower + (self.upper - self.lower) * shares.clip(0.0, 1.0))

    def lines_through(self, points: Floats) -> Floats:
        """Return close points on the lines through these, along each input."""
        lines = [points]
        for j in np.flatnonzero(self.lengths).tolist():
            count = PRODUCTS.line_points + int(4.0 * self.lengths[j])
            lines.append(np.repeat(points, count, axis=0))
            lines[-1][:, j] = np.tile(np.linspace(self.lower[j], self.upper[j], count), len(points))
        return np.concatenate(lines)
