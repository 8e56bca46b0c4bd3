"""The Hessian of a quadratic model, on the features under shapes."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from socpkern._types import Floats, Indices
from socpkern.kernels._ridge_system import RidgeSystem, cholesky


class Condensable(Protocol):
    """What the shapes ask of a Hessian: a positive definite matrix for each curve."""

    parts: Sequence[RidgeSystem]

    def solve(self, v: Floats) -> Floats:
        """Return its inverse times (Q, width) vectors."""

    def condensed(self, kept: Indices) -> Floats:
        """Return its (Q, k, k) Schur complements on these features."""


class Metric(ABC):
    """A positive definite matrix P for each curve. Vectors are (Q, k)."""

    @abstractmethod
    def times(self, v: Floats) -> Floats:
        """Return P v."""

    @abstractmethod
    def solve(self, v: Floats) -> Floats:
        """Return P⁻¹v."""

    def half_square(self, v: Floats) -> float:
        """Return ½ vᵀP v."""
        return 0.5 * float(np.vdot(v, self.times(v)))

    def half_inverse_square(self, v: Floats) -> float:
        """Return ½ vᵀP⁻¹v."""
        return 0.5 * float(np.vdot(v, self.solve(v)))


class DenseMetric(Metric):
    """Dense matrices, with their Cholesky factors."""

    def __init__(self, matrices: Floats) -> None:
        self.matrices = matrices
        self.roots = np.array([cholesky(matrix).T for matrix in matrices])  # upper triangular

    @functools.cached_property
    def axes(self) -> Floats:
        """The inverses of the roots. Their columns are orthonormal under P."""
        return np.array([lapack.dtrtri(root.T, lower=True)[0].T for root in self.roots])

    def times(self, v: Floats) -> Floats:
        return np.asarray((self.matrices @ v[:, :, None])[:, :, 0])

    def solve(self, v: Floats) -> Floats:
        pairs = zip(self.roots, v, strict=True)
        return np.array([lapack.dpotrs(root.T, row, lower=True)[0] for root, row in pairs])
