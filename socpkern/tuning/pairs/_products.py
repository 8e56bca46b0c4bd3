"""Pairs of columns, ranked by the score that they would gain on a table's residuals."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.families._working import Regression
from socpkern.kernels.splines._pairs import curves_of
from socpkern.kernels.splines._table import Inputs, Table
from socpkern.tuning._evidence import RidgePath

COMPONENTS = 4  # of each column: enough to tell which pairs matter
LEEWAY = 1.25  # on the residuals' variance, as they still hold the pair's own effect
CHUNK = 4096
RIDGES = 10.0 ** np.arange(1.0, -8.1, -0.5)


class PairRanking:
    """The Gram matrix of each pair's products is decomposed once; residuals then cost one pass."""

    def __init__(
        self, table: Table, inputs: Sequence[int], points: Floats, working: Regression
    ) -> None:
        inputs = [j for j in inputs if table.factor(j).rank]
        self.table, self.inputs, self.working = table, inputs, working
        count, k = len(inputs), COMPONENTS
        self.scores = np.zeros((count, k, len(points)), dtype=np.float32)
        for own, j in zip(self.scores, inputs, strict=True):
            loadings = (factor := table.factor(j)).principal_components(factor.rank).loadings[:, :k]
            own[: loadings.shape[1]] = factor.times(points[:, j], 0, loadings)
        a, b = np.triu_indices(k)
        fourth = np.zeros((count * len(a),) * 2)
        for top in range(0, len(points), CHUNK):
            part = self.scores[:, :, top : top + CHUNK]
            squares = (part[:, a] * part[:, b]).reshape(len(fourth), -1)
            squares *= np.sqrt(working.weights[top : top + CHUNK])
            fourth += squares @ squares.T
        places = np.zeros((k, k), dtype=np.int64)
        places[a, b] = places[b, a] = np.arange(len(a))
        self.first, self.second = np.triu_indices(count, 1)
        blocks = fourth.reshape(count, len(a), count, len(a))[self.first, :, self.second]
        grams = blocks[:, places[:, None, :, None], places[None, :, None, :]].reshape(
            -1, k * k, k * k
        )
        self.path, self.traces = RidgePath(grams, RIDGES[None]), np.trace(grams, axis1=1, axis2=2)
        self.norms = np.einsum("jkn,jkn->jn", self.scores, self.scores)

    def ranked(self, residuals: Floats, precisions: Floats) -> list[tuple[Inputs, float, float]]:
        """Return each pair, its gain and its ridge, for (targets, points) residuals."""
        count, k, _ = self.scores.shape
        flat, strengths = self.scores.reshape(count * k, -1), np.zeros((len(self.first), k * k))
        for own, precision in zip(residuals * self.working.weights, precisions, strict=True):
            size = np.abs(own).max() or 1.0
            cross = ((flat * (own / size).astype(np.float32)) @ flat.T).reshape(count, k, count, k)
            cross = size * cross[self.first, :, self.second].reshape(-1, 1, k * k).astype(
                np.float64
            )
            # Where a pair's products are large, the residuals may be too, as at a few claims. So
            # it is held to the variance that they show, if that is clearly above the likelihood's.
            sized = self.norms * ((own / size) ** 2).astype(np.float32)
            observed = size**2 * (sized @ self.norms.T)[self.first, self.second].astype(np.float64)
            trusted = 1.0 / np.maximum(1.0 / precision, observed / (LEEWAY * self.traces + TINY))
            strengths += trusted[:, None] / len(precisions) * (cross @ self.path.axes)[:, 0] ** 2
        gains = (self.path.explained(strengths[:, None]) - self.path.complexity)[:, 0]
        best, ridges = gains.max(axis=1), RIDGES[gains.argmax(axis=1)]
        found = zip(itertools.combinations(self.inputs, 2), best, ridges, strict=True)
        factor = self.table.factor
        return [own for own in found if not curves_of(factor(own[0][0]), factor(own[0][1]))]
