"""The Hessian of a quadratic model, on the features under shapes."""

from __future__ import annotations

import functools
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from socpkern._types import Floats, Indices
from socpkern.kernels._ridge_system import cholesky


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
        self.roots = np.array([cholesky(own).T for own in matrices])  # upper triangular

    @functools.cached_property
    def axes(self) -> Floats:
        """The inverses of the roots. Their columns are orthonormal under P."""
        return np.array([lapack.dtrtri(root.T, lower=True)[0].T for root in self.roots])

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
