"""A Gram matrix with a ridge on its diagonal, factorised. Vectors have the features last."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import get_lapack_funcs, lapack

from socpkern._types import EPS, Floats, Indices

# A Gram matrix's diagonal may err by so many units of the last place, times the number of features.
ROUNDING = 16.0


def cholesky(matrix: Floats) -> Floats:
    """Return the lower triangular factor, in Fortran's order and the matrix's precision."""
    factorise = get_lapack_funcs("potrf", (matrix,))
    root, failed = factorise(matrix.T, lower=True)
    if failed:  # the ridge is less than the matrix's rounding
        boost = ROUNDING * np.finfo(matrix.dtype).eps * len(matrix) * (matrix.diagonal() + EPS)
        root, failed = factorise((matrix + np.diag(boost)).T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("a Gram matrix is not positive definite")
    return np.asarray(root)


class RidgeSystem(ABC):
    """A positive definite matrix H."""

    @abstractmethod
    def times(self, v: Floats) -> Floats:
        """Return H v, for one vector or for each row."""

    @abstractmethod
    def solve(self, v: Floats) -> Floats:
        """Return H⁻¹v, for one vector or for each row."""

    @abstractmethod
    def draws(self, normals: Floats) -> Floats:
        """Turn rows of independent standard normals into rows of covariance H⁻¹."""

    @abstractmethod
    def inverse_diagonal(self) -> Floats:
        """Return the diagonal of H⁻¹."""

    @abstractmethod
    def condensed(self, kept: Indices) -> Floats:
        """Return the Schur complement on some features."""


class CholeskySystem(RidgeSystem):
    """By Cholesky's factorisation, which waits until it is needed."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix
        self._order: Indices | slice = slice(None)
        self._root: Floats | None = None  # the Cholesky factor of the matrix, in `_order`

    def _factor(self) -> Floats:
        if self._root is None:
            self._root = cholesky(self.matrix)
        return self._root

    def times(self, v: Floats) -> Floats:
        return v @ self.matrix

    def solve(self, v: Floats) -> Floats:
        solution = np.empty_like(v)
        if v.size:
            sides = v[..., self._order].T
            solution[..., self._order] = lapack.dpotrs(self._factor(), sides, lower=True)[0].T
        return solution

    def inverse_root(self) -> Floats:
        """Return M with M Mᵀ = H⁻¹."""
        root = np.empty_like(self.matrix)
        if len(root):
            root[self._order] = lapack.dtrtri(self._factor(), lower=True)[0].T
        return root

    def draws(self, normals: Floats) -> Floats:
        return normals @ self.inverse_root().T

    def inverse_diagonal(self) -> Floats:
        root = self.inverse_root()
        return np.asarray(np.einsum("ij,ij->i", root, root))

    def condensed(self, kept: Indices) -> Floats:
        if np.array_equal(kept, np.arange(len(self.matrix))):
            return self.matrix
        # With those features last, one factorisation serves for this and for `solve`.
        is_other = np.ones(len(self.matrix), dtype=bool)
        is_other[kept] = False
        self._order = np.concatenate([np.flatnonzero(is_other), kept])
        self._root = cholesky(self.matrix.take(self._order, axis=0).take(self._order, axis=1))
        first = len(self.matrix) - len(kept)
        corner = self._root[first:, first:]
        return corner @ corner.T
