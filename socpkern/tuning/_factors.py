"""A table's columns as factors of its kernel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from socpkern._threads import map_columns
from socpkern._types import Floats
from socpkern.kernels.splines._factors import Factor, Levels, Numbers
from socpkern.kernels.splines._spline import Spline, Warp
from socpkern.model._units import moments
from socpkern.problem._samples import Samples
from socpkern.reading._columns import Column
from socpkern.reading._raw import ORDERED, TEXT
from socpkern.reading._suspects import MAX_ALL_LEVELS
from socpkern.tuning._knots import meshed, positions, quantile_knots, rank_warp, without_near_ties
from socpkern.tuning._shape_structure import ShapeStructure
from socpkern.tuning.pairs._level_curves import curve_rank

MAX_COLUMNS = 1_000


@dataclass(frozen=True)
class ColumnSplines:
    """How a table's columns are expanded."""

    most_knots: int = 20  # for one column; more seldom help beside other columns
    fewest_knots: int = 3
    all_knots: int = 900  # for all columns together, as the cost grows with the cube of the knots
    most_curves: int = 150  # in a table of more columns than this, they start as straight lines
    rows_per_knot: int = 4  # a column has at least so many observations for each knot
    grading: float = 8.0  # the largest ratio of neighbouring pieces' widths
    bandwidth: float = 0.4  # the same for all columns, as each term has its weight instead
    nu: float = 1.5  # the Matérn smoothness, which is low because real effects have corners
    rank: int = 7  # so many of a column's principal components enter its pairs
    fuller_rank: int = 9  # the rank in a table that has few inputs or many rows
    few_inputs: int = 3
    many_rows: int = 2000
    most_paired_levels: int = 64  # of text paired with text: its components tell no more apart


COLUMNS = ColumnSplines()


def check_size(columns: Sequence[Column]) -> None:
    """Refuse a table beyond the limits."""
    if len(columns) > MAX_COLUMNS:
        raise ValueError(f"X has {len(columns):,} columns, above the limit of {MAX_COLUMNS:,}")
    levels = sum(len(column.levels) for column in columns if column.kind == TEXT)
    if levels > MAX_ALL_LEVELS:
        raise ValueError(
            f"X's text columns have {levels:,} levels in all, above the limit of "
            f"{MAX_ALL_LEVELS:,}: merge the rare ones"
        )


