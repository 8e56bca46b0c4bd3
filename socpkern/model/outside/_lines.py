"""``extrapolation="linear"``: beyond each end of each input, a line that keeps the shapes.

    prediction(x) = f(x clipped to the domain) + Σ rate · distance beyond the end

A line's rate is the same for all rows, so the other inputs keep their shapes, as they would not
under the tangent of a pair. It is the mean tangent, moved no further than the shapes ask. A bound
stops a line. Each step is monotone also in rounding, so the signs of the rates, their order among
the quantiles, and the bounds carry over to doubles.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from socpkern._types import EPS, Floats, Mask
from socpkern.coverings._regions import Box, Region
from socpkern.kernels._operators import Operator, along, constant_term
from socpkern.model._shapes import (
    NonCrossing,
    Shape,
    ShapeInequality,
    WeakMajorizationMonotone,
    inequalities_of,
)
from socpkern.model._turning import Turning
from socpkern.model._units import UserUnits
from socpkern.model.outside._averages import Averages

# All lines together rise by no more than this, so that no sum overflows.
LARGEST_RISE = 1e300
# A kernel without a derivative uses the secant over this share of the domain as its tangent.
SECANT_SHARE = 0.05


class Limits(NamedTuple):
    """Bounds on a value."""

    lowest: float = -math.inf
    highest: float = math.inf

    def stopped(self, moved: Floats, start: Floats) -> Floats:
        """Clip values that lines have moved. One that started beyond a limit goes no further."""
        lowest, highest = np.minimum(start, self.lowest), np.maximum(start, self.highest)
        return np.minimum(np.maximum(moved, lowest), highest)


class Line(NamedTuple):
    """How the curves go on beyond one end of an input, on the link's scale."""

    input: int
    side: float  # −1 below the domain, and 1 above it
    end: float
    far_end: float  # beyond this the line is flat, lest it overflow
    rates: Floats  # (Q,): each curve's change per unit of distance from the end
    limits: Limits  # from the bounds on those parts of the domain that reach this end

    @property
    def span(self) -> tuple[float, float]:
        """The least and the largest code on it."""
        return min(self.end, self.far_end), max(self.end, self.far_end)

    def distances(self, codes: Floats) -> Floats:
        """Return how far codes on the input's curve lie beyond the end."""
        return np.abs(np.clip(codes, *self.span) - self.end)


