"""A checked problem, with its samples merged and its natural scales."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.kernels._functionals import distinct_rows
from socpkern.problem._losses import Loss
from socpkern.problem._penalties import Regularizer
from socpkern.problem._requirements import Equation, Inequality, Space

SMALL_OBJECTIVE = 1e-3  # of the loss of a constant: below it, the gap is measured against that
MANY_POINTS = 30_000  # beyond which no exact Gram matrix of the samples is formed
OUTLIER = 100.0  # interdecile ranges from the median


@dataclass(frozen=True, eq=False)
class Samples:
    """Distinct weighted rows in sorted order, so that neither order nor repetition matters."""

    points: Floats  # the distinct inputs
    places: Indices  # each row's point
    y: Floats  # one column, or one for each function
    weights: Floats  # they add up to 1

    def __len__(self) -> int:
        return len(self.weights)

    @functools.cached_property
    def starts(self) -> Indices:
        """Point i has the rows starts[i]:starts[i + 1]."""
        return np.concatenate([[0], np.cumsum(np.bincount(self.places))])

    def target(self, q: int) -> Floats:
        """Return the y of function q."""
        return self.y[:, min(q, self.y.shape[1] - 1)]

    def per_point(self, values: Floats) -> Floats:
        """Add up a vector over the rows of each point."""
        return np.bincount(self.places, values, len(self.points))

    def subset(self, rows: Indices) -> tuple[Samples, Indices]:
        """Return these increasing rows, and which points they keep."""
        kept, places = np.unique(self.places[rows], return_inverse=True)
        weights = self.weights[rows]
        return Samples(self.points[kept], places, self.y[rows], weights / weights.sum()), kept


def thinned(rows: Floats, most: int) -> Floats:
    """Return at most this many evenly spaced rows."""
    return rows[:: -(-len(rows) // most)]


def merge_samples(X: Floats, y: Floats, weights: Floats) -> Samples:
    """Drop rows of weight zero, and merge equal rows."""
    if not weights.all():
        X, y, weights = X[weights > 0.0], y[weights > 0.0], weights[weights > 0.0]
    first, places = distinct_rows(X)
    rows, merged = first, places
    if len(first) < len(X):
        rows, merged = distinct_rows(np.column_stack([places, y]))
    weights = np.bincount(merged, weights)
    return Samples(X[first], places[rows], y[rows], weights / weights.sum())


@dataclass(frozen=True, eq=False)
class Statement:
    """The paper's (𝒫). Function q predicts f_q(x) + intercepts[q] · b."""

    space: Space
    samples: Samples
    losses: tuple[Loss, ...]
    intercepts: Floats
    regularizer: Regularizer
    bias_set: tuple[Floats, Floats, Floats, Floats]  # lower, upper, A, c
    inequalities: list[Inequality]
    equations: list[Equation]

    def loss(self, predictions: Floats) -> float:
        """Return the loss of an (n_points, Q) array of predictions."""
        samples = self.samples
        return sum(
            float(samples.weights @ loss._values(samples.target(q), predictions[samples.places, q]))
            for q, loss in enumerate(self.losses)
        )

    def _constant_loss(self, y: Floats, centred: bool) -> float:
        weights, total = self.samples.weights, 0.0
        for q, loss in enumerate(self.losses):
            column = y[:, min(q, y.shape[1] - 1)]
            total += float(weights @ loss._values(column, float(weights @ column) * centred))
        return total

    @functools.cached_property
    def opposed(self) -> list[Inequality]:
        """The inequalities that bound one derivative from both sides at once, somewhere.

        There is then no room for any buffer, so their φ must be zero however fine the covering.
        """
        found: dict[Inequality, None] = {}
        by_row: dict[bytes, list[Inequality]] = {}
        for each in self.inequalities:
            row = np.concatenate([each.W, each.U])
            for other in by_row.get((0.0 - row).tobytes(), []):
                if each.opposes(other):
                    found |= {other: None, each: None}
            by_row.setdefault((row + 0.0).tobytes(), []).append(each)
        return list(found)

    @functools.cached_property
    def has_kinks(self) -> bool:
        """Whether the loss needs a row for each sample, being more than squares."""
        pieces = (loss._pieces(self.samples.target(q)[:1]) for q, loss in enumerate(self.losses))
        return not all(piece.is_square for own in pieces for piece in own)

    @property
    def is_summarised(self) -> bool:
        """Whether one pass over the samples, for their moments, has to serve for everything."""
        return not self.has_kinks and len(self.samples.points) > MANY_POINTS

    @functools.cached_property
    def unit(self) -> float:
        """The natural size of a function's values."""
        return float(np.sqrt(self.samples.weights @ self.samples.y**2).max()) or 1.0

    @functools.cached_property
    def cost_unit(self) -> float:
        """The loss of predicting zero."""
        return self._constant_loss(self.samples.y, centred=False) or 1.0

    @functools.cached_property
    def small_cost(self) -> float:
        """The objective below which the gap is no longer relative to the objective."""
        spread = self._constant_loss(self.samples.y, centred=True)
        return SMALL_OBJECTIVE * (spread if spread > 1e-14 * self.cost_unit else self.cost_unit)

    @functools.cached_property
    def focus(self) -> float:
        """The share of the loss that is not due to wild outliers.

        They add a large constant to a robust loss, beside which a poor fit of the rest would pass
        any relative tolerance. So tolerances are multiplied by this.
        """
        y = self.samples.y
        ranks = [len(y) // 10, len(y) // 2, len(y) - 1 - len(y) // 10]
        low, middle, high = np.partition(y, ranks, axis=0)[ranks]
        reach = np.where(high > low, OUTLIER * (high - low), np.inf)
        if not self.has_kinks or (np.abs(y - middle) <= reach).all():
            return 1.0
        tamed = self._constant_loss(np.clip(y, middle - reach, middle + reach), centred=True)
        return float(np.clip(tamed * SMALL_OBJECTIVE / self.small_cost, 1e-4, 1.0))
