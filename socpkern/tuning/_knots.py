"""Where a spline's knots go, and the warps that its input may be seen through."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.model._shapes import ShapeInequality

FEWEST_PIECES = 8  # no piece is longer than the range over this
PIECES_BETWEEN = 3  # the fewest between two landmarks, so that a cubic can take another shape there
# Landmarks closer than this share of the domain count as one under a bound on the curvature. On
# far narrower pieces, the margin for rounding would bend the curve.
NEAR_END = 1e-4
MOST_GRADES = 8  # the most knots that grading adds at one end of a piece
NEAR_TIE = 1e-6  # values closer than this share of the range of a column's bulk count as one
END_SHARE = 0.02  # about this share of the values lies in an end piece, which cannot follow a warp
END_REACH = 0.25  # a warp's slope at an end is measured over this share of the column's range
RANK_SHARE = 0.8  # the empirical distribution's share in a table's warp; the rest is linear

BOTH_ENDS = "asinh at both ends"  # the name of the warp that is like a logit

Map = Callable[[Floats], Floats]


def _asinh(origin: float, scale: float, x: Floats) -> Floats:
    return np.arcsinh((x - origin) / scale)


def _logit_like(low: float, high: float, scales: tuple[float, float], x: Floats) -> Floats:
    return np.arcsinh((x - low) / scales[0]) + np.arcsinh((x - high) / scales[1])


def _linear(origin: float, scale: float, x: Floats) -> Floats:
    return (x - origin) / scale


def warps_of(values: Floats) -> dict[str, Map]:
    """Return the candidates by name, for sorted distinct values. The first is linear.

    The others are asinh((x − origin) / scale), which is linear within the scale and logarithmic
    beyond it, and the sum of one such at each end.
    """
    low, high, count = values[0], values[-1], len(values)
    warps: dict[str, Map] = {"linear": functools.partial(_linear, low, high - low)}
    if count < 4:
        return warps
    tenth, quarter, half = (max(round(share * (count - 1)), 1) for share in (0.1, 0.25, 0.5))
    bends = [(low, values[rank] - low) for rank in {tenth, half}]
    bends += [(high, high - values[-1 - rank]) for rank in {tenth, half}]
    # Doses and the like spread over decades, at the end towards which the values crowd.
    middle = float(np.median(values))
    end, nearest = (
        (low, values[1] - low) if middle - low <= high - middle else (high, high - values[-2])
    )
    to_decile = abs(values[tenth if end == low else -1 - tenth] - end)
    bends += [(end, nearest)]
    if to_decile > 30.0 * nearest:
        bends += [(end, math.sqrt(nearest) * math.sqrt(to_decile))]
    bends += [(middle, values[-1 - quarter] - values[quarter])]
    for origin, scale in bends:
        if 1e-100 * (high - low) < scale < high - low:
            name = f"asinh((x {'+' if origin < 0 else '-'} {abs(origin):.3g}) / {scale:.3g})"
            warps[name] = functools.partial(_asinh, origin, scale)
    # Scores crowd at both ends, and so does the detail of a curve such as a battery's voltage.
    rank = max(round(END_SHARE * (count - 1)), 1)
    scales = values[rank] - low, high - values[-1 - rank]
    if min(scales) > 1e-100 * (high - low):
        warps[BOTH_ENDS] = functools.partial(_logit_like, low, high, scales)
    return warps


def without_near_ties(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Merge sorted values that differ by no more than rounding in a file would make them."""
    trim = len(values) // 20
    step = NEAR_TIE * (values[-1 - trim] - values[trim])
    # The offset keeps round numbers away from the borders between buckets.
    _, first = np.unique(np.floor((values - values[trim]) / step + 0.37), return_index=True)
    return np.append(values[first[:-1]], values[-1]), np.add.reduceat(weights, first)


def rank_warp(values: Floats, weights: Floats) -> Map:
    """Return the warp of a table's column: mostly the share of the data below.

    Beyond the data it keeps the slope of its ends. If it were flat, so would a curve tend to be.
    """
    ranks, reach = np.cumsum(weights) - 0.5 * weights, values[-1] - values[0]
    ranks = RANK_SHARE * (ranks - ranks[0]) / (ranks[-1] - ranks[0])
    ends = values[[0, -1]]
    inside = ends + END_REACH * reach * np.array([1.0, -1.0])
    below, above = (np.interp(inside, values, ranks) - ranks[[0, -1]]) / (inside - ends)

    def warp(x: Floats) -> Floats:
        beyond = below * np.minimum(x - ends[0], 0.0) + above * np.maximum(x - ends[1], 0.0)
        return np.interp(x, values, ranks) + beyond + (1.0 - RANK_SHARE) * (x - ends[0]) / reach

    return warp


def positions(warp: Map, values: Floats, x: Floats) -> Floats:
    """Apply a warp, scaled so that the sorted values span 0 to 1."""
    low, high = warp(values[[0, -1]])
    return (warp(x) - low) / (high - low)


