"""Minimising a quadratic model under the shapes, with multipliers that bound its least value."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socpkern._types import TINY, Floats, Indices
from socpkern.engines.spline.shapes._interior import InteriorSolver
from socpkern.engines.spline.shapes._listed import (
    ContradictionError,
    is_met,
    nearest,
    settle,
    shifted,
)
from socpkern.engines.spline.shapes._metric import Condensable, Metric
from socpkern.engines.spline.shapes._rows import GroupRows, Tables
from socpkern.engines.spline.shapes._shapes import Shapes


@dataclass(frozen=True)
class StepBudget:
    """How accurately a model is minimised, and how its gap is divided among the causes."""

    # A step of Newton's method is early if it gains this many times the allowed gap. It gets no
    # bound and no finer mesh, and may be left with this share of its gain as a gap.
    early: float = 3.0
    of_decrease: float = 0.3
    solver: float = 0.15  # of the allowed gap: stopping the interior-point method early
    mesh: float = 0.45  # of it too: the control points' distance, as a refinement predicts it
    first_solve: float = 0.03  # of what the shapes cost: enough to tell where they bind
    per_round: float = 0.05  # the most that a round of refinement and solving aims to leave
    stuck: float = 0.9  # a round that leaves so much of the gap is the last
    max_rounds: int = 12


BUDGET = StepBudget()


@dataclass
class ModelGap:
    """The gap that a quadratic model may be left with, as a function of the objective."""

    share: float
    floor: float  # no objective counts as less
    wild: float = 0.0  # what wild values of y add to the objective

    def scale(self, value: float) -> float:
        """Return the part of an objective that a gap is relative to."""
        return max(value - self.wild, self.floor)

    def __call__(self, value: float) -> float:
        return self.share * self.scale(value)


class Step(NamedTuple):
    """A point that meets the shapes. Every point that does has  Σ pull · x ≥ constant."""

    x: Floats
    pull: Floats
    constant: float
    error: float  # how far the model at x may lie above its least value under the same rows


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
        self._active: tuple[list[GroupRows], list[Indices]] | None = None
        self._interior = InteriorSolver(shapes, cost)

    def settle(self, x: Floats, has_margins: bool, is_relaxed: bool = False) -> Floats:
        """Return a point near x that meets every row to rounding, or raise `ContradictionError`."""
        shapes, found = self.shapes, x.copy()
        rows = shapes.at_points if is_relaxed else shapes.rows
        found[:, shapes.kept] = settle(shapes, rows, x[:, shapes.kept], has_margins)
        shapes.shrink_levels(found)
        return found

    def start(self, x: Floats) -> Floats:
        """Return a point that meets the shapes, from one that may be far from doing so."""
        shapes, x, y = self.shapes, x.copy(), x[:, self.shapes.kept]
        if shapes.suits_interior and not is_met(shapes, y, has_margins=False):
            try:
                x[:, shapes.kept] = shifted(shapes, y)
            except ContradictionError:
                metric = Metric(np.eye(y.shape[1])[None].repeat(len(y), axis=0))
                least = (BUDGET.first_solve * shapes.unit) ** 2
                x[:, shapes.kept], *_ = InteriorSolver(shapes, shapes.unit**2).nearest(
                    metric, y, y, lambda cost: BUDGET.first_solve * max(cost, least)
                )
        # A constant meets most shapes but for their margins, which then can wait.
        return self.settle(x, has_margins=shapes.may_touch and not shapes.suits_interior)

    def minimise(
        self, x: Floats, gradient: Floats, hessian: Condensable, value: float, is_exact: bool
    ) -> Step:
        """Minimise the model that has this value, gradient and Hessian at x.

        Unless the model `is_exact`, the answer's gap may also be a share of its decrease.
        """
        step = self._minimise(x, gradient, hessian, value, is_exact)
        while self._take_in_levels(step.x):
            step = self._minimise(x, gradient, hessian, value, is_exact)
        self.shapes.shrink_levels(step.x)  # if the working sets are full
        return step._replace(error=max(step.error, self.enough(value)))

    def _take_in_levels(self, x: Floats) -> bool:
        if has_grown := self.shapes.take_in_levels(x):
            self._metric, self._interior = None, InteriorSolver(self.shapes, self.cost)
        return has_grown

    def _minimise(
        self, x: Floats, gradient: Floats, hessian: Condensable, value: float, is_exact: bool
    ) -> Step:
        shapes, kept = self.shapes, self.shapes.kept
        if shapes.rows and (self._metric is None or self._metric[0] is not hessian):
            self._metric = hessian, Metric(hessian.condensed(kept))
        free, pull = x - hessian.solve(gradient), np.zeros_like(x)
        target, most = free[:, kept], 0.5 * float(np.vdot(gradient, x - free))
        is_held = self._active is not None and any(map(len, self._active[1]))  # so likely again
        if self._metric is None or (not is_held and is_met(shapes, target, has_margins=True)):
            return Step(free, pull, 0.0, 0.0)
        metric, constant, gap = self._metric[1], 0.0, None
        is_cold = self.may_refine and not self._interior.has_started

        def loose(cost: float) -> float:
            """Return the gap that will do for an early step, or 0 for a late one."""
            decrease = most - cost
            is_early = not is_exact and decrease > BUDGET.early * self.allowed(value - decrease)
            return BUDGET.of_decrease * decrease if is_early else 0.0

        def tolerance(cost: float) -> float:
            """Return the solver's gap, if the shapes add this much to the model's minimum."""
            final = BUDGET.solver * self.allowed(value - most + cost)
            if gap is not None:
                return max(final, BUDGET.per_round * gap)
            return max(final, loose(cost), is_cold * BUDGET.first_solve * cost)

        for _ in range(BUDGET.max_rounds):
            if shapes.suits_interior:
                y, masses, error = self._interior.nearest(metric, target, x[:, kept], tolerance)
            else:
                (y, masses), error = self._listed(metric, target, x[:, kept]), 0.0
            cost = metric.half_square(y - target)
            allowed = self.allowed(value - most + cost)
            if not self.may_refine or (gap is None and loose(cost)):
                break
            bound = self._bound(metric, target, y, masses, allowed)
            is_stuck = gap is not None and bound.gap > BUDGET.stuck * gap
            pull[:, kept], constant, gap = bound.pull, bound.constant, bound.gap
            if gap <= allowed:
                break
            scale = _best_scale(bound, target)
            pull, constant = scale * pull, scale * constant
            if is_stuck:
                break
            aim = BUDGET.mesh * max(allowed, BUDGET.per_round * gap)
            self._interior.expected_change = bound.slack
            # The rest is the rows' distance from those at points, midway between the two minima.
            is_coarse = gap - error > (1.0 - BUDGET.solver) * allowed
            is_finer = is_coarse and shapes.refine(masses, 0.5 * (y + bound.relaxed), aim)
            if not is_finer and error <= BUDGET.solver * allowed:
                break
        force = np.zeros_like(x)
        force[:, kept] = metric.times(y - target)
        found = free + hessian.solve(force)  # the features under no shape follow the others
        found[:, kept] = y
        return Step(found, pull, constant, shapes.suits_interior * BUDGET.solver * allowed)

    def _listed(self, metric: Metric, target: Floats, near: Floats) -> tuple[Floats, list[Tables]]:
        shapes, rows = self.shapes, self.shapes.rows
        guess = self._active[1] if self._active and self._active[0] is rows else None
        try:
            found = nearest(shapes, rows, target, metric.axes, guess=guess)
        except ContradictionError:
            settle(shapes, rows, near, has_margins=True)  # which finds the shapes that touch
            found = nearest(shapes, rows, target, metric.axes)
        self._active = rows, found.keys
        return found.x, found.masses(rows)

    def _bound(
        self, metric: Metric, target: Floats, y: Floats, masses: list[Tables], allowed: float
    ) -> _Bound:
        """Move the fit's multipliers to the rows at points.

        If those rows are nearly tight and the bound is still poor, the active-set method finds
        their own multipliers. Under a small ridge, finer meshes alone would not close the gap.
        """
        shapes = self.shapes

        def bound_of(masses: list[Tables]) -> _Bound:
            pull, constant = shapes.implied(masses)
            relaxed, slack = target + metric.solve(pull), float(np.vdot(pull, y)) - constant
            return _Bound(pull, constant, relaxed, slack, slack + metric.half_square(y - relaxed))

        bound = bound_of(masses)
        if self._active and bound.slack <= allowed < bound.gap:
            with contextlib.suppress(ContradictionError):
                points = shapes.at_points
                found = nearest(shapes, points, target, metric.axes, False, self._active[1])
                if (better := bound_of(found.masses(points))).gap <= allowed:
                    return better
        return bound


def _best_scale(bound: _Bound, target: Floats) -> float:
    """Return the inequality's multiplier that gives the best bound. It is 1 near the optimum."""
    miss = bound.constant - float(np.vdot(bound.pull, target))
    return max(miss, 0.0) / max(float(np.vdot(bound.pull, bound.relaxed - target)), TINY)
