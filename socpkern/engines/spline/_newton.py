"""Newton's method under the shapes.

Each step minimises a quadratic model of the objective over the shapes. On a large table, the
model's Hessian comes from a sample of the rows, and serves for as long as it steers well.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socpkern._progress import advance
from socpkern._types import EPS, Floats
from socpkern.engines.spline._model import Step
from socpkern.engines.spline._solver import ShapeSolver
from socpkern.engines.spline.objective._dual_bound import lower_bound
from socpkern.engines.spline.objective._hessian import Hessian
from socpkern.engines.spline.objective._objective import Objective, Quadratic, Square, as_smooth
from socpkern.engines.spline.objective._slabs import Held
from socpkern.kernels.splines._design import CompiledDesign
from socpkern.problem._losses import Loss
from socpkern.problem._smooth_losses import SmoothLoss


@dataclass(frozen=True)
class NewtonSettings:
    """The line search, and what a large table does to spare Hessians and solves under shapes."""

    max_steps: int = 100
    sufficient: float = 1e-3  # of the decrease that the slope promises, for a step to be taken
    backtracking: float = 0.4  # the factor from each length that is tried to the next
    shortest: float = 1e-9
    max_drift: float = (
        0.2  # of the rows' curvatures, up to which a Hessian serves; more if it is rough
    )
    less_drift: float = 0.1  # the new limit, as a share of a drift that proved too large
    max_error: float = 0.5  # in the curvature along a step, relative
    more_effort: float = 4.0  # the factor on a sample's size, if it errs by more when it is new
    rough_effort: float = 0.3  # for the Hessians of the approach, far from the optimum
    exact_effort: float = 4.0  # a squared loss pays so much for the exact Hessian, and one step
    last_promise: float = 0.02  # of the allowed gap; the step leaves a few hundredths of that
    approach: float = 1e-2  # of the objective: what the last step of the approach may promise


NEWTON = NewtonSettings()
ModelSolver = Callable[[Floats, Floats, Hessian, float, bool], Step]  # as `ShapeSolver.minimise`


class Descent(NamedTuple):
    """Where Newton's method ended, and its last model."""

    x: Floats
    model: Quadratic
    hessian: Hessian
    nearest: Step
    duals: Held | None  # the losses' slopes as the last step predicted them


