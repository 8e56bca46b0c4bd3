"""The quadratic model of a Newton step, as the methods for the shapes see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.engines.spline.shapes._metric import Condensable, Metric
from socpkern.engines.spline.shapes._nearest import Question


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


class StepModel:
    """A quadratic model, as a distance from its minimum on the features under shapes."""

    def __init__(
        self,
        x: Floats,
        gradient: Floats,
        hessian: Condensable,
        value: float,
        metric: Metric,
        kept: Indices,
        gap: ModelGap,
    ) -> None:
        self.hessian, self.metric, self.kept, self.gap = hessian, metric, kept, gap
        self.free = x - hessian.solve(gradient)
        self.near, self.target = x[:, kept], self.free[:, kept]
        self.most = 0.5 * float(np.vdot(gradient, x - self.free))  # that a step can gain
        self.least = value - self.most

    def allowed(self, cost: float) -> float:
        """Return the gap that may be left, if the shapes add this much to the minimum."""
        return self.gap(self.least + cost)

    def question(self, tolerance: Callable[[float], float]) -> Question:
        """Return what a method is asked."""
        return Question(self.metric, self.target, self.near, tolerance)

    def step(self, y: Floats, pull: Floats, constant: float, error: float) -> Step:
        """Return the step to y. The features under no shape follow the others."""
        force, whole = np.zeros((2, *self.free.shape))
        force[:, self.kept], whole[:, self.kept] = self.metric.times(y - self.target), pull
        found = self.free + self.hessian.solve(force)
        found[:, self.kept] = y
        return Step(found, whole, constant, error)
