"""Newton's method: minimise a quadratic model under the shapes, and search the line to its minimum.

docs/splines.md has the steps under "Newton's method".
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socpkern._progress import advance
from socpkern._types import EPS, Floats
from socpkern.engines.spline.newton._hessians import Hessians
from socpkern.engines.spline.newton._model import AllowedGap, ModelSolver, NewtonModel, Step
from socpkern.engines.spline.newton._quasi_newton import QuasiNewton
from socpkern.engines.spline.objective._hessian import Hessian
from socpkern.engines.spline.objective._objective import (
    Direction,
    Objective,
    Position,
    Quadratic,
    Square,
    as_smooth,
)
from socpkern.engines.spline.objective._slabs import Held
from socpkern.problem._losses import Loss
from socpkern.problem._smooth_losses import SmoothLoss


@dataclass(frozen=True)
class NewtonSettings:
    """The line search, and how a large table comes near its optimum before the shapes enter."""

    max_steps: int = 100
    # Armijo's rule: a step must gain this share of what its slope promises.
    sufficient_decrease: float = 1e-3
    backtracking: float = 0.4  # the factor from each length that is tried to the next
    shortest_length: float = 1e-9
    # The approach without shapes ends at a step that promises this share of the objective.
    approach_tol: float = 1e-2
    approach_effort: float = 0.3  # of its Hessians
    # A squared loss takes all rows and one step, if that needs no more than this effort.
    exact_effort: float = 4.0
    # A large table's last step may promise this share of the allowed gap, as it leaves far less.
    last_promise: float = 0.02


NEWTON = NewtonSettings()


class Descent(NamedTuple):
    """Where Newton's method ended, with its last model and step."""

    x: Floats
    quadratic: Quadratic
    hessian: Hessian
    step: Step
    duals: Held | None  # the losses' slopes that the last step expected; None if it was exact


class Newton:
    """Minimises one objective. Its descents may be under different shapes."""

    def __init__(self, objective: Objective, earlier_steps: int = 0) -> None:
        self.objective, self.n_steps = objective, earlier_steps
        self._hessians = Hessians(objective)

    def minimise(
        self,
        losses: Sequence[Loss],
        solve: ModelSolver,
        x: Floats,
        tol: float,
        gap: AllowedGap,
        duals: Held | None = None,
    ) -> Descent:
        """Descend from a point that meets the shapes, until a step promises less than tol."""
        smooth = as_smooth(losses)
        if self.objective.is_large and not smooth[0].is_robust:
            x = x if self.n_steps else self._approach(smooth, solve, x)
            tol = max(tol, NEWTON.last_promise * gap.of_model(self.objective.value(smooth, x)))
        return self.descend(smooth, solve, x, tol, duals)

    def descend(
        self,
        losses: Sequence[SmoothLoss],
        solve: ModelSolver,
        x: Floats,
        tol: float,
        duals: Held | None = None,
    ) -> Descent:
        """Take steps until one promises less than tol, or less than its own error."""
        objective, last_step = self.objective, self.n_steps + NEWTON.max_steps
        position, value, is_done = objective.at(x), objective.value(losses, x), False
        while not is_done:
            self.n_steps += 1
            advance()
            # 1. Model
            quadratic = objective.quadratic(losses, position, duals)
            model = self._model(losses, quadratic, value)
            # 2. Step
            step = solve(model)
            if model.is_exact:
                return Descent(step.x, quadratic, model.hessian, step, None)
            # 3. Search the line
            direction = objective.direction(quadratic, step.x - position.x)
            promise, enough = -float(np.vdot(model.gradient, direction.step)), max(tol, step.error)
            moved = self._search_line(losses, position, value, direction, promise, enough)
            (position, value), duals = moved or (position, value), direction.duals
            is_done = promise <= enough or moved is None or self.n_steps == last_step
            # BFGS mends its Hessian itself, and a robust loss goes on with another width.
            if not (isinstance(solve, QuasiNewton) or (is_done and losses[0].is_robust)):
                self._hessians.review(quadratic, direction)
        return Descent(position.x, quadratic, model.hessian, step, duals)

    def _model(
        self, losses: Sequence[SmoothLoss], quadratic: Quadratic, value: float
    ) -> NewtonModel:
        is_square = isinstance(losses[0], Square)
        hessian = self._hessians.at(quadratic, is_square)
        is_exact = is_square and hessian.is_exact
        return NewtonModel(quadratic.position.x, value, quadratic.gradient, hessian, is_exact)

    def _search_line(
        self,
        losses: Sequence[SmoothLoss],
        start: Position,
        value: float,
        direction: Direction,
        promise: float,
        error: float,
    ) -> tuple[Position, float] | None:
        """Backtrack until Armijo's rule holds, but for the step's error and for rounding."""
        length, leeway = 1.0, max(error, 64.0 * EPS * value)
        while length > NEWTON.shortest_length:
            position, reached = self.objective.moved(losses, start, direction, length)
            if reached <= value - NEWTON.sufficient_decrease * length * promise + leeway:
                return position, reached
            length *= NEWTON.backtracking
        return None

    def _approach(self, losses: Sequence[SmoothLoss], solve: ModelSolver, x: Floats) -> Floats:
        """Return a better point that meets the shapes: the nearest to the optimum without them.

        Steps without shapes cost only two passes. They leave few to be taken under the shapes.
        """
        objective, is_square = self.objective, isinstance(losses[0], Square)
        if is_square and objective.takes_all_rows(NEWTON.exact_effort):
            self._hessians.start_afresh(math.inf)
            return x
        value = objective.value(losses, x)
        self._hessians.start_afresh(1.0 if is_square else NEWTON.approach_effort)
        optimum = self.descend(losses, QuasiNewton(NEWTON.approach_tol), x, 0.0).x
        if not is_square:
            self._hessians.start_afresh(1.0)
        quadratic = objective.quadratic(losses, objective.at(optimum), None)
        model = self._model(losses, quadratic, objective.value(losses, optimum))
        # The solver starts from a point that meets the shapes, so the model is restated there.
        gradient = model.gradient + model.hessian.times(x - optimum)
        rise = 0.5 * float(np.vdot(model.gradient + gradient, x - optimum))
        nearest = solve(NewtonModel(x, model.value + rise, gradient, model.hessian, False)).x
        return nearest if objective.value(losses, nearest) < value else x
