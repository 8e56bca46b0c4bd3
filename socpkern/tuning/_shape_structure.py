"""What the shapes need of a model's terms and knots."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from socpkern._types import Floats
from socpkern.coverings._regions import Box
from socpkern.kernels.splines._coarse import Flat
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.model._equalities import Integral, PassesThrough
from socpkern.model._shapes import Concave, Convex, Floor, NonCrossing
from socpkern.model._task import Task
from socpkern.model._turning import Turning
from socpkern.tuning._knots import Opposed, landmarks_of, opposed_floors

NEARLY_ALL = 0.9  # of the domain, so that a small space between two regions does not count
# A pair is clearly wanted if it lowers the score by this much, and the loss by about this share.
CLEAR_SCORE, CLEAR_SHARE = 30.0, 0.1

Pair = frozenset[int]


def _inputs(floor: Floor) -> set[int]:
    return {j for index, _ in floor.operator.terms for j, order in enumerate(index) if order}


def shapes_on_all_terms(task: Task) -> list[str]:
    """Name the shapes whose rows can involve a circle of pairs, such as a bound on the values."""
    floors = (floor for shape in task.shapes for floor in shape.floors(task.plain_units))
    return list(
        dict.fromkeys(
            floor.name
            for floor in floors
            if not any(all(index[j] for index, _ in floor.operator.terms) for j in _inputs(floor))
        )
    )


def is_clear_loss(score: float, count: float) -> bool:
    """Say whether a pair that would lower the score by so much is worth a warning."""
    return score > max(CLEAR_SCORE, CLEAR_SHARE * count)


def _contacts(task: Task, floors: Sequence[Floor]) -> Iterator[Opposed]:
    """For each pin that lies on a bound, yield the box in which the curve must stay on that bound.

    The box reaches from the pin in every direction in which a monotone curve could only cross it.
    """
    units, pinned = task.plain_units, (s for s in task.shapes if isinstance(s, PassesThrough))
    slopes = [f for f in floors if f.operator.order == len(f.operator.terms) == 1 and not f.bound]
    for shape, floor in itertools.product(pinned, (f for f in floors if not f.operator.order)):
        (points, values), ((_, sign),) = shape.pins(units), floor.operator.terms
        boxes = (part.bounds for part in floor.region.convex_parts(units.n_inputs))
        for pin, (lower, upper) in itertools.product(points[sign * values == floor.bound], boxes):
            if ((lower <= pin) & (pin <= upper)).all():
                start, stop = pin.copy(), pin.copy()
                for slope in (f for f in slopes if f.region in (floor.region, units.domain)):
                    ((index, direction),) = slope.operator.terms
                    moved, end = (start, lower) if sign * direction > 0.0 else (stop, upper)
                    moved[index.index(1)] = end[index.index(1)]
                yield Opposed(floor, start, stop)


def _flats(contact: Opposed, domain: Box) -> Iterator[tuple[int, Flat]]:
    """Yield the inputs along which a contact fixes a derivative, whatever the other inputs are."""
    floor, lower, upper = contact
    is_partial = (lower > domain.lower) | (upper < domain.upper)
    for j in _inputs(floor) or np.flatnonzero(is_partial & (lower < upper)).tolist():
        is_along = len(floor.operator.terms) == 1 and _inputs(floor) <= {j}
        if is_along and not np.delete(is_partial, j).any():
            yield j, (max(floor.operator.order, 1), float(lower[j]), float(upper[j]))


class ShapeStructure:
    """The knots and pairs that the shapes need or rule out, known before any kernel is chosen."""

    def __init__(self, task: Task) -> None:
        units, shapes = task.plain_units, task.shapes
        d, floors = units.n_inputs, [floor for shape in shapes for floor in shape.floors(units)]
        regions = [units.domain, *(each for shape in shapes for each in shape.regions(units))]
        regions += [floor.region for floor in floors if floor.region is not units.domain]
        sides = np.array([part.bounds for each in regions for part in each.convex_parts(d)])
        self.opposed = list(opposed_floors(floors))
        #: For each input, the ends of the regions. They become knots.
        self.landmarks = [
            landmarks_of(j, sides[..., j].ravel(), floors, self.opposed) for j in range(d)
        ]

        pins = [shape.pins(units)[0] for shape in shapes if isinstance(shape, PassesThrough)]
        self.pins = np.concatenate([np.zeros((0, d)), *pins])
        self.has_integral = any(isinstance(shape, Integral) for shape in shapes)

        monomials = {index for floor in floors for index, _ in floor.operator.terms}
        #: The pairs without which a mixed derivative could not be positive.
        self.required = {
            Pair(np.flatnonzero(index).tolist())
            for floor in floors
            for index, _ in floor.operator.terms
            if floor.bound > 0.0 and np.count_nonzero(index) == 2
        }
        joint = [shape.inputs(units) for shape in shapes if isinstance(shape, Convex | Concave)]
        #: The pairs of inputs in which the function is jointly convex or concave.
        self.jointly_curved = {
            Pair(pair) for inputs in joint for pair in itertools.combinations(inputs, 2)
        }
        #: The inputs that enter pairs through features which contain their shapes.
        self.shaped = {j for f in floors if f.operator.order == 2 for j in _inputs(f)}
        self.shaped |= {j for s in shapes if isinstance(s, Turning) for j in s.inputs(units)}
        #: For each input, the intervals on which those features have a derivative of zero.
        self.flats: list[list[Flat]] = [[] for _ in range(d)]
        domain = Box(*units.domain.bounds)
        for contact in [*self.opposed, *_contacts(task, floors)]:
            if (contact.lower <= contact.upper).all():
                ends = np.array([contact.lower, contact.upper])
                is_inside = ((domain.lower < ends) & (ends < domain.upper)).any(axis=0)
                self.shaped |= _inputs(contact.floor) | set(np.flatnonzero(is_inside).tolist())
                for j, flat in _flats(contact, domain):
                    self.flats[j].append(flat)
                    self.landmarks[j] = sorted({*self.landmarks[j], *flat[1:]})
        #: Whether quantiles are one central curve plus additive deviations. On rows beyond memory
        #: they are not, as fitting the two in turn would double the passes.
        self.shares_centre = units.n_curves > 1 and task.training.all_rows is None
        #: Whether a shape involves all terms at once, so that the pairs must close no circle.
        self.is_forest = bool(shapes_on_all_terms(task)) or (
            not self.shares_centre and any(isinstance(shape, NonCrossing) for shape in shapes)
        )
        curved = [floor.region for floor in floors if floor.operator.order == 2]
        curved += [s.box(units) for s in shapes if isinstance(s, Turning) and s.order == 2]
        length = sum(np.ptp(part.bounds) for each in curved for part in each.convex_parts(d))
        #: For one input, whether the curvature is bounded on nearly all of the domain.
        self.is_curved = length >= NEARLY_ALL * np.ptp(units.domain.bounds)

        is_boxed = all(isinstance(part, Box) for each in regions for part in each.convex_parts(d))
        #: Whether splines can prove the shapes without a covering.
        self.suits_splines = (
            max(map(sum, monomials), default=0) < DEGREE
            and (d == 1 or (is_boxed and task.has_intercept and not self.has_integral))
            and not (task.trend or task.regularizer.bias_bound)
        )

    def span(self, j: int, values: Floats) -> tuple[float, float] | None:
        """Return the interval of an input that holds its sorted values and the pins.

        It is None if that is all of the domain, or if an integral makes all of the domain count.
        """
        known = np.append(values[[0, -1]], self.pins[:, j])
        start, stop = float(known.min()), float(known.max())
        is_inside = self.landmarks[j][0] < start or stop < self.landmarks[j][-1]
        return (start, stop) if is_inside and start < stop and not self.has_integral else None

    def allows(self, pair: Sequence[int], others: Sequence[Sequence[int]]) -> bool:
        """Say whether a pair can join these others."""
        reached = {pair[0]}
        for _ in others if self.is_forest else ():
            reached |= {j for other in others if reached & set(other) for j in other}
        return pair[1] not in reached
