"""The Hessian of a quadratic model, on the features under shapes."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from socpkern._types import EPS, Floats, Indices


class Condensable(Protocol):
    """What the shapes ask of a Hessian: a positive definite matrix for each curve."""

    def solve(self, v: Floats) -> Floats:
        """Return its inverse times (Q, width) vectors."""

    def condensed(self, kept: Indices) -> Floats:
        """Return its (Q, k, k) Schur complements on these features."""


class Metric:
    """A matrix P for each curve, with its Cholesky factor. Vectors are (Q, k)."""

    def __init__(self, matrices: Floats) -> None:
        self.matrices = matrices
        self.roots = np.array([_root(own) for own in matrices])  # upper triangular

    def times(self, v: Floats) -> Floats:
        """Return P v."""
        return np.asarray((self.matrices @ v[:, :, None])[:, :, 0])

    def solve(self, v: Floats) -> Floats:
        """Return P⁻¹v."""
        pairs = zip(self.roots, v, strict=True)
        return np.array([lapack.dpotrs(root.T, own, lower=True)[0] for root, own in pairs])

    def half_square(self, v: Floats) -> float:
        """Return ½ vᵀP v."""
        return 0.5 * float(np.vdot(v, self.times(v)))

    def half_inverse_square(self, v: Floats) -> float:
        """Return ½ vᵀP⁻¹v."""
        return 0.5 * float(np.vdot(v, self.solve(v)))


def _root(matrix: Floats) -> Floats:
    for boost in (0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6):
        boosted = matrix + np.diag(boost * (matrix.diagonal() + EPS)) if boost else matrix
        root, failed = lapack.dpotrf(boosted.T, lower=True)
        if not failed:
            return np.asarray(root.T)
    raise np.linalg.LinAlgError("a Hessian is not positive definite")
