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
from socpkern.tuning._evidence import RIDGES, RidgePath
from socpkern.tuning._gaussian import leading_basis


@dataclass(frozen=True)
class LeaveOneOut:
    """When the left-out loss takes the likelihood's place."""

    fewest_points: int = 20  # with fewer, that loss is too noisy
    most_points: int = 3000  # with more, few points have much leverage
    suspect: float = 1.5  # the choice's loss must be this many times what equal noise would give
    convincing: float = 1.5  # and this many times the least loss of any candidate


CHECK = LeaveOneOut()


def _left_out(
    kernel: Kernel, points: Floats, working: Regression, ridges: Floats
) -> tuple[Floats, Floats]:
    """Return the left-out loss at each ridge, and what it would be under equal leverages."""
    weights, roots, y = working.weights, np.sqrt(working.weights), working.means[0]
    if kernel.is_standardised:
        features = leading_basis(kernel, points).features(along(points.shape[1]), points).T
    else:
        features = as_table(kernel).features(along(points.shape[1]), points)
    features = (features - (features @ weights)[:, None]) * roots
    path = RidgePath((features @ features.T)[None], ridges[None])
    scores, inverse = features.T @ path.axes[0], path.inverses[0, 0].T
    target = (y - weights @ y) * roots
    residuals = target[:, None] - scores @ (inverse * (target @ scores)[:, None])
    rest = np.maximum(1.0 - weights[:, None] - scores**2 @ inverse, 1e-9)
    # The ends of a curve would be extrapolated, which no fit is asked to do. Nor may the one worst
    # point decide.
    inner = slice(1, -1) if points.shape[1] == 1 else slice(None)
    squares = residuals[inner] ** 2
    losses = np.sort(squares / rest[inner] ** 2, axis=0)[:-1].sum(axis=0)
    return losses, squares.sum(axis=0) / rest.mean(axis=0) ** 2


def checked_by_leaving_out(
    scored: KernelScores, points: Floats, working: Regression
) -> KernelScores:
    """Replace the scores by left-out losses, if those speak clearly against the best score."""
    # A point that stands for many rows cannot be left out row by row.
    if not max(CHECK.fewest_points, working.n / 2) <= len(points) <= CHECK.most_points:
        return scored
    row, column = divmod(int(scored.scores.argmin()), len(scored.ridges))
    chosen = scored.ridges[column : column + 1]
    (loss,), (expected,) = _left_out(scored.kernels[row], points, working, chosen)
    if loss + working.scatter[0] <= CHECK.suspect * (expected + working.scatter[0]):
        return scored
    ridges = RIDGES if len(scored.ridges) > 1 else chosen * 10.0 ** np.arange(4.0, -0.1, -0.25)
    losses = np.array([_left_out(own, points, working, ridges)[0] for own in scored.kernels])
    losses += working.scatter[0] + TINY
    if loss + working.scatter[0] <= CHECK.convincing * losses.min():
        return scored
    scores = working.n * np.log(losses)
    return scored._replace(ridges=ridges, scores=np.where(np.isinf(scored.scores), np.inf, scores))