class Newton:
    """Keeps its Hessian from one descent to the next, which may be under other shapes."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.steps = objective, 0
        self._is_large = isinstance(objective.design, CompiledDesign)
        self._effort, self._max_drift = 1.0, NEWTON.max_drift
        self._hessian: Hessian | None = None
        self._curvatures: Held | None = None  # from which it was made
        self._lent: Hessian | None = None

    def lend(self, hessian: Hessian) -> None:
        """Let a similar fit's Hessian steer the next step. A large table reuses its own anyway."""
        self._lent = None if self._is_large else hessian

    def minimise(
        self,
        losses: Sequence[Loss],
        solver: ShapeSolver,
        x: Floats,
        tol: float,
        duals: Held | None = None,
    ) -> Descent:
        """Descend from a point that meets the shapes, until a step promises less than tol."""
        smooth = as_smooth(losses)
        if self._is_large and not smooth[0].is_robust:
            x = x if self.steps else self._approach(smooth, solver, x)
            tol = max(tol, NEWTON.last_promise * solver.allowed(self.objective.value(smooth, x)))
        return self._descend(smooth, solver.minimise, x, tol, duals)

    def relax(
        self, losses: Sequence[Loss], solver: ShapeSolver, start: Descent, tol: float
    ) -> Descent:
        """Go on from a descent, under the rows at points. Only its multipliers are of use."""
        return self._descend(as_smooth(losses), solver.relax, start.x, tol, start.duals)

    def lower_bound(
        self, losses: Sequence[Loss], descent: Descent, accuracy: float, goal: float
    ) -> float:
        """Return the bound that the last step's multipliers give."""
        inequality = descent.nearest.pull, descent.nearest.constant
        parts = as_smooth(losses), descent.model, descent.hessian, inequality
        return lower_bound(self.objective, *parts, accuracy, goal)

    def _approach(self, losses: Sequence[SmoothLoss], solver: ShapeSolver, x: Floats) -> Floats:
        """Return a better point that meets the shapes: the nearest to the optimum without them.

        Steps without shapes cost only a pass. They leave few steps under the shapes to be taken.
        """
        objective, is_square = self.objective, isinstance(losses[0], Square)
        if is_square and objective.takes_all_rows(NEWTON.exact_effort):
            self._effort = math.inf
            return x
        value = objective.value(losses, x)
        self._effort = 1.0 if is_square else NEWTON.rough_effort
        free = self._descend(losses, _QuasiNewton(), x, 0.0, None).x
        if not is_square:
            self._effort, self._hessian = max(self._effort, 1.0), None
        model = objective.model(losses, objective.at(free), None)
        hessian, back = self._steering(losses, model), x - free
        # The solver starts from a point that meets the shapes, so the model is restated there.
        gradient = model.gradient + hessian.times(back)
        rise = 0.5 * float(np.vdot(model.gradient + gradient, back))
        restated = objective.value(losses, free) + rise
        nearest = solver.minimise(x, gradient, hessian, restated, False).x
        return nearest if objective.value(losses, nearest) < value else x

    def _descend(
        self,
        losses: Sequence[SmoothLoss],
        solve: ModelSolver,
        x: Floats,
        tol: float,
        duals: Held | None,
    ) -> Descent:
        objective = self.objective
        position, value = objective.at(x), objective.value(losses, x)
        for _ in range(NEWTON.max_steps):
            self.steps += 1
            advance()
            model = objective.model(losses, position, duals)
            hessian = self._lent or self._steering(losses, model)
            self._lent = None
            is_exact = hessian.is_exact and isinstance(losses[0], Square)
            nearest = solve(position.x, model.gradient, hessian, value, is_exact)
            if is_exact:
                return Descent(nearest.x, model, hessian, nearest, None)
            direction = objective.direction(model, nearest.x - position.x)
            promise = -float(np.vdot(model.gradient, direction.step))
            duals, enough, length = direction.duals, max(tol, nearest.error), 1.0
            slack = max(enough, 64.0 * EPS * value)  # for the solver's error, and for rounding
            while length > NEWTON.shortest:
                trial, reached = objective.moved(losses, position, direction, length)
                if reached <= value - NEWTON.sufficient * length * promise + slack:
                    position, value = trial, reached
                    break
                length *= NEWTON.backtracking
            is_last = promise <= enough or length <= NEWTON.shortest
            # The bound may ask for more steps. A robust loss's next ones have another width.
            is_in_use = not (is_last and losses[0].is_robust)
            if self._is_large and is_in_use and not isinstance(solve, _QuasiNewton):
                self._review(model, hessian, direction.step, direction.curvature)
            if is_last:
                break
        return Descent(position.x, model, hessian, nearest, duals)

    def _steering(self, losses: Sequence[SmoothLoss], model: Quadratic) -> Hessian:
        """Return the last Hessian if it still serves, or else a new one."""
        if self._hessian is not None and self._curvatures is not None:
            if isinstance(losses[0], Square):
                return self._hessian
            limit = self._max_drift / min(self._effort, 1.0)
            if self._is_large and self.objective.drift(self._curvatures, model.curvatures) <= limit:
                return self._hessian
        self._hessian = self.objective.hessian(model.curvatures, self._effort)
        self._curvatures = model.curvatures
        return self._hessian

    def _review(self, model: Quadratic, hessian: Hessian, step: Floats, curvature: float) -> None:
        """Give up a Hessian that has misjudged the curvature along a step."""
        expected = float(np.vdot(step, hessian.times(step)))
        factor = 1.0 + NEWTON.max_error
        if expected / factor <= curvature <= expected * factor:
            return
        assert self._curvatures is not None
        if drift := self.objective.drift(self._curvatures, model.curvatures):
            self._max_drift = NEWTON.less_drift * drift
        else:  # the sample is at fault
            self._effort *= NEWTON.more_effort
        self._hessian = None


class _QuasiNewton:
    """Steps without shapes, by BFGS from a Hessian.

    A small sample's Hessian is far off in a few directions. The gradients show those at no cost.
    """

    def __init__(self) -> None:
        self._hessian: Hessian | None = None
        self._visited: list[tuple[Floats, Floats]] = []  # points and gradients, under that Hessian

    def __call__(
        self, x: Floats, gradient: Floats, hessian: Hessian, value: float, is_exact: bool
    ) -> Step:
        if hessian is not self._hessian:
            self._hessian, self._visited = hessian, []
        self._visited.append((x, gradient))
        changes = ((b[0] - a[0], b[1] - a[1]) for a, b in itertools.pairwise(self._visited))
        secants = [(s, y, bend) for s, y in changes if (bend := np.vdot(s, y)) > 0.0]
        step, shares = gradient, []
        for s, y, bend in reversed(secants):  # Nocedal's two loops
            shares.append(np.vdot(s, step) / bend)
            step = step - shares[-1] * y
        step = hessian.solve(step)
        for (s, y, bend), share in zip(secants, reversed(shares), strict=True):
            step += (share - np.vdot(y, step) / bend) * s
        return Step(x - step, np.zeros_like(x), 0.0, NEWTON.approach * value)
