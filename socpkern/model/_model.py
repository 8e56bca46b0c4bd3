"""A fitted model: the solution, seen in the user's units."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import Floats
from socpkern.kernels._base import check_kernel
from socpkern.kernels._operators import Operator, OperatorLike, along, as_operator, constant_term
from socpkern.model._shapes import Shape
from socpkern.model._units import UserUnits
from socpkern.problem._constraints import AnyConstraint
from socpkern.prove._verify import Verification
from socpkern.solve._solution import Solution

PLAUSIBLE_UNIT = 100.0  # how far the data's size may exceed the fitted values'
EXTRAPOLATIONS = ("clip", "kernel", "raise")


def check_extrapolation(mode: object) -> None:
    """Check the `extrapolation` argument."""
    if not isinstance(mode, str) or mode not in EXTRAPOLATIONS:
        raise ValueError(f"extrapolation must be one of {EXTRAPOLATIONS}, got {mode!r}")


def constraints_of(shapes: Sequence[Shape], units: UserUnits) -> list[AnyConstraint]:
    """Return the shapes as constraints of the standardised problem."""
    return [each for shape in shapes for each in shape.constraints(units)]


@dataclass(frozen=True, eq=False)
class Choice:
    """The chosen values, and the grid with its scores."""

    bandwidth: float | None
    lambda_f: float
    results: dict[str, Floats] | None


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

    def operator(self, order: OperatorLike) -> Operator:
        """Check a user's order of derivative."""
        operator = as_operator(order, self.units.n_inputs, "order")
        check_kernel(self.solution.space.kernel, self.units.n_inputs, operator.order, "this order")
        return operator

    def place(self, X: Floats, mode: str) -> Floats:
        """Return the points at which the formula is evaluated."""
        check_extrapolation(mode)
        inside = X if mode == "kernel" else self.units.domain.move_inside(X)
        if mode == "raise" and (inside != X).any():
            row = int((inside != X).any(axis=1).argmax())
            raise ValueError(
                f"X row {row}, {X[row].tolist()}, is outside the domain {self.units.domain}"
            )
        return inside

    def evaluate(self, operator: Operator, X: Floats, mode: str) -> Floats:
        """Return D of each curve, as an (n, Q) array."""
        units, inside = self.units, self.place(X, mode)
        points, clipped = units.points(inside), inside != X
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
            for (
                index,
                factor,
            ) in operator.terms:  # the clipped function is flat along clipped inputs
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

    def verify(self, shapes: Sequence[Shape], mode: str, max_cells: int) -> Verification:
        """Examine the shapes, and give a witness in the user's units."""
        units = self.units
        for shape in shapes if mode != "kernel" else ():
            for region in shape.regions(units.n_inputs):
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
