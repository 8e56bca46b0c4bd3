"""A Newton step under the shapes: solve, bound, and refine while the model's gap is too wide.

docs/splines.md has the steps under "A step".
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.engines._progress import Progress
from socpkern.engines.spline.newton._model import AllowedGap, Distance, NewtonModel, Step
from socpkern.engines.spline.objective._hessian import Hessian
from socpkern.engines.spline.shapes._active_set import ActiveSetSolver, ContradictionError, is_met
from socpkern.engines.spline.shapes._interior import InteriorSolver
from socpkern.engines.spline.shapes._metric import Metric
from socpkern.engines.spline.shapes._nearest import NearestPoint, NearestSolver
from socpkern.engines.spline.shapes._rows import Cut, GroupRows, RowParts
from socpkern.engines.spline.shapes._shapes import Shapes


@dataclass(frozen=True)
class StepBudget:
    """How accurately a model is minimised, and how its gap is divided among the causes."""

    # A step is *early* if it gains this many allowed gaps. It gets no bound and no finer mesh.
    early_gain: float = 3.0
    # An early step may be left with this share of its gain as a gap.
    early_error: float = 0.3
    # The share of the allowed gap for stopping the interior-point method early.
    solver: float = 0.15
    # The same share under the rows at points, where the losses' slopes must converge too.
    relaxed: float = 0.003
    # The share of the allowed gap for the control points' distance from the spline.
    mesh: float = 0.45
    # The first solve may err by this share of the shapes' cost, which shows where they bind.
    first_solve: float = 0.03
    # A round aims to leave no less than this share of the last gap.
    per_round: float = 0.05
    max_rounds: int = 12
    # A bound is poor if its gap is this many times the cut's slack: that would take many rounds.
    poor_bound: float = 16.0
    # A bound is also poor if it leaves this share of the last round's gap.
    stuck: float = 0.9


BUDGET = StepBudget()


class _Bound(NamedTuple):
    """A cut that the shapes imply, and the model's minimum under its multiplier."""

    cut: Cut
    minimum: Floats
    slack: float  # by how much the fit meets the cut
    gap: float  # how far the model at the fit lies above that minimum


