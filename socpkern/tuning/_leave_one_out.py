"""A second opinion on the marginal likelihood, which takes the noise to be equal everywhere.

With amounts of money and the like, the few large rows are far noisier than the many small ones. The
likelihood then takes their noise for signal. Leaving each point out shows that, in closed form.
"""

from __future__ import annotations

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.families._working import KernelScores, Working
from socpkern.kernels._base import Kernel
from socpkern.kernels._operators import along
from socpkern.kernels.splines._spline import FeatureKernel
from socpkern.tuning._evidence import RIDGES
from socpkern.tuning._gaussian import leading_basis

FEWEST_POINTS, MOST_POINTS = 20, 3000  # beyond which few points have much leverage
SUSPECT = 1.5  # times the left-out loss that equal noise would give
CONVINCING = 1.5  # times the least left-out loss


def _left_out(
    kernel: Kernel, points: Floats, working: Working, ridges: Floats
) -> tuple[Floats, Floats]:
    """Return the left-out loss at each ridge, and what it would be under equal leverages."""
    weights, roots, y = working.weights, np.sqrt(working.weights), working.means[0]
    if isinstance(kernel, FeatureKernel):
        features = kernel.features(along(points.shape[1]), points)
    else:
        features = leading_basis(kernel, points).features(along(points.shape[1]), points).T
    features = (features - (features @ weights)[:, None]) * roots
    values, axes = np.linalg.eigh(features @ features.T)
    scores, target = features.T @ axes, (y - weights @ y) * roots
    inverse = 1.0 / (np.maximum(values, 0.0)[:, None] + ridges)
    residuals = target[:, None] - scores @ (inverse * (target @ scores)[:, None])
    rest = np.maximum(1.0 - weights[:, None] - scores**2 @ inverse, 1e-9)
    # The ends of a curve would be extrapolated, which no fit is asked to do. Nor may the one worst
    # point decide.
    inner = slice(1, -1) if points.shape[1] == 1 else slice(None)
    squares = residuals[inner] ** 2
    losses = np.sort(squares / rest[inner] ** 2, axis=0)[:-1].sum(axis=0)
    return losses, squares.sum(axis=0) / rest.mean(axis=0) ** 2


def can_leave_out(working: Working) -> bool:
    """Say whether the points are few enough to matter singly, and mostly single rows."""
    return max(FEWEST_POINTS, working.n / 2) <= len(working.weights) <= MOST_POINTS


def second_opinion(scored: KernelScores, points: Floats, working: Working) -> KernelScores:
    """Return the scored, scored by left-out losses if those speak clearly against its choice."""
    row, column = divmod(int(scored.scores.argmin()), len(scored.ridges))
    chosen = scored.ridges[column : column + 1]
    (loss,), (expected,) = _left_out(scored.kernels[row], points, working, chosen)
    if loss + working.scatter[0] <= SUSPECT * (expected + working.scatter[0]):
        return scored
    ridges = RIDGES if len(scored.ridges) > 1 else chosen * 10.0 ** np.arange(4.0, -0.1, -0.25)
    losses = np.array([_left_out(own, points, working, ridges)[0] for own in scored.kernels])
    losses += working.scatter[0] + TINY
    if loss + working.scatter[0] <= CONVINCING * losses.min():
        return scored
    scores = working.n * np.log(losses)
    return scored._replace(ridges=ridges, scores=np.where(np.isinf(scored.scores), np.inf, scores))
