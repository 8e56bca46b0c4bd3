"""A fitted model: the solution, seen in the user's units."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from socpkern._types import Floats, Mask
from socpkern.check._verify import Verification
from socpkern.coverings._regions import Box, ConvexRegion, Region
from socpkern.kernels._base import check_kernel
from socpkern.kernels._fitted import FittedTerm
from socpkern.kernels._operators import Operator, OperatorLike, along, constant_term
from socpkern.model._shapes import NonCrossing, Shape
from socpkern.model._task import Setting, Task, constraints_of
from socpkern.model._turning import Turning
from socpkern.model._units import UserUnits
from socpkern.solve._solution import Solution

PLAUSIBLE_UNIT = 100.0  # how far the data's size may exceed the fitted values'
EXTRAPOLATIONS = ("clip", "kernel", "raise")


def check_extrapolation(mode: object) -> None:
    """Check the `extrapolation` argument."""
    if not isinstance(mode, str) or mode not in EXTRAPOLATIONS:
        raise ValueError(f"extrapolation must be one of {EXTRAPOLATIONS}, got {mode!r}")


@dataclass(frozen=True, eq=False)
class Choice:
    """The chosen values, and the grid with its scores."""

    bandwidth: float | None
    lambda_f: float
    results: dict[str, Floats] | None
    smoothing: float = 0.0


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that `fit` learns. An estimator swaps it in whole, or not at all."""

    units: UserUnits
    solution: Solution
    shapes: tuple[Shape, ...]
    quantiles: tuple[float, ...] | None
    choice: Choice
    preview: tuple[Floats, Floats] | None = None  # some of the data, for plots
    claims: tuple[Shape, ...] = ()  # what a file's parameters show beyond its shapes
    classes: tuple[Any, ...] | None = None
    freedom: tuple[float, ...] | None = None  # of each term
    importances: tuple[float, ...] | None = None  # as a file has them
    task: Task | None = None  # with the training rows, which are never saved

    @property
    def setting(self) -> Setting:
        """What reproduces the fit."""
        return Setting(self.solution.space.kernel, self.choice.lambda_f, self.choice.smoothing)

    @property
    def first_term(self) -> FittedTerm:
        """The first of the fitted terms, which are all of one class."""
        return self.solution.functions.terms[0]

    def operator(self, order: OperatorLike, feature: object = None) -> Operator:
        """Check a user's order of derivative."""
        operator, kernel = self.units.along(order, feature, "order"), self.solution.space.kernel
        if operator.order > min(term.highest_order for term in self.solution.functions.terms):
            check_kernel(kernel, self.units.n_inputs, operator.order, "this order")
        return operator

    def place(self, X: Floats, mode: str) -> Floats:
        """Return the points at which the formula is evaluated."""
        check_extrapolation(mode)
        inside = X if mode == "kernel" else self.units.domain.move_inside(X)
        if not all(column.is_plain for column in self.units.columns):
            inside = np.where(np.isinf(X), X, inside)
        if mode == "raise" and (inside != X).any():
            row = int((inside != X).any(axis=1).argmax())
            raise ValueError(
                f"X row {row}, {X[row].tolist()}, is outside the domain {self.units.domain}"
            )
        return inside

    def evaluate(self, operator: Operator, X: Floats, mode: str) -> Floats:
        """Return D of each curve, before any link is inverted, as an (n, Q) array."""
        inside = self.place(X, mode)
        values = self._formula(operator, inside, inside != X)
        if self.solution.report.touching:
            self.round_to_shapes(operator, inside if not operator.order else X, values)
        return values

    def round_to_shapes(self, operator: Operator, X: Floats, values: Floats) -> None:
        """Where shapes touch they hold only to rounding, which is removed here."""
        units, touching = self.units, self.solution.report.touching

        def within(region: Region) -> Mask:
            parts = region.convex_parts(units.n_inputs)
            known = (np.where(np.isinf(X), _if_free(part, units.domain), X) for part in parts)
            return np.any(
                [part.meets(own, own) for part, own in zip(parts, known, strict=True)], axis=0
            )

        for shape in self.shapes:
            if (
                isinstance(shape, NonCrossing)
                and repr(shape) in touching
                and operator == along(units.n_inputs)
            ):
                rows = within(shape.region(units))
                values[rows] = np.maximum.accumulate(values[rows], axis=1)
        for floor in (floor for shape in self.shapes for floor in shape.floors(units)):
            for sign, limit in ((1.0, np.maximum), (-1.0, np.minimum)):
                if floor.name in touching and floor.operator == sign * operator:
                    differentiated = np.any([index for index, _ in operator.terms], axis=0)
                    rows = within(floor.region) & np.isfinite(X[:, differentiated]).all(axis=1)
                    values[rows] = limit(values[rows], sign * floor.bound + 0.0)

    def _formula(self, operator: Operator, inside: Floats, clipped: Mask) -> Floats:
        units = self.units
        points = units.points(inside)
        if not operator.order:
            # Scaling last keeps the curves in order: every step is monotone.
            plain = Operator(((operator.terms[0][0], 1.0),))
            values = self.solution.evaluate(plain, points)
            values *= units.y_scale
            values += units.y_shift
            return values if operator == plain else constant_term(operator) * values
        values = self.solution.evaluate(units.operator(operator), points)
        if (outside := clipped.any(axis=1)).any():
            values[outside] = 0.0
            # The clipped function is flat along clipped inputs.
            for index, factor in operator.terms:
                rows = outside & ~clipped[:, np.flatnonzero(index)].any(axis=1)
                term = units.operator(Operator(((index, factor),)))
                values[rows] += self.solution.evaluate(term, points[rows])
        return values + constant_term(operator) * units.y_shift

    def _distrusted(self) -> Solution:
        """Return the solution with a unit no larger than its values bear out.

        The unit scales the tolerance of equalities, and a file could state any.
        """
        diagonal = self.units.points(np.linspace(*self.units.domain.bounds, 17))
        size = np.abs(self.solution.evaluate(along(self.units.n_inputs), diagonal)).max()
        solution = copy.copy(self.solution)
        solution.unit = min(solution.unit, max(PLAUSIBLE_UNIT * float(size), 1.0))
        return solution

    def _placed(self, shape: Shape) -> Shape:
        """Give a shape the turning point that the fit estimated for it."""
        if not isinstance(shape, Turning) or shape.at is not None:
            return shape
        for own in self.shapes:
            if type(own) is type(shape) and own.inputs(self.units) == shape.inputs(self.units):
                return replace(own, on=shape.on)
        raise ValueError(f"{shape!r} was not fitted, so verify needs its turning point: give at=")

    def verify(self, shapes: Sequence[Shape], mode: str, max_cells: int) -> Verification:
        """Examine the shapes, and give a witness in the user's units."""
        units, shapes = self.units, tuple(map(self._placed, shapes))
        for shape in shapes if mode != "kernel" else ():
            for region in shape.regions(units):
                if not all(
                    units.domain.contains(np.array(p.bounds)).all()
                    for p in region.convex_parts(units.n_inputs)
                ):
                    raise ValueError(
                        f"{shape!r} reaches outside the domain {units.domain}, where only "
                        'extrapolation="kernel" follows the formula that verify examines'
                    )
        outcome = self._distrusted().verify(constraints_of(shapes, units), max_cells=max_cells)
        if outcome.witness is None:
            return outcome
        witness = units.x_shift + units.x_scale * outcome.witness
        return replace(
            outcome,
            witness=self.place(witness[None, :], "kernel" if mode == "kernel" else "clip")[0],
        )


def _if_free(region: ConvexRegion, domain: Box) -> Floats:
    """Return a stand-in for a missing value of each input: in the region, if the input is free."""
    lower, upper = region.bounds
    return np.where((lower <= domain.lower) & (upper >= domain.upper), lower, np.inf)
