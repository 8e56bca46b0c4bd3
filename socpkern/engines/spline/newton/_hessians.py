"""Which Hessian a Newton step takes.

On a large table the Hessian comes from a sample of the rows, and serves for as long as it steers
well. Its `effort` is a factor on the size of that sample.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from socpkern.engines.spline.objective._hessian import Hessian
from socpkern.engines.spline.objective._objective import Direction, Objective, Quadratic
from socpkern.engines.spline.objective._slabs import Held


@dataclass(frozen=True)
class HessianLife:
    """When a large table's Hessian is made again."""

    # The rows' curvatures may drift by this share of their total, or by more at a lower effort.
    max_drift: float = 0.2
    # After a drift that proved too large, the limit becomes this share of it.
    less_drift: float = 0.1
    # A Hessian may misjudge the curvature along a step by this share.
    max_error: float = 0.5
    # If a new Hessian errs by more, the effort grows by this factor.
    more_effort: float = 4.0


LIFE = HessianLife()


class Hessians:
    """Keeps the last Hessian, also from one descent to the next."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._effort, self._max_drift = objective, 1.0, LIFE.max_drift
        self._last: tuple[Hessian, Held] | None = None  # with the curvatures that it was made from

    def at(self, quadratic: Quadratic, is_constant: bool) -> Hessian:
        """Return the last Hessian if it still serves, or else a new one.

        The curvatures of a squared loss are constant.
        """
        if self._last is None or not (is_constant or self._is_near(self._last[1], quadratic)):
            hessian = self._objective.hessian(quadratic.curvatures, self._effort)
            self._last = hessian, quadratic.curvatures
        return self._last[0]

    def _is_near(self, curvatures: Held, quadratic: Quadratic) -> bool:
        objective, limit = self._objective, self._max_drift / min(self._effort, 1.0)
        return objective.is_large and objective.drift(curvatures, quadratic.curvatures) <= limit

    def start_afresh(self, effort: float) -> None:
        """Make the next Hessian anew, at this effort."""
        self._effort, self._last = effort, None

    def review(self, quadratic: Quadratic, direction: Direction) -> None:
        """Give up a large table's Hessian if it has misjudged the curvature along a step."""
        if self._last is None or not self._objective.is_large:
            return
        hessian, curvatures = self._last
        expected = float(np.vdot(direction.step, hessian.times(direction.step)))
        factor = 1.0 + LIFE.max_error
        if expected / factor <= direction.curvature <= expected * factor:
            return
        if drift := self._objective.drift(curvatures, quadratic.curvatures):
            self._max_drift = LIFE.less_drift * drift
        else:  # the sample is at fault
            self._effort *= LIFE.more_effort
        self._last = None
