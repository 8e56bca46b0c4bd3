"""What the shapes need of a model's terms and knots."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from socpkern._types import Floats
from socpkern.coverings._regions import Box
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.model._equalities import Integral, PassesThrough
from socpkern.model._shapes import Concave, Convex, Floor, NonCrossing
from socpkern.model._task import Task
from socpkern.model._turning import Turning
from socpkern.tuning._knots import Opposed, landmarks_of, opposed_floors

NEARLY_ALL = 0.9  # of the domain, so that a small space between two regions does not count

Pair = frozenset[int]


def _inputs(floor: Floor) -> set[int]:
    return {j for index, _ in floor.operator.terms for j, order in enumerate(index) if order}


def _contacts(task: Task, floors: Sequence[Floor]) -> Iterator[set[int]]:
    """For each pin that lies on a bound, yield the inputs in which it is inside the bound's box."""
    units, pinned = task.plain_units, (s for s in task.shapes if isinstance(s, PassesThrough))
    for shape, floor in itertools.product(pinned, (f for f in floors if not f.operator.order)):
        (points, values), ((_, factor),) = shape.pins(units), floor.operator.terms
        boxes = (part.bounds for part in floor.region.convex_parts(units.n_inputs))
        for x, (lower, upper) in itertools.product(points[factor * values == floor.bound], boxes):
            if ((lower <= x) & (x <= upper)).all():
                yield set(np.flatnonzero((lower < x) & (x < upper)).tolist())


def _plateau_inputs(opposed: Opposed, sides: Floats) -> set[int]:
    """Return the inputs along which opposed shapes hold the curve flat, or straight."""
    floor, lower, upper = opposed
    if floor.operator.order or (lower > upper).any():
        return _inputs(floor)
    return set(np.flatnonzero((lower < upper) & (upper - lower < sides)).tolist())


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

        monomials = {index for floor in floors for index, _ in floor.operator.terms}
        #: The pairs without which a mixed derivative could not be positive.
        self.required = {
            Pair(np.flatnonzero(index).tolist())
            for floor in floors
            for index, _ in floor.operator.terms
            if floor.bound > 0.0 and np.count_nonzero(index) == 2
        }
        joint = [shape.inputs(units) for shape in shapes if isinstance(shape, Convex | Concave)]
        #: The pairs that would take a Hessian off its diagonal.
        self.barred = {Pair(pair) for own in joint for pair in itertools.combinations(own, 2)}
        monotone = {j for floor in floors if floor.operator.order == 1 for j in _inputs(floor)}
        contacts = list(_contacts(task, floors))
        #: Whether a pin lies on a bound anywhere but at a corner, as only splines can bear.
        self.touches_inside = any(contacts)
        #: The pairs that could not follow a monotone curve's plateau, from a pin on its bound on.
        self.unsuited = {
            Pair((j, k)) for own in contacts for j in own & monotone for k in own - {j}
        }
        #: The inputs with a turning point or a plateau, which a pair could not follow.
        self.unpaired = {
            j for shape in shapes if isinstance(shape, Turning) for j in shape.inputs(units)
        }
        lengths = np.ptp(units.domain.bounds, axis=0)
        self.unpaired |= {j for each in self.opposed for j in _plateau_inputs(each, lengths)}
        #: Whether a shape involves all terms at once, so that the pairs must close no circle.
        self.is_forest = any(isinstance(shape, NonCrossing) for shape in shapes) or any(
            len(_inputs(floor)) != 1 for floor in floors
        )
        curved = [floor.region for floor in floors if floor.operator.order == 2]
        curved += [s.box(units) for s in shapes if isinstance(s, Turning) and s.order == 2]
        length = sum(np.ptp(part.bounds) for each in curved for part in each.convex_parts(d))
        #: For one input, whether the curvature is bounded on nearly all of the domain.
        self.is_curved = length >= NEARLY_ALL * np.ptp(units.domain.bounds)

        is_boxed = all(isinstance(part, Box) for each in regions for part in each.convex_parts(d))
        has_integral = any(isinstance(shape, Integral) for shape in shapes)
        #: Whether splines can prove the shapes without a covering.
        self.suits_splines = (
            max(map(sum, monomials), default=0) < DEGREE
            and (d == 1 or (is_boxed and task.has_intercept and not has_integral))
            and not (task.trend or task.regularizer.bias_bound or self.required & self.barred)
        )

    def allows(self, pair: Sequence[int], others: Sequence[Sequence[int]]) -> bool:
        """Say whether a pair can join these others."""
        if Pair(pair) in self.barred | self.unsuited or self.unpaired & set(pair):
            return False
        reached = {pair[0]}
        for _ in others if self.is_forest else ():
            reached |= {j for other in others if reached & set(other) for j in other}
        return pair[1] not in reached
