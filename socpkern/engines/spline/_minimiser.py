"""Minimising a statement's objective under rows that imply its shapes.

A loss with a kink is minimised by continuation: the kink is rounded over a width, which narrows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.engines.spline._central_curve import CentralCurve
from socpkern.engines.spline.newton._model import AllowedGap, ModelSolver, NewtonModel, Step
from socpkern.engines.spline.newton._newton import Descent, Newton
from socpkern.engines.spline.newton._shape_solver import ShapeSolver
from socpkern.engines.spline.objective._slabs import Held
from socpkern.engines.spline.shapes._projection import feasible_start
from socpkern.engines.spline.shapes._shapes import Shapes
from socpkern.problem._losses import Loss
from socpkern.problem._options import Options
from socpkern.problem._samples import winsorised
from socpkern.problem._smooth_losses import SmoothedLoss
from socpkern.problem._statement import SMALL_OBJECTIVE, Statement


@dataclass(frozen=True)
class GapBudget:
    """What each cause may cost, as a share of the allowed gap."""

    newton: float = 1e-3  # what a last step of Newton's method may still promise
    kink: float = 0.3  # rounding the kink of a loss
    model: float = 0.8  # the gap of the quadratic model, as a share of what the kink leaves


@dataclass(frozen=True)
class Continuation:
    """The widths over which a kink is rounded."""

    first_width: float = 0.1  # as a share of one curve's loss
    narrowing: float = 0.2  # the factor from each width to the next, towards an exact kink
    max_narrowings: int = 16
    # The factor, at most, on the way to a width that the loss itself states.
    approach: float = 0.1


GAP, WIDTHS = GapBudget(), Continuation()


class Minimum(NamedTuple):
    """A descent's end, and what a bound needs to know of it."""

    descent: Descent
    losses: Sequence[Loss]  # as they were minimised: with any kink rounded
    allowed_gap: float