class Lines:
    """An input's lines are worked out when a row first needs them.

    `evaluate` gives D of each curve at points of the domain, as (n, Q).
    """

    def __init__(
        self,
        units: UserUnits,
        shapes: Sequence[Shape],
        averages: Averages,
        evaluate: Callable[[Operator, Floats], Floats],
    ) -> None:
        self.units, self.shapes, self.averages, self._evaluate = units, shapes, averages, evaluate
        inequalities = inequalities_of(shapes, units)
        for shape in shapes:
            inequalities += _implied_inequalities(shape, units)
        self._inequalities = [
            inequality for inequality in inequalities if len(inequality.operator.terms) == 1
        ]
        bounds = [bound for bound in self._inequalities if not bound.operator.order]
        #: The limits from the bounds on the whole domain. They clip the sum of all lines.
        self.limits = _limits([bound for bound in bounds if self._is_everywhere(bound.region)])
        self._local_bounds = [bound for bound in bounds if not self._is_everywhere(bound.region)]
        self._by_input: dict[int, tuple[Line, ...]] = {}

    def of(self, j: int) -> tuple[Line, ...]:
        """Return the lines below and above an input. Levels and a constant have none."""
        if j not in self._by_input:
            domain = self.units.domain
            has_lines = domain.lower[j] < domain.upper[j] and not self.units.columns[j].levels
            self._by_input[j] = tuple(self._line(j, side) for side in (-1.0, 1.0) if has_lines)
        return self._by_input[j]

    def is_beyond(self, X: Floats) -> Mask:
        """Mark the (n, d) codes that lie on a line."""
        lower, upper = self.units.domain.bounds
        return (lower > X) | ((upper < X) & (self.units.ceilings > X))

    def extended(
        self, values: Floats, X: Floats, rates_of: Callable[[Line], Floats] | None = None
    ) -> Floats:
        """Continue to X the (n, Q) values at its nearest points of the domain.

        `rates_of` replaces the rates of a line, as for the limits of a band. They are then moved as
        far as the shapes ask.
        """
        moved = values
        for line, distances in self._reached(X):
            rates = line.rates
            if rates_of is not None:
                rates = self._shaped(rates_of(line), line.input, line.side)
            moved = line.limits.stopped(moved + distances * rates, moved)
        return self.limits.stopped(moved, values)

    def differentiated(
        self, operator: Operator, derivatives: Floats, values: Floats, X: Floats
    ) -> Floats:
        """Return D of what `extended` gives, from D of the clipped curves and their values."""
        constant, factors = constant_term(operator), dict(operator.terms)
        clipped = slopes = derivatives - constant * values
        moved = values
        for line, distances in self._reached(X):
            ((index, _),) = along(self.units.n_inputs, line.input).terms
            is_on_line = (distances > 0.0) & (distances < abs(line.far_end - line.end))
            gains = is_on_line * (factors.get(index, 0.0) * line.side * line.rates)
            ahead = moved + distances * line.rates
            slopes = _stopped_slopes(line.limits, ahead, moved, slopes + gains, slopes)
            moved = line.limits.stopped(ahead, moved)
        slopes = _stopped_slopes(self.limits, moved, values, slopes, clipped)
        return slopes + constant * self.limits.stopped(moved, values)

    def rises(self, values: Floats, X: Floats) -> dict[int, Floats]:
        """Return each input's (n, Q) part of what `extended` adds, for the inputs that have one.

        Where a bound clips the sum, all parts shrink in proportion.
        """
        parts: dict[int, Floats] = {}
        moved = values
        for line, distances in self._reached(X):
            ahead = line.limits.stopped(moved + distances * line.rates, moved)
            parts[line.input] = parts.get(line.input, 0.0) + (ahead - moved)
            moved = ahead
        stopped, kept = self.limits.stopped(moved, values), np.ones_like(values)
        np.divide(stopped - values, moved - values, out=kept, where=stopped != moved)
        return {j: kept * part for j, part in parts.items()}

    def _reached(self, X: Floats) -> Iterator[tuple[Line, Floats]]:
        """Yield the lines that some row is on, in the order of the sum, with (n, 1) distances."""
        is_beyond = self.is_beyond(X)
        for j in np.flatnonzero(is_beyond.any(axis=0)).tolist():
            for line in self.of(j):
                if (distances := np.where(is_beyond[:, j], line.distances(X[:, j]), 0.0)).any():
                    yield line, distances[:, None]

    def _line(self, j: int, side: float) -> Line:
        end = self.units.domain.bounds[side > 0.0][j]
        rates = self._shaped(self._mean_tangents(j, side), j, side)
        reach = LARGEST_RISE / self.units.n_inputs / max(np.abs(rates).max(), 1.0)
        bounds = [bound for bound in self._local_bounds if self._reaches(bound.region, j, side)]
        return Line(j, side, float(end), float(end + side * reach), rates, _limits(bounds))

    def probes(self, j: int, side: float) -> Floats:
        """Return the points at one end of an input over which its tangents are averaged."""
        points = self.averages.probes(j)
        points[:, j] = self.units.domain.bounds[side > 0.0][j]
        return points

    def _mean_tangents(self, j: int, side: float) -> Floats:
        """Return each curve's outward slope at an end, averaged over the other inputs."""
        units, points = self.units, self.probes(j, side)
        width = units.domain.upper[j] - units.domain.lower[j]
        if all(term.highest_order >= 1 for term, *_ in self.averages.effects(j)):
            tangents = side * self._evaluate(along(units.n_inputs, j), points)
        else:
            inner, value = points.copy(), along(units.n_inputs)
            inner[:, j] -= side * SECANT_SHARE * width
            tangents = self._evaluate(value, points) - self._evaluate(value, inner)
            tangents /= SECANT_SHARE * width
        means = tangents.mean(axis=0)
        # PostgreSQL raises an error where a product underflows.
        return np.where(np.abs(means) * width > EPS**2 * units.y_scale, means, 0.0)

    def _shaped(self, rates: Floats, j: int, side: float) -> Floats:
        """Return rates that keep the order of the curves, and the slopes that the shapes allow."""
        slope_bounds, bends = [], set()
        for inequality in self._inequalities:
            ((index, factor),) = inequality.operator.terms
            if index[j] == sum(index) and self._reaches(inequality.region, j, side):
                if index[j] == 1:
                    slope_bounds.append((side * factor, inequality.bound))
                elif index[j] == 2 and inequality.bound >= 0.0:
                    bends.add(math.copysign(1.0, factor))
        orders = (shape for shape in self.shapes if isinstance(shape, NonCrossing))
        if any(self._reaches(shape.region(self.units), j, side) for shape in orders):
            rates = _in_order(rates, sum(bends))
        # Shapes on different parts of the end may ask for different slopes. Their signs come first,
        # so they are imposed last.
        signs = [(factor, 0.0) for factor, bound in slope_bounds if bound >= 0.0]
        for factor, bound in slope_bounds + signs:
            rates = np.where(factor * rates >= bound, rates, bound / factor + 0.0)
        return rates

    def _reaches(self, region: Region, j: int, side: float) -> bool:
        """Say whether a region may hold a point at one end of an input."""
        end = self.units.domain.bounds[side > 0.0][j]
        parts = region.convex_parts(self.units.n_inputs)
        return any(side * part.bounds[side > 0.0][j] >= side * end for part in parts)

    def _is_everywhere(self, region: Region) -> bool:
        corners = np.array(self.units.domain.bounds)
        parts = region.convex_parts(self.units.n_inputs)
        return any(isinstance(part, Box) and part.contains(corners).all() for part in parts)


