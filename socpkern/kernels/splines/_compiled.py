"""A table laid out for the compiled passes. Importing this module imports Numba."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from socpkern._types import Floats, Indices
from socpkern.ipm.native._lanes import aligned_zeros
from socpkern.kernels.splines import _passes
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._passes import SPARE
from socpkern.kernels.splines._table import Table, Term, contract


class Features(NamedTuple):
    """The features at some points. Point i has the sparse features places[i], with values[i]."""

    rows: Floats  # the dense features, the slots' values, and spare entries
    places: Indices

    @property
    def dense(self) -> Floats:
        """The dense features."""
        return self.rows[:, : -SPARE - self.places.shape[1]]

    @property
    def values(self) -> Floats:
        """The slots' values."""
        return self.rows[:, -SPARE - self.places.shape[1] : -SPARE]

    def add_level_products(self, out: Floats) -> None:
        """Add each sparse feature's inner products with the dense features and with the slots."""
        count, n_slots = self.places.shape
        _passes.add_level_products(count, n_slots, self.places, out.shape[1], self.rows, out)


def sparse_matrix(places: Indices, values: Floats, n_sparse: int) -> csr_array:
    """Return the (points, sparse features) matrix of some slots."""
    count, n_slots = places.shape
    starts = n_slots * np.arange(count + 1, dtype=np.int64)
    return csr_array((values.ravel(), places.ravel(), starts), shape=(count, n_sparse))


