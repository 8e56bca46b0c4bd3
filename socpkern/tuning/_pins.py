"""Points that a curve must pass through take part in its choice, as rows without noise.

Otherwise a curve that has to rise steeply from its pin to the first row is chosen too stiff.
"""

from __future__ import annotations

import numpy as np

from socpkern.families._working import Chooser, KernelScores, Regression, Smoothed
from socpkern.model._equalities import PassesThrough
from socpkern.model._task import Task

PIN_WEIGHT = 100.0  # beside all rows' 1: nearly exact, and far from drowning them in rounding


class PinnedPoints:
    """The sorted points of one input, with the pins. Their values are shifted and scaled like y."""

    def __init__(self, task: Task, shift: float, scale: float) -> None:
        rows, units = task.training.samples.points[:, 0], task.plain_units
        pins = [shape.pins(units) for shape in task.shapes if isinstance(shape, PassesThrough)]
        self.values = (np.concatenate([[], *(y for _, y in pins)]) - shift) / scale
        at = np.concatenate([[], *(x[:, 0] for x, _ in pins)])
        points = np.union1d(rows, at) if pins else rows
        self.points = points[:, None]
        self.rows, self.pins = (
            np.searchsorted(points, rows if pins else []),
            np.searchsorted(points, at),
        )

    def around(self, choose: Chooser) -> Chooser:
        """Turn a chooser on all these points into one on the rows' points."""

        def narrowed(fit: Smoothed) -> Smoothed:
            return fit._replace(values=fit.values[self.rows])

        def choose_pinned(working: Regression, is_full: bool) -> KernelScores:
            scored = choose(self._pinned(working), is_full)
            return scored._replace(
                fit=narrowed(scored.fit),
                smooth=lambda other: narrowed(scored.smooth(self._padded(other))),
            )

        return choose_pinned if len(self.pins) else choose

    def _padded(self, working: Regression) -> Regression:
        weights = np.zeros(len(self.points))
        means = np.zeros((len(working.means), len(self.points)))
        weights[self.rows], means[:, self.rows] = working.weights, working.means
        return working._replace(weights=weights, means=means)

    def _pinned(self, working: Regression) -> Regression:
        padded, values = self._padded(working), self.values - working.origin
        # Rows at a pin tell only of the noise.
        misfit = (padded.means[:, self.pins] - values) ** 2 @ padded.weights[self.pins]
        padded.weights[self.pins], padded.means[:, self.pins] = PIN_WEIGHT, values
        return padded._replace(scatter=working.scatter + misfit)
