"""The terms of a table's kernel, and a weight for each, by Fellner and Schall's update."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from socpkern._progress import Progress
from socpkern._types import Floats
from socpkern.families._working import KernelScores, Regression, Smoothed
from socpkern.kernels._ridge_system import DenseSystem
from socpkern.kernels.splines._design import table_design
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Inputs, Table
from socpkern.tuning._evidence import RIDGES, Moments
from socpkern.tuning._factors import COLUMNS
from socpkern.tuning._pairs import MOST_COLUMNS, PairRanking
from socpkern.tuning._shape_structure import ShapeStructure

MAX_UPDATES, SETTLED = 15, 0.1  # the change in the score at which the weights are left
PRIOR = 1.0  # degrees of freedom that draw a term's variance to the mean of its kind
PAIRS_PER_ROUND, ROUNDS = 6, 5
LEAST_GAIN = 0.5  # in the score, times the logarithm of the number of pairs
FALSE_PAIRS = 0.5  # the share of the chosen pairs that may be noise, by Benjamini and Hochberg
SEARCH_POINTS = 100_000  # beyond which pairs are sought on a subsample


class _Balance(NamedTuple):
    """A table's fit at some ridges: one for each straight line, then one for each term."""

    ridges: Floats
    score: float
    w: Floats  # (features, targets)
    freedoms: Floats
    precisions: Floats  # n / σ² of each target


def _lines(table: Table) -> dict[int, int]:
    """Return the place among the features of each column's straight line."""
    return {
        term.inputs[0]: term.span.start + factor.cubics.size
        for term in table.terms
        if len(term.inputs) == 1 and isinstance(factor := table.factor(term.inputs[0]), Numbers)
        if factor.slope
    }


def _weighted(table: Table, ridges: Floats) -> tuple[Table, float]:
    """Return the table and the one ridge that amount to these ridges."""
    lines, columns = _lines(table), list(table.columns)
    own = ridges[len(lines) :]
    for j, ridge in zip(lines, ridges, strict=False):
        factor, ratio = columns[j], own[table.groups.index((j,))] / ridge
        assert isinstance(factor, Numbers)
        columns[j] = replace(factor, slope=factor.slope * math.sqrt(ratio))
    weights = tuple((own.min() / own).tolist())
    return replace(table, columns=tuple(columns), weights=weights), float(own.min())


def _balance(table: Table, moments: Moments, ridges: Floats) -> _Balance:
    """Raise the marginal likelihood: each variance goes to ‖w‖² over the degrees of freedom."""
    lines, working, score = list(_lines(table).values()), moments.working, math.inf
    spans = [term.span.stop - term.span.start for term in table.terms]
    owner = np.repeat(np.arange(len(lines), len(ridges)), spans)
    owner[lines] = np.arange(len(lines))
    sizes = np.bincount(owner, minlength=len(ridges))
    kinds = np.array([0] * len(lines) + [len(group) for group in table.groups])
    for _ in range(MAX_UPDATES):
        root = DenseSystem(moments.gram + np.diag(ridges[owner])).inverse_root()
        half = root.T @ moments.cross
        w, residual = root @ half, moments.residual((half**2).sum(axis=0))
        shrunk = ridges[owner] * np.einsum("ij,ij->i", root, root)
        freedoms = np.maximum(np.bincount(owner, 1.0 - shrunk, len(sizes)), 1e-9)
        volume = -2.0 * np.log(root.diagonal()).sum() - np.log(ridges) @ sizes
        last, score = score, float(working.misfit(residual, moments.n_free).mean() + volume)
        found = _Balance(ridges, score, w, freedoms, working.precision(residual))
        if abs(last - score) < SETTLED:
            break
        energies = np.bincount(owner, w**2 @ found.precisions / w.shape[1], len(sizes))
        typical = (np.bincount(kinds, 1.0 / ridges) / np.maximum(np.bincount(kinds), 1))[kinds]
        variances = (energies + PRIOR * typical) / (freedoms + PRIOR)
        ridges = np.clip(1.0 / variances, RIDGES[-1], RIDGES[0])
    return found