class CompiledTable:
    """The features of a table, and a last one for any intercept. Points are C-contiguous.

    The features that belong to one level are *sparse*, and all others *dense*. A point has few
    sparse features that are not zero: one for each *slot*.
    """

    def __init__(self, table: Table, has_intercept: bool) -> None:
        self.table, self.width = table, table.rank + has_intercept
        self.inputs = sorted({j for group in table.groups for j in group})
        sizes = [math.prod(table.raw_shape(group)) for group in table.groups]
        self.starts = _indices(np.cumsum([0, *sizes]))
        self.basis = self._lay_out()
        is_sparse = np.zeros(self.width, dtype=bool)
        for term in table.terms:
            is_sparse[term.span] = term.level_axis is not None
        self.sparse, self.dense = np.flatnonzero(is_sparse), np.flatnonzero(~is_sparse)
        by_column: dict[int, list[Indices]] = {}
        self.levels = np.zeros(len(self.sparse), dtype=np.int64)  # each sparse feature's level
        # A column's slots lie together, so its terms do.
        self._sparse_terms = sorted(
            (term for term in table.terms if term.level_axis is not None), key=_text_column
        )
        for term in self._sparse_terms:
            j, axis = _text_column(term), term.level_axis or 0
            places = np.searchsorted(self.sparse, np.arange(term.span.start, term.span.stop))
            shape = [loadings.shape[1] for loadings in term.loadings]
            by_level = np.moveaxis(places.reshape(shape), axis, 0).reshape(shape[axis], -1)
            by_column.setdefault(j, []).append(by_level)
            self.levels[places] = term.picks[axis] * len(table.columns) + j
        #: For each text column with slots, their (levels, slots) places among the sparse features.
        self.slots = {j: np.hstack(parts) for j, parts in by_column.items()}
        self.n_slots = sum(by_level.shape[1] for by_level in self.slots.values())

    def slot_ranges(self) -> Iterator[tuple[int, Indices, slice]]:
        """Yield each text column, its `slots`, and where those lie among all slots."""
        start = 0
        for j, by_level in self.slots.items():
            yield j, by_level, slice(start, start := start + by_level.shape[1])

    def raw_coefficients(self, x: Floats) -> Floats:
        """Turn (Q, width) coordinates into raw coefficients, without the intercept."""
        raw = np.zeros((len(x), self.basis.size))
        for term, start, stop in zip(self.table.terms, self.starts, self.starts[1:], strict=False):
            block = contract(list(term.loadings), term.core(x.T))
            raw[:, start:stop] = block.reshape(-1, len(x)).T
        return raw

    def feature_sums(self, raw: Floats) -> Floats:
        """Turn sums of the raw functions into sums of the features: the transpose."""
        sums = np.empty((len(raw), self.width))
        for term, start, stop in zip(self.table.terms, self.starts, self.starts[1:], strict=False):
            block = raw[:, start:stop].T.reshape(*self.table.raw_shape(term.inputs), -1)
            core = contract([loadings.T for loadings in term.loadings], block)
            sums[:, term.span] = term.scale * core[term.picks].T
        # Any one term's raw functions add up to 1.
        sums[:, self.table.rank :] = raw[:, : self.starts[1]].sum(axis=1, keepdims=True)
        return sums

    def evaluate(self, points: Floats, raw: Floats) -> Floats:
        """Return the (Q, points) values of raw coefficients."""
        values = np.empty((len(raw), len(points)))
        _passes.evaluate(*self._arguments(points), len(raw), raw, values)
        return values

    def raw_sums(self, points: Floats, weights: Floats) -> Floats:
        """Return the inner products of (Q, points) weights with the raw functions."""
        fours = aligned_zeros(len(weights), self.basis.size, DEGREE + 1)
        _passes.add_sums(*self._arguments(points), len(fours), np.ascontiguousarray(weights), fours)
        raw = fours[:, :, 0].copy()
        for k in range(1, DEGREE + 1):
            raw[:, k:] += fours[:, :-k, k]
        return raw

    def features(self, points: Floats, weights: Floats) -> Features:
        """Return the features at the points, each row times its weight."""
        recipe = self._recipe
        rows, work = np.empty((len(points), recipe.row_length)), np.zeros(recipe.ends[-1] + SPARE)
        _passes.make_features(*self._arguments(points), recipe, weights, work, rows)
        features = Features(rows, np.empty((len(points), self.n_slots), dtype=np.int64))
        for j, by_level, slots in self.slot_ranges():
            codes = self.table.factor(j).local(points[:, j], 0)[0]
            features.places[:, slots] = by_level.take(codes, axis=0, mode="clip")
            features.values[codes >= len(by_level), slots] = 0.0  # an unseen level has no feature
        return features

    def _arguments(self, points: Floats) -> tuple[_passes.RawBasis, int, Floats, Indices, Floats]:
        """Return what every pass starts with. Its work space is new, so threads share none."""
        firsts = np.zeros((len(self.inputs) + 1, _passes.BATCH), dtype=np.int64)
        values = aligned_zeros(len(firsts) + 1, _passes.BATCH, DEGREE + 1)  # the last is scratch
        values[:, :, 0] = 1.0
        return self.basis, len(points), points, firsts, values

    def _lay_out(self) -> _passes.RawBasis:
        factors = [self.table.factor(j) for j in self.inputs]
        n_levels = _indices(
            [0 if isinstance(factor, Numbers) else factor.size for factor in factors]
        )
        n_pieces = np.zeros(len(factors), dtype=np.int64)
        first_pieces = np.zeros(len(factors), dtype=np.int64)
        knots, widths, polynomials = [np.zeros(0)], [np.zeros(0)], [np.zeros((0, 4, 4))]
        indicator = np.zeros((1, 4, 4))
        indicator[0, 0, DEGREE] = 1.0  # an extra state's raw function is the last of its four
        for c, factor in enumerate(factors):
            if isinstance(factor, Numbers):
                cubics, count = factor.cubics, len(factor.extras)
                n_pieces[c], first_pieces[c] = len(cubics.widths) + count, sum(map(len, knots))
                extras = np.minimum(factor.extras, _passes.LARGEST)
                knots += [cubics.knots[:-1], extras]
                widths += [cubics.widths, np.ones(count)]
                polynomials += [cubics.polynomials().swapaxes(1, 2), *[indicator] * count]
        groups, place = self.table.groups, self.inputs.index
        return _passes.RawBasis(
            n_inputs=len(self.table.columns),
            n_columns=len(factors),
            inputs=_indices(self.inputs),
            n_levels=n_levels,
            n_pieces=n_pieces,
            first_pieces=first_pieces,
            knots=np.concatenate(knots),
            widths=np.concatenate(widths),
            polynomials=np.ascontiguousarray(np.concatenate(polynomials)),
            spans=_indices(np.append(np.where(n_levels, 1, DEGREE + 1), 1)),
            n_terms=len(groups),
            downs=_indices(
                [place(group[0]) if len(group) > 1 else len(factors) for group in groups]
            ),
            acrosses=_indices([place(group[-1]) for group in groups]),
            strides=_indices([self.table.factor(group[-1]).size for group in groups]),
            starts=self.starts,
            size=int(self.starts[-1]) + SPARE,
        )

    @functools.cached_property
    def _recipe(self) -> _passes.FeatureRecipe:
        columns, matrices, ends = [len(self.inputs)], [np.ones((1, 4))], [4]  # component 0 is 1
        firsts: dict[tuple[int, int], int] = {}  # a column's pairs share one array of loadings

        def factors_of(term: Term) -> Floats:
            """Return the two components and the scale of each dense feature, or of each slot."""
            sides = []
            for axis, (j, loadings) in enumerate(zip(term.inputs, term.loadings, strict=True)):
                if axis == term.level_axis:
                    continue
                if (j, id(loadings)) not in firsts:
                    firsts[j, id(loadings)] = ends[-1]
                    columns.append(self.inputs.index(j))
                    matrices.append(np.zeros((len(loadings), 4 * -(-loadings.shape[1] // 4))))
                    matrices[-1][:, : loadings.shape[1]] = loadings
                    ends.append(ends[-1] + matrices[-1].shape[1])
                is_dense = term.level_axis is None
                picks = term.picks[axis] if is_dense else np.arange(loadings.shape[1])
                sides.append(firsts[j, id(loadings)] + picks)
            ones = [np.zeros(1, dtype=np.int64)] * (2 - len(sides))
            return np.array(np.broadcast_arrays(*ones, *sides, term.scale))

        dense = [factors_of(term) for term in self.table.terms if term.level_axis is None]
        intercept = np.tile([[0.0], [0.0], [1.0]], self.width - self.table.rank)
        lefts, rights, scales = np.hstack([*dense, intercept, *map(factors_of, self._sparse_terms)])
        places = _runs(lefts, rights, scales)
        return _passes.FeatureRecipe(
            n_groups=len(columns),
            columns=_indices(columns),
            ends=_indices(ends),
            starts=_indices(np.cumsum([0, *(matrix.size for matrix in matrices)])),
            loadings=np.concatenate([matrix.ravel() for matrix in matrices]),
            row_length=len(scales) + SPARE,
            n_runs=len(places),
            lefts=_indices(lefts[places]),
            rights=_indices(rights[places]),
            places=_indices(places),
            scales=scales[places],
        )


def _runs(lefts: Floats, rights: Floats, scales: Floats) -> Indices:
    """Return the first feature of each run."""
    breaks = np.ones(len(lefts), dtype=bool)
    breaks[1:] = (np.diff(lefts) != 0) | (np.diff(rights) != 1) | (np.diff(scales) != 0)
    places = np.arange(len(lefts))
    return np.flatnonzero((places - np.maximum.accumulate(places * breaks)) % 4 == 0)


def _text_column(term: Term) -> int:
    return term.inputs[term.level_axis or 0]


def _indices(values: ArrayLike) -> Indices:
    """Return integers for compiled code. NumPy 1 would make them of 32 bits on Windows."""
    return np.array(values, dtype=np.int64)
