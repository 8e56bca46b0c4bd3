"""The marginal likelihood of a Gaussian regression without shapes, from its moments alone.

With weights that add up to 1, centred features of Gram matrix V diag(e) Vᵀ, and g = VᵀFᵀWy,

    −2 log L(λ) = (n − 1) log(yᵀWy − Σ g²/(e + λ)) + Σ log(1 + e/λ).

That is the score throughout: smaller is better.
"""

from __future__ import annotations

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.families._working import Chooser, KernelScores, Regression, Smoothed, Smoother
from socpkern.kernels._base import Kernel
from socpkern.kernels._design import Design

RIDGES = 10.0 ** np.arange(2.0, -10.1, -0.25)
RESOLUTION = 1e-12  # a residual below this share of the target's mean square is rounding
# Two or three rows cannot tell ridges apart, so the score leans a little towards a middling one.
TIE_BREAK = 0.01 * (np.log10(RIDGES) + 3.0) ** 2


def least_residual(mean_squares: Floats) -> Floats:
    """Return the penalised mean square that rounding leaves of targets of these mean squares."""
    return RESOLUTION * mean_squares + TINY


class Moments:
    """The moments of the penalised features. The last `n_free` features are projected out."""

    def __init__(self, features: Design, n_free: int, working: Regression) -> None:
        self.features, self.n_free, self.working = features, n_free, working
        (gram,), sums = features.moments(working.weights[None], working.weights * working.means)
        squares = working.means**2 @ working.weights + working.scatter
        if (equations := working.equations) is not None:
            rows = equations.rows(features)
            gram, sums = gram + rows.T @ rows, sums + equations.values @ rows
            squares += equations.values @ equations.values
        sums, rank = sums.T, features.width - n_free
        free = gram[rank:, rank:]
        inverse = np.linalg.pinv(free) if n_free > 1 else 1.0 / free
        # The regressions of the penalised features, and of the targets, on the free features.
        self._features_on_free, self._targets_on_free = (
            inverse @ gram[rank:, :rank],
            inverse @ sums[rank:],
        )
        self.gram = gram[:rank, :rank] - gram[:rank, rank:] @ self._features_on_free
        self.cross = sums[:rank] - self._features_on_free.T @ sums[rank:]
        self.total = squares - (sums[rank:] * self._targets_on_free).sum(axis=0)
        self._least_residual = least_residual(squares)

    def residual(self, explained: Floats) -> Floats:
        """Return the penalised mean square; targets are on the last axis."""
        return np.maximum(self.total - explained, 0.0) + self._least_residual

    def fitted(self, w: Floats) -> Floats:
        """Return the (targets, points) values for (features, targets) coordinates."""
        free = self._targets_on_free[:, : w.shape[1]] - self._features_on_free @ w
        return self.features.predict(np.vstack([w, free]).T)


class RidgePath:
    """Ridge regressions at many ridges, from an eigendecomposition of each Gram matrix in a stack.

    `ridges` has a row for each target. Results have the axes matrix, target and ridge.
    """

    def __init__(self, grams: Floats, ridges: Floats) -> None:
        values, self.axes = np.linalg.eigh(grams)
        self.values = np.maximum(values, 0.0)
        #: 1 / (e + λ), with the eigenvalues on a last axis.
        self.inverses = 1.0 / (self.values[:, None, None, :] + ridges[:, :, None])
        #: Σ log(1 + e/λ), the score's price for the features.
        self.complexity = -np.log(self.inverses * ridges[:, :, None]).sum(axis=3)

    def explained(self, squares: Floats) -> Floats:
        """Return Σ g²/(e + λ), from g² of shape (matrices, targets, eigenvalues)."""
        return (self.inverses @ squares[..., None])[..., 0]


class Spectra:
    """Kernels whose features are the moments' times `loadings[i]`, scored at every ridge."""

    def __init__(self, moments: Moments, loadings: Floats | None = None) -> None:
        self.moments, working = moments, moments.working
        grams = moments.gram[None]
        if loadings is not None:
            grams = loadings.swapaxes(1, 2) @ moments.gram @ loadings
        path = RidgePath(grams, np.outer(working.noise, RIDGES))  # more noise, a larger ridge
        self.values = path.values
        self.axes = path.axes if loadings is None else loadings @ path.axes
        self.cross = self.axes.swapaxes(1, 2) @ moments.cross
        explained = path.explained((self.cross**2).swapaxes(1, 2))
        misfit = working.misfit(moments.residual(explained.swapaxes(1, 2)), moments.n_free)
        self.scores = misfit.mean(axis=2) + path.complexity.mean(axis=1) + TIE_BREAK

    def fit(self, index: int, ridge: float | None = None) -> Smoothed:
        """Return one kernel's fit of the first target, by default at its best ridge."""
        ridge = RIDGES[self.scores[index].argmin()] if ridge is None else ridge
        inverse = 1.0 / (self.values[index] + ridge)
        w = self.axes[index] @ (inverse * self.cross[index, :, 0])[:, None]
        return Smoothed(
            self.moments.fitted(w)[0], float(self.values[index] @ inverse) + self.moments.n_free
        )


def smoother(features: Design, n_free: int, loadings: Floats | None = None) -> Smoother:
    """Return the fit of any regression by one kernel."""
    return lambda working: Spectra(Moments(features, n_free, working), loadings).fit(0)


def ridge_chooser(kernel: Kernel, features: Design, n_free: int) -> Chooser:
    """Return the chooser that has only the ridge to choose."""

    def choose(working: Regression, is_full: bool) -> KernelScores:
        spectra = Spectra(Moments(features, n_free, working))
        bandwidths = np.array([getattr(kernel, "bandwidth", 1.0)])
        smooth = smoother(features, n_free)
        return KernelScores([kernel], bandwidths, RIDGES, spectra.scores, spectra.fit(0), smooth)

    return choose
