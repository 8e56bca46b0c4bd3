"""Minimising a quadratic model under the shapes, with multipliers that bound its least value."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from socpkern._types import TINY, Floats
from socpkern.engines._progress import Progress
from socpkern.engines.spline._model import ModelGap, Step, StepModel
from socpkern.engines.spline.shapes._interior import InteriorSolver
from socpkern.engines.spline.shapes._listed import (
    ContradictionError,
    ListedSolver,
    is_met,
    settle,
    shifted,
)
from socpkern.engines.spline.shapes._metric import Condensable, Metric
from socpkern.engines.spline.shapes._nearest import Answer, NearestSolver, Question
from socpkern.engines.spline.shapes._rows import GroupRows, Tables
from socpkern.engines.spline.shapes._settling import settled
from socpkern.engines.spline.shapes._shapes import Shapes


@dataclass(frozen=True)
class StepBudget:
    """How accurately a model is minimised, and how its gap is divided among the causes."""

    # A step of Newton's method is early if it gains this many times the allowed gap. It gets no
    # bound and no finer mesh, and may be left with this share of its gain as a gap.
    early: float = 3.0
    of_decrease: float = 0.3
    solver: float = 0.15  # of the allowed gap: stopping the interior-point method early
    relaxed: float = 0.003  # the same for a step at points, whose slopes must settle too
    mesh: float = 0.45  # of it too: the control points' distance, as a refinement predicts it
    first_solve: float = 0.03  # of what the shapes cost: enough to tell where they bind
    per_round: float = 0.05  # the most that a round of refinement and solving aims to leave
    stuck: float = 0.9  # after a round that leaves so much of the gap, a bound counts as poor
    max_rounds: int = 12
    # A gap of so many times the rows' slack would take several refinements. The interior-point
    # method then solves at points instead.
    poor_bound: float = 16.0


BUDGET = StepBudget()


class _Bound(NamedTuple):
    """An inequality that the shapes imply, and the model's minimum under its multiplier."""

    pull: Floats
    constant: float
    relaxed: Floats  # where that minimum is
    slack: float  # by how much the fit meets the inequality
    gap: float  # how far the model at the fit lies above that minimum


