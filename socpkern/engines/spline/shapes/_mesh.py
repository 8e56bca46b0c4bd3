"""A numeric input's subintervals, and the control points that bound a spline on them.

A spline stays the same when knots are inserted, and it is an average of its B-spline coefficients
on any knots: its *control points*. Halving a subinterval quarters their distance from the spline
there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.kernels.splines._cubics import Cubics, Subintervals

NEAR_END = 1e-9  # of a piece
GRADING, GRADES = 3.0, 7  # the ratio and number of graded subintervals; the last is 5e-4 of a piece
MOST_GRADED = 4  # places of one input: a pair's rows grow with the square of their number


@dataclass(frozen=True, eq=False)
class Mesh:
    """Consecutive subintervals, whose ends are the knots of a spline of this degree."""

    cubics: Cubics
    subintervals: Subintervals
    degree: int
    multiplicity: int  # of each inner knot

    def _knots(self) -> Indices:
        """Return each control point's knots, (states, degree), numbered from 0 at the lower end."""
        repeats = np.full(len(self.subintervals.piece) + 1, self.multiplicity)
        repeats[0] = repeats[-1] = self.degree
        knots = np.arange(len(repeats)).repeat(repeats)
        return knots[np.arange(len(knots) - self.degree + 1)[:, None] + np.arange(self.degree)]

    def _sides(self, knots: Indices) -> tuple[Indices, Indices]:
        """Return the first and last subinterval between or beside each control point's knots."""
        last = len(self.subintervals.piece) - 1
        return np.minimum(knots[:, 0], last), np.maximum(knots[:, -1] - 1, 0)

    def arguments(self) -> tuple[Indices, Floats]:
        """Return each control point as a piece, and the arguments of that piece's blossom."""
        (piece, start, stop), knots = self.subintervals, self._knots()
        origins, widths = self.cubics.knots[piece], self.cubics.widths[piece]
        first, last = self._sides(knots)
        # The longer one extrapolates least. At a single point, the narrower piece rounds most.
        lengths = (stop - start) * widths
        is_point = knots[:, 0] == knots[:, -1]
        is_first = np.where(is_point, widths[first] < widths[last], lengths[first] >= lengths[last])
        chosen = np.where(is_first, first, last)[:, None]
        holder = np.minimum(knots, len(piece) - 1)
        offsets = (
            origins[holder] - origins[chosen] + np.append(start, stop[-1])[knots] * widths[holder]
        )
        return piece[chosen[:, 0]], offsets / widths[chosen]

    def per_subinterval(self, amounts: Floats) -> Floats:
        """Share out an amount for each control point among the subintervals that it depends on."""
        count, knots = len(self.subintervals.piece), self._knots()
        first, last = (
            np.bincount(side, amounts[: len(knots)], count) for side in self._sides(knots)
        )
        return 0.5 * (first + last)

    def cut(self, parts: Indices) -> Mesh:
        """Cut each subinterval into so many equal parts."""
        parts = np.where(self.subintervals.start < self.subintervals.stop, parts, 1)
        piece, start, stop = (array.repeat(parts) for array in self.subintervals)
        index = np.arange(len(piece)) - (parts.cumsum() - parts).repeat(parts)
        low, high = index / parts.repeat(parts), (index + 1) / parts.repeat(parts)
        ends = ((1.0 - share) * start + share * stop for share in (low, high))
        return replace(self, subintervals=Subintervals(piece, *ends))

    def with_double_knots(self, places: Sequence[float]) -> Mesh:
        """Return the mesh with these places as knots, at which a cubic can touch a bound.

        Among single knots, a subinterval of no length makes a double one.
        """
        return self._with_knots(np.unique(places), are_double=True)

    def graded_towards(self, places: Sequence[float]) -> Mesh:
        """Return the mesh that shrinks geometrically on both sides of these places.

        Where a pair touches a bound, the control points of the four cells that meet there force its
        mixed derivative to zero, on any mesh. In cells so small, that is within the tolerance.
        """
        centres, steps = np.unique(places), GRADING ** -np.arange(1.0, GRADES + 1)
        if len(centres) > MOST_GRADED:
            return self
        widths = self.cubics.widths[self.cubics.locate(centres)[0]]
        cuts = centres[:, None] + np.outer(widths, [*steps, *-steps])
        return self._with_knots(cuts.ravel(), are_double=False)

    def _with_knots(self, places: Floats, are_double: bool) -> Mesh:
        piece, start, stop = self.subintervals
        needs_copy = are_double and self.multiplicity == 1
        for holder, t in zip(*self.cubics.locate(places), strict=True):
            is_within = (piece == holder) & (start - NEAR_END < t) & (t < stop - NEAR_END)
            for i in np.flatnonzero(is_within):
                is_end = t < start[i] + NEAR_END
                count = int(not is_end) + int(needs_copy and (i > 0 or not is_end))
                cuts = [start[i] if is_end else t] * count
                piece = np.insert(piece, i, [holder] * count)
                start, stop = np.insert(start, i + 1, cuts), np.insert(stop, i, cuts)
        return replace(self, subintervals=Subintervals(piece, start, stop))