def _implied_inequalities(shape: Shape, units: UserUnits) -> Iterator[ShapeInequality]:
    """Yield what a shape says of slopes beyond the domain, though none of its inequalities does."""
    d = units.n_inputs
    if isinstance(shape, WeakMajorizationMonotone):
        yield from (ShapeInequality(along(d, j), 0.0, shape.region(units), "") for j in range(d))
    if isinstance(shape, Turning) and shape.order == 1:  # its point may be at an end
        (j,), (lower, upper) = shape.inputs(units), shape.box(units).bounds
        for sign, at in ((shape.sign, lower[j]), (-shape.sign, upper[j])):
            face = Box(*(np.where(np.arange(d) == j, at, corner) for corner in (lower, upper)))
            yield ShapeInequality(sign * along(d, j), 0.0, face, "")


def _limits(bounds: Sequence[ShapeInequality]) -> Limits:
    ends = [(constant_term(inequality.operator), inequality.bound) for inequality in bounds]
    return Limits(
        max((bound / factor + 0.0 for factor, bound in ends if factor > 0.0), default=-math.inf),
        min((bound / factor + 0.0 for factor, bound in ends if factor < 0.0), default=math.inf),
    )


def _in_order(rates: Floats, bend: float) -> Floats:
    """Make the rates rise with the quantile's level.

    A convex curve (bend 1) may only have its rate raised, and a concave one (−1) only lowered.
    Otherwise the central curve, which is the best known, keeps its rate.
    """
    kept = 0 if bend > 0.0 else len(rates) - 1 if bend < 0.0 else len(rates) // 2
    below = np.minimum.accumulate(rates[kept::-1])[:0:-1]
    return np.concatenate([below, np.maximum.accumulate(rates[kept:])])


def _stopped_slopes(
    limits: Limits, moved: Floats, start: Floats, moved_slopes: Floats, start_slopes: Floats
) -> Floats:
    """Return the derivative of `Limits.stopped`, given those of its arguments."""
    stopped = limits.stopped(moved, start)
    is_at_limit = (stopped == limits.lowest) | (stopped == limits.highest)
    return np.where(stopped == moved, moved_slopes, np.where(is_at_limit, 0.0, start_slopes))