class ShapeSolver:
    """Keeps the meshes and the multipliers from one model to the next.

    `cost` is a typical objective.
    """

    def __init__(self, shapes: Shapes, cost: float, allowed: ModelGap) -> None:
        self.shapes, self.cost, self.allowed = shapes, cost, allowed
        self.may_refine = True  # without that, a step has no bound
        #: From an objective, a decrease that the caller does not care for.
        self.enough: Callable[[float], float] = lambda value: 0.0
        self._metric: tuple[Condensable, Metric] | None = None
        self._tight, self._relaxed = (self._method(has_margins) for has_margins in (True, False))
        self._relaxed_rows: list[GroupRows] | None = None  # of the last solve at points
        self._is_held = False  # whether rows held the last answer of the active-set method

    def _method(self, has_margins: bool) -> NearestSolver[Any]:
        if self.shapes.suits_interior:
            return InteriorSolver(self.shapes, has_margins, self.cost)
        return ListedSolver(self.shapes, has_margins)

    @property
    def work(self) -> float:
        """The multiplications of the interior-point method so far."""
        return self._tight.work + self._relaxed.work

    def settle(
        self, x: Floats, has_margins: bool, is_relaxed: bool = False, repairs: int = 0
    ) -> Floats:
        """Return a point near x that meets every row, or raise `ContradictionError`.

        Rows that touch may be missed by about the tolerance of a contact. If the final check
        refuses that, the first of the `repairs` misses them by less, and the next ones not at all.
        """
        shapes, found = self.shapes, x.copy()
        rows = shapes.at_points if is_relaxed else shapes.rows
        y, is_settled = x[:, shapes.kept], False
        if shapes.suits_interior:
            cost = self.cost if self._metric else math.inf
            y, is_settled = settled(shapes, rows, y, has_margins, cost, repairs > 0)
        if not is_settled and len(y) > 1 and shapes.suits_interior and shapes.may_touch:
            # A contradiction is far quicker to show in one curve.
            settle(shapes, shapes.of_first_curve(rows), y[:1], has_margins=False)
        if repairs > 1 or not is_settled:
            y = settle(shapes, rows, y, has_margins)
        found[:, shapes.kept] = y
        return found

    def start(self, x: Floats) -> Floats:
        """Return a point that meets the shapes, from one that may be far from doing so."""
        shapes, x, y = self.shapes, x.copy(), x[:, self.shapes.kept]
        if shapes.suits_interior and not is_met(shapes, y, has_margins=False):
            try:
                x[:, shapes.kept] = shifted(shapes, y)
            except ContradictionError:
                metric = shapes.plain_metric(sparse.csr_array(sparse.eye(y.shape[1])))
                least = (BUDGET.first_solve * shapes.unit) ** 2
                question = Question(
                    metric, y, y, lambda cost: BUDGET.first_solve * max(cost, least)
                )
                solver = InteriorSolver(shapes, True, shapes.unit**2)
                x[:, shapes.kept] = solver.nearest(shapes.rows, question).y
        # A constant meets most shapes but for their margins, which then can wait.
        return self.settle(x, has_margins=shapes.may_touch and not shapes.suits_interior)

    def minimise(
        self, x: Floats, gradient: Floats, hessian: Condensable, value: float, is_exact: bool
    ) -> Step:
        """Minimise the model that has this value, gradient and Hessian at x.

        Unless the model `is_exact`, the answer's gap may also be a share of its decrease.
        """
        step = self._minimise(x, gradient, hessian, value, is_exact)
        return step._replace(error=max(step.error, self.enough(value)))

    def relax(
        self, x: Floats, gradient: Floats, hessian: Condensable, value: float, is_exact: bool
    ) -> Step:
        """Minimise the model under the rows at points. The answer need not meet the shapes."""
        model = self._model(x, gradient, hessian, value)
        y, masses, error = self._at_points(model, lambda cost: BUDGET.relaxed * model.allowed(cost))
        return model.step(y, *self.shapes.implied(masses), error)

    def stiffen(self) -> None:
        """Let the next steps miss the rows by less, so that `settle` costs less."""
        self._tight.stiffen()
        self._relaxed.stiffen()

    def _model(self, x: Floats, gradient: Floats, hessian: Condensable, value: float) -> StepModel:
        if self._metric is None or self._metric[0] is not hessian:
            self._metric = hessian, self.shapes.metric(hessian)
        return StepModel(
            x, gradient, hessian, value, self._metric[1], self.shapes.kept, self.allowed
        )

    def _minimise(
        self, x: Floats, gradient: Floats, hessian: Condensable, value: float, is_exact: bool
    ) -> Step:
        shapes = self.shapes
        if not shapes.rows:
            return Step(x - hessian.solve(gradient), np.zeros_like(x), 0.0, 0.0)
        model = self._model(x, gradient, hessian, value)
        if not self._is_held and is_met(shapes, model.target, has_margins=True):
            return Step(model.free, np.zeros_like(x), 0.0, 0.0)
        pull, constant, gap = np.zeros_like(model.target), 0.0, None
        is_cold = self.may_refine and self._tight.last is None

        def loose(cost: float) -> float:
            """Return the gap that will do for an early step, or 0 for a late one."""
            decrease = model.most - cost
            is_early = not is_exact and decrease > BUDGET.early * model.allowed(cost)
            return BUDGET.of_decrease * decrease if is_early else 0.0

        def tolerance(cost: float) -> float:
            """Return the solver's gap, if the shapes add this much to the model's minimum."""
            final = BUDGET.solver * model.allowed(cost)
            if gap is not None:
                return max(final, BUDGET.per_round * gap)
            return max(final, loose(cost), is_cold * BUDGET.first_solve * cost)

        progress, work_before = Progress(patience=1), self.work
        for _ in range(BUDGET.max_rounds):
            y, masses, error = self._tight.nearest(shapes.rows, model.question(tolerance))
            self._is_held = not shapes.suits_interior and any(own.level.any() for own in masses)
            cost = model.metric.half_square(y - model.target)
            allowed = model.allowed(cost)
            if not self.may_refine or (gap is None and loose(cost)):
                break
            bound = self._bound(model, y, masses, allowed, math.inf if gap is None else gap)
            progress.note(bound.gap, self.work - work_before)
            pull, constant, gap = bound.pull, bound.constant, bound.gap
            if gap <= allowed:
                break
            scale = _best_scale(bound, model.target)
            pull, constant = scale * pull, scale * constant
            if progress.is_stalled:
                break
            aim = BUDGET.mesh * max(allowed, BUDGET.per_round * gap)
            self._tight.expected_change = bound.slack
            # The rest is the rows' distance from those at points, midway between the two minima.
            is_coarse = gap - error > (1.0 - BUDGET.solver) * allowed
            is_finer = is_coarse and shapes.refine(masses, 0.5 * (y + bound.relaxed), aim)
            if not is_finer and error <= BUDGET.solver * allowed:
                break
        return model.step(y, pull, constant, shapes.suits_interior * BUDGET.solver * allowed)

    def _at_points(self, model: StepModel, tolerance: Callable[[float], float]) -> Answer:
        rows = self.shapes.at_points
        if self._relaxed_rows is not rows:  # they have the same states as the fit's rows
            self._relaxed_rows, self._relaxed.last = rows, self._tight.last
        return self._relaxed.nearest(rows, model.question(tolerance))

    def _bound(
        self, model: StepModel, y: Floats, masses: list[Tables], allowed: float, last_gap: float
    ) -> _Bound:
        """Move the fit's multipliers to the rows at points, or else find those rows' own.

        Under a small ridge, a small change of the rows moves the minimum far. The gap is then
        much wider than the rows' distance, and finer meshes would be a costly way to close it.
        """
        metric = model.metric

        def bound_of(masses: list[Tables]) -> _Bound:
            pull, constant = self.shapes.implied(masses)
            relaxed = model.target + metric.solve(pull)
            slack = float(np.vdot(pull, y)) - constant
            return _Bound(pull, constant, relaxed, slack, slack + metric.half_square(y - relaxed))

        bound = bound_of(masses)
        reach = max(bound.slack, allowed)
        if self.shapes.suits_interior:
            limit = min(BUDGET.poor_bound * reach, max(BUDGET.stuck * last_gap, allowed))
            is_poor = bound.gap > limit
        else:
            is_poor = bound.slack <= allowed < bound.gap
        if is_poor:
            with contextlib.suppress(ContradictionError):
                found = self._at_points(model, lambda _: BUDGET.solver * reach)
                return min(bound, bound_of(found.masses), key=lambda own: own.gap)
        return bound


def _best_scale(bound: _Bound, target: Floats) -> float:
    """Return the inequality's multiplier that gives the best bound. It is 1 near the optimum."""
    miss = bound.constant - float(np.vdot(bound.pull, target))
    return max(miss, 0.0) / max(float(np.vdot(bound.pull, bound.relaxed - target)), TINY)
