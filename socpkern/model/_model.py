"""A fitted model: the solution, seen in the user's units."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from socpkern._types import Floats, Mask
from socpkern.check._verify import Verification, Verifier, verifier_of
from socpkern.kernels._base import check_kernel
from socpkern.kernels._fitted import FittedTerm
from socpkern.kernels._operators import Operator, OperatorLike, along, constant_term
from socpkern.model._clamps import Clamp, contact_clamps, differentiated, mean_clamps
from socpkern.model._shapes import Shape
from socpkern.model._task import Setting, Task, constraints_of
from socpkern.model._turning import Turning
from socpkern.model._units import UserUnits
from socpkern.model.outside._averages import Averages
from socpkern.model.outside._lines import Lines
from socpkern.model.outside._marginals import (
    Marginal,
    marginal_of_kernel,
    marginal_of_samples,
    marginal_of_units,
)
from socpkern.solve._solution import Solution

# The size of y that scales the tolerances may exceed that of the fitted values by this factor.
PLAUSIBLE_UNIT = 100.0
EXTRAPOLATIONS = ("clip", "linear", "kernel", "raise")
MISSING_RULES = ("raise", "average")


def check_extrapolation(mode: object) -> None:
    """Check the `extrapolation` argument."""
    if not isinstance(mode, str) or mode not in EXTRAPOLATIONS:
        raise ValueError(f"extrapolation must be one of {EXTRAPOLATIONS}, got {mode!r}")


def averages_missing(rule: object) -> bool:
    """Check the `missing` argument, and say whether it lets every column take a missing value."""
    if not isinstance(rule, str) or rule not in MISSING_RULES:
        raise ValueError(f"missing must be one of {MISSING_RULES}, got {rule!r}")
    return rule == "average"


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
    freedom: tuple[float, ...] | None = None  # each term's effective degrees of freedom
    importances: tuple[float, ...] | None = None  # each term's importance, if read from a file
    has_offset: bool = False  # whether the fit had one
    has_groups: bool = False  # whether the fit was given groups
    reference: tuple[float, ...] | None = None  # the codes of a typical training row
    marginals: tuple[Marginal | None, ...] | None = None  # the columns', if read from a file
    axis: tuple[float, ...] | None = None  # a stacked model's cuts, or its time pieces' ends
    has_names: bool = True  # whether the labels are X's; stacked rows of an array get x0, x1, ...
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
        """Return the points at which the formula is evaluated.

        Under "linear" they are those of "clip". A missing value that has no effect of its own
        becomes its stand-in.
        """
        check_extrapolation(mode)
        X = self._with_stand_ins(X)
        inside = X if mode == "kernel" else self.units.domain.move_inside(X)
        if not all(column.is_plain for column in self.units.columns):
            inside = np.where(self.units.ceilings > X, inside, X)
        if mode == "raise" and (inside != X).any():
            (row, j), domain = np.argwhere(inside != X)[0].tolist(), self.units.domain
            raise ValueError(
                f"X row {row}, {self.units.shown(X[row]).tolist()}, is outside the domain in "
                f"column {self.units.name(j)!r}, which runs from {domain.lower[j]!r} to "
                f"{domain.upper[j]!r}"
            )
        return inside

    def _with_stand_ins(self, X: Floats) -> Floats:
        if X.max(initial=0.0) < np.inf:
            return X
        is_replaced = np.isinf(X) & [column.needs_stand_in for column in self.units.columns]
        stand_ins = np.zeros(self.units.n_inputs)
        for j in np.flatnonzero(is_replaced.any(axis=0)).tolist():
            stand_ins[j] = self.averages.stand_in(j)
        return np.where(is_replaced, stand_ins, X) if is_replaced.any() else X

    def evaluate(self, operator: Operator, X: Floats, mode: str) -> Floats:
        """Return D of each curve, before any link is inverted, as an (n, Q) array."""
        results = self._without_lines(operator, X, mode)
        if mode == "linear" and (rows := self.lines.is_beyond(X).any(axis=1)).any():
            beyond, value = X[rows], along(self.units.n_inputs)
            if operator == value:
                results[rows] = self.lines.extended(results[rows], beyond)
            else:
                values = self._without_lines(value, beyond, mode)
                results[rows] = self.lines.differentiated(operator, results[rows], values, beyond)
        return results

    def _without_lines(self, operator: Operator, X: Floats, mode: str = "clip") -> Floats:
        inside = self.place(X, mode)
        clipped = inside != X
        values = self._formula(operator, inside, clipped)
        for clamp in (clamp for clamp in self.contact_clamps if clamp.operator == operator):
            rows = clamp.rows(inside, self.units.domain)
            rows &= ~clipped[:, differentiated(operator)].any(axis=1)
            factors = self._verifier.tolerance_factors(operator, self.units.points(inside))
            clamp.apply(values, rows, factors)
        return values

    def means(self, values: Floats, X: Floats, mode: str, offset: Floats | None = None) -> Floats:
        """Invert the link of the (n, Q) values at X, and keep its rounding within any bounds.

        Bounds do not hold in a row that has an offset, which is (n, 1).
        """
        if offset is not None:
            shifted = self.units.link.inverse(values + offset)
            return np.where(offset == 0.0, self.means(values, X, mode), shifted)
        means = self.units.link.inverse(values)
        for clamp in () if self.units.link.is_linear else self.mean_clamps:
            clamp.apply(means, clamp.rows(self.place(X, mode), self.units.domain))
        return means

    @functools.cached_property
    def lines(self) -> Lines:
        """How the curves go on beyond the domain under "linear"."""
        return Lines(self.units, self.shapes, self.averages, self._without_lines)

    @functools.cached_property
    def averages(self) -> Averages:
        """The stand-ins for missing values, and the points that average over the columns."""
        return Averages(self.units, self.solution, self._marginal)

    def _marginal(self, j: int) -> Marginal | None:
        marginal = marginal_of_kernel(self.solution, j) or self.marginals_to_save[j]
        return marginal or marginal_of_units(self.units, j)

    @functools.cached_property
    def marginals_to_save(self) -> tuple[Marginal | None, ...]:
        """For each input, its distribution over the training rows, unless the kernel holds that."""
        if self.task is None:
            return self.marginals or (None,) * self.units.n_inputs
        samples = self.task.training.samples
        return tuple(
            None
            if marginal_of_kernel(self.solution, j)
            else marginal_of_samples(samples, self.units, j)
            for j in range(self.units.n_inputs)
        )

    @functools.cached_property
    def contact_clamps(self) -> list[Clamp]:
        """What `evaluate` applies in turn, where shapes touch."""
        if not (touching := self.solution.report.touching):
            return []
        unit = self._with_plausible_unit().unit
        return contact_clamps(self.shapes, touching, self.units, self._verifier, unit)

    @functools.cached_property
    def mean_clamps(self) -> list[Clamp]:
        """What `means` applies in turn, under a link."""
        return mean_clamps(self.shapes, self.units)

    @functools.cached_property
    def _verifier(self) -> Verifier:
        return verifier_of(self.solution.space, self.solution.functions, self.solution.biases)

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

    def _with_plausible_unit(self) -> Solution:
        """Return the solution with a unit no larger than its values bear out.

        The unit scales the tolerances of equalities and contacts, and a file could state any.
        """
        diagonal = self.units.points(np.linspace(*self.units.domain.bounds, 17))
        solution = copy.copy(self.solution)
        size = np.abs(self._verifier.values(diagonal) + solution.intercepts @ solution.biases).max()
        solution.unit = min(solution.unit, max(PLAUSIBLE_UNIT * float(size), 1.0))
        return solution

    def _with_turning_point(self, shape: Shape) -> Shape:
        """Give a shape the turning point that the fit estimated for it."""
        if not isinstance(shape, Turning) or shape.at is not None:
            return shape
        for fitted in self.shapes:
            if type(fitted) is type(shape) and fitted.inputs(self.units) == shape.inputs(
                self.units
            ):
                return replace(shape, at=fitted.at)
        raise ValueError(f"{shape!r} was not fitted, so verify needs its turning point: give at=")

    def verify(self, shapes: Sequence[Shape], mode: str, max_cells: int) -> Verification:
        """Examine the shapes, and give a witness in the user's units."""
        units, shapes = self.units, tuple(map(self._with_turning_point, shapes))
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
        outcome = self._with_plausible_unit().verify(
            constraints_of(shapes, units), max_cells=max_cells
        )
        if outcome.witness is None:
            return outcome
        witness = units.x_shift + units.x_scale * outcome.witness
        witness = self.place(witness[None, :], "kernel" if mode == "kernel" else "clip")[0]
        return replace(outcome, witness=units.shown(witness))
