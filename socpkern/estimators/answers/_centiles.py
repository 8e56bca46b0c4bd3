"""Quantiles between the fitted levels, and the level of a value, by lines in the normal score."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from socpkern._types import EPS, TINY, Floats

SAME_LEVEL = 1e-12  # a level so near a fitted one is that one, as 1 − 0.9 is 0.1
# Where a row's two outer curves meet, its tail still has this share of its mean slope.
LEAST_OUTER_SLOPE = 0.1


def quantiles_between(curves: Floats, fitted: Sequence[float], levels: Floats) -> Floats:
    """Return (n, L) quantiles from (n, Q) curves.

    Each is the same convex combination of two curves in every row, and so has all their shapes.
    """
    known = np.array(fitted)
    nearest = known[np.abs(levels[:, None] - known).argmin(axis=1)]
    levels = np.where(np.abs(levels - nearest) <= SAME_LEVEL, nearest, levels)
    if len(outside := levels[(levels < known[0]) | (levels > known[-1])]):
        raise ValueError(
            f"the level {outside[0]:g} is outside the fitted quantiles, {known[0]:g} to "
            f"{known[-1]:g}, where no shape is proven: add it to quantiles, and fit again"
        )
    positions = np.interp(ndtri(levels), ndtri(known), np.arange(len(known)))
    below, above = (curves[:, rounded(positions).astype(int)] for rounded in (np.floor, np.ceil))
    values = (1.0 - positions % 1.0) * below + positions % 1.0 * above
    values = np.clip(values, np.minimum(below, above), np.maximum(below, above))
    # Where curves all but meet, rounding must not put the levels between them out of order.
    is_ordered, order = (np.diff(curves, axis=1) >= 0.0).all(axis=1), np.argsort(levels)
    cells = np.ix_(np.flatnonzero(is_ordered), order)
    values[cells] = np.maximum.accumulate(values[cells], axis=1)
    return values


def levels_of(curves: Floats, fitted: Sequence[float], y: Floats) -> Floats:
    """Return the level of each y among its row's curves. Beyond them, the outer slope goes on."""
    if len(fitted) < 2:
        raise ValueError(f"cdf needs at least two fitted quantiles, but has only {fitted[0]:g}")
    scores, curves = ndtri(np.array(fitted)), np.sort(curves, axis=1)
    steps, gaps, excess = np.diff(scores), np.diff(curves, axis=1), y[:, None] - curves
    # The share of each gap that lies below y. Where curves meet at y, it is the middle level.
    passed = 0.5 + 0.5 * np.sign(excess[:, :-1])
    np.divide(np.clip(excess[:, :-1], 0.0, gaps), gaps, out=passed, where=gaps > 0.0)
    least = LEAST_OUTER_SLOPE * gaps.sum(axis=1, keepdims=True) / steps.sum()
    slopes = np.maximum((gaps / steps)[:, [0, -1]], np.maximum(least, TINY))
    beyond = np.column_stack([np.minimum(excess[:, 0], 0.0), np.maximum(excess[:, -1], 0.0)])
    with np.errstate(over="ignore"):
        score = scores[0] + passed @ steps + (beyond / slopes).sum(axis=1)
    return np.asarray(np.clip(ndtr(score), TINY, 1.0 - EPS))
