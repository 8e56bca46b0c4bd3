"""Limits for one input, held on a grid and made monotone there by isotonic regression.

Isotonic regression keeps order, so it cannot take a monotone truth out of a band. Its weights are
the precisions, so a limit that is wild where data are scarce yields to its neighbours.
"""

import itertools

import numpy as np

from socpkern._types import Floats, Indices, Mask
from socpkern.bands._settings import SHAPING
from socpkern.kernels._operators import Operator, differentiate
from socpkern.model._model import Model
from socpkern.model._shapes import inequalities_of


class Grid:
    """Points along some knots, and what the shapes say of a derivative at and between them."""

    def __init__(self, model: Model, operator: Operator, knots: Floats, pins: Floats) -> None:
        parts = [
            (inequality, np.ravel(part.bounds))
            for inequality in inequalities_of(model.shapes, model.units)
            for part in inequality.region.convex_parts(1)
        ]
        pieces = len(knots) - 1
        per_piece = max(SHAPING.steps_per_piece, SHAPING.least_steps // pieces)
        steps = np.linspace(0, pieces, per_piece * pieces + 1)
        ends = np.concatenate(
            [*model.units.domain.bounds, pins, *(interval for _, interval in parts)]
        )
        self.x = x = np.union1d(np.interp(steps, np.arange(len(knots)), knots), ends)
        # The first row is about that derivative, and the second about its negative.
        self.rises = np.zeros((2, len(x) - 1), dtype=bool)
        self.least_values = np.full((2, len(x)), -np.inf)
        for (inequality, (start, stop)), (i, sign) in itertools.product(
            parts, enumerate((1.0, -1.0))
        ):
            inside = (x >= start) & (x <= stop)
            if inequality.operator == sign * operator:
                self.least_values[i, inside] = np.maximum(
                    self.least_values[i, inside], inequality.bound
                )
            elif (
                inequality.operator == sign * differentiate(operator, 0) and inequality.bound >= 0.0
            ):
                self.rises[i] |= inside[1:] & inside[:-1]

    def shaped(self, values: Floats, errors: Floats) -> Floats:
        """Make the columns of a (points, k) array monotone and bounded where the fit is."""
        weights = precisions(errors)
        is_step = ~self.rises.all(axis=0)  # an interval that must be flat counts as one point
        starts = np.flatnonzero(np.append(True, is_step))
        totals = np.add.reduceat(weights, starts)
        values = np.add.reduceat(weights * values, starts) / totals
        lower, negated = np.maximum.reduceat(self.least_values, starts, axis=1)
        runs = [
            *_runs(self.rises[0, is_step]),
            *(run[::-1] for run in _runs(self.rises[1, is_step])),
        ]
        # Two runs may share an end. Each can only raise a peak, and only lower a trough.
        for run, k in itertools.product(runs, range(values.shape[1])):
            values[run, k] = isotonic(values[run, k], totals[run, k])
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


def precisions(errors: Floats) -> Floats:
    """Return finite weights for values with these standard errors."""
    return np.maximum(errors / (errors.max(initial=0.0) or 1.0), SHAPING.least_error) ** -2


def isotonic(values: Floats, weights: Floats) -> Floats:
    """Return the nearest increasing sequence, by pooling adjacent violators."""
    pools: list[tuple[float, float, int]] = []  # each pool's mean, weight and length
    for mean, weight in zip(values.tolist(), weights.tolist(), strict=True):
        length = 1
        while pools and pools[-1][0] > mean:
            earlier_mean, earlier_weight, earlier_length = pools.pop()
            mean += (earlier_mean - mean) * earlier_weight / (earlier_weight + weight)
            weight += earlier_weight
            length += earlier_length
        pools.append((mean, weight, length))
    means, _, lengths = zip(*pools, strict=True)
    return np.repeat(means, lengths)


def _runs(links: Mask) -> list[Indices]:
    """Return the points of each longest chain of links."""
    chains = np.split(np.arange(len(links) + 1), np.flatnonzero(~links) + 1)
    return [chain for chain in chains if len(chain) > 1]
