"""What the shapes need of a model's terms and knots."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from socpkern._types import Floats
from socpkern.coverings._regions import Box, ConvexRegion
from socpkern.kernels.splines._coarse import Flat
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.model._equalities import Integral, PassesThrough, pinned_points
from socpkern.model._shapes import Concave, Convex, NonCrossing, ShapeInequality
from socpkern.model._task import Task
from socpkern.model._turning import Turning
from socpkern.tuning._knots import Opposed, landmarks_of, opposed_inequalities

# A shape on this share of the domain counts as one on all of it, as two regions may leave a space.
NEARLY_ALL = 0.9
CLEAR_SCORE = 30.0  # a pair that the data clearly want lowers the score by at least this much
CLEAR_SHARE = 0.1  # a pair that the data clearly want lowers the loss by at least about this share

Pair = frozenset[int]


def _inequalities(task: Task) -> list[ShapeInequality]:
    units = task.plain_units
    return [inequality for shape in task.shapes for inequality in shape.inequalities(units)]


def _inputs(inequality: ShapeInequality) -> set[int]:
    """Return the inputs along which any term of an inequality differentiates."""
    return set().union(*inequality.operator.inputs_by_term)


def shapes_on_all_terms(task: Task) -> list[str]:
    """Name the shapes whose rows can involve a circle of pairs, such as a bound on the values."""
    inequalities = _inequalities(task)
    names = (inequality.name for inequality in inequalities if not _has_common_input(inequality))
    return list(dict.fromkeys(names))


def _has_common_input(inequality: ShapeInequality) -> bool:
    """Say whether all terms differentiate along one same input, so that only its pairs enter."""
    return bool(set.intersection(*map(set, inequality.operator.inputs_by_term)))


def is_clear_loss(score: float, count: float) -> bool:
    """Say whether a pair that would lower the score by so much is worth a warning."""
    return score > max(CLEAR_SCORE, CLEAR_SHARE * count)


def _pins_on_bounds(task: Task, inequalities: Sequence[ShapeInequality]) -> Iterator[Opposed]:
    """For each pin that lies on a bound, yield the box in which the curve must stay on that bound.

    The box reaches from the pin in every direction in which a monotone curve could only cross it.
    """
    units, pinned = task.plain_units, (s for s in task.shapes if isinstance(s, PassesThrough))
    first_order = (s for s in inequalities if s.operator.order == len(s.operator.terms) == 1)
    monotone = [slope for slope in first_order if not slope.bound]
    on_values = [inequality for inequality in inequalities if not inequality.operator.order]
    for shape, inequality in itertools.product(pinned, on_values):
        (points, values), ((_, sign),) = shape.pins(units), inequality.operator.terms
        boxes = (part.bounds for part in inequality.region.convex_parts(units.n_inputs))
        touching = points[sign * values == inequality.bound]
        for pin, (lower, upper) in itertools.product(touching, boxes):
            if ((lower <= pin) & (pin <= upper)).all():
                start, stop = pin.copy(), pin.copy()
                for slope in (s for s in monotone if s.region in (inequality.region, units.domain)):
                    ((index, direction),) = slope.operator.terms
                    moved, end = (start, lower) if sign * direction > 0.0 else (stop, upper)
                    moved[index.index(1)] = end[index.index(1)]
                yield Opposed(inequality, start, stop)


def _flats(contact: Opposed, domain: Box) -> Iterator[tuple[int, Flat]]:
    """Yield the inputs along which a contact fixes a derivative, whatever the other inputs are."""
    inequality, lower, upper = contact
    is_partial = (lower > domain.lower) | (upper < domain.upper)
    for j in _inputs(inequality) or np.flatnonzero(is_partial & (lower < upper)).tolist():
        is_along = len(inequality.operator.terms) == 1 and _inputs(inequality) <= {j}
        if is_along and not np.delete(is_partial, j).any():
            yield j, (max(inequality.operator.order, 1), float(lower[j]), float(upper[j]))


class ShapeStructure:
    """The knots and pairs that the shapes need or rule out, known before any kernel is chosen."""

    def __init__(self, task: Task) -> None:
        self._task, self._inequalities = task, _inequalities(task)
        units, shapes = task.plain_units, task.shapes
        self.pins = pinned_points(shapes, units)
        self.has_integral = any(isinstance(shape, Integral) for shape in shapes)
        #: The boxes in which two inequalities make an equality.
        self.opposed = list(opposed_inequalities(self._inequalities))
        #: Whether quantiles are one central curve plus additive deviations. On rows beyond memory
        #: they are not, as fitting the two in turn would double the passes.
        self.shares_centre = units.n_curves > 1 and task.training.all_rows is None

    @cached_property
    def beyond_splines(self) -> str | None:
        """The name of a shape or an option that splines cannot prove without a covering."""
        task, inequalities = self._task, self._inequalities
        names = [bound.name for bound in inequalities if bound.operator.order >= DEGREE]
        is_given = {"trend": task.trend, "bias_bound": task.regularizer.bias_bound}
        if task.plain_units.n_inputs > 1:
            is_given["fit_intercept=False"] = not task.has_intercept
            is_given["Integral"] = self.has_integral
            is_given["a region that is no box"] = not all(isinstance(p, Box) for p in self._parts)
        return next(iter(names + [name for name in is_given if is_given[name]]), None)

    @cached_property
    def landmarks(self) -> list[list[float]]:
        """For each input, the ends of the regions and of its `flats`. They become knots."""
        sides, landmarks = np.array([part.bounds for part in self._parts]), []
        for j, flats in enumerate(self.flats):
            of_regions = landmarks_of(j, sides[..., j].ravel(), self._inequalities, self.opposed)
            landmarks.append(sorted({*of_regions, *(end for _, *ends in flats for end in ends)}))
        return landmarks

    @cached_property
    def flats(self) -> list[list[Flat]]:
        """For each input, the intervals on which its features in pairs have a zero derivative."""
        domain = Box(*self._task.plain_units.domain.bounds)
        flats: list[list[Flat]] = [[] for _ in domain.lower]
        for contact in self._contacts:
            for j, flat in _flats(contact, domain):
                flats[j].append(flat)
        return flats

    @cached_property
    def shaped(self) -> set[int]:
        """The inputs that enter pairs through features which contain their shapes."""
        units = self._task.plain_units
        lower, upper = units.domain.bounds
        shaped = {j for inequality in self._on_curvature for j in _inputs(inequality)}
        shaped |= {j for shape in self._turning for j in shape.inputs(units)}
        for contact in self._contacts:
            ends = np.array([contact.lower, contact.upper])
            ends_inside = np.flatnonzero(((lower < ends) & (ends < upper)).any(axis=0))
            shaped |= _inputs(contact.inequality) | set(ends_inside.tolist())
        return shaped

    @cached_property
    def required(self) -> set[Pair]:
        """The pairs without which a mixed derivative could not be positive."""
        return {
            Pair(np.flatnonzero(index).tolist())
            for inequality in self._inequalities
            for index, _ in inequality.operator.terms
            if inequality.bound > 0.0 and np.count_nonzero(index) == 2
        }

    @cached_property
    def jointly_curved(self) -> set[Pair]:
        """The pairs of inputs in which the function is jointly convex or concave."""
        return {
            Pair(pair)
            for shape in self._task.shapes
            if isinstance(shape, Convex | Concave)
            for pair in itertools.combinations(shape.inputs(self._task.plain_units), 2)
        }

    @cached_property
    def is_forest(self) -> bool:
        """Whether a shape involves all terms at once, so that the pairs must close no circle."""
        is_ordered = any(isinstance(shape, NonCrossing) for shape in self._task.shapes)
        return bool(shapes_on_all_terms(self._task)) or (is_ordered and not self.shares_centre)

    @cached_property
    def is_curved(self) -> bool:
        """For one input, whether the curvature is bounded on nearly all of the domain."""
        units = self._task.plain_units
        regions = [inequality.region for inequality in self._on_curvature]
        regions += [shape.box(units) for shape in self._turning if shape.order == 2]
        length = sum(np.ptp(part.bounds) for region in regions for part in region.convex_parts(1))
        return bool(length >= NEARLY_ALL * np.ptp(units.domain.bounds))

    @cached_property
    def _parts(self) -> list[ConvexRegion]:
        """The convex parts of the domain, and of the shapes' regions."""
        units, shapes = self._task.plain_units, self._task.shapes
        regions = [units.domain, *(region for shape in shapes for region in shape.regions(units))]
        binding = (inequality.region for inequality in self._inequalities)
        regions += [region for region in binding if region is not units.domain]
        return [part for region in regions for part in region.convex_parts(units.n_inputs)]

    @cached_property
    def _contacts(self) -> list[Opposed]:
        contacts = [*self.opposed, *_pins_on_bounds(self._task, self._inequalities)]
        return [contact for contact in contacts if (contact.lower <= contact.upper).all()]

    @property
    def _on_curvature(self) -> list[ShapeInequality]:
        return [inequality for inequality in self._inequalities if inequality.operator.order == 2]

    @property
    def _turning(self) -> list[Turning]:
        return [shape for shape in self._task.shapes if isinstance(shape, Turning)]

    def span(self, j: int, values: Floats) -> tuple[float, float] | None:
        """Return the interval of an input that holds its sorted values and the pins.

        It is None if that is all of the domain, or if an integral makes all of the domain count.
        """
        known = np.append(values[[0, -1]], self.pins[:, j])
        start, stop = float(known.min()), float(known.max())
        is_inside = self.landmarks[j][0] < start or stop < self.landmarks[j][-1]
        return (start, stop) if is_inside and start < stop and not self.has_integral else None

    def allows(self, pair: Sequence[int], others: Sequence[Sequence[int]]) -> bool:
        """Say whether a pair can join these others. In a forest, it must close no circle."""
        reached = {pair[0]}
        for _ in others if self.is_forest else ():
            reached |= {j for other in others if reached & set(other) for j in other}
        return pair[1] not in reached
