"""One input, cut into cells on which every term is a polynomial, or a constant.

A cell has *states*: linear forms in the coefficients, of which each value on the cell is an
average. Those of an interval are the four Bernstein coefficients of a cubic. They are found by
de Boor's algorithm on the differences of the coefficients, so a constant part stays constant.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from socpkern._types import EPS, Floats, Indices, Mask

UNIT_ROUNDOFF = EPS / 2
# The roundings on the longest path to one of `predict`'s weights, by order of derivative: 16 in the
# recursion for a piece's power basis, 5 for each degree in Horner's rule, and the scaling.
PREDICT_STEPS = (32, 30, 28)
# Degree elevation: from Bernstein coefficients of each degree to those of a cubic.
AS_CUBIC = {
    1: np.array([[3, 0], [2, 1], [1, 2], [0, 3]]) / 3,
    2: np.array([[3, 0, 0], [1, 2, 0], [0, 2, 1], [0, 0, 3]]) / 3,
    3: np.eye(4),
}


class StoredAxis(ABC):
    """An input. Infinity stands for a missing value or an unseen level: the last raw function."""

    size: int  # the number of raw functions

    @abstractmethod
    def cells(self, lower: float, upper: float, with_extras: bool) -> AxisCells:
        """Cover a side of a box."""

    @abstractmethod
    def at(self, x: Floats) -> AxisCells:
        """Return a cell of one state for each point."""


class AxisCells(ABC):
    """Some cells of one input."""

    start: Floats
    stop: Floats
    n_states: int  # the number of states in each cell

    def __len__(self) -> int:
        return len(self.start)

    @abstractmethod
    def take(self, which: Mask | Indices) -> Self:
        """Return the chosen cells."""

    def halved(self, which: Mask | None = None) -> Self:
        """Halve the marked cells (by default all) that have a width. The order stays."""
        return self

    def ends(self) -> Self:
        """Return the cells' ends, as cells of one state."""
        return self

    @abstractmethod
    def on_coefficients(self, order: int) -> tuple[Indices, Floats]:
        """Return each cell's raw functions (n, k), and their weights in its states (n, s, k)."""

    @abstractmethod
    def states(self, order: int, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return a derivative's states (n, s, m) for (size, m) coefficients, and their magnitudes.

        A magnitude is the same sum with no cancellation. Rounding is relative to it.
        """

    @abstractmethod
    def predict_weights(self, order: int) -> tuple[Floats, Floats]:
        """Bound on each cell the 1-norms of `predict`'s weights, and of their rounding errors."""


class LevelAxis(StoredAxis):
    """A text column."""

    def __init__(self, size: int) -> None:
        self.size = size

    def cells(self, lower: float, upper: float, with_extras: bool) -> AxisCells:
        return self.at(np.append(np.arange(self.size - 1.0), np.inf))

    def at(self, x: Floats) -> AxisCells:
        return LevelCells(np.clip(x, 0, self.size - 1).astype(np.int64), x)


class LevelCells(AxisCells):
    """Each level is a cell of one state."""

    n_states = 1

    def __init__(self, codes: Indices, places: Floats) -> None:
        self.codes = codes
        self.start = self.stop = places

    def take(self, which: Mask | Indices) -> Self:
        return type(self)(self.codes[which], self.start[which])

    def on_coefficients(self, order: int) -> tuple[Indices, Floats]:
        return self.codes[:, None], np.ones((len(self), 1, 1))

    def states(self, order: int, coefficients: Floats) -> tuple[Floats, Floats]:
        values = coefficients[self.codes, None]
        return values, np.abs(values)

    def predict_weights(self, order: int) -> tuple[Floats, Floats]:
        return np.ones(len(self)), np.zeros(len(self))


class NumericAxis(StoredAxis):
    """Cubic B-splines with fourfold end knots. The first and last pieces go on beyond them.

    `extras` are the increasing places of the special values and of a missing value, far above the
    knots. Each has one more raw function, its indicator.
    """

    def __init__(self, knots: Floats, extras: Floats) -> None:
        self.knots, self.extras = knots, extras
        self.size = len(knots) + 2 + len(extras)
        self.widths = np.diff(knots)
        #: For each piece, its own two knots and two more on either side.
        self.windows = knots.take(
            np.arange(len(knots) - 1)[:, None] + np.arange(-2, 4), mode="clip"
        )

    def piece_of(self, x: Floats) -> Indices:
        """Return the piece that `predict` uses. A knot belongs to the piece on its right."""
        return np.searchsorted(self.knots[1:-1], x, side="right")

    def cells(self, lower: float, upper: float, with_extras: bool) -> AxisCells:
        # An inner knot at the upper end gives a cell of no width, in the next piece.
        inner = self.knots[1:-1]
        start = np.append(lower, inner[(inner > lower) & (inner <= upper)])
        stop = np.append(start[1:], upper)
        # The extra states lie in the regions that leave their column free.
        if with_extras and lower <= self.knots[0] and upper >= self.knots[-1]:
            start, stop = np.append(start, self.extras), np.append(stop, self.extras)
        return Intervals(self, self.piece_of(start), start, stop, 4)

    def at(self, x: Floats) -> AxisCells:
        return Intervals(self, self.piece_of(x), x, x, 1)

    @functools.cached_property
    def majorant(self) -> Floats:
        """For each piece, a cubic in t that bounds the sum of all terms in `predict`'s weights.

        `predict` runs Cox and de Boor's recursion on polynomials in t, the place within the piece.
        This is that recursion with each subtraction made an addition. Returns (pieces, 4) powers.
        """
        table = np.zeros((len(self.widths), 4, 4))  # piece, B-spline, power
        table[:, 0, 0] = 1.0
        for degree in (1, 2, 3):
            low, high = self.windows[:, 3 - degree : 3], self.windows[:, 3 : 3 + degree]
            scaled = table[:, :degree] / (high - low)[:, :, None]
            rising = scaled * (self.knots[:-1, None] - low)[:, :, None]
            rising[:, :, 1:] += scaled[:, :, :-1] * self.widths[:, None, None]
            table[:, :degree] += rising
            table[:, 1 : degree + 1] += rising
        return np.asarray(table.sum(axis=1))


@dataclass(eq=False)
class Intervals(AxisCells):
    """Intervals that each lie in one piece. An extra state starts and stops at its place."""

    axis: NumericAxis
    piece: Indices
    start: Floats
    stop: Floats
    n_states: int  # 4, or 1 if they are all points
    _weights_by_order: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)

    def take(self, which: Mask | Indices) -> Self:
        kept = self.piece[which], self.start[which], self.stop[which]
        return type(self)(self.axis, *kept, self.n_states)

    def halved(self, which: Mask | None = None) -> Self:
        middle = 0.5 * self.start + 0.5 * self.stop
        is_cut = (self.start < middle) & (middle < self.stop) & (True if which is None else which)
        halves = self.take(np.repeat(np.arange(len(self)), 1 + is_cut))
        second = np.cumsum(1 + is_cut)[is_cut] - 1
        halves.stop[second - 1] = halves.start[second] = middle[is_cut]
        return halves

    def ends(self) -> Self:
        x = np.unique(np.append(self.start, self.stop))
        return type(self)(self.axis, self.axis.piece_of(x), x, x, 1)

    @functools.cached_property
    def _extra(self) -> Indices:
        """The number of each cell's extra state, from 1 on; 0 for a cell of the curve."""
        return np.searchsorted(self.axis.extras, self.start, side="right")

    @functools.cached_property
    def _finite_ends(self) -> Floats:
        return np.where(self._extra, self.axis.knots[-1], [self.start, self.stop])

    @functools.cached_property
    def _raw(self) -> Indices:
        """The four raw functions of each cell. For an extra state, the last is its own."""
        return np.asarray((self.piece + self._extra)[:, None] + np.arange(4))

    def _blossoms(self, degree: int) -> tuple[Floats, Floats]:
        """Return the states of the B-splines of a degree, (n, s, degree + 1), and magnitudes.

        Bernstein coefficient i is the blossom at degree − i starts and i stops.
        """
        count = min(self.n_states, degree + 1)
        window = self.axis.windows[self.piece].T[:, None, :]
        weights = np.ones((2, 1, count, len(self)))  # signed or absolute, B-spline, state, cell
        for step in range(1, degree + 1):
            x = self._finite_ends[(np.arange(count) >= step).astype(np.int64)]
            low, high = window[3 - step : 3], window[3 : 3 + step]
            shares = np.array([high - x, x - low]) / (high - low)
            falling, rising = np.stack([shares, np.abs(shares)], axis=1) * weights
            weights = np.zeros((2, step + 1, count, len(self)))
            weights[:, :-1] = falling
            weights[:, 1:] += rising
        if self.n_states > 1 and degree < 3:
            weights = AS_CUBIC[degree] @ weights
        signed, absolute = weights.transpose(0, 3, 2, 1)
        return signed, absolute

    def _weights(self, order: int) -> tuple[Floats, Floats]:
        """Return the states' weights and their magnitudes: for a derivative, on differences."""
        if order not in self._weights_by_order:
            weights, sizes = self._blossoms(3 - order)
            window = self.axis.windows[self.piece][:, None, :]
            if order == 2:
                steps = 2.0 / (window[..., 3:5] - window[..., 1:3])
                weights = (weights * steps) @ np.array([[-1.0, 1.0, 0.0], [0.0, -1.0, 1.0]])
                sizes = (sizes * steps) @ np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 1.0]])
            if order:  # an extra state has no slope
                steps = (
                    3.0 * (self._extra == 0)[:, None, None] / (window[..., 3:] - window[..., :3])
                )
                weights, sizes = weights * steps, sizes * steps
            self._weights_by_order[order] = weights, sizes
        return self._weights_by_order[order]

    def on_coefficients(self, order: int) -> tuple[Indices, Floats]:
        weights = self._weights(order)[0]
        return self._raw, -np.diff(weights, prepend=0.0, append=0.0) if order else weights

    def states(self, order: int, coefficients: Floats) -> tuple[Floats, Floats]:
        weights, sizes = self._weights(order)
        local = coefficients[self._raw]
        local = local[:, 1:] - local[:, :-1] if order else local
        return weights @ local, sizes @ np.abs(local)

    def predict_weights(self, order: int) -> tuple[Floats, Floats]:
        axis, width = self.axis, self.axis.widths[self.piece]
        reach = np.abs(self._finite_ends - axis.knots[self.piece]).max(axis=0) / width
        factors = [(1, 1, 1, 1), (1, 2, 3), (2, 6)][order]  # what differentiating brings down
        powers = axis.majorant[self.piece, order:] * factors
        terms = (powers * reach[:, None] ** np.arange(4 - order)).sum(axis=1) / width**order
        error = PREDICT_STEPS[order] * UNIT_ROUNDOFF * terms
        # A difference spreads its weight over two coefficients.
        size = self._weights(order)[1].sum(axis=2).max(axis=1) * (2.0 if order else 1.0)
        return size + error, error