class FactorMaker:
    """Makes the factors of a table's columns from samples, which may lack levels."""

    def __init__(
        self, columns: Sequence[Column], samples: Samples, given: Spline, structure: ShapeStructure
    ) -> None:
        self.columns, self.points, self.given = columns, samples.points, given
        self.structure, self.weights = structure, samples.per_point(samples.weights)
        n, d = self.points.shape
        # A point may stand for many observations, as in a table of counts. So the knots are
        # counted by Kish's effective number of observations, if that exceeds the points.
        shares = samples.weights if samples.shares is None else samples.shares
        self.n_observations = max(n, round(1.0 / float(samples.weights @ shares)))
        self.n_knots = self.knots_for(d)
        is_fuller = d <= COLUMNS.few_inputs or n > COLUMNS.many_rows
        self.rank = COLUMNS.fuller_rank if is_fuller else COLUMNS.rank

    def knots_for(self, n_curves: int) -> int:
        """Return how many knots each of so many curves can afford."""
        n = self.n_observations
        count = min(min(COLUMNS.all_knots, n) // n_curves, n // COLUMNS.rows_per_knot)
        return max(min(count, COLUMNS.most_knots), COLUMNS.fewest_knots)

    def factors(self) -> tuple[Factor | None, ...]:
        """Return a factor for each column that is not constant."""
        return tuple(map_columns(self.factor, range(len(self.columns)), len(self.points)))

    def factor(self, j: int, n_knots: int | None = None) -> Factor | None:
        """Return a column's factor, with so many knots, or else as usual for such a table."""
        column, x = self.columns[j], self.points[:, j]
        values, places = np.unique(x, return_inverse=True)
        if len(values) == len(self.structure.landmarks[j]) == 1:
            return None
        rank = min(self.rank, len(values) - 1)
        if column.kind != TEXT:
            return self._numbers(j, values, np.bincount(places, self.weights), rank, n_knots)
        by_level = np.bincount(x.astype(np.int64), self.weights, len(column.levels) + 1)
        is_few = len(column.levels) <= COLUMNS.most_paired_levels
        curves = curve_rank(len(column.levels))
        return Levels(column.levels, tuple(by_level.tolist()), rank * is_few, is_few, curves)

    def _numbers(
        self, j: int, values: Floats, weights: Floats, rank: int, n_knots: int | None
    ) -> Numbers:
        """Return the factor of a numeric column, from its distinct values and their weights."""
        column, landmarks = self.columns[j], self.structure.landmarks[j]
        is_ordinary = values < column.ceiling  # missing and special values are coded above it
        x, x_weights = values[is_ordinary], weights[is_ordinary]
        spline = _spline(x, x_weights, n_knots or self.n_knots, self.given, landmarks)
        if len(x) and (span := self.structure.span(j, x)):
            spline = replace(spline, span=span)
        is_shaped = j in self.structure.shaped
        is_wide = len(self.columns) > COLUMNS.most_curves and n_knots is None
        is_straight = is_wide and len(x) > 1 and len(landmarks) == 2 and not is_shaped
        if is_straight:
            spline, rank = Spline(spline.cubics.knots[[0, -1]], COLUMNS.bandwidth), 1
        # The straight line is a feature beside the spline, whose warp would bend it. In a long tail
        # it follows the few last rows, but shrinking it more there does not help on real data.
        bare = Numbers(
            spline,
            column.has_gaps or column.kind == ORDERED,
            slope=_slope(x, x_weights) if is_straight or len(x) > 2 else 0.0,
            is_straight=is_straight,
            special_values=column.special_values,
            landmarks=tuple(landmarks) if is_shaped else (),
            flats=tuple(self.structure.flats[j]),
        )
        return replace(bare, shares=_shares(bare, values, weights), rank=min(rank, bare.size))


def _shares(factor: Numbers, values: Floats, weights: Floats) -> tuple[float, ...]:
    """Return the weighted mean of each of a factor's raw functions."""
    first, splines = factor.local(values, 0)
    sums = [np.bincount(first + i, weights * row, factor.size) for i, row in enumerate(splines)]
    return tuple(np.maximum(np.sum(sums, axis=0), 0.0).tolist())


def _slope(values: Floats, weights: Floats) -> float:
    """Return the slope of a line whose standard deviation is 1."""
    return 1.0 / float(moments(values[:, None], weights / weights.sum())[1][0])


def _spline(
    values: Floats, weights: Floats, count: int, given: Spline, landmarks: Sequence[float]
) -> Spline:
    """Return a column's spline on about `count` knots, for its sorted distinct values."""
    bandwidth = COLUMNS.bandwidth if isinstance(given.bandwidth, str) else given.bandwidth
    if len(values) < 2:
        start = landmarks[0]
        ends = landmarks if len(landmarks) > 1 else [start, start + max(abs(start), 1.0)]
        return Spline(ends, bandwidth, given.nu or COLUMNS.nu)
    values, weights = without_near_ties(values, weights)
    warp = rank_warp(values, weights)
    knots = values
    if len(values) > count:
        # Knots are evenly spaced in the sum of the warp and the rank among the distinct values.
        # In the warp alone, a heavily tied value would draw many knots onto itself.
        travelled = warp(values) + np.linspace(0.0, 1.0, len(values))
        steps = np.linspace(travelled[0], travelled[-1], count)
        places = np.interp(steps, travelled, np.arange(len(values)))
        knots = values[np.unique(np.round(places).astype(np.int64))]
    knots = quantile_knots(knots, count, [warp])
    has_only_ends = len(landmarks) == 2 and (landmarks[0], landmarks[-1]) == (knots[0], knots[-1])
    # Grading adds knots, which a column that can afford only a few goes without.
    if count > 2 * COLUMNS.fewest_knots or not has_only_ends:
        knots = meshed(knots, () if has_only_ends else landmarks, COLUMNS.grading, 1)
    sites = Spline(knots).cubics.sites
    ranks = Warp("ranks", tuple(positions(warp, values, sites).tolist()))
    return Spline(knots, bandwidth, given.nu or COLUMNS.nu, warp=ranks)