class ShapeSolver:
    """Keeps the meshes and the multipliers from one model to the next.

    Its three ways to minimise are `ModelSolver`s. `cost` is a typical objective.
    """

    def __init__(self, shapes: Shapes, cost: float, gap: AllowedGap) -> None:
        self._shapes, self._gap = shapes, gap
        self._metric: tuple[Hessian, Metric] | None = None
        self._tight, self._relaxed = (self._method(margins, cost) for margins in (True, False))
        self._relaxed_rows: list[GroupRows] | None = None  # of the last solve at points

    def _method(self, has_margins: bool, cost: float) -> NearestSolver[Any]:
        if self._shapes.suits_interior:
            return InteriorSolver(self._shapes, has_margins, cost)
        return ActiveSetSolver(self._shapes, has_margins)

    @property
    def work(self) -> float:
        """The multiplications of the interior-point method so far."""
        return self._tight.work + self._relaxed.work

    @property
    def has_stepped(self) -> bool:
        """Whether it has seen a model."""
        return self._metric is not None

    def minimise(self, model: NewtonModel) -> Step:
        """Minimise under rows that imply the shapes, with a cut that bounds the least value."""
        if not self._shapes.rows or self._has_shapes(distance := self._distance(model)):
            return Step.without_shapes(model.minimum())
        nearest = self._solve(distance, _first_tolerance(distance, not self._tight.is_warm))
        if _early_error(distance, distance.cost(nearest.y)):
            return self._step(distance, nearest, None)
        progress, earlier_work = Progress(patience=1, most_rounds=BUDGET.max_rounds), self.work
        bound = self._bound(distance, nearest, math.inf)
        progress.note(bound.gap, self.work - earlier_work)
        while not progress.is_stalled and self._refine(distance, nearest, bound):
            nearest = self._solve(distance, _later_tolerance(distance, bound.gap), bound.slack)
            bound = self._bound(distance, nearest, bound.gap)
            progress.note(bound.gap, self.work - earlier_work)
        is_closed = bound.gap <= distance.allowed_gap(distance.cost(nearest.y))
        cut = bound.cut if is_closed else _best_multiple(bound, distance.target)
        return self._step(distance, nearest, cut)

    def minimise_on_meshes(self, model: NewtonModel) -> Step:
        """Minimise under the present rows, without a bound."""
        if not self._shapes.rows or self._has_shapes(distance := self._distance(model)):
            return Step.without_shapes(model.minimum())
        return self._step(distance, self._solve(distance, _first_tolerance(distance, False)), None)

    def minimise_at_points(self, model: NewtonModel) -> Step:
        """Minimise under the rows at points. The step need not meet the shapes."""
        distance = self._distance(model)
        nearest = self._relax(distance, lambda cost: BUDGET.relaxed * distance.allowed_gap(cost))
        return distance.step(nearest.y, self._shapes.cut(nearest.multipliers), nearest.error)

    def stiffen(self) -> None:
        """Let the next steps miss the rows by less, so that projecting onto them costs less."""
        self._tight.stiffen()
        self._relaxed.stiffen()

    def _distance(self, model: NewtonModel) -> Distance:
        if self._metric is None or self._metric[0] is not model.hessian:
            self._metric = model.hessian, self._shapes.metric(model.hessian)
        return Distance(model, self._metric[1], self._shapes.kept, self._gap)

    def _has_shapes(self, distance: Distance) -> bool:
        """Say whether the minimum meets the rows anyway."""
        return is_met(self._shapes, distance.target, has_margins=True)

    def _solve(
        self, distance: Distance, tolerance: Callable[[float], float], expected_change: float = 0.0
    ) -> NearestPoint:
        return self._tight.nearest(self._shapes.rows, distance.problem(tolerance, expected_change))

    def _relax(self, distance: Distance, tolerance: Callable[[float], float]) -> NearestPoint:
        rows = self._shapes.at_points
        if self._relaxed_rows is not rows:  # they have the same states as the fit's rows
            self._relaxed_rows = rows
            self._relaxed.start_from(self._tight)
        return self._relaxed.nearest(rows, distance.problem(tolerance))

    def _bound(self, distance: Distance, nearest: NearestPoint, last_gap: float) -> _Bound:
        """Move the fit's multipliers to the rows at points, or else solve for those rows' own.

        Under a small ridge, a small change of the rows moves the minimum far. The gap is then
        much wider than the rows' distance, and finer meshes would be a costly way to close it.
        """
        metric, y = distance.metric, nearest.y

        def bound_of(multipliers: list[RowParts]) -> _Bound:
            cut = self._shapes.cut(multipliers)
            minimum, slack = distance.target + metric.solve(cut.normal), cut.slack(y)
            return _Bound(cut, minimum, slack, slack + metric.half_square(y - minimum))

        bound, allowed = bound_of(nearest.multipliers), distance.allowed_gap(distance.cost(y))
        scale = max(bound.slack, allowed)
        if self._shapes.suits_interior:
            is_poor = bound.gap > min(
                BUDGET.poor_bound * scale, max(BUDGET.stuck * last_gap, allowed)
            )
        else:
            is_poor = bound.slack <= allowed < bound.gap
        if is_poor:
            with contextlib.suppress(ContradictionError):
                other = bound_of(self._relax(distance, lambda _: BUDGET.solver * scale).multipliers)
                return other if other.gap < bound.gap else bound
        return bound

    def _refine(self, distance: Distance, nearest: NearestPoint, bound: _Bound) -> bool:
        """Cut the costly subintervals, if any; say whether the gap calls for another solve."""
        allowed = distance.allowed_gap(distance.cost(nearest.y))
        if bound.gap <= allowed:
            return False
        # What the solver's error leaves of the gap is due to the meshes, between the two minima.
        is_coarse = bound.gap - nearest.error > (1.0 - BUDGET.solver) * allowed
        aim, midway = (
            BUDGET.mesh * max(allowed, BUDGET.per_round * bound.gap),
            0.5 * (nearest.y + bound.minimum),
        )
        is_finer = is_coarse and self._shapes.refine(nearest.multipliers, midway, aim)
        return is_finer or nearest.error > BUDGET.solver * allowed

    def _step(self, distance: Distance, nearest: NearestPoint, cut: Cut | None) -> Step:
        """Return the step, with the solve's duality gap as its error.

        Newton's method stops once a step promises less than its error. The error is capped, so
        that a loosely solved early step cannot end the descent.
        """
        allowed = distance.allowed_gap(distance.cost(nearest.y))
        return distance.step(nearest.y, cut, min(nearest.error, BUDGET.solver * allowed))


def _early_error(distance: Distance, cost: float) -> float:
    """Return the gap that will do for an early step, or 0 for a late one."""
    gain = distance.most_gain - cost
    is_early = not distance.model.is_exact and gain > BUDGET.early_gain * distance.allowed_gap(cost)
    return BUDGET.early_error * gain if is_early else 0.0


def _first_tolerance(distance: Distance, is_cold: bool) -> Callable[[float], float]:
    """Return the gap of a step's first solve, as a function of what the shapes cost.

    The gain of a cold solve may be that of a whole descent without shapes, so it is no measure.
    """
    return lambda cost: max(
        BUDGET.solver * distance.allowed_gap(cost),
        BUDGET.first_solve * cost if is_cold else _early_error(distance, cost),
    )


def _later_tolerance(distance: Distance, last_gap: float) -> Callable[[float], float]:
    return lambda cost: max(BUDGET.solver * distance.allowed_gap(cost), BUDGET.per_round * last_gap)


def _best_multiple(bound: _Bound, target: Floats) -> Cut:
    """Return the multiple of the cut that gives the best bound.

    Near the optimum it is 1. Where the gap cannot close, as on a circle of pairs, the cut itself
    may give no bound but zero.
    """
    curvature = float(np.vdot(bound.cut.normal, bound.minimum - target))
    factor = max(-bound.cut.slack(target), 0.0) / max(curvature, TINY)
    return Cut(factor * bound.cut.normal, factor * bound.cut.offset)
