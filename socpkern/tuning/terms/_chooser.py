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
from socpkern.tuning.pairs._products import PairRanking, RankedPair
from socpkern.tuning.pairs._resolution import finer_table, is_worth_refining
from socpkern.tuning.terms._ridges import (
    UPDATES,
    TermFit,
    TermRegression,
    line_places,
    separate_ridges,
    with_weights,
)
from socpkern.tuning.terms._wide import with_curves


@dataclass(frozen=True)
class PairSearch:
    """How pairs are added."""

    per_round: int = 6  # after so many new pairs, the residuals are taken anew
    rounds: int = 5
    most_columns: int = 100  # only the pairs of so many of the strongest columns are ranked
    least_gain: float = 0.5  # a pair must lower the score by this times log(the number of pairs)
    false_discovery_rate: float = 0.5  # among the chosen pairs, by Benjamini and Hochberg's rule
    quick_updates: int = 2  # on a sampled Gram matrix, a round updates the ridges so many times
    # Pairs are weaker than curves. So on many points, a column enters pairs only with those
    # components of its curve whose variance is so many times that of the noise.
    signal_to_noise: float = 100.0
    least_rank: int = 5  # even a flat column brings so many components, as it may have pairs
    most_rank: int = 20  # a pair of two columns with so many components has about 300 features


PAIRS = PairSearch()


