"""The quadratic model of a Newton step, and the step that minimises it under the shapes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.engines.spline.objective._hessian import Hessian
from socpkern.engines.spline.shapes._metric import Metric
from socpkern.engines.spline.shapes._nearest import NearestPointProblem
from socpkern.engines.spline.shapes._rows import Cut


class AllowedGap:
    """The absolute gap that a fit may be left with, as a function of its objective."""

    def __init__(self, gap_tol: float, model_share: float, least_scale: float) -> None:
        self.gap_tol, self.least_scale = gap_tol, least_scale
        self._model_share, self._outliers = model_share, 0.0

    def scale(self, objective: float) -> float:
        """Return the part of an objective that a gap is relative to."""
        return max(objective - self._outliers, self.least_scale)

    def of_fit(self, objective: float) -> float:
        """Return the whole gap."""
        return self.gap_tol * self.scale(objective)

    def of_model(self, objective: float) -> float:
        """Return the part of the gap that minimising a quadratic model may leave."""
        return self._model_share * self.gap_tol * self.scale(objective)

    def leave_out(self, outliers: float) -> None:
        """Let so much of the objective, which wild values of y add, not count towards its scale."""
        self._outliers = outliers

    def tighten(self, factor: float) -> None:
        """Let the quadratic models leave only this share of the gap that they could so far."""
        self._model_share *= factor


class NewtonModel(NamedTuple):
    """A quadratic function with this value, gradient and Hessian at x."""

    x: Floats
    value: float
    gradient: Floats
    hessian: Hessian
    is_exact: bool  # whether it is the objective itself, so that no other step will follow

    def minimum(self) -> Floats:
        """Return where it is least without shapes."""
        return self.x - self.hessian.solve(self.gradient)


class Step(NamedTuple):
    """Where a model has been minimised."""

    x: Floats
    cut: Cut  # that every point with the shapes meets
    error: float  # how far the model at x may lie above its least value under the same rows

    @classmethod
    def without_shapes(cls, x: Floats, error: float = 0.0) -> Step:
        """Return a step in which no shape took part."""
        return cls(x, Cut(np.zeros_like(x), 0.0), error)


ModelSolver = Callable[[NewtonModel], Step]


class Distance:
    """A model as its least value plus  ½‖y − target‖²,  where y is the `kept` features.

    Those are the features under shapes. The others are eliminated, which gives the metric.
    """

    def __init__(self, model: NewtonModel, metric: Metric, kept: Indices, gap: AllowedGap) -> None:
        self.model, self.metric, self.kept, self.gap = model, metric, kept, gap
        self.minimum = model.minimum()
        self.target = self.minimum[:, kept]
        #: By how much the model would fall without shapes.
        self.most_gain = 0.5 * float(np.vdot(model.gradient, model.x - self.minimum))

    def cost(self, y: Floats) -> float:
        """Return how far the model at y lies above its least value."""
        return self.metric.half_square(y - self.target)

    def allowed_gap(self, cost: float) -> float:
        """Return the gap that may be left, if the shapes have this cost."""
        return self.gap.of_model(self.model.value - self.most_gain + cost)

    def problem(
        self, tolerance: Callable[[float], float], expected_change: float = 0.0
    ) -> NearestPointProblem:
        """Return the problem of minimising it."""
        feasible = self.model.x[:, self.kept]
        return NearestPointProblem(self.metric, self.target, feasible, tolerance, expected_change)

    def step(self, y: Floats, cut: Cut | None, error: float) -> Step:
        """Return the step to y. The eliminated features follow the kept ones."""
        gradient, normal = np.zeros((2, *self.minimum.shape))
        gradient[:, self.kept] = self.metric.times(y - self.target)
        normal[:, self.kept] = cut.normal if cut else 0.0
        x = self.minimum + self.model.hessian.solve(gradient)
        x[:, self.kept] = y
        return Step(x, Cut(normal, cut.offset if cut else 0.0), error)
