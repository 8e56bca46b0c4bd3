"""The terms of a table's kernel: one for each column, and pairs by forward selection."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from socpkern._types import Floats
from socpkern.families._working import KernelScores, Regression, Smoothed
from socpkern.kernels.splines._design import table_design
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._pairs import can_pair
from socpkern.kernels.splines._table import Inputs, Table
from socpkern.tuning._factors import COLUMNS, FactorMaker
from socpkern.tuning._shape_structure import Pair, is_clear_loss
from socpkern.tuning.pairs._level_curves import CurveRanking, can_afford, with_bends
from socpkern.tuning.pairs._products import PairRanking
from socpkern.tuning.pairs._resolution import finer_table, is_worth_refining
from socpkern.tuning.terms._ridges import (
    UPDATES,
    TermFit,
    TermRegression,
    lines,
    own_parts,
    with_weights,
)
from socpkern.tuning.terms._wide import with_curves


@dataclass(frozen=True)
class PairSearch:
    """How pairs are added."""

    per_round: int = 6  # after these, the residuals are taken anew
    rounds: int = 5
    most_columns: int = 100  # only the strongest columns' pairs are ranked
    least_gain: float = 0.5  # in the score, times the logarithm of the number of pairs
    false_share: float = 0.5  # of the chosen pairs that may be noise, by Benjamini and Hochberg
    quick_updates: int = 2  # of the ridges in a round, on many points
    # On many points, a column enters pairs with those components of its own curve that have
    signal: float = 100.0  # so many times the noise's variance, as pairs are weaker than curves.
    least_rank: int = 5  # A flat column may still have pairs.
    most_rank: int = 20  # Such a pair has about 300 features.


PAIRS = PairSearch()


class TableChooser:
    """Starts from a table of unit weights. A full search adds pairs, a few at a time."""

    def __init__(
        self, table: Table, maker: FactorMaker, most_pairs: int | None, room: float
    ) -> None:
        self.design = table_design(table, maker.points, True, room)
        self.maker, self.structure, self.most_pairs = maker, maker.structure, most_pairs
        self.regression: TermRegression | None = None
        self.fit: TermFit | None = None
        self.left_out: list[Inputs] = []  # pairs that the data want, but that would close a circle

    def __call__(self, working: Regression, is_full: bool) -> KernelScores:
        regression = self._regression(working)
        ridges = (
            self._first_ridges(regression.table, working) if self.fit is None else self.fit.ridges
        )
        fit = regression.optimise(working, ridges, self.fit)
        if is_full and (curved := with_curves(regression.table, fit, working, self.maker)):
            ridges = self._first_ridges(curved, working)
            ridges[-len(curved.groups) :] = fit.ridges[-len(curved.groups) :]
            regression, fit = _fitted(regression, curved, working, ridges)
        if is_full and self.most_pairs != 0:
            regression, fit = self._add_pairs(working, regression, fit)
        if is_full:
            regression, fit = self._refine(working, *self._bend(working, regression, fit))
        self.design, self.regression, self.fit = regression.design, regression, fit
        table, ridge = with_weights(regression.table, fit.ridges)
        table = _with_convex_pairs(table, self.structure.jointly_curved)
        table = replace(table, shares_centre=self.structure.shares_centre)
        grid = np.array([COLUMNS.bandwidth]), np.array([ridge]), np.array([[fit.score]])
        return KernelScores([table], *grid, _smoothed(fit), self._smooth)

    def _regression(self, working: Regression) -> TermRegression:
        if self.regression is not None and self.regression.serves(working):
            return self.regression
        return TermRegression(self.design, working)

    def _first_ridges(self, table: Table, working: Regression) -> Floats:
        return np.full(len(own_parts(table)) + len(table.groups), 3.0 / working.n)

    def _smooth(self, working: Regression) -> Smoothed:
        ridges = self._first_ridges(self.design.table, working)
        return _smoothed(self._regression(working).optimise(working, ridges, None))

    def _bend(
        self, working: Regression, regression: TermRegression, fit: TermFit
    ) -> tuple[TermRegression, TermFit]:
        """Refit with the likeliest bends of the levels' curves, if there are any."""
        bent = with_bends(regression.design, working, fit)
        return _fitted(regression, bent[0], working, bent[1]) if bent else (regression, fit)

    def _refine(
        self, working: Regression, regression: TermRegression, fit: TermFit
    ) -> tuple[TermRegression, TermFit]:
        """Double the resolution of crowded pairs for as long as the evidence gains by it."""
        while table := finer_table(regression.table, fit, self.maker):
            finer, better = self._bend(working, *_fitted(regression, table, working, fit.ridges))
            if not is_worth_refining(fit, better, working):
                break
            regression, fit = finer, better
        return regression, fit

    def _add_pairs(
        self, working: Regression, regression: TermRegression, fit: TermFit
    ) -> tuple[TermRegression, TermFit]:
        table, points = regression.table, self.design.points
        terms = zip(table.groups, fit.ridges[-len(table.groups) :], strict=True)
        ridges = {group[0]: ridge for group, ridge in terms if len(group) == 1}
        strongest = sorted(ridges, key=ridges.__getitem__)[: PAIRS.most_columns]
        inputs = [j for j in ridges if j in strongest]
        if not any(can_pair(*map(table.factor, own)) for own in itertools.combinations(inputs, 2)):
            return regression, fit
        if len(points) > COLUMNS.many_rows and len(ridges) == len(table.groups):
            table = _with_ranks(table, ridges)
        rankings = [kind(table, inputs, points, working) for kind in (PairRanking, CurveRanking)]
        # A shape over all terms at once is dear to impose on a large tree of pairs.
        rounds = 1 if self.structure.is_forest else PAIRS.rounds
        most = PAIRS.per_round * rounds if self.most_pairs is None else self.most_pairs
        updates = UPDATES.most if regression.is_exact else PAIRS.quick_updates
        # Data whose columns have no clear effects of their own seldom have pairs.
        false_share = PAIRS.false_share * regression.clarity(fit)
        while True:
            residuals = working.means - fit.values
            ranked = [each for own in rankings for each in own.ranked(residuals, fit.precisions)]
            ranked.sort(key=lambda each: -each[1])
            new = self._pick(ranked, table, most, false_share)
            pairs = [group for group in table.groups if len(group) == 2]
            self.left_out = [
                pair
                for pair, gain, _ in ranked
                if is_clear_loss(gain, working.n) and set(pair) not in map(set, pairs)
                if not self.structure.allows(pair, pairs)
            ]
            if not new:
                return regression, fit
            groups = (*table.groups, *new)
            table = replace(table, groups=groups, weights=(1.0,) * len(groups))
            design = table_design(table, points, True, self.design.room)
            wider = TermRegression(design, working, regression)
            known = fit.ridges if regression.is_exact else regression.updated(fit)
            better = wider.optimise(working, np.append(known, list(new.values())), fit, updates)
            if better.score > fit.score:
                return regression, fit
            regression, fit = wider, better

    def _pick(
        self,
        ranked: Sequence[tuple[Inputs, float, float]],
        table: Table,
        most: int,
        false_share: float,
    ) -> dict[Inputs, float]:
        """Return the next pairs, with a ridge for each."""
        new: dict[Inputs, float] = {}
        pairs = [group for group in table.groups if len(group) == 2]
        for pair, gain, ridge in ranked:
            count = len(pairs) + len(new)
            if len(new) == PAIRS.per_round or count >= most:
                break
            chance = 0.5 * math.erfc(math.sqrt(0.5 * max(gain, 0.0)))  # of such a gain from noise
            is_noise = chance * len(ranked) > false_share * (count + 1)
            if is_noise or gain < PAIRS.least_gain * math.log(len(ranked)):
                break
            is_new = set(pair) not in map(set, pairs) and can_afford(table, pair, [*pairs, *new])
            if is_new and self.structure.allows(pair, [*pairs, *new]):
                new[pair] = ridge
        return new


