"""Limits for one input, held on a grid and sorted there where the fit is monotone.

Sorting cannot take a monotone truth out of a band (Chernozhukov, Fernández-Val and Galichon,
2009). Projecting each random curve can: on a flat stretch, they would all tilt.
"""

import itertools

import numpy as np

from socpkern._types import Floats, Indices, Mask
from socpkern.kernels._operators import along
from socpkern.model._model import Model

STEPS_PER_PIECE, LEAST_STEPS = 6, 100


class Grid:
    """Points along a spline's knots, and what the shapes say at and between them."""

    def __init__(self, model: Model, knots: Floats) -> None:
        floors = [floor for shape in model.shapes for floor in shape.floors(model.units)]
        parts = [(f, np.ravel(part.bounds)) for f in floors for part in f.region.convex_parts(1)]
        pieces = len(knots) - 1
        steps = np.linspace(0, pieces, max(STEPS_PER_PIECE, LEAST_STEPS // pieces) * pieces + 1)
        ends = np.append(model.units.domain.bounds, [own for _, own in parts])
        self.x = x = np.union1d(np.interp(steps, np.arange(len(knots)), knots), ends)
        # The first row is about the curve, and the second about its negative.
        self.rises, self.floors = (
            np.zeros((2, len(x) - 1), dtype=bool),
            np.full((2, len(x)), -np.inf),
        )
        for (floor, (start, stop)), (i, sign) in itertools.product(parts, enumerate((1.0, -1.0))):
            inside = (x >= start) & (x <= stop)
            if floor.operator == sign * along(1):
                self.floors[i, inside] = np.maximum(self.floors[i, inside], floor.bound)
            elif floor.operator == sign * along(1, 0) and floor.bound >= 0.0:
                self.rises[i] |= inside[1:] & inside[:-1]

    def shaped(self, values: Floats) -> Floats:
        """Make the columns of a (points, k) array monotone and bounded where the fit is."""
        is_step = ~self.rises.all(axis=0)  # a flat stretch counts as one point
        starts = np.flatnonzero(np.append(True, is_step))
        values = np.add.reduceat(values, starts) / np.diff(starts, append=len(self.x))[:, None]
        lower, negated = np.maximum.reduceat(self.floors, starts, axis=1)
        runs = [
            *_runs(self.rises[0, is_step]),
            *(run[::-1] for run in _runs(self.rises[1, is_step])),
        ]
        for run in runs:
            values[run] = np.sort(values[run], axis=0)
        for run in runs * 2:  # a bound holds further along a run, and then along the next
            lower[run] = np.maximum.accumulate(lower[run])
            negated[run[::-1]] = np.maximum.accumulate(negated[run[::-1]])
        return np.clip(values, lower[:, None], -negated[:, None])[np.append(0, np.cumsum(is_step))]

    def interpolate(self, values: Floats, x: Floats) -> Floats:
        """Join the (points, k) values by lines, which rounding takes no further than their ends."""
        i = np.searchsorted(self.x[1:-1], x, side="right")
        shares = (x - self.x[i]) / (self.x[i + 1] - self.x[i])
        left, right = values[i], values[i + 1]
        line = left + shares[:, None] * (right - left)
        return np.clip(line, np.minimum(left, right), np.maximum(left, right))


def _runs(links: Mask) -> list[Indices]:
    """Return the points of each longest chain of links."""
    chains = np.split(np.arange(len(links) + 1), np.flatnonzero(~links) + 1)
    return [chain for chain in chains if len(chain) > 1]
