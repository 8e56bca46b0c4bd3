"""A curve for each level of a text column: how many components it has, and what it would gain.

Each level departs from the common curve by its own line and bends, as in a model with random
slopes. The marginal likelihood sets how far the lines shrink, and how much more each further bend.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.families._working import Regression
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.kernels.splines._design import TableDesign
from socpkern.kernels.splines._pairs import Curves, curves_of
from socpkern.kernels.splines._table import Inputs, Table
from socpkern.tuning._evidence import RidgePath
from socpkern.tuning.pairs._products import RIDGES, RankedPair
from socpkern.tuning.terms._ridges import TermFit


@dataclass(frozen=True)
class LevelCurves:
    """Which pairs get curves. The limits keep the shapes' solver, which takes them all, quick."""

    most_levels: int = 500
    fewest_levels: int = 4  # fewer levels cannot show how much levels differ
    # A level has √(detail / levels) features: 10 of 20 levels, and 4 of 125.
    detail: float = 2000.0
    least_rank: int = 3  # a level has at least a slope, a bend, and a change of bend
    # The candidates for a pair's entry in `Table.bends`, which scales the bends against the line.
    bends: tuple[float, ...] = (0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4)
    price: float = 3.0  # taken off a pair's gain in the score: noise gains more once in 25 times
    most_features: int = 2000  # no more such pairs are sought once they have so many features


CURVES = LevelCurves()
_Local = tuple[Indices, Floats]  # as `Factor.local` returns it


def curve_rank(n_levels: int) -> int:
    """Return how many features each level's curve has, or 0 if the levels get no curves."""
    if not CURVES.fewest_levels <= n_levels <= CURVES.most_levels:
        return 0
    return max(round(math.sqrt(CURVES.detail / n_levels)), CURVES.least_rank)


def can_afford(table: Table, pair: Inputs, others: Sequence[Inputs]) -> bool:
    """Say whether a pair's curves, if it has any, leave all curves with few enough features."""
    by_pair = [curves_of(table.factor(j), table.factor(k)) for j, k in (pair, *others)]
    sizes = (len(curves.text.labels) * curves.loadings.shape[1] for curves in by_pair if curves)
    return by_pair[0] is None or sum(sizes) <= CURVES.most_features


class _CurveScores:
    """One pair's curves. Each level has its own small Gram matrix, and their scores add up.

    Sums are taken of the numeric column's raw functions, of which `local` gives each point's four.
    """

    def __init__(self, curves: Curves, codes: Floats, local: _Local, weights: Floats) -> None:
        self.curves, self.codes, self.weights = curves, codes, weights
        self.shape = curves.text.size, len(curves.loadings)
        places, values = self._places(local), local[1]
        raw = np.zeros((*self.shape, self.shape[1]))
        for a, b in itertools.combinations_with_replacement(range(DEGREE + 1), 2):
            sums = self._by_level(places, weights * values[a] * values[b])
            firsts = np.arange(self.shape[1] - DEGREE)
            raw[:, firsts + a, firsts + b] += sums
            raw[:, firsts + b, firsts + a] += sums * (a != b)
        self.grams = curves.loadings.T @ raw @ curves.loadings

    def _places(self, local: _Local) -> Indices:
        return self.curves.text.local(self.codes, 0)[0] * self.shape[1] + local[0]

    def _by_level(self, places: Indices, values: Floats) -> Floats:
        """Add up values for each level, and each first raw function."""
        return np.bincount(places, values, math.prod(self.shape)).reshape(self.shape)[:, :-DEGREE]

    def _crosses(self, local: _Local, residuals: Floats) -> Floats:
        """Return the features' (levels, targets, k) inner products with the residuals."""
        places, raw = self._places(local), np.zeros((self.shape[0], len(residuals), self.shape[1]))
        for target, weighted in enumerate(residuals * self.weights):
            for a, values in enumerate(local[1]):
                sums = self._by_level(places, weighted * values)
                raw[:, target, a : a + sums.shape[1]] += sums
        return raw @ self.curves.loadings

    def best(
        self, local: _Local, residuals: Floats, precisions: Floats, bends: Sequence[float]
    ) -> tuple[float, float, float]:
        """Return the largest gain on (targets, points) residuals, with its ridge and its bend."""
        crosses, trials = self._crosses(local, residuals), []
        for bend in bends:
            scales = self.curves.scales(bend)
            path = RidgePath(self.grams * np.outer(scales, scales), RIDGES[None])
            squares = precisions[None] / len(precisions) @ ((crosses * scales) @ path.axes) ** 2
            gains = (path.explained(squares) - path.complexity).sum(axis=0)[0]
            trials.append((float(gains.max()), float(RIDGES[gains.argmax()]), bend))
        return max(trials)


class CurveRanking:
    """Like `PairRanking`, for the pairs that would have a curve per level."""

    def __init__(
        self, table: Table, inputs: Sequence[int], points: Floats, working: Regression
    ) -> None:
        self.table, self.points = table, points
        self.pairs = [
            (pair, curves)
            for pair in itertools.combinations(inputs, 2)
            if (curves := curves_of(table.factor(pair[0]), table.factor(pair[1])))
        ]
        self.scores = {
            pair: _CurveScores(curves, codes, local, working.weights)
            for pair, curves, codes, local in self._by_numeric_column()
        }

    def _by_numeric_column(self) -> Iterator[tuple[Inputs, Curves, Floats, _Local]]:
        """Yield each pair with its levels' codes. Those of one numeric column share its `local`."""
        columns = {pair: _text_first(self.table, pair, curves) for pair, curves in self.pairs}
        for numeric in sorted({numeric for _, numeric in columns.values()}):
            local = self.table.factor(numeric).local(self.points[:, numeric], 0)
            for pair, curves in self.pairs:
                if columns[pair][1] == numeric:
                    yield pair, curves, self.points[:, columns[pair][0]], local

    def ranked(self, residuals: Floats, precisions: Floats) -> list[RankedPair]:
        """Return each pair, its gain and its ridge, for (targets, points) residuals."""
        best = {
            pair: self.scores[pair].best(local, residuals, precisions, [1.0])
            for pair, _, _, local in self._by_numeric_column()
        }
        return [
            RankedPair(pair, best[pair][0] - CURVES.price, best[pair][1]) for pair, _ in self.pairs
        ]


def _text_first(table: Table, pair: Inputs, curves: Curves) -> Inputs:
    return pair if curves.text is table.factor(pair[0]) else pair[::-1]


def with_bends(
    design: TableDesign, working: Regression, fit: TermFit
) -> tuple[Table, Floats] | None:
    """Return a table with the likeliest bends of its curves, and its ridges; None if it has none.

    Each pair is judged on the residuals of all other terms.
    """
    table, ridges, bends = design.table, fit.ridges.copy(), []
    for t, term in enumerate(table.terms):
        if curves := table.curves(t):
            term_w = np.zeros_like(fit.w)
            term_w[:, term.span] = fit.w[:, term.span]
            residuals = working.means - fit.values + design.predict(term_w)
            text, numeric = _text_first(table, term.inputs, curves)
            local = table.factor(numeric).local(design.points[:, numeric], 0)
            scores = _CurveScores(curves, design.points[:, text], local, working.weights)
            place = t - len(table.terms)  # the terms' ridges come last
            _, ridges[place], bend = scores.best(local, residuals, fit.precisions, CURVES.bends)
            bends.append(bend)
    return (replace(table, bends=tuple(bends)), ridges) if bends else None
