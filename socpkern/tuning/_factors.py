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

    most_knots: int = 20  # of a column; more seldom help beside other columns
    fewest_knots: int = 3
    all_knots: int = 900  # of all columns together, as the cost grows with their cube
    most_curves: int = 150  # columns; in a wider table they start as straight lines
    rows_per_knot: int = 4
    grading: float = 8.0  # the largest ratio of neighbouring pieces' widths
    bandwidth: float = 0.4  # one for all columns, as each term has a weight of its own
    nu: float = 1.5  # real columns have corners
    rank: int = 7  # a column's principal components that enter its pairs
    fuller_rank: int = 9  # where few inputs or many rows can afford it
    few_inputs: int = 3
    many_rows: int = 2000
    most_paired_levels: int = 64  # so few components could not tell more levels apart


COLUMNS = ColumnSplines()


def check_size(columns: Sequence[Column]) -> None:
    """Refuse a table beyond the limits."""
    if len(columns) > MAX_COLUMNS:
        raise ValueError(f"X has {len(columns):,} columns, above the limit of {MAX_COLUMNS:,}")
    if (levels := sum(len(own.levels) for own in columns if own.kind == TEXT)) > MAX_ALL_LEVELS:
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
        # A point may stand for many observations, as in a table of counts. This is Kish's number.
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
        column, x, marks = self.columns[j], self.points[:, j], self.structure.landmarks[j]
        values, places = np.unique(x, return_inverse=True)
        masses = np.bincount(places, self.weights)
        if len(values) == len(marks) == 1:
            return None
        rank = min(self.rank, len(values) - 1)
        if column.kind == TEXT:
            by_level = np.bincount(x.astype(np.int64), self.weights, len(column.levels) + 1)
            is_few = len(column.levels) <= COLUMNS.most_paired_levels
            curves = curve_rank(len(column.levels))
            return Levels(column.levels, tuple(by_level.tolist()), rank * is_few, is_few, curves)
        known = values < column.ceiling
        is_shaped, count = j in self.structure.shaped, n_knots or self.n_knots
        spline = _spline(values[known], masses[known], count, self.given, marks)
        if known.any() and (span := self.structure.span(j, values[known])):
            spline = replace(spline, span=span)
        is_wide = len(self.columns) > COLUMNS.most_curves and n_knots is None
        if is_straight := is_wide and known.sum() > 1 and len(marks) == 2 and not is_shaped:
            spline, rank = Spline(spline.cubics.knots[[0, -1]], COLUMNS.bandwidth), 1
        bare = Numbers(
            spline,
            column.has_gaps or column.kind == ORDERED,
            slope=_slope(values[known], masses[known]) if is_straight or known.sum() > 2 else 0.0,
            is_straight=is_straight,
            special_values=column.special_values,
            landmarks=tuple(marks) if is_shaped else (),
            flats=tuple(self.structure.flats[j]),
        )
        first, local = bare.local(values, 0)
        parts = [np.bincount(first + i, masses * own, bare.size) for i, own in enumerate(local)]
        shares = tuple(np.maximum(np.sum(parts, axis=0), 0.0).tolist())
        return replace(bare, shares=shares, rank=min(rank, bare.size))


def _slope(values: Floats, masses: Floats) -> float:
    """Return the slope of a line of deviation 1."""
    return 1.0 / float(moments(values[:, None], masses / masses.sum())[1][0])


def _spline(
    values: Floats, masses: Floats, count: int, given: Spline, marks: Sequence[float]
) -> Spline:
    bandwidth = COLUMNS.bandwidth if isinstance(given.bandwidth, str) else given.bandwidth
    if len(values) < 2:
        ends = marks if len(marks) > 1 else [marks[0], marks[0] + max(abs(marks[0]), 1.0)]
        return Spline(ends, bandwidth, given.nu or COLUMNS.nu)
    values, masses = without_near_ties(values, masses)
    warp = rank_warp(values, masses)
    knots = values
    if len(values) > count:
        # Even steps in the warp, and in the distinct values where ties crowd it.
        travelled = warp(values) + np.linspace(0.0, 1.0, len(values))
        steps = np.linspace(travelled[0], travelled[-1], count)
        places = np.interp(steps, travelled, np.arange(len(values)))
        knots = values[np.unique(np.round(places).astype(np.int64))]
    knots = quantile_knots(knots, count, [warp])
    is_plain = len(marks) == 2 and (marks[0], marks[-1]) == (knots[0], knots[-1])
    if count > 2 * COLUMNS.fewest_knots or not is_plain:
        knots = meshed(knots, () if is_plain else marks, COLUMNS.grading, 1)
    sites = Spline(knots).cubics.sites
    ranks = Warp("ranks", tuple(positions(warp, values, sites).tolist()))
    return Spline(knots, bandwidth, given.nu or COLUMNS.nu, warp=ranks)
