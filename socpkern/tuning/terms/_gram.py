"""The Gram matrix on which a table's ridges are chosen, and its factorisation at some ridges.

No row has two levels of a text column. So with the features of the largest such column first, level
by level, the matrix is an arrow, and only its corner is factorised as a dense matrix:

    ■       ▬▬▬       blocks: (levels, k, k)
      ■     ▬▬▬       links:  (levels, k, the corner's size)
        ■   ▬▬▬
    ▮ ▮ ▮   corner

On many points it is the matrix of a sample, in single precision. It gives the degrees of freedom,
and preconditions conjugate gradients, whose sums are exact. As pairs join the table, the sample
and the entries of the earlier terms are kept, and only the new rows and columns are computed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from socpkern._blas import add_gram
from socpkern._types import Floats, Indices, Mask
from socpkern.kernels._ridge_system import cholesky
from socpkern.kernels.splines._design import CompiledDesign, TableDesign, dithered, table_design
from socpkern.kernels.splines._table import Table, Term


@dataclass(frozen=True)
class GramSettings:
    """How exact the matrix is."""

    exact_points: int = 2000  # up to so many points, the matrix is exact
    # A sample has `exact_points`, and so many more for each feature. Fewer would misjudge the
    # degrees of freedom.
    points_per_feature: int = 4
    # A table that has grown will grow again, so its sample is drawn for so many times its features.
    headroom: float = 2.0
    least_points_per_feature: int = 3  # a sample is kept for a grown table while it has so many
    most_levels: int = 200  # of the term of a text column with more, only the diagonal is held
    rounding: float = 4.0  # so many units of the last place on the diagonal keep it definite


GRAM = GramSettings()


class _Sample(NamedTuple):
    """Some points, with weights under which they stand for all."""

    rows: Indices
    weights: Floats
    size: int  # the number of points that was asked for


class _Arrow(NamedTuple):
    """The parts of the matrix, as they are drawn above."""

    blocks: Floats
    links: Floats
    corner: Floats
    levels: Indices  # the (levels, k) features of the blocks
    border: Indices  # the features of the corner
    dense: Floats  # the part of the corner whose features belong to no level of any column


class TermGram:
    """The matrix of a design with an intercept, and of the rows of any noiseless `equations`.

    `earlier` is the matrix of another table on the same points, under nearly the same weights. Its
    sample, its weights and its entries are kept, unless that sample has become too small.
    """

    def __init__(
        self, design: TableDesign, weights: Floats, equations: Floats, earlier: TermGram | None
    ) -> None:
        is_lone = _is_of_many_levels(design)
        #: The features of which only the diagonal is held, and that diagonal.
        self.lone, self.diagonal = np.flatnonzero(is_lone), np.zeros(0)
        if len(self.lone):
            squares = (equations[:, self.lone] ** 2).sum(axis=0)
            self.diagonal = design.sums(weights[None])[0, self.lone] + squares
            design = _without_many_levels(design)

        is_sampled, known = len(weights) > GRAM.exact_points, None
        self.is_exact = not (is_sampled or len(self.lone))
        self.table: Table = design.table
        self.weights: Floats = weights
        self.sample: _Sample | None = None
        if is_sampled:
            if earlier and earlier.sample and _is_large_enough(earlier.sample, design):
                self.sample, self.weights = earlier.sample, earlier.weights
                known = earlier.entries_shared_with(design.table)
            else:
                self.sample = _draw(design, weights, GRAM.headroom if earlier else 1.0)
            design, weights = design.take(self.sample.rows), self.sample.weights

        # An equation may involve several levels, so with equations there are no blocks.
        arrow = _arrow(design, weights, known, single=is_sampled, has_blocks=not len(equations))
        others = np.flatnonzero(~is_lone)
        #: The (levels, k) features of the blocks, and the features of the corner.
        self.levels, self.border = others[arrow.levels], others[arrow.border]
        self.blocks, self.corner, self._dense = arrow.blocks, arrow.corner, arrow.dense
        if len(equations):  # they are so heavy that the corner needs double precision
            self.corner = self.corner + equations[:, self.border].T @ equations[:, self.border]
        self.links = arrow.links.astype(self.corner.dtype)

    def entries_shared_with(self, table: Table) -> Floats:
        """Return the matrix of the leading dense features that another table has too."""
        ours = (term for term in self.table.terms if term.level_axis is None)
        theirs = (term for term in table.terms if term.level_axis is None)
        count = 0
        for term, other in zip(ours, theirs, strict=False):
            if not _has_same_features(term, other):
                break
            count += term.span.stop - term.span.start
        return self._dense[:count, :count]


def _arrow(
    design: TableDesign, weights: Floats, known: Floats | None, *, single: bool, has_blocks: bool
) -> _Arrow:
    """Add up a design's matrix, in `single` precision or double. `known` begins its dense part."""
    precision, levels = np.float32 if single else np.float64, np.zeros((0, 1), dtype=np.int64)
    no_blocks = np.zeros((0, 1, 1)), np.zeros((0, 1, design.width))
    if not isinstance(design, CompiledDesign):
        corner = design.grams(weights[None])[0].astype(precision, copy=False)
        return _Arrow(*no_blocks, corner, levels, np.arange(design.width), np.zeros((0, 0)))
    compiled, dense = design.compiled, design.dense_gram(weights, single, known=known)
    dense = dense.astype(precision)
    if not compiled.slots:
        return _Arrow(*no_blocks, dense, levels, compiled.dense, dense)

    # The sparse features are those of levels. All but the largest column's go to the corner.
    sparse, cross = design.sparse_grams(weights)
    if has_blocks:
        levels = max(compiled.slots.values(), key=np.size)
    leading, rest = levels.ravel(), np.setdiff1d(np.arange(len(cross)), levels)
    corner = np.block([[sparse[rest][:, rest].toarray(), cross[rest]], [cross[rest].T, dense]])
    of_levels, k = sparse[leading], levels.shape[1]
    links = np.hstack([of_levels[:, rest].toarray(), cross[leading]])
    entries, blocks = of_levels[:, leading].tocoo(), np.zeros((len(levels), k, k))
    blocks[entries.row // k, entries.row % k, entries.col % k] = entries.data
    return _Arrow(
        blocks=blocks,
        links=links.reshape(len(levels), k, len(corner)),
        corner=corner.astype(precision, copy=False),
        levels=compiled.sparse[levels],
        border=np.concatenate([compiled.sparse[rest], compiled.dense]),
        dense=dense,
    )


def _has_many_levels(term: Term) -> bool:
    is_text_column = len(term.inputs) == 1 and term.level_axis is not None
    return is_text_column and term.span.stop - term.span.start > GRAM.most_levels


def _is_of_many_levels(design: TableDesign) -> Mask:
    """Mark the features of the text columns that have too many levels for the matrix."""
    is_marked = np.zeros(design.width, dtype=bool)
    for term in filter(_has_many_levels, design.table.terms):
        is_marked[term.span] = True
    return is_marked


def _without_many_levels(design: TableDesign) -> TableDesign:
    groups = tuple(term.inputs for term in design.table.terms if not _has_many_levels(term))
    table = replace(design.table, groups=groups, weights=(1.0,) * len(groups))
    return table_design(table, design.points, True, design.most_entries)


def _is_large_enough(sample: _Sample, design: TableDesign) -> bool:
    least = GRAM.exact_points + GRAM.least_points_per_feature * design.width
    return sample.size >= min(least, len(design.points))


def _draw(design: TableDesign, weights: Floats, headroom: float) -> _Sample:
    """Draw points by their leverage, enough for a table of `headroom` times the features."""
    count = GRAM.exact_points + round(GRAM.points_per_feature * headroom * design.width)
    rows, sampled = design.sample(weights, count)
    return _Sample(rows, dithered(sampled), count)


def _has_same_features(first: Term, second: Term) -> bool:
    """Say whether two terms of unit weight are the same."""
    arrays = zip((*first.loadings, *first.picks), (*second.loadings, *second.picks), strict=False)
    return first.inputs == second.inputs and all(np.array_equal(*pair) for pair in arrays)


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
        self.on_blocks = (self.block_roots.astype(precision).swapaxes(1, 2) @ whitened).reshape(
            gram.levels.size, len(corner)
        )
        self.inverse_diagonal = inverse = np.empty_like(penalties)
        inverse[gram.lone] = 1.0 / (gram.diagonal + penalties[gram.lone])
        inverse[gram.border] = np.einsum("ij,ij->j", self.root, self.root)
        through_corner = self.on_blocks @ self.root.T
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
        passed_on = of_levels.reshape(len(v), -1).astype(precision) @ self.on_blocks
        corner = (v[:, gram.border] - passed_on).astype(precision) @ self.root.T @ self.root
        solution[:, gram.border] = corner
        solution[:, gram.levels] = (roots.swapaxes(1, 2) @ (roots @ of_levels[..., None]))[..., 0]
        solution[:, gram.levels.ravel()] -= corner @ self.on_blocks.T
        return solution


def _inverse_root(matrix: Floats) -> Floats:
    """Return the triangular M with MᵀM = matrix⁻¹, as far as rounding lets it be."""
    invert = get_lapack_funcs("trtri", (matrix,))
    return np.asarray(invert(cholesky(matrix), lower=True, overwrite_c=True)[0])