class TableChooser:
    """Starts from a table of unit weights. A full search adds pairs, a few at a time."""

    def __init__(
        self,
        table: Table,
        points: Floats,
        structure: ShapeStructure,
        most_pairs: int | None,
        room: float,
        progress: Progress,
    ) -> None:
        self.points, self.structure, self.most_pairs = points, structure, most_pairs
        self.room, self.progress = room, progress
        self.design, self.ridges = (
            table_design(table, points, True, room),
            np.full(len(_lines(table)) + len(table.groups), np.nan),
        )

    def __call__(self, working: Regression, is_full: bool) -> KernelScores:
        self.ridges = np.where(np.isnan(self.ridges), 3.0 / working.n, self.ridges)
        if is_full and self.most_pairs != 0 and len(self.points) > SEARCH_POINTS:
            self._search_subsample(working)
            is_full = False
        moments = Moments(self.design, 1, working)
        balance = _balance(self.design.table, moments, self.ridges)
        self.progress.step()
        if is_full and self.most_pairs != 0:
            moments, balance = self._add_pairs(moments, balance)
        self.ridges, (table, ridge) = balance.ridges, _weighted(self.design.table, balance.ridges)
        fit = Smoothed(moments.fitted(balance.w[:, :1])[0], float(balance.freedoms.sum()) + 1.0)
        scores, smooth = np.array([[balance.score]]), self._smooth
        return KernelScores(
            [table], np.array([COLUMNS.bandwidth]), np.array([ridge]), scores, fit, smooth
        )

    def _smooth(self, working: Regression) -> Smoothed:
        moments, start = (
            Moments(self.design, 1, working),
            np.full(len(self.ridges), 3.0 / working.n),
        )
        balance = _balance(self.design.table, moments, start)
        return Smoothed(moments.fitted(balance.w)[0], float(balance.freedoms.sum()) + 1.0)

    def _search_subsample(self, working: Regression) -> None:
        order = np.argsort(working.means[0], kind="stable")
        kept = np.sort(order[np.linspace(0, len(order) - 1, SEARCH_POINTS).astype(np.int64)])
        table = self.design.table
        part = TableChooser(
            table, self.points[kept], self.structure, self.most_pairs, self.room, self.progress
        )
        part(working.take(kept), True)
        table, self.ridges = part.design.table, part.ridges * (len(kept) / len(order))
        del part
        self.design = table_design(table, self.points, True, self.room)

    def _add_pairs(self, moments: Moments, balance: _Balance) -> tuple[Moments, _Balance]:
        table, working = self.design.table, moments.working
        mains = [
            (own, group[0])
            for own, group in zip(balance.ridges[-len(table.groups) :], table.groups, strict=True)
            if len(group) == 1
        ]
        strongest = {j for _, j in sorted(mains)[:MOST_COLUMNS]}
        inputs = [j for _, j in mains if j in strongest and table.factor(j).rank]
        if len(inputs) < 2:
            return moments, balance
        ranking = PairRanking(table, inputs, self.points, working)
        # A shape over all terms at once is dear to impose on a large tree of pairs.
        rounds = 1 if self.structure.is_forest else ROUNDS
        most = PAIRS_PER_ROUND * rounds if self.most_pairs is None else self.most_pairs
        while True:
            ranked = ranking.ranked(working.means - moments.fitted(balance.w), balance.precisions)
            new = self._pick(ranked, [group for group in table.groups if len(group) == 2], most)
            if not new:
                return moments, balance
            wider = replace(
                table, groups=(*table.groups, *new), weights=(1.0,) * (len(table.groups) + len(new))
            )
            del self.design, moments.features  # two designs need not be held at once
            self.design = table_design(wider, self.points, True, self.room)
            grown = Moments(self.design, 1, working, self._grown(moments.whole, working))
            better = _balance(wider, grown, np.append(balance.ridges, list(new.values())))
            self.progress.step()
            if better.score > balance.score:
                self.design = moments.features = table_design(table, self.points, True, self.room)
                return moments, balance
            table, moments, balance = wider, grown, better

    def _pick(
        self, ranked: Sequence[tuple[Inputs, float, float]], pairs: list[Inputs], most: int
    ) -> dict[Inputs, float]:
        """Return the next pairs, with a ridge for each."""
        new: dict[Inputs, float] = {}
        for pair, gain, ridge in ranked:
            count = len(pairs) + len(new)
            if len(new) == PAIRS_PER_ROUND or count >= most:
                break
            chance = 0.5 * math.erfc(math.sqrt(0.5 * max(gain, 0.0)))  # of such a gain from noise
            is_noise = chance * len(ranked) > FALSE_PAIRS * (count + 1)
            if is_noise or gain < LEAST_GAIN * math.log(len(ranked)):
                break
            if set(pair) not in map(set, pairs) and self.structure.allows(pair, [*pairs, *new]):
                new[pair] = ridge
        return new

    def _grown(self, gram: Floats, working: Regression) -> Floats:
        """Extend a Gram matrix to the design's new features, which stand before its intercept."""
        rank, whole = len(gram) - 1, np.empty((self.design.width,) * 2)
        whole[:rank, :rank] = gram[:rank, :rank]
        whole[rank:] = self.design.grams(working.weights[None], rank)[0]
        whole[:rank, rank:] = whole[rank:, :rank].T
        return whole
