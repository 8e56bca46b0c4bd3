"""Newton's method (IRLS) for smooth losses: each step is a weighted square under the same rows.

The answer is always a program's own solution, so the guarantee needs nothing new. Only the
predictions around which the loss is expanded are damped, and they need not be feasible.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.engines.covering.discretise._loss_rows import SampleFeatures, root_of
from socpkern.ipm._program import Program, VariableLink
from socpkern.problem._smooth_losses import SmoothLoss
from socpkern.problem._statement import Statement

# The loss's curvature may take back this share of the gain that a step promises.
DESCENT = 0.8
# After this many halvings a step is below rounding.
HALVINGS = 60
# At a prediction this far away, every loss has its most extreme slope.
FAR = 1e30
# An extreme slope is moved inwards by this share of the way, or rounding could cross it.
INSIDE = 1e-9


class Centre(NamedTuple):
    """Where the losses are expanded."""

    predictions: Floats  # (distinct inputs, Q)
    slopes: dict[int, Floats]  # by function: those that the last step expected, in each row


class Tangent(NamedTuple):
    """A line below the loss, as a change from the parabola's own tangent."""

    slopes: Floats  # the line's slopes, weighted and summed over each distinct input
    slope_change: Floats  # the line's slopes less the parabola's
    constant_change: float  # the line's constant less that of the parabola's tangent
    shortfall: float  # how far the line lies below the loss where they should touch
    excess: float  # how far the loss lies above the parabola at the predictions


class Parabola:
    """Function q's smooth loss, to second order around predictions at the distinct inputs."""

    def __init__(self, sampled: SampleFeatures, loss: SmoothLoss, q: int, around: Centre) -> None:
        self.sampled, self.loss, self.function = sampled, loss, q
        self.y = sampled.samples.target(q)
        self.around = around.predictions[sampled.samples.places, q]
        self.values = loss.values(self.y, self.around)
        self.first, self.second = loss.model(self.y, self.around, around.slopes.get(q))

    def add_to(self, program: Program, links: Sequence[VariableLink]) -> None:
        """Add the parabola to the objective."""
        samples, p = self.sampled.samples, self.around
        c, slope = samples.weights, self.first - self.second * p
        (gram,), (cross,) = self.sampled.design.moments(
            samples.per_point(c * self.second)[None], samples.per_point(c * slope)[None]
        )
        program.add_square(root_of(gram), links)
        program.add_slope(cross, links)
        program.constant += float(c @ (self.values - 0.5 * (self.first + slope) * p))

    def slopes(self, predictions: Floats) -> Floats:
        """Return the parabola's slope in each row."""
        step = predictions[self.sampled.samples.places, self.function] - self.around
        return self.first + self.second * step

    def tangent(self, predictions: Floats) -> Tangent:
        """Return the highest line below the loss with the parabola's slopes at the predictions.

        Those slopes balance the rows' multipliers. One that the loss never has gives way to the
        nearest that it has, or failing that to the loss's own.
        """
        samples, loss, y = self.sampled.samples, self.loss, self.y
        c, p = samples.weights, predictions[samples.places, self.function]
        model_slopes = self.slopes(predictions)
        height = self.values + 0.5 * (self.first + model_slopes) * (p - self.around)
        with np.errstate(all="ignore"):
            slopes, conjugates, values = (
                model_slopes,
                loss.conjugate(y, model_slopes, p),
                loss.values(y, p),
            )
            if not np.isfinite(conjugates).all():
                low, actual, high = (loss.derivatives(y, p + at)[0] for at in (-FAR, 0.0, FAR))
                nearest = np.clip(model_slopes, low, high)
                for choice in (nearest + INSIDE * (actual - nearest), actual):
                    slopes = np.where(np.isfinite(conjugates), slopes, choice)
                    conjugates = loss.conjugate(y, slopes, p)
            return Tangent(
                samples.per_point(c * slopes),
                samples.per_point(c * (slopes - model_slopes)),
                float(c @ (model_slopes * p - height - conjugates)),
                float(c @ (values + conjugates - slopes * p)),
                float(c @ (values - height)),
            )

    def bend(self, predictions: Floats, length: float) -> float:
        """Return by how much a part of the step bends away from the tangent more than it may."""
        samples = self.sampled.samples
        step = predictions[samples.places, self.function] - self.around
        rise = self.loss.values(self.y, self.around + length * step) - self.values
        return float(
            samples.weights @ (rise - length * step * (self.first + DESCENT * self.second * step))
        )


def first_predictions(statement: Statement, sampled: SampleFeatures) -> Centre | None:
    """Return the best constants, or None if no loss is smooth."""
    if not any(isinstance(loss, SmoothLoss) for loss in statement.losses):
        return None
    samples, losses = sampled.samples, enumerate(statement.losses)
    centres = [loss.centre(samples.target(q), samples.weights) for q, loss in losses]
    return Centre(np.tile(centres, (len(samples.points), 1)), {})


def step_length(parabolas: Sequence[Parabola], predictions: Floats, tolerance: float) -> float:
    """Return Armijo's step towards the predictions.

    A program's solution gains at least dᵀHd on the tangent, whatever the penalty and the rows
    are. So a step descends if the loss bends away from its tangent by less than that.
    """
    length = 1.0
    for _ in range(HALVINGS):
        if sum(parabola.bend(predictions, length) for parabola in parabolas) <= tolerance:
            break
        length /= 2.0
    return length