def _fitted(
    earlier: TermRegression, table: Table, working: Regression, ridges: Floats
) -> tuple[TermRegression, TermFit]:
    """Fit another table on the same points."""
    design = table_design(table, earlier.design.points, True, earlier.design.room)
    regression = TermRegression(design, working, earlier)
    return regression, regression.optimise(working, ridges, None)


def _with_convex_pairs(table: Table, jointly_curved: set[Pair]) -> Table:
    """Give main effects to the pairs that must be convex or concave by themselves."""
    holds_mains = tuple(Pair(group) in jointly_curved for group in table.groups if len(group) == 2)
    return replace(table, holds_mains=holds_mains) if any(holds_mains) else table


def _smoothed(fit: TermFit) -> Smoothed:
    return Smoothed(fit.values[0], float(fit.freedoms.sum()) + 1.0)


def _with_ranks(table: Table, ridges: dict[int, float]) -> Table:
    """Let each curve bring as many components to its pairs as it has far above the noise."""
    columns = list(table.columns)
    for j in lines(table):
        factor = cast(Numbers, columns[j])
        most = min(PAIRS.most_rank, len(factor.cubics.knots) - 1)
        if factor.rank < COLUMNS.fuller_rank:  # it has no more values
            most = factor.rank
        variances = (
            replace(factor, rank=most, landmarks=()).principal_components(most).deviations ** 2
        )
        clear = int(np.count_nonzero(variances > PAIRS.signal * ridges[j]))
        columns[j] = replace(factor, rank=min(max(clear, PAIRS.least_rank), most))
    return replace(table, columns=tuple(columns))
