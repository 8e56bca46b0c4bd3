"""A curve for each level of a text column: how many components it has, and what it would gain.

Each level departs from the common curve by its own line and bends, as in a model with random
slopes. The marginal likelihood sets how far the lines shrink, and how much more each further bend.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import Floats
from socpkern.families._working import Regression
from socpkern.kernels.splines._design import TableDesign
from socpkern.kernels.splines._pairs import Curves, curves_of
from socpkern.kernels.splines._table import Inputs, Table
from socpkern.tuning._evidence import RidgePath
from socpkern.tuning._term_weights import TermFit
from socpkern.tuning.pairs._products import RIDGES


@dataclass(frozen=True)
class LevelCurves:
    """The limits come from the shapes, whose solver takes the curves as one dense block."""

    most_levels: int = 500
    fewest_levels: int = 4  # of fewer, there is too little to learn how much they differ
    # A level has √(detail / levels) features: 10 of 20 levels, and 4 of 125.
    detail: float = 2000.0
    least_rank: int = 3  # a slope, a bend, and a change of bend
    bends: tuple[float, ...] = (0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4)  # that are tried
    price: float = 3.0  # in the score, for so many features: noise gains more once in 25 times
    most_features: int = 2000  # of all such pairs together, beyond which no more are sought


CURVES = LevelCurves()


def curve_rank(n_levels: int) -> int:
    """Return `Levels.curve_rank`."""
    if not CURVES.fewest_levels <= n_levels <= CURVES.most_levels:
        return 0
    return max(round(math.sqrt(CURVES.detail / n_levels)), CURVES.least_rank)


def can_afford(table: Table, pair: Inputs, others: Sequence[Inputs]) -> bool:
    """Say whether a pair's curves, if it has any, leave all curves with few enough features."""
    found = [curves_of(table.factor(j), table.factor(k)) for j, k in (pair, *others)]
    sizes = (len(own.text.labels) * own.loadings.shape[1] for own in found if own)
    return found[0] is None or sum(sizes) <= CURVES.most_features


class _CurveScores:
    """One pair's curves. Each level has its own small Gram matrix, and their scores add up."""

    def __init__(
        self, table: Table, pair: Inputs, curves: Curves, points: Floats, weights: Floats
    ) -> None:
        text, numeric = pair if curves.text is table.factor(pair[0]) else pair[::-1]
        self.curves, self.numeric, self.x = curves, table.factor(numeric), points[:, numeric]
        self.codes, self.weights = points[:, text], weights
        features = self._features()
        self.grams = np.stack([self._by_level(own * features) for own in features], axis=1)

    def _features(self) -> Floats:
        return self.numeric.times(self.x, 0, self.curves.loadings)

    def _by_level(self, values: Floats) -> Floats:
        text = self.curves.text
        codes, weighted = text.local(self.codes, 0)[0], values * self.weights
        return np.array([np.bincount(codes, own, text.size) for own in weighted]).T

    def best(
        self, residuals: Floats, precisions: Floats, bends: Sequence[float]
    ) -> tuple[float, float, float]:
        """Return the largest gain on (targets, points) residuals, with its ridge and its bend."""
        features, found = self._features(), []
        crosses = np.stack([self._by_level(own * features) for own in residuals], axis=1)
        for bend in bends:
            scales = self.curves.scales(bend)
            path = RidgePath(self.grams * np.outer(scales, scales), RIDGES[None])
            squares = precisions[None] / len(precisions) @ ((crosses * scales) @ path.axes) ** 2
            gains = (path.explained(squares) - path.complexity).sum(axis=0)[0]
            found.append((float(gains.max()), float(RIDGES[gains.argmax()]), bend))
        return max(found)


class CurveRanking:
    """Like `PairRanking`, for the pairs that would have a curve per level."""

    def __init__(
        self, table: Table, inputs: Sequence[int], points: Floats, working: Regression
    ) -> None:
        self.scores = {
            pair: _CurveScores(table, pair, curves, points, working.weights)
            for pair in itertools.combinations(inputs, 2)
            if (curves := curves_of(table.factor(pair[0]), table.factor(pair[1])))
        }

    def ranked(self, residuals: Floats, precisions: Floats) -> list[tuple[Inputs, float, float]]:
        """Return each pair, its gain and its ridge, for (targets, points) residuals."""
        found = (
            (pair, own.best(residuals, precisions, [1.0])) for pair, own in self.scores.items()
        )
        return [(pair, gain - CURVES.price, ridge) for pair, (gain, ridge, _) in found]


def with_bends(
    design: TableDesign, working: Regression, fit: TermFit
) -> tuple[Table, Floats] | None:
    """Return a table with the likeliest bends of its curves, and its ridges; None if it has none.

    Each pair is judged on the residuals of all other terms.
    """
    table, ridges, bends = design.table, fit.ridges.copy(), []
    for t, term in enumerate(table.terms):
        if curves := table.curves(t):
            own = np.zeros_like(fit.w)
            own[:, term.span] = fit.w[:, term.span]
            residuals = working.means - fit.values + design.predict(own)
            scores = _CurveScores(table, term.inputs, curves, design.points, working.weights)
            place = t - len(table.terms)  # the terms' ridges come last
            _, ridges[place], bend = scores.best(residuals, fit.precisions, CURVES.bends)
            bends.append(bend)
    return (replace(table, bends=tuple(bends)), ridges) if bends else None
