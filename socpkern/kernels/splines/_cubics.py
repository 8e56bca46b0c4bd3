"""Cubic B-splines, held as a polynomial on each piece, and their Bernstein coefficients."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices, Mask

DEGREE = 3


class Subintervals(NamedTuple):
    """Intervals that each lie in one piece, in its own coordinate: 0 and 1 at its knots."""

    piece: Indices
    start: Floats
    stop: Floats

    def take(self, which: Mask) -> Subintervals:
        """Return some of them."""
        return Subintervals(*(field[which] for field in self))

    def halved(self) -> Subintervals:
        """Return the halves, in order."""
        middle = 0.5 * (self.start + self.stop)
        start, stop = (
            np.column_stack(pair).ravel() for pair in ((self.start, middle), (middle, self.stop))
        )
        return Subintervals(np.repeat(self.piece, 2), start, stop)

    def arguments(self, degree: int) -> tuple[Indices, Floats]:
        """Return the piece, and the blossom's arguments, of each Bernstein coefficient in turn.

        Coefficient i of a polynomial is its blossom at degree − i starts and i stops.
        """
        is_stop = np.arange(degree) < np.arange(degree + 1)[:, None]
        arguments = np.where(is_stop, self.stop[:, None, None], self.start[:, None, None])
        return np.repeat(self.piece, degree + 1), arguments.reshape(-1, degree)


class Cubics:
    """The B-splines on distinct knots. The first and last pieces go on beyond them."""

    def __init__(self, knots: Floats) -> None:
        self.knots, self.widths, self.size = knots, np.diff(knots), len(knots) + DEGREE - 1
        self._padded = padded = np.concatenate([[knots[0]] * DEGREE, knots, [knots[-1]] * DEGREE])
        # Cox and de Boor's recursion, on polynomials: (piece, B-spline, power).
        table, first = np.ones((len(self.widths), 1, 1)), np.arange(len(self.widths))[:, None]
        for degree in range(1, DEGREE + 1):
            ends = first + DEGREE + 1 + np.arange(degree)
            low = padded[ends - degree]
            scaled = table / (padded[ends] - low)[:, :, None]
            rising = np.zeros((len(first), degree, degree + 1))
            rising[:, :, :-1] = scaled * (knots[:-1, None] - low)[:, :, None]
            rising[:, :, 1:] += scaled * self.widths[:, None, None]
            earlier, table = table, np.zeros((len(first), degree + 1, degree + 1))
            table[:, :-1, :-1] = earlier
            table[:, :-1] -= rising
            table[:, 1:] += rising
        self._table = table

    @functools.cached_property
    def sites(self) -> Floats:
        """Greville's sites, one for each B-spline, at which interpolation is stable."""
        a, b, c = (self._padded[i : i + self.size] for i in range(1, DEGREE + 1))
        return np.asarray(b + ((a - b) + (c - b)) / DEGREE)

    @functools.cached_property
    def interpolation(self) -> Floats:
        """The matrix from values at the sites to coefficients."""
        return np.linalg.inv(self.spread(*self.local(self.sites, 0), self.size))

    def polynomials(self, order: int = 0) -> Floats:
        """Return a derivative, in the pieces' own coordinate: (piece, B-spline, power)."""
        if order not in self._derivatives:
            factors = [math.perm(power, order) for power in range(order, DEGREE + 1)]
            widths = self.widths[:, None, None]
            self._derivatives[order] = self._table[:, :, order:] * factors / widths**order
        return self._derivatives[order]

    @functools.cached_property
    def _derivatives(self) -> dict[int, Floats]:
        return {}

    def locate(self, x: Floats) -> tuple[Indices, Floats]:
        """Return each point's piece, and its coordinate in that piece."""
        piece = np.searchsorted(self.knots[1:-1], x, side="right")
        return piece, (x - self.knots[piece]) / self.widths[piece]

    def local(self, x: Floats, order: int) -> tuple[Indices, Floats]:
        """Return the first B-spline at each point, and a derivative of the four from it: (4, n)."""
        piece, t = self.locate(x)
        values = np.zeros((DEGREE + 1, len(x)))
        for coefficients in self.polynomials(order).T[::-1]:
            values *= t
            values += coefficients.take(piece, axis=1)
        return piece, values

    @staticmethod
    def spread(first: Indices, values: Floats, size: int) -> Floats:
        """Write local values out as an (n, size) matrix."""
        matrix = np.zeros((len(first), size))
        places = np.arange(len(first)) * size + first
        for offset, of_spline in enumerate(values):
            matrix.ravel()[places + offset] = of_spline
        return matrix

    def subintervals(self, lower: float, upper: float) -> Subintervals:
        """Cut an interval at the knots."""
        inner = self.knots[1:-1]
        ends = np.concatenate([[lower], inner[(inner > lower) & (inner < upper)], [upper]])
        piece, start = self.locate(ends[:-1])
        return Subintervals(piece, start, (ends[1:] - self.knots[piece]) / self.widths[piece])

    def blossom(self, piece: Indices, arguments: Floats, order: int) -> tuple[Floats, Floats]:
        """Return the local blossoms of a derivative, (4, n), and the scale of their rounding.

        Where all arguments are equal, the blossom is the value there.
        """
        degree = arguments.shape[1]
        symmetric = np.zeros((degree + 1, len(piece)))
        symmetric[0] = 1.0
        for argument in arguments.T:
            symmetric[1:] += argument * symmetric[:-1]
        symmetric /= np.array([math.comb(degree, k) for k in range(degree + 1)])[:, None]
        table = self.polynomials(order)
        values = np.einsum("nak,kn->an", table[piece], symmetric[: table.shape[2]])
        reach = np.abs(arguments).max(axis=1, initial=1.0) ** table.shape[2]
        return values, (np.abs(table).sum(axis=(1, 2)) + self.widths**-order)[piece] * reach

    def largest_norm(self, matrix: Floats, order: int, lower: Floats, upper: Floats) -> Floats:
        """Bound ‖(B-splines' derivative) · matrix‖ on each interval."""
        count = len(self.widths)
        (first, start), (last, stop) = self.locate(lower), self.locate(upper)
        pieces = np.arange(count)
        whole = Subintervals(pieces, np.zeros(count), np.ones(count))
        whole.start[0], whole.stop[-1] = start.min(initial=0.0), stop.max(initial=1.0)
        piece, arguments = whole.arguments(DEGREE)
        rows = self.spread(piece, self.blossom(piece, arguments, order)[0], len(matrix))
        norms = np.linalg.norm(rows @ matrix, axis=1).reshape(count, -1).max(axis=1)
        between = np.maximum.accumulate(np.triu(np.tile(norms, (count, 1))), axis=1)
        return np.asarray(between[first, last])
