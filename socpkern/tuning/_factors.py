"""A table's columns as factors of its kernel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from socpkern._types import Floats
from socpkern.kernels.splines._factors import Factor, Levels, Numbers
from socpkern.kernels.splines._spline import Spline, Warp
from socpkern.model._training import Training
from socpkern.model._units import moments
from socpkern.reading._columns import Column
from socpkern.reading._raw import ORDERED, TEXT
from socpkern.reading._suspects import MAX_ALL_LEVELS
from socpkern.tuning._knots import meshed, positions, quantile_knots, rank_warp, without_near_ties

MAX_COLUMNS = 1_000
MOST_KNOTS, FEWEST_KNOTS, ALL_KNOTS = 20, 3, 900  # of a column, and of all columns together
ROWS_PER_KNOT, GRADING = 4, 8.0
BANDWIDTH, NU = 0.4, 1.5
# The components of a column that enter its pairs: more where few inputs or many rows allow it.
RANK, FULLER_RANK, FEW_INPUTS, MANY_ROWS = 7, 9, 3, 2000
MOST_PAIRED_LEVELS = 64


def check_size(columns: Sequence[Column]) -> None:
    """Refuse a table beyond the limits."""
    if len(columns) > MAX_COLUMNS:
        raise ValueError(f"X has {len(columns):,} columns, above the limit of {MAX_COLUMNS:,}")
    if (levels := sum(len(own.levels) for own in columns if own.kind == TEXT)) > MAX_ALL_LEVELS:
        raise ValueError(
            f"X's text columns have {levels:,} levels in all, above the limit of "
            f"{MAX_ALL_LEVELS:,}: merge the rare ones"
        )


def make_factors(
    training: Training, given: Spline, landmarks: Sequence[Sequence[float]]
) -> tuple[Factor | None, ...]:
    """Return a factor for each column that is not constant."""
    samples, d = training.samples, len(training.columns)
    weights = samples.per_point(samples.weights)
    total = min(ALL_KNOTS, len(weights))
    count = max(min(MOST_KNOTS, total // d, len(weights) // ROWS_PER_KNOT), FEWEST_KNOTS)
    rank = FULLER_RANK if d <= FEW_INPUTS or len(weights) > MANY_ROWS else RANK
    factors: list[Factor | None] = []
    for column, x, marks in zip(training.columns, samples.points.T, landmarks, strict=True):
        values, places = np.unique(x, return_inverse=True)
        masses = np.bincount(places, weights)
        if len(values) == len(marks) == 1:
            factors.append(None)
        elif column.kind == TEXT:
            own = min(rank, len(values) - 1) if len(values) <= MOST_PAIRED_LEVELS else 0
            factors.append(Levels(column.levels, (*masses.tolist(), 0.0), own))
        else:
            known = np.isfinite(values)
            spline = _spline(values[known], masses[known], count, given, marks)
            bare = Numbers(
                spline,
                column.has_gaps or column.kind == ORDERED,
                slope=_slope(values[known], masses[known]),
            )
            first, local = bare.local(values, 0)
            parts = [np.bincount(first + i, masses * own, bare.size) for i, own in enumerate(local)]
            shares = tuple(np.maximum(np.sum(parts, axis=0), 0.0).tolist())
            factors.append(replace(bare, shares=shares, rank=min(rank, len(values) - 1, bare.size)))
    return tuple(factors)


def _slope(values: Floats, masses: Floats) -> float:
    """Return the slope of a line of deviation 1; two values need none."""
    if len(values) <= 2:
        return 0.0
    return 1.0 / float(moments(values[:, None], masses / masses.sum())[1][0])


def _spline(
    values: Floats, masses: Floats, count: int, given: Spline, marks: Sequence[float]
) -> Spline:
    bandwidth = BANDWIDTH if isinstance(given.bandwidth, str) else given.bandwidth
    if len(values) < 2:
        ends = marks if len(marks) > 1 else [marks[0], marks[0] + max(abs(marks[0]), 1.0)]
        return Spline(ends, bandwidth, given.nu or NU)
    values, masses = without_near_ties(values, masses)
    warp = rank_warp(values, masses)
    if (
        len(values) > count
    ):  # even steps in the warp, and in the distinct values where ties crowd it
        travelled = warp(values) + np.linspace(0.0, 1.0, len(values))
        steps = np.interp(
            np.linspace(travelled[0], travelled[-1], count), travelled, np.arange(len(values))
        )
        knots = values[np.unique(np.round(steps).astype(np.int64))]
    else:
        knots = values
    knots = quantile_knots(knots, count, [warp])
    is_plain = len(marks) == 2 and (marks[0], marks[-1]) == (knots[0], knots[-1])
    knots = (
        meshed(knots, () if is_plain else marks, GRADING, 1)
        if count > 2 * FEWEST_KNOTS or not is_plain
        else knots
    )
    sites = Spline(knots).cubics.sites
    ranks = Warp("ranks", tuple(positions(warp, values, sites).tolist()))
    return Spline(knots, bandwidth, given.nu or NU, warp=ranks)
