"""Pairs of columns, ranked by the score that they would gain on a table's residuals."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.families._working import Regression
from socpkern.kernels.splines._pairs import curves_of
from socpkern.kernels.splines._table import Inputs, Table
from socpkern.tuning._evidence import RidgePath

COMPONENTS = 4  # so many principal components of each column are enough to tell which pairs matter
# Where a pair's products are large, the residuals still hold its effect. So their variance there
# may exceed the likelihood's by this factor before the pair is held to it.
LEEWAY = 1.25
CHUNK = 4096  # so many points' products are formed at a time
RIDGES = 10.0 ** np.arange(1.0, -8.1, -0.5)


class RankedPair(NamedTuple):
    """A pair of columns, the most that it would lower the score, and the ridge at which it does."""

    pair: Inputs
    gain: float
    ridge: float


class PairRanking:
    """The Gram matrix of each pair's products is decomposed once; residuals then cost one pass."""

    def __init__(
        self, table: Table, inputs: Sequence[int], points: Floats, working: Regression
    ) -> None:
        inputs = [j for j in inputs if table.factor(j).rank]
        self.table, self.inputs, self.working = table, inputs, working
        #: The (columns, components, points) values of the principal components.
        self.components = np.zeros((len(inputs), COMPONENTS, len(points)), dtype=np.float32)
        for values, j in zip(self.components, inputs, strict=True):
            factor = table.factor(j)
            loadings = factor.principal_components(factor.rank).loadings[:, :COMPONENTS]
            values[: loadings.shape[1]] = factor.times(points[:, j], 0, loadings)
        self.first, self.second = np.triu_indices(len(inputs), 1)
        grams = self._grams()
        self.path, self.traces = RidgePath(grams, RIDGES[None]), np.trace(grams, axis1=1, axis2=2)
        self.square_norms = np.einsum("jkn,jkn->jn", self.components, self.components)

    def _grams(self) -> Floats:
        """Return each pair's Gram matrix. All are entries of one matrix of fourth moments."""
        count, k, n_points = self.components.shape
        a, b = np.triu_indices(k)
        fourth = np.zeros((count * len(a),) * 2)
        for start in range(0, n_points, CHUNK):
            chunk = self.components[:, :, start : start + CHUNK]
            squares = (chunk[:, a] * chunk[:, b]).reshape(len(fourth), -1)
            squares *= np.sqrt(self.working.weights[start : start + CHUNK])
            fourth += squares @ squares.T
        places = np.zeros((k, k), dtype=np.int64)
        places[a, b] = places[b, a] = np.arange(len(a))
        blocks = fourth.reshape(count, len(a), count, len(a))[self.first, :, self.second]
        grams = blocks[:, places[:, None, :, None], places[None, :, None, :]]
        return grams.reshape(-1, k * k, k * k)

    def ranked(self, residuals: Floats, precisions: Floats) -> list[RankedPair]:
        """Score the pairs that have no curve per level, on (targets, points) residuals."""
        count, k, _ = self.components.shape
        flat, strengths = self.components.reshape(count * k, -1), np.zeros((len(self.first), k * k))
        for weighted, precision in zip(residuals * self.working.weights, precisions, strict=True):
            size = np.abs(weighted).max() or 1.0  # which keeps single precision from underflowing
            scaled = weighted / size
            cross = ((flat * scaled.astype(np.float32)) @ flat.T).reshape(count, k, count, k)
            cross = cross[self.first, :, self.second].reshape(-1, 1, k * k)
            cross = size * cross.astype(np.float64)
            # Where a pair's products are large, the residuals may be too, as at a few claims. So
            # it is held to the variance that they show, if that is clearly above the likelihood's.
            squares = (self.square_norms * (scaled**2).astype(np.float32)) @ self.square_norms.T
            observed = size**2 * squares[self.first, self.second].astype(np.float64)
            trusted = 1.0 / np.maximum(1.0 / precision, observed / (LEEWAY * self.traces + TINY))
            strengths += trusted[:, None] / len(precisions) * (cross @ self.path.axes)[:, 0] ** 2
        gains = (self.path.explained(strengths[:, None]) - self.path.complexity)[:, 0]
        pairs, ridges = itertools.combinations(self.inputs, 2), RIDGES[gains.argmax(axis=1)]
        return [
            RankedPair((j, k), gain, ridge)
            for (j, k), gain, ridge in zip(pairs, gains.max(axis=1), ridges, strict=True)
            if not curves_of(self.table.factor(j), self.table.factor(k))
        ]
