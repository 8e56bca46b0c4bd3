"""A known part of each row's prediction, as a loss. The engines need not know of it."""

from dataclasses import dataclass

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.problem._losses import Loss
from socpkern.problem._samples import Samples
from socpkern.problem._smooth_losses import SmoothLoss

MAX_STEPS = 200  # the search for the best constant takes at most so many steps
TOLERANCE = 1e-12  # the best constant is found to this relative accuracy, on the link's scale


@dataclass(frozen=True)
class OffsetLoss(SmoothLoss):
    """loss(y, p + offset). Its targets are (n, 2): y, and the offset."""

    loss: SmoothLoss

    @property
    def description(self) -> str:
        return f"{self.loss.description}, with an offset"

    def check(self, y: Floats) -> None:
        self.loss.check(y[:, 0])

    def unit(self, y: Floats, weights: Floats) -> float:
        return self.loss.unit(y[:, 0], weights)

    def centre(self, y: Floats, weights: Floats) -> float:
        """Return the best constant, by Newton's method inside a shrinking bracket."""
        without_offset, offset = self.loss.centre(y[:, 0], weights), y[:, 1]
        low, high = without_offset - offset.max(), without_offset - offset.min()
        constant = without_offset - weights @ offset
        for _ in range(MAX_STEPS):
            slopes, curvatures = self.derivatives(y, np.full(len(y), constant))
            slope = float(weights @ slopes)
            step = -slope / max(float(weights @ curvatures), TINY)
            low, high = (constant, high) if slope < 0.0 else (low, constant)
            if min(abs(step), high - low) <= TOLERANCE * (1.0 + abs(constant)):
                break
            constant = constant + step if low < constant + step < high else 0.5 * (low + high)
        return float(constant)

    def values(self, y: Floats, predictions: Floats | float) -> Floats:
        return self.loss.values(y[:, 0], predictions + y[:, 1])

    def derivatives(self, y: Floats, predictions: Floats) -> tuple[Floats, Floats]:
        return self.loss.derivatives(y[:, 0], predictions + y[:, 1])

    def conjugate(self, y: Floats, slopes: Floats, near: Floats) -> Floats:
        return self.loss.conjugate(y[:, 0], slopes, near + y[:, 1]) - slopes * y[:, 1]


def with_offset(loss: Loss, samples: Samples) -> Loss:
    """Return the loss that takes these samples' targets."""
    if samples.offset is None:
        return loss
    assert isinstance(loss, SmoothLoss)  # any other is one of y − p, and y absorbs the offset
    return OffsetLoss(loss)
