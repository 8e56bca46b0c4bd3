"""A table laid out for the compiled passes. Importing this module imports Numba."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from socpkern._types import Floats, Indices
from socpkern.ipm.native._quads import COUNTED
from socpkern.kernels.splines import _passes
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Table, contract

SPARE = 3  # entries after the raw coefficients, which a level's three zeros multiply


class Features(NamedTuple):
    """The features at some points. Row i has the sparse features places[i], with values[i]."""

    dense: Floats
    places: Indices
    values: Floats
    n_sparse: int

    @property
    def sparse(self) -> csr_array:
        """The sparse features, as a matrix."""
        count, n_slots = self.places.shape
        entries = self.values.ravel(), self.places.ravel(), n_slots * np.arange(count + 1)
        return csr_array(entries, shape=(count, self.n_sparse))

    def add_products(self, out: Floats) -> None:
        """Add sparseᵀ dense to a matrix, touching only the rows of these points' levels."""
        values, dense = np.ascontiguousarray(self.values), np.ascontiguousarray(self.dense)
        count, n_slots = values.shape
        _passes.add_level_products(count, n_slots, self.places, values, dense.shape[1], dense, out)


class CompiledTable:
    """The features of a table, and a last one for any intercept. Points are C-contiguous.

    The features that belong to one level are *sparse*, and all others *dense*. A point has few
    sparse features that are not zero: one for each *slot*.
    """

    def __init__(self, table: Table, has_intercept: bool) -> None:
        self.table, self.width = table, table.rank + has_intercept
        self.inputs = sorted({j for group in table.groups for j in group})
        sizes = [math.prod(table.raw_shape(group)) for group in table.groups]
        self.starts = np.cumsum([0, *sizes])
        self.basis = self._lay_out()
        is_sparse = np.zeros(self.width, dtype=bool)
        for term in table.terms:
            is_sparse[term.span] = term.level_axis is not None
        self.sparse, self.dense = np.flatnonzero(is_sparse), np.flatnonzero(~is_sparse)
        # Each sparse term's text column, and its (levels, slots) places among the sparse features.
        self._slots: list[tuple[int, Indices]] = []
        self.levels = np.zeros(len(self.sparse), dtype=np.int64)  # a number for each one's level
        for term in table.terms:
            if (axis := term.level_axis) is not None:
                places = np.searchsorted(self.sparse, np.arange(term.span.start, term.span.stop))
                shape = [own.shape[1] for own in term.loadings]
                by_level = np.moveaxis(places.reshape(shape), axis, 0).reshape(shape[axis], -1)
                self._slots.append((term.inputs[axis], by_level))
                self.levels[places] = term.picks[axis] * len(table.columns) + term.inputs[axis]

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
            core = contract([own.T for own in term.loadings], block)
            sums[:, term.span] = term.scale * core[term.picks].T
        # Any one term's raw functions add up to 1.
        sums[:, self.table.rank :] = raw[:, : self.starts[1]].sum(axis=1, keepdims=True)
        return sums

    def evaluate(self, points: Floats, raw: Floats) -> Floats:
        """Return the (Q, points) values of raw coefficients."""
        values = np.empty((len(points), len(raw)))
        _passes.evaluate(*self._arguments(points), len(raw), raw, values)
        return values.T

    def raw_sums(self, points: Floats, weights: Floats) -> Floats:
        """Return the inner products of (Q, points) weights with the raw functions."""
        raw = np.zeros((len(weights), self.basis.size))
        _passes.add_sums(*self._arguments(points), len(raw), np.ascontiguousarray(weights.T), raw)
        return raw

    def features(self, points: Floats, weights: Floats) -> Features:
        """Return the features at the points, each row times its weight."""
        recipe = self._recipe
        found, work = np.empty((len(points), recipe.n_features)), np.empty(recipe.ends[-1])
        _passes.make_features(*self._arguments(points), recipe, weights, work, found)
        dense, values = found[:, : len(self.dense)], found[:, len(self.dense) :]
        places, start = np.empty(values.shape, dtype=np.int64), 0
        for j, by_level in self._slots:
            slots = slice(start, start := start + by_level.shape[1])
            codes = self.table.factor(j).local(points[:, j], 0)[0]
            places[:, slots] = by_level.take(codes, axis=0, mode="clip")
            values[codes >= len(by_level), slots] = 0.0  # an unseen level has no feature
        return Features(dense, places, values, len(self.sparse))

    def _arguments(self, points: Floats) -> tuple[_passes.RawBasis, int, Floats, Indices, Floats]:
        """Return what every pass starts with. Its work space is new, so threads share none."""
        firsts = np.zeros(len(self.inputs) + 1, dtype=np.int64)
        values = np.zeros((len(firsts), DEGREE + 1))
        values[:, 0] = 1.0
        return self.basis, len(points), points, firsts, values

    def _lay_out(self) -> _passes.RawBasis:
        factors = [self.table.factor(j) for j in self.inputs]
        n_levels = np.array([0 if isinstance(own, Numbers) else own.size for own in factors])
        n_pieces = np.zeros(len(factors), dtype=np.int64)
        first_pieces = np.zeros(len(factors), dtype=np.int64)
        knots, widths, polynomials = [np.zeros(0)], [np.zeros(0)], [np.zeros((0, 4, 4))]
        indicator = np.zeros((1, 4, 4))
        indicator[0, 0, DEGREE] = 1.0  # an extra state's own raw function is the last of its four
        for c, factor in enumerate(factors):
            if isinstance(factor, Numbers):
                cubics, count = factor.cubics, len(factor.extras)
                n_pieces[c], first_pieces[c] = len(cubics.widths) + count, sum(map(len, knots))
                extras = np.minimum(factor.extras, _passes.LARGEST)
                knots += [cubics.knots[:-1], extras, np.full(COUNTED, np.inf)]
                widths += [cubics.widths, np.ones(count + COUNTED)]
                polynomials += [
                    cubics.polynomials().swapaxes(1, 2),
                    *[indicator] * (count + COUNTED),
                ]
        groups, place = self.table.groups, self.inputs.index
        return _passes.RawBasis(
            n_inputs=len(self.table.columns),
            n_columns=len(factors),
            inputs=np.array(self.inputs),
            n_levels=n_levels,
            n_pieces=n_pieces,
            first_pieces=first_pieces,
            knots=np.concatenate(knots),
            widths=np.concatenate(widths),
            polynomials=np.ascontiguousarray(np.concatenate(polynomials)),
            spans=np.append(np.where(n_levels, 1, DEGREE + 1), 1),
            n_terms=len(groups),
            downs=np.array([place(own[0]) if len(own) > 1 else len(factors) for own in groups]),
            acrosses=np.array([place(own[-1]) for own in groups]),
            strides=np.array([self.table.factor(own[-1]).size for own in groups]),
            starts=self.starts,
            size=int(self.starts[-1]) + SPARE,
        )

    @functools.cached_property
    def _recipe(self) -> _passes.FeatureRecipe:
        columns, matrices, ends = [len(self.inputs)], [np.ones((1, 4))], [4]  # component 0 is 1
        firsts: dict[tuple[int, int], int] = {}  # a column's pairs share one array of loadings
        dense: list[Floats] = [np.zeros((3, 0))]  # each feature's two components, and its scale
        slots: list[Floats] = []
        for term in self.table.terms:
            sides = []
            for axis, (j, loadings) in enumerate(zip(term.inputs, term.loadings, strict=True)):
                if axis == term.level_axis:
                    continue
                if (j, id(loadings)) not in firsts:
                    firsts[j, id(loadings)] = ends[-1]
                    columns.append(self.inputs.index(j))
                    matrices.append(np.pad(loadings, ((0, 0), (0, -loadings.shape[1] % 4))))
                    ends.append(ends[-1] + matrices[-1].shape[1])
                is_dense = term.level_axis is None
                picks = term.picks[axis] if is_dense else np.arange(loadings.shape[1])
                sides.append(firsts[j, id(loadings)] + picks)
            sides += [np.zeros(1, dtype=np.int64)] * (2 - len(sides))
            entries = np.array(np.broadcast_arrays(*sides, term.scale))
            (dense if term.level_axis is None else slots).append(entries)
        intercept = np.tile([[0.0], [0.0], [1.0]], self.width - self.table.rank)
        lefts, rights, scales = np.hstack([*dense, intercept, *slots])
        return _passes.FeatureRecipe(
            n_groups=len(columns),
            columns=np.array(columns),
            ends=np.array(ends),
            starts=np.cumsum([0, *(own.size for own in matrices)]),
            loadings=np.concatenate([own.ravel() for own in matrices]),
            n_features=len(scales),
            lefts=lefts.astype(np.int64),
            rights=rights.astype(np.int64),
            scales=scales.copy(),
        )
