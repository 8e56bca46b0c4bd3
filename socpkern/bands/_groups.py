"""The middle of the sandwich for rows that come in groups: the jackknife, also called CR3.

Leaving out group g moves the estimate by  (H − H_g)⁻¹ s_g,  where H_g is the group's part of H, and
s_g its sum of scores. The covariance is the sum of those moves' outer products. The plain sum over
H⁻¹ s_g is too small with few groups, since a fit follows each of them.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from socpkern._types import TINY, Floats, Indices
from socpkern.bands._estimate import probes
from socpkern.bands._ridges import RidgeFit, RidgeFits
from socpkern.bands._settings import ERRORS, JACKKNIFE
from socpkern.kernels._design import SLAB, Design
from socpkern.model._rows import Grouping


class GroupedScores:
    """A weighted regression, summed in cells. A cell is a group's rows at one point.

    `curvatures` and `weighted_responses` have an entry for each sample, and `places` its point.
    """

    def __init__(
        self,
        grouping: Grouping,
        places: Indices,
        design: Design,
        curvatures: Floats,
        weighted_responses: Floats,
    ) -> None:
        if grouping.copies.sum() < 2.0:
            raise ValueError("intervals and tests need at least two groups, but groups has one")
        self.design, self.copies, n_points = design, grouping.copies, len(design.points)
        keys = grouping.groups * n_points + places[grouping.samples]
        keys, cells = np.unique(keys, return_inverse=True)
        self.groups, self.points = np.divmod(keys, n_points)
        self.weights, self.sums = (
            np.bincount(cells, grouping.weights * values[grouping.samples])
            for values in (curvatures, weighted_responses)
        )
        self.sizes, self.totals = np.bincount(self.groups), np.bincount(self.groups, self.weights)
        #: Of Student's t: Kish's effective number of groups, less one.
        self.freedom = max(1.0 / float(self.totals**2 @ (1.0 / self.copies)) - 1.0, 1.0)

    def scores(self, fit: RidgeFit, variance: float, rng: np.random.Generator) -> Floats:
        """Return rows whose Gram matrix is V. `variance` is of the mean of independent rows."""
        residuals = self.sums - self.weights * self.design.predict(fit.x[None])[0, self.points]
        width = self.design.width
        if (
            width <= JACKKNIFE.most_features
            and width**2 * len(self.points) <= JACKKNIFE.most_products
            and width * self.sizes.max() <= JACKKNIFE.most_entries
        ):
            return self._jackknife(fit, residuals, variance)
        return self._sketch(fit, residuals, variance, rng)

    def design_effect(
        self, fit: RidgeFit, fits: RidgeFits, variance: float, rng: np.random.Generator
    ) -> float:
        """Return tr(H⁻¹V) over its value for independent rows, both without the mean's part."""
        scores = self.scores(fit, variance, rng)
        trace, freedom = float(np.sum(scores * fit.system.solve(scores))), fit.freedom
        if fits.n_free and freedom > 1.0 + JACKKNIFE.least_freedom:
            trace, freedom = trace - float(scores[:, -1] @ scores[:, -1]), freedom - 1.0
        return max(trace / max(variance * freedom, TINY), JACKKNIFE.least_effect)

    def _batches(self) -> Iterator[tuple[Indices, Indices]]:
        """Yield some groups of one size, with their (groups, size) cells."""
        starts = np.cumsum(self.sizes) - self.sizes
        for size in np.unique(self.sizes):
            groups, step = np.flatnonzero(self.sizes == size), SLAB // (size * self.design.width)
            for batch in np.array_split(groups, -(-len(groups) // max(step, 1))):
                yield batch, starts[batch, None] + np.arange(size)

    def _jackknife(self, fit: RidgeFit, residuals: Floats, variance: float) -> Floats:
        """Work in coordinates in which H is the identity, so that H_g holds the leverages."""
        whitening, count = fit.system.draws(np.eye(self.design.width)), self.copies.sum()
        covariance = np.zeros_like(whitening)
        for groups, cells in self._batches():
            features = self.design.make(self.design.points[self.points[cells.ravel()]])
            features = (features.T @ whitening.T).reshape(*cells.shape, -1)
            copies = self.copies[groups, None]
            moves = np.einsum("gm,gmp->gp", residuals[cells], features) / np.sqrt(copies)
            features *= np.sqrt(self.weights[cells] / copies)[:, :, None]
            is_followed = np.einsum("gmp,gmp->g", features, features) > JACKKNIFE.least_leverage
            leverages, axes = _principal_axes(features[is_followed])
            gains = np.einsum("gkp,gp->gk", axes, moves[is_followed])
            gains /= 1.0 - np.minimum(leverages, JACKKNIFE.most_leverage)
            moves[is_followed] += np.einsum("gk,gkp->gp", gains, axes)
            # What one group alone decides, such as its level's effect, leaves no residual at all.
            alone = axes[leverages > JACKKNIFE.most_leverage]
            covariance += (count - 1.0) / count * moves.T @ moves + variance * alone.T @ alone
        values, vectors = np.linalg.eigh(covariance)
        return fit.system.times((vectors * np.sqrt(np.maximum(values, 0.0))).T @ whitening)

    def _sketch(
        self, fit: RidgeFit, residuals: Floats, variance: float, rng: np.random.Generator
    ) -> Floats:
        """Return sums of the groups' scores under random signs, for a table too large for more.

        What the fit takes from a group's residuals is put back as the noise of independent rows.
        """
        design, n_groups, n_cells = self.design, len(self.sizes), len(self.points)
        draws = fit.system.draws(probes(design.width, ERRORS.leverage_probes, rng))
        shape = n_groups, len(design.points)
        means = (
            csr_array((self.weights, (self.groups, self.points)), shape) @ design.predict(draws).T
        )
        leverages = np.sum(means**2, axis=1) / np.maximum(self.totals * self.copies, TINY)
        lost = np.sqrt(variance * self.weights * np.minimum(leverages, 1.0)[self.groups])
        residuals = residuals / np.sqrt(self.copies[self.groups])
        scores = np.empty((ERRORS.probes, design.width))
        for row in scores:
            cells = probes(n_groups, 1, rng)[0, self.groups] * residuals
            cells += probes(n_cells, 1, rng)[0] * lost
            row[:] = design.sums(np.bincount(self.points, cells, len(design.points))[None])[0]
        return scores / math.sqrt(len(scores))


def _principal_axes(matrices: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues of each ZᵀZ in a stack, and rows of eigenvectors times their roots."""
    transposed = matrices.swapaxes(1, 2)
    if matrices.shape[1] < matrices.shape[2]:
        values, vectors = np.linalg.eigh(matrices @ transposed)
        return values, vectors.swapaxes(1, 2) @ matrices
    values, vectors = np.linalg.eigh(transposed @ matrices)
    return values, vectors.swapaxes(1, 2) * np.sqrt(np.maximum(values, 0.0))[:, :, None]