def quantile_knots(values: Floats, count: int, warps: Iterable[Map]) -> Floats:
    """Return some of the sorted distinct values, leaving out those that no warp tells apart."""
    if len(values) > count:
        steps = np.linspace(0.0, 1.0, count)
        shares = 0.5 * steps + 0.25 * (1.0 - np.cos(np.pi * steps))  # denser at the ends
        values = values[np.unique(np.round(shares * (len(values) - 1)).astype(np.int64))]
    warped = np.array([positions(warp, values, values) for warp in warps])
    travelled = np.cumsum([0.0, *np.diff(warped).max(axis=0)]) * (12 * count)
    kept = [0]
    for i in range(1, len(values)):
        if travelled[i] - travelled[kept[-1]] >= 1.0:
            kept.append(i)
    return values[[*kept[:-1], -1]]


class Opposed(NamedTuple):
    """An inequality, and the box in which other shapes make it an equality. That may be empty."""

    inequality: ShapeInequality
    lower: Floats
    upper: Floats


def opposed_inequalities(inequalities: Sequence[ShapeInequality]) -> Iterator[Opposed]:
    """Yield where two inequalities together make an equality."""
    operators = {inequality.operator for inequality in inequalities}
    mirrored = [inequality for inequality in inequalities if -inequality.operator in operators]
    for first, second in itertools.combinations(mirrored, 2):
        if first.bound + second.bound >= 0.0 and first.operator == -second.operator:
            d = len(first.operator.terms[0][0])
            parts = first.region.convex_parts(d), second.region.convex_parts(d)
            for a, b in itertools.product(*parts):
                lowers, uppers = zip(a.bounds, b.bounds, strict=True)
                yield Opposed(first, np.maximum(*lowers), np.minimum(*uppers))


def landmarks_of(
    j: int, ends: Floats, inequalities: Sequence[ShapeInequality], opposed: Sequence[Opposed]
) -> list[float]:
    """Return the landmarks of input j: the ends of regions along it that are to be knots.

    A shape holds on its region wherever the knots are. So under a bound on the curvature, an end
    that nearly equals another is left out. The domain's ends stay, and so do those of an interval
    on which opposed shapes pin the curve, or a whole piece would be pinned.
    """
    marks = sorted(set(ends.tolist()))
    indices = (index for inequality in inequalities for index, _ in inequality.operator.terms)
    if not any(index[j] == 2 for index in indices):
        return marks
    kept = {marks[0], marks[-1]}
    for _, lower, upper in opposed:
        kept |= {float(lower[j]), float(upper[j])} if lower[j] <= upper[j] else set()
    for mark in marks:
        if min(abs(mark - other) for other in kept) > NEAR_END * (marks[-1] - marks[0]):
            kept.add(mark)
    return sorted(kept)


def meshed(
    knots: Floats, landmarks: Iterable[float], ratio: float, fewest: int = FEWEST_PIECES
) -> Floats:
    """Add knots at the landmarks, in long pieces, and where widths jump by more than `ratio`."""
    reach, close = knots[-1] - knots[0], 1e-9 * np.diff(knots).min()
    marks = np.unique(np.fromiter(landmarks, float))
    marks = marks[np.diff(marks, prepend=-math.inf) > close]  # closer ones count as one
    for mark in marks:
        knots = _with_landmark(knots, mark, marks)
    # No piece is longer than the reach over `fewest`, and a few lie between any two landmarks.
    n_parts = np.clip(np.ceil(np.diff(knots) * (fewest / reach) - 1e-9), 1, fewest).astype(np.int64)
    for start, stop in itertools.pairwise(np.searchsorted(knots, marks)):
        n_parts[start:stop] = np.maximum(n_parts[start:stop], -(-PIECES_BETWEEN // (stop - start)))
    return _graded(_subdivided(knots, n_parts), ratio)


def _with_landmark(knots: Floats, mark: float, marks: Floats) -> Floats:
    """Add a landmark. It replaces a knot within a quarter of a piece, unless that is one too."""
    widths = np.diff(knots)
    snap_distance = 0.25 * np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    is_near = (np.abs(knots - mark) < snap_distance) & ~np.isin(knots, marks)
    return np.union1d(knots[~is_near], [mark])


def _subdivided(knots: Floats, n_parts: Indices) -> Floats:
    """Cut each piece into so many equal parts. The knots themselves stay, to the last bit."""
    steps = np.cumsum(np.repeat(1.0 / n_parts, n_parts))
    exact = np.where(np.abs(steps - np.round(steps)) < 1e-9, np.round(steps), steps)
    return np.unique(np.interp([0.0, *exact], np.arange(len(knots)), knots))


def _graded(knots: Floats, ratio: float) -> Floats:
    """Lead from each short piece into a much longer neighbour by geometric steps."""
    widths, added = np.diff(knots), [knots]
    rises = widths[1:] / widths[:-1]
    for i in np.flatnonzero(np.maximum(rises, 1.0 / rises) > ratio * (1.0 + 1e-6)):
        short, long = sorted(widths[i : i + 2])
        count = min(math.ceil(math.log(long / short / ratio) / math.log(ratio)), MOST_GRADES)
        steps = np.geomspace(short, 0.4 * long, count + 1)[1:]
        added.append(knots[i + 1] + (steps if rises[i] > 1.0 else -steps))
    return np.unique(np.concatenate(added))
