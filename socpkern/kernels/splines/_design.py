"""A table's design matrix, with a last feature for the intercept."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array, diags

from socpkern._blas import add_gram, add_inner_products, mirror
from socpkern._threads import parallel_results
from socpkern._types import EPS, TINY, Floats, Indices
from socpkern.kernels._design import Design, Slab
from socpkern.kernels._operators import along
from socpkern.kernels._ridge_system import CholeskySystem, RidgeSystem
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._level_block import BorderedSystem, LevelBlock
from socpkern.kernels.splines._table import Table

if TYPE_CHECKING:
    from socpkern.kernels.splines._compiled import Features

KEPT_SHARE = 1 / 24  # a design is kept in memory if it has at most this times max_memory entries


@dataclass(frozen=True)
class PassSizes:
    """How a large design is cut up. No size depends on the threads, so no result does."""

    # Up to so many points, and so many features that belong to one level, a plain matrix is as
    # quick as the compiled passes.
    many_points: int = 2000
    many_levels: int = 200
    points: int = 1 << 16  # the points in one thread's job of values or sums
    gram_entries: int = 1 << 22  # the entries of features in one thread's job of a Gram matrix
    gram_points: int = 2048  # the fewest points in a Gram job, or adding up the jobs would dominate
    cached_entries: int = 1 << 18  # the entries of features made at a time, to stay in cache
    cached_points: int = 256  # the fewest points made at a time: BLAS is slow on thin matrices


SIZES = PassSizes()


def cuts(count: int, most: int) -> list[slice]:
    """Cut a range into equal parts of at most this length: one, or an even number for threads."""
    parts = 1 if count <= most else 2 * -(-count // (2 * most))
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


def dithered(weights: Floats) -> Floats:
    """Return weights for a Gram matrix in single precision, each changed by up to a thousandth.

    Equal products, as of tied rows, all round the same way when they are added up. Their sum would
    err thirty times as much.
    """
    golden_ratio = 0.5 + 1.25**0.5  # its multiples spread evenly, modulo 1
    return weights * (1.0 + 2e-3 * (np.arange(len(weights)) * golden_ratio % 1.0 - 0.5))


class TableDesign(Design):
    """The features of any table, as a plain matrix."""

    def __init__(
        self, table: Table, points: Floats, has_intercept: bool, most_entries: float
    ) -> None:
        def make(slab: Floats) -> Floats:
            features = np.zeros((table.rank + has_intercept, len(slab)))
            features[table.rank :] = 1.0
            return table.add_features(features, along(slab.shape[1]), slab)

        super().__init__(make, points, table.rank + has_intercept, most_entries)
        self.table, self.has_intercept, self.most_entries = table, has_intercept, most_entries

    def take(self, rows: Indices | slice) -> TableDesign:
        """Return the design at some points, in increasing order."""
        return table_design(self.table, self.points[rows], self.has_intercept, self.most_entries)

    def sample(self, weights: Floats, count: int) -> tuple[Indices, Floats]:
        """Return about `count` points, and weights under which their Gram matrix stands for all.

        A design whose Gram matrix costs little returns all its points.
        """
        return np.arange(len(weights)), weights


class _Pieces(Design):
    """The B-splines of one input at sorted points. A slab is the four of one piece."""

    def __init__(self, factor: Numbers, points: Floats) -> None:
        self.points, self.width = points, factor.size
        first, values = factor.local(points[:, 0], 0)
        ends = [0, *(np.flatnonzero(np.diff(first)) + 1).tolist(), len(points)]
        self._slabs = [
            Slab(slice(a, b), slice(first[a], first[a] + DEGREE + 1), values[:, a:b])
            for a, b in itertools.pairwise(ends)
        ]

    def slabs(self, which: slice = slice(None)) -> Iterator[Slab]:
        return iter(self._slabs[which])


class _BandedDesign(TableDesign):
    """One spline on many sorted points. Sums are taken of the B-splines, and then transformed."""

    def __init__(self, table: Table, factor: Numbers, points: Floats, has_intercept: bool) -> None:
        super().__init__(table, points, has_intercept, 0.0)
        (term,), ones = table.terms, np.ones((factor.size, int(has_intercept)))
        self._pieces = _Pieces(factor, points)
        self._loadings = np.hstack([term.scale * term.loadings[0], ones])

    def predict(self, x: Floats) -> Floats:
        return self._pieces.predict(x @ self._loadings.T)

    def moments(
        self, weights: Floats, values: Floats, since: int = 0, single: bool = False
    ) -> tuple[Floats, Floats]:
        grams, sums = self._pieces.moments(weights, values)
        return (self._loadings.T @ grams @ self._loadings)[:, since:], sums @ self._loadings


class CompiledDesign(TableDesign):
    """A table on many points. Values and sums take the raw functions, and make no features."""

    def __init__(self, table: Table, points: Floats, has_intercept: bool) -> None:
        from socpkern.kernels.splines._compiled import CompiledTable  # only fitting needs Numba

        super().__init__(table, np.ascontiguousarray(points), has_intercept, 0.0)
        self.compiled = CompiledTable(table, has_intercept)

    def at(self, points: Floats) -> CompiledDesign:
        """Return the design at other points."""
        other = copy.copy(self)
        Design.__init__(other, self.make, np.ascontiguousarray(points), self.width, 0.0)
        return other

    def take(self, rows: Indices | slice) -> CompiledDesign:
        return self.at(self.points[rows])

    def predict(self, x: Floats) -> Floats:
        values = self._evaluate(self.compiled.raw_coefficients(x))
        values += x[:, self.table.rank :].sum(axis=1, keepdims=True)
        return values

    def sums(self, values: Floats) -> Floats:
        return self.compiled.feature_sums(self.raw_sums(values))

    def raw_sums(self, values: Floats) -> Floats:
        """Return what `sums` does, for the raw functions."""

        def add_up(rows: slice) -> Floats:
            return self.compiled.raw_sums(self.points[rows], values[:, rows])

        return np.asarray(sum(parallel_results(add_up, cuts(len(self.points), SIZES.points))))

    def _evaluate(self, raw: Floats) -> Floats:
        def evaluate(rows: slice) -> Floats:
            return self.compiled.evaluate(self.points[rows], raw)

        parts = parallel_results(evaluate, cuts(len(self.points), SIZES.points))
        return np.concatenate(list(parts), axis=1, out=np.empty((len(raw), len(self.points))))

    def moments(
        self, weights: Floats, values: Floats, since: int = 0, single: bool = False
    ) -> tuple[Floats, Floats]:
        grams = np.zeros((len(weights), self.width - since, self.width))
        dense, sparse = self.compiled.dense, self.compiled.sparse
        for gram, weight in zip(grams, weights, strict=True):
            whole = self.dense_gram(weight, single)
            if len(sparse):
                corner, (inner, border) = whole, self.sparse_grams(weight)
                order = np.argsort(np.concatenate([sparse, dense]))
                whole = np.block([[inner.toarray(), border], [border.T, corner]])[order][:, order]
            gram[:] = whole[since:]
        return grams, self.sums(values) if len(values) else np.zeros((0, self.width))

    def system(
        self, weights: Floats, ridges: Floats, single: bool = False, whole: Sequence[Any] = ()
    ) -> RidgeSystem:
        """If these points are a sample, `whole` has the `sparse_grams` of all points.

        Only the residuals are then sampled. So every level's own row is exact, and the matrix is
        positive definite whichever points were drawn.
        """
        dense, sparse = self.compiled.dense, self.compiled.sparse
        if not len(sparse):
            return CholeskySystem(_with_ridges(self.dense_gram(weights, single), ridges))
        inner, border = whole or self.sparse_grams(weights)
        levels = LevelBlock(csr_array(inner + diags(ridges[sparse])), self.compiled.levels)
        fitted = levels.solve(border)
        shrunk = np.sqrt(ridges[sparse, None]) * fitted
        corner = _with_ridges(self.dense_gram(weights, single, fitted), ridges[dense])
        corner += shrunk.T @ shrunk
        return BorderedSystem(sparse, dense, levels, fitted, CholeskySystem(corner))

    def systems(self, weights: Floats, count: int | None = None) -> Callable[[Floats], RidgeSystem]:
        rows, sample_weights = self.sample(weights, count or len(weights))
        if not len(self.compiled.sparse):
            return Design.systems(self.take(rows), sample_weights)
        return functools.partial(
            self.take(rows).system, sample_weights, whole=self.sparse_grams(weights)
        )

    def dense_gram(
        self,
        weights: Floats,
        single: bool,
        fitted: Floats | None = None,
        known: Floats | None = None,
    ) -> Floats:
        """Return the dense features' Gram matrix, or that of  dense − sparse · fitted.

        `known` is the Gram matrix of the first few, which need not be made again.
        """
        from socpkern.kernels.splines._compiled import sparse_matrix

        width, since = len(self.compiled.dense), 0 if known is None else len(known)
        largest = weights.max(initial=TINY)
        roots = np.sqrt(weights / largest)  # single precision has a narrow range

        def multiply(rows: slice) -> Floats:
            columns = np.zeros((width, width - since), np.float32 if single else np.float64)
            for features in self._features(rows, roots):
                dense = features.dense
                if fitted is not None:
                    dense -= sparse_matrix(features.places, features.values, len(fitted)) @ fitted
                dense = dense.astype(columns.dtype, copy=False)
                add_inner_products(columns[:since], dense[:, :since], dense[:, since:])
                add_gram(columns[since:], dense[:, since:])
            return columns

        gram = np.zeros((width, width))
        most = max(SIZES.gram_entries // max(width, 1), SIZES.gram_points)
        for columns in parallel_results(multiply, cuts(len(self.points), most)):
            gram[:, since:] += columns
        gram[:, since:] *= largest
        if known is not None:
            gram[:since, :since] = known
        return mirror(gram)

    def sparse_grams(self, weights: Floats) -> tuple[csr_array, Floats]:
        """Return the sparse features' Gram matrix, and their inner products with the dense ones."""
        from socpkern.kernels.splines._compiled import sparse_matrix

        compiled, slot_parts = self.compiled, []
        n_sparse, n_dense = len(compiled.sparse), len(compiled.dense)
        products = np.zeros((n_sparse, n_dense + compiled.n_slots))
        for features in self._features(slice(0, len(weights)), np.sqrt(weights)):
            features.add_level_products(products)
            if len(compiled.slots) > 1:
                slot_parts.append((features.places, features.values.copy()))
        inner = csr_array((n_sparse, n_sparse))
        earlier_columns: list[csr_array] = []
        for _, by_level, slots in compiled.slot_ranges():
            # A level's features meet those of no other level of their column.
            blocks = products[:, n_dense:][by_level, slots]
            down, across = np.broadcast_arrays(by_level[:, :, None], by_level[:, None, :])
            inner += csr_array((blocks.ravel(), (down.ravel(), across.ravel())), shape=inner.shape)
            if slot_parts:
                places, values = (
                    np.vstack([p[:, slots] for p in ps]) for ps in zip(*slot_parts, strict=True)
                )
                column = sparse_matrix(places, values, n_sparse)
                for earlier in earlier_columns:
                    coupling = earlier.T @ column
                    inner += coupling + coupling.T
                earlier_columns.append(column)
        return csr_array(inner), products[:, :n_dense]

    def _features(self, rows: slice, roots: Floats) -> Iterator[Features]:
        """Yield the features of some points times their roots, in parts that stay in cache."""
        points, roots = self.points[rows], roots[rows]
        most = max(SIZES.cached_entries // (len(self.compiled.dense) + 1), SIZES.cached_points)
        for part in cuts(len(points), most):
            yield self.compiled.features(points[part], roots[part])

    def sample(self, weights: Floats, count: int) -> tuple[Indices, Floats]:
        if count >= len(weights):
            return super().sample(weights, count)
        return self.draw(weights, self.raw_sums(weights[None])[0], count)

    def draw(self, weights: Floats, raw_weights: Floats, count: int) -> tuple[Indices, Floats]:
        """Return these points' part of a `sample`, given the `raw_sums` of all the weights.

        A point's chance is an estimate of its leverage among the dense features: its share in the
        weighted sum of each raw function. So the points of a rare level, or of an empty corner, are
        all taken.
        """
        rates, starts = np.zeros_like(raw_weights), self.compiled.starts
        per_feature = count / (self.table.rank - len(self.compiled.sparse) + 1)
        for term, start, stop in zip(self.table.terms, starts, starts[1:], strict=False):
            if term.level_axis is None:
                term_sums = raw_weights[start:stop]
                is_used = term_sums > EPS * term_sums.max()
                term_count = per_feature * (term.span.stop - term.span.start)
                rates[start:stop][is_used] = term_count / (is_used.sum() * term_sums[is_used])
        constant = per_feature / max(raw_weights[: starts[1]].sum(), TINY)  # the intercept's part
        leverages = np.abs(self._evaluate(rates[None])[0])  # B-splines beyond the knots are < 0
        chances = np.minimum(weights * (leverages + constant), 1.0)
        # Systematic sampling: the sorted points are taken evenly, and by no random number.
        rows = np.flatnonzero(np.diff(np.floor(0.5 + np.cumsum(chances)), prepend=0.0))
        return rows, weights[rows] / chances[rows]


def _with_ridges(gram: Floats, ridges: Floats) -> Floats:
    np.einsum("ii->i", gram)[:] += ridges
    return gram


def table_design(
    table: Table, points: Floats, has_intercept: bool, most_entries: float
) -> TableDesign:
    """Return the design at distinct points in sorted order. It keeps up to `most_entries`."""
    is_small = len(points) <= SIZES.many_points and table.level_rank <= SIZES.many_levels
    if is_small or not table.groups:
        return TableDesign(table, points, has_intercept, most_entries)
    if points.shape[1] == 1 and isinstance(factor := table.columns[0], Numbers):
        return _BandedDesign(table, factor, points, has_intercept)
    return CompiledDesign(table, points, has_intercept)
