"""A table's ridge system, at little more than the cost of its levels' diagonal.

With the sparse features, which belong to one level each, before the dense ones, the matrix is

    [ K      K X       ]     K: the sparse features' Gram matrix, with their ridge
    [ XᵀK    S + XᵀK X ]     X: the ridge regression of the dense features on the sparse ones
                             S: the Gram matrix of that regression's residuals, with the ridge.

No row has two levels of a column, so one text column makes K block diagonal, with a small block for
each level. Two are coupled by a sparse matrix whose Cholesky factor would be dense. Conjugate
gradients solve that system, with the block diagonal as their preconditioner.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from socpkern._types import Floats, Indices
from socpkern.kernels._ridge_system import CholeskySystem, RidgeSystem
from socpkern.kernels.splines._conjugate_gradients import conjugate_gradients


@dataclass(frozen=True)
class CouplingSettings:
    """How coupled columns are solved."""

    most_dense: int = 2000  # up to so many features, a dense factor is quicker than iterating
    tolerance: float = 1e-8  # conjugate gradients stop at this residual, relative to the right side
    most_steps: int = 500  # crossed columns take tens of steps, and nested ones hundreds
    columns: int = 16  # right sides solved at a time, so that their vectors stay in cache


COUPLING = CouplingSettings()


class LevelBlock:
    """A sparse positive definite matrix. Features with the same entry in `levels` form a block."""

    def __init__(self, matrix: csr_array, levels: Indices) -> None:
        self.matrix, self.levels = matrix, levels
        _, blocks, sizes = np.unique(levels, return_inverse=True, return_counts=True)
        order, slots = np.argsort(blocks, kind="stable"), np.empty_like(blocks)
        slots[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        entries = matrix.tocoo()
        is_inside = blocks[entries.row] == blocks[entries.col]
        rows, columns = entries.row[is_inside], entries.col[is_inside]
        #: Whether entries outside the blocks are left to conjugate gradients.
        self.is_coupled = not is_inside.all()
        if self.is_coupled and len(levels) <= COUPLING.most_dense:
            self.is_coupled, self.root = False, CholeskySystem(matrix.toarray()).inverse_root().T
            self.inverse = self.root.T @ self.root
            return
        # Smaller blocks are filled up with the identity, so that all are inverted at once.
        padded = np.tile(np.eye(sizes.max(initial=1)), (len(sizes), 1, 1))
        padded[blocks[rows], slots[rows], slots[columns]] = entries.data[is_inside]
        features = np.full(padded.shape[:2], -1)
        features[blocks, slots] = np.arange(len(levels))
        down, across = np.broadcast_arrays(features[:, :, None], features[:, None, :])
        is_real = (down >= 0) & (across >= 0)
        roots = np.linalg.inv(np.linalg.cholesky(padded))[is_real]
        #: M, where MᵀM is the inverse of the block diagonal.
        self.root = csr_array((roots, (down[is_real], across[is_real])), shape=matrix.shape)
        self.inverse = csr_array(self.root.T @ self.root)

    def solve(self, sides: Floats) -> Floats:
        """Return the matrix's inverse times a vector, or times each column."""
        if not self.is_coupled:
            return np.asarray(self.inverse @ sides)
        if sides.ndim == 1:
            return self.solve(sides[:, None])[:, 0]
        solution = np.empty_like(sides)
        for first in range(0, sides.shape[1], COUPLING.columns):
            batch = slice(first, first + COUPLING.columns)
            solution[:, batch] = self._solve_coupled(sides[:, batch].copy())
        return solution

    def _solve_coupled(self, sides: Floats) -> Floats:
        steps = conjugate_gradients(self.matrix.dot, self.inverse.dot, sides, COUPLING.most_steps)
        step = next(steps)
        goal = COUPLING.tolerance**2 * step.squared_error
        for step in steps:
            if (step.squared_error <= goal).all():
                break
        return step.x

    def condensed(self, kept: Indices) -> csr_array:
        """Return the Schur complement on some features."""
        others = np.setdiff1d(np.arange(len(self.levels)), kept)
        rest = LevelBlock(self.matrix[others][:, others], self.levels[others])
        border = self.matrix[others][:, kept]
        fitted = rest.solve(border.toarray()) if rest.is_coupled else rest.inverse @ border
        return csr_array(self.matrix[kept][:, kept] - border.T @ fitted)


@dataclass(frozen=True, eq=False)
class BorderedSystem(RidgeSystem):
    """The whole matrix. `draws` and `inverse_diagonal` leave out any coupling within K."""

    sparse: Indices
    dense: Indices
    levels: LevelBlock  # K
    fitted: Floats  # X
    residual: CholeskySystem  # S

    def _joined(self, sparse: Floats, dense: Floats) -> Floats:
        joined = np.empty((*dense.shape[:-1], len(self.sparse) + len(self.dense)))
        joined[..., self.sparse], joined[..., self.dense] = sparse, dense
        return joined

    def times(self, v: Floats) -> Floats:
        sparse, dense = v[..., self.sparse], v[..., self.dense]
        on_sparse = (self.levels.matrix @ (sparse + dense @ self.fitted.T).T).T
        return self._joined(on_sparse, on_sparse @ self.fitted + self.residual.times(dense))

    def solve(self, v: Floats) -> Floats:
        sparse = v[..., self.sparse]
        dense = self.residual.solve(v[..., self.dense] - sparse @ self.fitted)
        return self._joined(self.levels.solve(sparse.T).T - dense @ self.fitted.T, dense)

    def draws(self, normals: Floats) -> Floats:
        dense = self.residual.draws(normals[..., self.dense])
        sparse = (self.levels.root.T @ normals[..., self.sparse].T).T
        return self._joined(sparse - dense @ self.fitted.T, dense)

    def inverse_diagonal(self) -> Floats:
        root = self.residual.inverse_root()
        sparse = self.levels.inverse.diagonal() + ((self.fitted @ root) ** 2).sum(axis=1)
        return self._joined(sparse, (root**2).sum(axis=1))

    def condensed(self, kept: Indices) -> Floats:
        is_sparse = np.isin(kept, self.sparse)
        dense = np.searchsorted(self.dense, kept[~is_sparse])
        if not is_sparse.any():
            return self.residual.condensed(dense)
        sparse = np.searchsorted(self.sparse, kept[is_sparse])
        inner, fitted = self.levels.condensed(sparse), self.fitted[sparse]
        border = inner @ fitted
        corner = self.residual.matrix + fitted.T @ border
        # Of the matrix [inner, border; borderᵀ, corner], eliminate the other dense features.
        others = np.setdiff1d(np.arange(len(self.dense)), dense)
        whole, links = np.empty((len(kept),) * 2), np.empty((len(kept), len(others)))
        whole[np.ix_(is_sparse, is_sparse)] = inner.toarray()
        whole[np.ix_(is_sparse, ~is_sparse)] = border[:, dense]
        whole[np.ix_(~is_sparse, is_sparse)] = border[:, dense].T
        whole[np.ix_(~is_sparse, ~is_sparse)] = corner[np.ix_(dense, dense)]
        links[is_sparse], links[~is_sparse] = border[:, others], corner[np.ix_(dense, others)]
        links = links @ CholeskySystem(corner[np.ix_(others, others)]).inverse_root()
        whole -= links @ links.T
        return whole
