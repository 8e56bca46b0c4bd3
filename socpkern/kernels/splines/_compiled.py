"""A table laid out for the compiled passes. Importing this module imports Numba."""

import functools
import math

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.kernels.splines import _passes
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Table, contract

SPARE = 3  # entries after the raw coefficients, which a level's three zeros multiply


class CompiledTable:
    """The features of a table, and a last one for any intercept. Points are C-contiguous."""

    def __init__(self, table: Table, has_intercept: bool) -> None:
        self.table, self.width = table, table.rank + has_intercept
        self.inputs = sorted({j for group in table.groups for j in group})
        sizes = [math.prod(table.raw_shape(group)) for group in table.groups]
        self.starts = np.cumsum([0, *sizes])
        self.basis = self._lay_out()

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

    def features(self, points: Floats, weights: Floats) -> Floats:
        """Return the (points, width) features, each row times its weight."""
        recipe = self._recipe
        features, work = np.empty((len(points), recipe.n_features)), np.empty(recipe.ends[-1])
        _passes.make_features(*self._arguments(points), recipe, weights, work, features)
        return features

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
        missing = np.zeros((1, 4, 4))
        missing[0, 0, DEGREE] = 1.0  # the raw function after the B-splines
        for c, factor in enumerate(factors):
            if isinstance(factor, Numbers):
                n_pieces[c], first_pieces[c] = len(factor.cubics.widths), sum(map(len, knots))
                knots.append(factor.cubics.knots)
                widths += [factor.cubics.widths, np.ones(1)]
                polynomials += [factor.cubics.polynomials().swapaxes(1, 2), missing]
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
        places: dict[int, int] = {}  # a column's pairs share one array of loadings
        sides, scales = np.zeros((2, self.width), dtype=np.int64), np.ones(self.width)
        for term in self.table.terms:
            scales[term.span] = term.scale
            for side, (j, loadings) in enumerate(zip(term.inputs, term.loadings, strict=True)):
                if id(loadings) not in places:
                    places[id(loadings)] = ends[-1]
                    columns.append(self.inputs.index(j))
                    matrices.append(np.pad(loadings, ((0, 0), (0, -loadings.shape[1] % 4))))
                    ends.append(ends[-1] + matrices[-1].shape[1])
                sides[side, term.span] = places[id(loadings)] + term.picks[side]
        return _passes.FeatureRecipe(
            n_groups=len(columns),
            columns=np.array(columns),
            ends=np.array(ends),
            starts=np.cumsum([0, *(own.size for own in matrices)]),
            loadings=np.concatenate([own.ravel() for own in matrices]),
            n_features=self.width,
            lefts=sides[0],
            rights=sides[1],
            scales=scales,
        )
