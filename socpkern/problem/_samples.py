"""The rows of the data, merged."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from socpkern._threads import map_blocks
from socpkern._types import Floats, Indices
from socpkern.kernels._functionals import distinct_rows

WILD = 100.0  # a y so many interdecile ranges from the median is wild
DECILES = 0.1, 0.5, 0.9


@dataclass(frozen=True, eq=False)
class Samples:
    """Distinct weighted rows in sorted order, so that neither order nor repetition matters."""

    points: Floats  # the distinct inputs
    places: Indices  # each row's point
    y: Floats  # one column, or one for each function
    weights: Floats  # they add up to 1
    offset: Floats | None = None  # a known part of each prediction, under a smooth loss
    shares: Floats | None = None  # where rows were merged, their Σ weight² / Σ weight

    def __len__(self) -> int:
        return len(self.weights)

    @functools.cached_property
    def starts(self) -> Indices:
        """Point i has the rows starts[i]:starts[i + 1]."""
        return np.concatenate([[0], np.cumsum(np.bincount(self.places))])

    @property
    def known_part(self) -> Floats | float:
        """The offset, which is 0 if there is none."""
        return 0.0 if self.offset is None else self.offset

    def target(self, q: int) -> Floats:
        """Return what function q's loss takes: its y, beside the offset if there is one."""
        y = self.y[:, min(q, self.y.shape[1] - 1)]
        return y if self.offset is None else np.array([y, self.offset]).T

    def per_point(self, values: Floats) -> Floats:
        """Add up a vector over the rows of each point."""
        return np.bincount(self.places, values, len(self.points))

    def slab(self, points: slice) -> Samples:
        """Return the rows of consecutive points. They keep their weights, so that sums add up."""
        rows = slice(self.starts[points.start], self.starts[points.stop])
        places = self.places[rows] - points.start
        offset = None if self.offset is None else self.offset[rows]
        return Samples(self.points[points], places, self.y[rows], self.weights[rows], offset)

    def subset(self, rows: Indices) -> tuple[Samples, Indices]:
        """Return these increasing rows, and which points they keep."""
        kept, places = np.unique(self.places[rows], return_inverse=True)
        total = self.weights[rows].sum()
        offset = None if self.offset is None else self.offset[rows]
        shares = None if self.shares is None else self.shares[rows] / total
        weights = self.weights[rows] / total
        return Samples(self.points[kept], places, self.y[rows], weights, offset, shares), kept


def thinned(rows: Floats, most: int) -> Floats:
    """Return at most this many evenly spaced rows."""
    return rows[:: -(-len(rows) // most)]


def weighted_quantiles(values: Floats, weights: Floats, levels: ArrayLike) -> Floats:
    """Return the least values that have these shares of the weight at or below them."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return values[order[np.searchsorted(below[:-1], np.multiply(levels, below[-1] * (1 - 1e-12)))]]


def winsorised(y: Floats, weights: Floats, reach: float = WILD) -> Floats:
    """Clip y at so many interdecile ranges from its median, unless that range is zero."""
    tail = max(DECILES[0], min(1.5 / len(y), 0.3))  # of few rows, the extremes are left out too
    return np.clip(y, *wild_limits(weighted_quantiles(y, weights, [tail, 0.5, 1.0 - tail]), reach))


def wild_limits(deciles: Floats, reach: float = WILD) -> tuple[float, float]:
    """Return where `winsorised` clips a y that has these quantiles at `DECILES`."""
    low, middle, high = deciles
    half = reach * (high - low) if high > low else np.inf
    return middle - half, middle + half


def merge_samples(
    X: Floats,
    y: Floats,
    weights: Floats,
    offset: Floats | None = None,
    shares: Floats | None = None,
) -> Samples:
    """Drop rows of weight zero, and merge equal rows. Those merged before come with `shares`."""
    if offset is not None:
        both = merge_samples(X, np.column_stack([y, offset]), weights, None, shares)
        return replace(both, y=both.y[:, :-1].copy(), offset=both.y[:, -1].copy())
    if not weights.all():
        X, y, weights = X[weights > 0.0], y[weights > 0.0], weights[weights > 0.0]
    first, places = distinct_rows(X)
    rows, merged = first, places
    if len(first) < len(X):
        rows, merged = distinct_rows(np.column_stack([places, y]))
    totals = np.bincount(merged, weights)
    if len(totals) < len(weights) or shares is not None:
        row_shares = weights if shares is None else shares
        shares = np.bincount(merged, weights / totals[merged] * row_shares) / totals.sum()
    return Samples(_gathered(X, first), places[rows], y[rows], totals / totals.sum(), None, shares)


def _gathered(X: Floats, rows: Indices) -> Floats:
    """Return X[rows]. Each row is a miss of the cache, which threads can wait for together."""
    gathered = np.empty((len(rows), X.shape[1]), X.dtype)
    map_blocks(lambda block: np.copyto(gathered[block], X[rows[block]]), *gathered.shape)
    return gathered