class TableChooser:
    """Chooses the terms and their weights, starting from a table of unit weights.

    Every call updates the terms' ridges. A full search then gives curves to a wide table's straight
    columns, adds pairs, sets the bends of curves per level, and refines crowded pairs.
    """

    def __init__(
        self, table: Table, maker: FactorMaker, most_pairs: int | None, memory_budget: float
    ) -> None:
        self.design = table_design(table, maker.points, True, memory_budget)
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
        if is_full:
            regression, fit = self._add_curves(working, regression, fit)
            regression, fit = self._add_pairs(working, regression, fit)
            regression, fit = self._bend(working, regression, fit)
            regression, fit = self._refine(working, regression, fit)
        self.design, self.regression, self.fit = regression.design, regression, fit
        table, ridge = with_weights(regression.table, fit.ridges)
        table = _with_convex_pairs(table, self.structure.jointly_curved)
        table = replace(table, shares_centre=self.structure.shares_centre)
        grid = np.array([COLUMNS.bandwidth]), np.array([ridge]), np.array([[fit.score]])
        return KernelScores([table], *grid, _smoothed(fit), self._smooth)

    def _regression(self, working: Regression) -> TermRegression:
        """Return the last regression if the weights have hardly changed, or else a new one."""
        if self.regression is not None and self.regression.has_gram_for(working):
            return self.regression
        return TermRegression(self.design, working)

    def _first_ridges(self, table: Table, working: Regression) -> Floats:
        return np.full(len(separate_ridges(table)) + len(table.groups), 3.0 / working.n)

    def _smooth(self, working: Regression) -> Smoothed:
        ridges = self._first_ridges(self.design.table, working)
        return _smoothed(self._regression(working).optimise(working, ridges, None))

    def _add_curves(
        self, working: Regression, regression: TermRegression, fit: TermFit
    ) -> tuple[TermRegression, TermFit]:
        """Refit with curves for the straight columns that have a clear effect, if there are any."""
        if not (curved := with_curves(regression.table, fit, working, self.maker)):
            return regression, fit
        ridges = self._first_ridges(curved, working)
        ridges[-len(curved.groups) :] = fit.ridges[-len(curved.groups) :]
        return _fitted(regression, curved, working, ridges)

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
        """Add the best-ranked pairs, a few at a time, for as long as they lower the score."""
        if self.most_pairs == 0:
            return regression, fit
        table, points = regression.table, self.design.points
        terms = zip(table.groups, fit.ridges[-len(table.groups) :], strict=True)
        ridges = {group[0]: ridge for group, ridge in terms if len(group) == 1}
        strongest = sorted(ridges, key=ridges.__getitem__)[: PAIRS.most_columns]
        inputs = [j for j in ridges if j in strongest]
        if not any(
            can_pair(*map(table.factor, pair)) for pair in itertools.combinations(inputs, 2)
        ):
            return regression, fit
        if len(points) > COLUMNS.many_rows and len(ridges) == len(table.groups):
            table = _with_ranks(table, ridges)
        rankings = [kind(table, inputs, points, working) for kind in (PairRanking, CurveRanking)]
        # A shape over all terms at once is dear to impose on a large tree of pairs.
        rounds = 1 if self.structure.is_forest else PAIRS.rounds
        most = PAIRS.per_round * rounds if self.most_pairs is None else self.most_pairs
        updates = UPDATES.most if regression.is_exact else PAIRS.quick_updates
        # Data whose columns have no clear effects of their own seldom have pairs.
        false_discovery_rate = PAIRS.false_discovery_rate * regression.clarity(fit)
        while True:
            residuals = working.means - fit.values
            by_kind = (ranking.ranked(residuals, fit.precisions) for ranking in rankings)
            ranked = sorted(itertools.chain(*by_kind), key=lambda candidate: -candidate.gain)
            new = self._pick(ranked, table, most, false_discovery_rate)
            self.left_out = self._ruled_out(ranked, table, working.n)
            if not new:
                return regression, fit
            groups = (*table.groups, *new)
            table = replace(table, groups=groups, weights=(1.0,) * len(groups))
            design = table_design(table, points, True, self.design.most_entries)
            wider = TermRegression(design, working, regression)
            known = fit.ridges if regression.is_exact else regression.updated(fit)
            better = wider.optimise(working, np.append(known, list(new.values())), fit, updates)
            if better.score > fit.score:
                return regression, fit
            regression, fit = wider, better

    def _pick(
        self,
        ranked: Sequence[RankedPair],
        table: Table,
        most: int,
        false_discovery_rate: float,
    ) -> dict[Inputs, float]:
        """Return the next pairs, with a ridge for each."""
        new: dict[Inputs, float] = {}
        pairs = [group for group in table.groups if len(group) == 2]
        for pair, gain, ridge in ranked:
            count = len(pairs) + len(new)
            if len(new) == PAIRS.per_round or count >= most:
                break
            p_value = 0.5 * math.erfc(math.sqrt(0.5 * max(gain, 0.0)))
            is_noise = p_value * len(ranked) > false_discovery_rate * (count + 1)
            if is_noise or gain < PAIRS.least_gain * math.log(len(ranked)):
                break
            is_new = set(pair) not in map(set, pairs) and can_afford(table, pair, [*pairs, *new])
            if is_new and self.structure.allows(pair, [*pairs, *new]):
                new[pair] = ridge
        return new

    def _ruled_out(self, ranked: Sequence[RankedPair], table: Table, count: float) -> list[Inputs]:
        """Return the pairs that the data clearly want, but that would close a circle."""
        pairs = [group for group in table.groups if len(group) == 2]
        return [
            pair
            for pair, gain, _ in ranked
            if is_clear_loss(gain, count) and set(pair) not in map(set, pairs)
            if not self.structure.allows(pair, pairs)
        ]


def _fitted(
    earlier: TermRegression, table: Table, working: Regression, ridges: Floats
) -> tuple[TermRegression, TermFit]:
    """Fit another table on the same points."""
    design = table_design(table, earlier.design.points, True, earlier.design.most_entries)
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
    for j in line_places(table):
        factor = cast(Numbers, columns[j])
        most = min(PAIRS.most_rank, len(factor.cubics.knots) - 1)
        if factor.rank < COLUMNS.fuller_rank:  # the column has too few values for more
            most = factor.rank
        variances = (
            replace(factor, rank=most, landmarks=()).principal_components(most).deviations ** 2
        )
        clear = int(np.count_nonzero(variances > PAIRS.signal_to_noise * ridges[j]))
        columns[j] = replace(factor, rank=min(max(clear, PAIRS.least_rank), most))
    return replace(table, columns=tuple(columns))
