"""A second opinion on the marginal likelihood, which takes the noise to be equal everywhere.

With amounts of money and the like, the few large rows are far noisier than the many small ones. The
likelihood then takes their noise for signal. Leaving each point out shows that, in closed form.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.families._working import KernelScores, Regression
from socpkern.kernels._base import Kernel
from socpkern.kernels._operators import along
from socpkern.kernels.splines._table import as_table
from socpkern.model._task import Task
from socpkern.tuning._evidence import RIDGES, RidgePath
from socpkern.tuning._gaussian import leading_basis


@dataclass(frozen=True)
class LeftOutLimits:
    """When the left-out loss takes the likelihood's place."""

    fewest_points: int = 20  # with fewer points, the left-out loss is too noisy
    most_points: int = 3000  # with more points, few have much leverage
    # The left-out loss of the likelihood's choice must exceed what equal noise would give by the
    # factor `suspect`, and the least such loss of any candidate by the factor `convincing`.
    suspect: float = 1.5
    convincing: float = 1.5


CHECK = LeftOutLimits()


class LeaveOneOut:
    """The left-out losses of a working regression, where they can tell anything."""

    def __init__(self, task: Task, points: Floats, working: Regression) -> None:
        self.task, self.points, self.working = task, points, working
        # A point that stands for many rows cannot be left out row by row.
        fewest = max(CHECK.fewest_points, task.training.count / 2)
        has_constant = task.has_intercept and not task.trend
        self.applies = has_constant and fewest <= len(working.weights) <= CHECK.most_points

    def losses(self, kernel: Kernel, ridges: Floats) -> tuple[Floats, Floats]:
        """Return the left-out loss at each ridge, and what it would be under equal leverages."""
        points = self.task.units(kernel).points(self.points)
        weights, y, identity = self.working.weights, self.working.means[0], along(points.shape[1])
        if kernel.is_standardised:
            features = leading_basis(kernel, points).features(identity, points).T
        else:
            features = as_table(kernel).features(identity, points)
        features = (features - (features @ weights)[:, None]) * np.sqrt(weights)
        path = RidgePath((features @ features.T)[None], ridges[None])
        components, inverse = features.T @ path.axes[0], path.inverses[0, 0].T
        target = (y - weights @ y) * np.sqrt(weights)
        residuals = target[:, None] - components @ (inverse * (target @ components)[:, None])
        one_less_leverage = np.maximum(1.0 - weights[:, None] - components**2 @ inverse, 1e-9)
        # The ends of a curve would be extrapolated, which no fit is asked to do. Nor may the one
        # worst point decide.
        inner = slice(1, -1) if points.shape[1] == 1 else slice(None)
        squares, scatter = residuals[inner] ** 2, self.working.scatter[0] + TINY
        losses = np.sort(squares / one_less_leverage[inner] ** 2, axis=0)[:-1].sum(axis=0)
        return losses + scatter, squares.sum(axis=0) / one_less_leverage.mean(axis=0) ** 2 + scatter

    def checked(self, scored: KernelScores) -> KernelScores:
        """Replace the scores by left-out losses, if those speak clearly against the best score."""
        # Quantiles allow for a varying spread already, and the variance of classes is known.
        if not self.applies or self.task.family.is_robust or self.task.family.dispersion:
            return scored
        kernel, chosen_ridge = scored.best()
        (loss,), (expected,) = self.losses(kernel, chosen_ridge)
        if loss <= CHECK.suspect * expected:
            return scored
        ridges = (
            RIDGES if len(scored.ridges) > 1 else chosen_ridge * 10.0 ** np.arange(4.0, -0.1, -0.25)
        )
        losses = np.array([self.losses(candidate, ridges)[0] for candidate in scored.kernels])
        if loss <= CHECK.convincing * losses.min():
            return scored
        scores = np.where(np.isinf(scored.scores), np.inf, self.working.n * np.log(losses))
        return scored._replace(ridges=ridges, scores=scores)
