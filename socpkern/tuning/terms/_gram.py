"""The Gram matrix on which a table's ridges are chosen, and its factorisation at some ridges.

No row has two levels of a text column. So with the features of the largest such column first, level
by level, the matrix is an arrow, and only its corner is factorised as a dense matrix:

    ■       ▬▬▬       blocks: (levels, k, k)
      ■     ▬▬▬       links:  (levels, k, the corner's size)
        ■   ▬▬▬
    ▮ ▮ ▮   corner

On many points it is the matrix of a sample, in single precision. It gives the degrees of freedom,
and preconditions conjugate gradients, whose sums are exact.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from socpkern._blas import add_gram
from socpkern._types import Floats, Indices
from socpkern.kernels._ridge_system import cholesky
from socpkern.kernels.splines._design import CompiledDesign, TableDesign, dithered, table_design
from socpkern.kernels.splines._table import Table, Term


@dataclass(frozen=True)
class GramSettings:
    """How exact the matrix is."""

    exact_points: int = 2000  # up to which it is exact. A sample has so many points, and
    points_per_feature: int = 4  # these more; fewer would misjudge the degrees of freedom.
    # A table that has grown will grow again, so its sample is drawn for so many times its features.
    headroom: float = 2.0
    least_points_per_feature: int = 3  # down to which a sample serves a table that has grown
    most_levels: int = 200  # a text column with more has only the diagonal of its own term
    rounding: float = 4.0  # units of the last place added to the diagonal, to keep it definite


GRAM = GramSettings()


class _Sample(NamedTuple):
    """Some points, with weights under which they stand for all."""

    rows: Indices
    weights: Floats
    size: int  # that was asked for


class TermGram:
    """The matrix of a design with an intercept, and of the rows of any noiseless `equations`.

    An `earlier` one, of the same points and of weights that may stand for these, lends its weights,
    its sample and its part of the matrix, unless that sample has become too small.
    """

    blocks: Floats
    links: Floats
    corner: Floats
    _sample: _Sample

    def __init__(
        self, design: TableDesign, weights: Floats, equations: Floats, earlier: TermGram | None
    ) -> None:
        table, self.weights = design.table, weights
        is_diagonal = np.zeros(design.width, dtype=bool)
        for term in filter(_has_many_levels, table.terms):
            is_diagonal[term.span] = True
        #: The features of which only the diagonal is held, and that diagonal.
        self.lone, self.diagonal = np.flatnonzero(is_diagonal), np.zeros(0)
        if len(self.lone):
            squares = (equations[:, self.lone] ** 2).sum(axis=0)
            self.diagonal = design.sums(weights[None])[0, self.lone] + squares
            groups = tuple(term.inputs for term in table.terms if not _has_many_levels(term))
            table = replace(table, groups=groups, weights=(1.0,) * len(groups))
            design = table_design(table, design.points, True, design.room)
        is_sampled = len(weights) > GRAM.exact_points
        self._dense = np.zeros((0, 0))  # the matrix of the features that belong to no level
        self.table, self.is_exact = table, not (is_sampled or len(self.lone))
        if is_sampled:
            self._sample = _sample(design, weights, earlier._sample if earlier else None)
            design, weights = design.take(self._sample.rows), self._sample.weights
            earlier = earlier if earlier and earlier._sample is self._sample else None
            self.weights = earlier.weights if earlier else self.weights
        levels, border = self._add_up(design, weights, is_sampled, not len(equations), earlier)
        others = np.flatnonzero(~is_diagonal)
        #: The (levels, k) features of the blocks, and those of the corner.
        self.levels, self.border = others[levels], others[border]
        if len(equations):  # so heavy that they need double precision
            self.corner = self.corner + equations[:, self.border].T @ equations[:, self.border]
        self.links = self.links.astype(self.corner.dtype)

    def _add_up(
        self,
        design: TableDesign,
        weights: Floats,
        single: bool,
        has_blocks: bool,
        earlier: TermGram | None,
    ) -> tuple[Indices, Indices]:
        """Set the blocks, the links and the corner; return the features of the first and last."""
        precision, levels = np.float32 if single else np.float64, np.zeros((0, 1), dtype=np.int64)
        self.blocks, self.links = np.zeros((0, 1, 1)), np.zeros((0, 1, design.width))
        if not isinstance(design, CompiledDesign):
            self.corner = design.grams(weights[None])[0].astype(precision, copy=False)
            return levels, np.arange(design.width)
        compiled, known = design.compiled, None
        if earlier is not None and single:
            count = _common_dense_features(earlier.table, design.table)
            known = earlier._dense[:count, :count]
        self.corner = self._dense = design.dense_gram(weights, single, known=known).astype(
            precision
        )
        if not compiled.slots:
            return levels, compiled.dense
        inner, outer = design.sparse_grams(weights)
        if has_blocks:
            levels = max(compiled.slots.values(), key=np.size)
        rest, size = np.setdiff1d(np.arange(len(outer)), levels), levels.shape[1]
        corner = [[inner[rest][:, rest].toarray(), outer[rest]], [outer[rest].T, self._dense]]
        self.corner = np.block(corner).astype(precision, copy=False)
        of_levels = inner[levels.ravel()]
        links = np.hstack([of_levels[:, rest].toarray(), outer[levels.ravel()]])
        self.links = links.reshape(len(levels), size, len(self.corner))
        entries, self.blocks = of_levels[:, levels.ravel()].tocoo(), np.zeros((*levels.shape, size))
        self.blocks[entries.row // size, entries.row % size, entries.col % size] = entries.data
        return compiled.sparse[levels], np.concatenate([compiled.sparse[rest], compiled.dense])


def _has_many_levels(term: Term) -> bool:
    is_text_column = len(term.inputs) == 1 and term.level_axis is not None
    return is_text_column and term.span.stop - term.span.start > GRAM.most_levels


def _sample(design: TableDesign, weights: Floats, earlier: _Sample | None) -> _Sample:
    """Return the earlier sample if it is large enough, or else a new one."""
    least = GRAM.exact_points + GRAM.least_points_per_feature * design.width
    if earlier and earlier.size >= min(least, len(weights)):
        return earlier
    width = design.width * (GRAM.headroom if earlier else 1.0)
    count = GRAM.exact_points + round(GRAM.points_per_feature * width)
    rows, sampled = design.sample(weights, count)
    return _Sample(rows, dithered(sampled), count)


def _common_dense_features(first: Table, second: Table) -> int:
    """Return how many of their leading dense features two tables of unit weights share."""
    count, dense = (
        0,
        ([t for t in table.terms if t.level_axis is None] for table in (first, second)),
    )
    for a, b in zip(*dense, strict=False):
        parts = zip((*a.loadings, *a.picks), (*b.loadings, *b.picks), strict=False)
        if a.inputs != b.inputs or not all(np.array_equal(*pair) for pair in parts):
            break
        count += a.span.stop - a.span.start
    return count


class RidgeFactors:
    """A Gram matrix plus a penalty for each feature, factorised with the blocks first."""

    def __init__(self, gram: TermGram, penalties: Floats) -> None:
        self.gram, precision = gram, gram.corner.dtype
        rounding = GRAM.rounding * np.finfo(precision).eps
        blocks, corner = gram.blocks.copy(), gram.corner.copy()
        np.einsum("lii->li", blocks)[:] *= 1.0 + rounding
        np.einsum("lii->li", blocks)[:] += penalties[gram.levels]
        np.fill_diagonal(corner, (1.0 + rounding) * corner.diagonal() + penalties[gram.border])
        #: For each block, and for the corner's Schur complement: M, where MᵀM is the inverse.
        self.block_roots = np.linalg.inv(np.linalg.cholesky(blocks))
        whitened = self.block_roots.astype(precision) @ gram.links
        add_gram(corner, whitened.reshape(gram.levels.size, len(corner)), -1.0)
        self.root = _inverse_root(corner)
        #: The regression of the corner's features on those of the blocks.
        self.fitted = (self.block_roots.astype(precision).swapaxes(1, 2) @ whitened).reshape(
            gram.levels.size, len(corner)
        )
        self.inverse_diagonal = inverse = np.empty_like(penalties)
        inverse[gram.lone] = 1.0 / (gram.diagonal + penalties[gram.lone])
        inverse[gram.border] = np.einsum("ij,ij->j", self.root, self.root)
        through_corner = self.fitted @ self.root.T
        inverse[gram.levels] = (self.block_roots**2).sum(axis=1)
        inverse[gram.levels.ravel()] += np.einsum("ij,ij->i", through_corner, through_corner)
        pivots = self.root.diagonal(), np.einsum("lii->li", self.block_roots)
        self.log_determinant = float(
            -2.0 * sum(np.log(part, dtype=np.float64).sum() for part in pivots)
            - np.log(inverse[gram.lone]).sum()
        )

    def solve(self, v: Floats) -> Floats:
        """Apply the inverse to each row."""
        gram, roots, precision = self.gram, self.block_roots, self.root.dtype
        solution, of_levels = v * self.inverse_diagonal, v[:, gram.levels]
        passed_on = of_levels.reshape(len(v), -1).astype(precision) @ self.fitted
        corner = (v[:, gram.border] - passed_on).astype(precision) @ self.root.T @ self.root
        solution[:, gram.border] = corner
        solution[:, gram.levels] = (roots.swapaxes(1, 2) @ (roots @ of_levels[..., None]))[..., 0]
        solution[:, gram.levels.ravel()] -= corner @ self.fitted.T
        return solution


def _inverse_root(matrix: Floats) -> Floats:
    """Return the triangular M with MᵀM = matrix⁻¹, as far as rounding lets it be."""
    invert = get_lapack_funcs("trtri", (matrix,))
    return np.asarray(invert(cholesky(matrix), lower=True, overwrite_c=True)[0])