class Minimiser:
    """Given a `central` curve, Newton's method has the objective of the deviations from it."""

    def __init__(
        self,
        statement: Statement,
        options: Options,
        newton: Newton,
        central: CentralCurve | None = None,
    ) -> None:
        self.statement, self.newton, self.objective = statement, newton, newton.objective
        losses, weights = statement.losses, statement.samples.weights

        def bulk(y: Floats) -> Floats:
            """Wild values of y hardly move a robust fit, so they set no scale either."""
            return winsorised(y, weights) if losses[0].is_robust else y

        y, fitted_y = bulk(statement.samples.target(0)), self.objective.statement.samples.target(0)
        centres = [loss.start(y, weights) for loss in losses]
        null_cost = sum(
            float(weights @ loss.values(y, c)) for loss, c in zip(losses, centres, strict=True)
        )
        self.unit = losses[0].unit(y, weights) or 1.0
        if central:
            y = bulk(fitted_y)
            centres = [loss.start(y, weights) for loss in losses]
        #: The coordinates of the best constants.
        self.constants = np.zeros((len(losses), self.objective.design.width))
        self.constants[:, self.objective.design.table.rank :] = np.array(centres)[:, None]
        self._bulk_limits = (float(y.min()), float(y.max())) if (y != fitted_y).any() else None

        least_scale = min(statement.small_cost, SMALL_OBJECTIVE * null_cost or math.inf)
        model_share = GAP.model * (1.0 - GAP.kink * statement.has_kinks)
        self.gap = AllowedGap(options.gap_tol, model_share, least_scale)
        self.typical_cost = null_cost or least_scale
        self.shapes = Shapes(statement, self.unit, options, central)
        self.solver = ShapeSolver(self.shapes, self.typical_cost, self.gap)
        self.has_met_shapes = False  # whether any start has

    def value(self, x: Floats) -> float:
        """Return the objective, with the statement's own losses."""
        return self.objective.value(self.statement.losses, x)

    @property
    def projection_cost(self) -> float:
        """The objective beside which a projection weighs the ridge: none before the first step."""
        return self.typical_cost if self.solver.has_stepped else math.inf

    def minimise(self, x: Floats) -> Minimum:
        """Minimise from any point, refining the meshes until the models' gaps close."""
        if not self.shapes.suits_interior:  # the active-set method finds the contacts at each step
            self.shapes.margins.restore()
        return self._descend(self.solver.minimise, self._feasible(x), None)

    def minimise_roughly(
        self,
        start: Floats | Descent,
        negligible: Callable[[float], float] = lambda objective: 0.0,
    ) -> Descent:
        """Minimise on the first meshes and without margins, for a fit that will not be proven.

        It may start from a fit under other shapes. It ends at a step that promises a `negligible`
        gain, which is a function of the objective.
        """

        def solve(model: NewtonModel) -> Step:
            step = self.solver.minimise_on_meshes(model)
            return step._replace(error=max(step.error, negligible(model.value)))

        self.shapes.margins.waive(name for rows in self.shapes.rows for name in rows.names)
        if isinstance(start, Descent):
            return self._descend(solve, self._resumed(start), start.duals).descent
        return self._descend(solve, self._feasible(start), None).descent

    def _feasible(self, x: Floats) -> Floats:
        x = feasible_start(self.shapes, x, self.projection_cost)
        self.has_met_shapes = True
        return x

    def _resumed(self, similar: Descent) -> Floats:
        """Return a point that meets the shapes. A fit's last model gives one without a Hessian."""
        if similar.duals is None:  # an exact model is minimised from any point
            return similar.x
        x, gradient = similar.quadratic.position.x, similar.quadratic.gradient
        model = NewtonModel(x, self.value(x), gradient, similar.hessian, True)
        return self.solver.minimise_on_meshes(model).x

    def _descend(self, solve: ModelSolver, x: Floats, duals: Held | None) -> Minimum:
        if self.statement.has_kinks:
            return self._narrow_kinks(solve, x)
        if self._bulk_limits:
            self._scale(x)
        if duals is None:
            x, duals = self._approach_width(x)
        losses, tol = self.statement.losses, GAP.newton * self.gap.gap_tol * self.gap.least_scale
        descent = self.newton.minimise(losses, solve, x, tol, self.gap, duals)
        return Minimum(descent, losses, self.gap.gap_tol * self._scale(descent.x))

    def _narrow_kinks(self, solve: ModelSolver, x: Floats) -> Minimum:
        """Round the kinks ever less, until that costs its share of the gap."""
        width, duals = self._first_width(x), None
        for _ in range(WIDTHS.max_narrowings):
            losses = [SmoothedLoss(loss, width) for loss in self.statement.losses]
            descent = self.newton.minimise(losses, solve, x, GAP.newton * width, self.gap, duals)
            x, duals, allowed = descent.x, descent.duals, self.gap.gap_tol * self._scale(descent.x)
            if self.objective.kink_cost(losses, x) <= GAP.kink * allowed:
                break
            width *= WIDTHS.narrowing
        descent = self.newton.minimise(losses, solve, x, GAP.newton**2 * allowed, self.gap, duals)
        return Minimum(descent, losses, allowed)

    def _approach_width(self, x: Floats) -> tuple[Floats, Held | None]:
        """Come near the minimum of a narrowly rounded loss through wider ones.

        Where the shapes hold the curves far from the data, that spares most of Newton's steps.
        """
        losses = [loss for loss in self.statement.losses if isinstance(loss, SmoothedLoss)]
        if not (losses and losses[0].width):
            return x, None
        width, duals, solve = self._first_width(x), None, self.solver.minimise_on_meshes
        while WIDTHS.approach * width > losses[0].width:
            wider = [replace(loss, width=width) for loss in losses]
            descent = self.newton.minimise(wider, solve, x, width, self.gap, duals)
            x, duals = descent.x, descent.duals
            width = WIDTHS.approach * min(width, self._first_width(x))
        return x, duals

    def _first_width(self, x: Floats) -> float:
        return WIDTHS.first_width * self._scale(x) / len(self.statement.losses)

    def _scale(self, x: Floats) -> float:
        """Return the objective less what wild values of y add to it, and let the gap know that."""
        value = self.value(x)
        if self._bulk_limits:
            clipped = self.objective.value(self.statement.losses, x, self._bulk_limits)
            self.gap.leave_out(max(value - clipped, 0.0))
        return self.gap.scale(value)
