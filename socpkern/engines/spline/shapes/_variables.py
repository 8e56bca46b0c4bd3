"""The variables in which the interior-point method moves a curve."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from socpkern._types import Floats
from socpkern.engines.spline.shapes._metric import DenseMetric


class FeatureVariables:
    """The features under shapes, and the intercept. Vectors are (Q, width)."""

    is_banded = False
    has_intercept = False  # whether they take it in, so that it is in no row

    def features(self, move: Floats) -> Floats:
        """Return the change of the features that a move of the variables makes."""
        return move

    def of_gradient(self, gradient: Floats) -> Floats:
        """Return a gradient in the features as one in the variables."""
        return gradient

    def gradient(self, in_variables: Floats) -> Floats:
        """Return a gradient in the variables as one in the features."""
        return in_variables

    def matrices(self, metric: DenseMetric) -> Floats:
        """Return a metric's matrices in the variables."""
        return metric.matrices


class SplineVariables(FeatureVariables):
    """A curve's B-spline coefficients, in which a row has four entries and not one for each knot.

    B-splines add up to 1, so the coefficients take in any intercept.
    """

    is_banded = True

    def __init__(self, loadings: Floats, has_intercept: bool) -> None:
        size, self.has_intercept = len(loadings), has_intercept
        self._matrix = np.eye(size + has_intercept)  # from the features to the variables
        self._matrix[:size, :size], self._matrix[:size, size:] = loadings, 1.0
        self._factors = lu_factor(self._matrix, check_finite=False)
        self._inverse = lu_solve(self._factors, np.eye(len(self._matrix)), check_finite=False)
        self._last: tuple[DenseMetric, Floats] | None = None

    def features(self, move: Floats) -> Floats:
        # The matrix is ill conditioned, and only a solve leaves a residual as small as rounding.
        return np.asarray(lu_solve(self._factors, move.T, check_finite=False).T)

    def of_gradient(self, gradient: Floats) -> Floats:
        return np.asarray(lu_solve(self._factors, gradient.T, trans=1, check_finite=False).T)

    def gradient(self, in_variables: Floats) -> Floats:
        return in_variables @ self._matrix

    def matrices(self, metric: DenseMetric) -> Floats:
        if self._last is None or self._last[0] is not metric:
            roots = (root @ self._inverse for root in metric.roots)  # so that it stays definite
            self._last = metric, np.array([root.T @ root for root in roots])
        return self._last[1]
