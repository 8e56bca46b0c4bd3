"""Clusters that stand in for very many samples under a loss with kinks.

A cluster whose samples all lie on one linear piece of the loss is exactly represented by its
mean. So the program is solved on means, and only the clusters that a fitted curve cuts are split.
"""

import math

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.problem._samples import Samples, thinned
from socpkern.problem._statement import Statement

MANY_SAMPLES = 10_000  # clusters save time from this many samples on
FIRST_CLUSTERS = 2048


def _relabel(keys: Indices) -> Indices:
    """Replace the keys by 0, 1, 2, ..., without sorting."""
    return np.asarray((np.cumsum(np.bincount(keys) > 0) - 1)[keys])


def _bins(values: Floats, count: int) -> Indices:
    """Return bins of about equal counts."""
    return np.searchsorted(
        np.quantile(thinned(values, 20_000), np.arange(1, count) / count), values
    )


def first_clusters(samples: Samples) -> Indices:
    """Bin the samples by their inputs and by y."""
    inputs = samples.points.T[:7]
    count = max(2, round(64 ** (1.0 / len(inputs))))
    labels = np.zeros(len(samples.points), dtype=np.int64)
    for column in inputs:
        labels = labels * count + _bins(column, count)
    labels, layers = labels[samples.places], FIRST_CLUSTERS // count ** len(inputs)
    y = samples.y[:, 0]
    labels = labels * layers + _bins(
        y - (np.bincount(labels, y) / np.maximum(np.bincount(labels), 1))[labels], layers
    )
    for column in samples.y.T:  # HingeLoss must not mix its classes
        labels = _relabel(2 * labels + (column > 0.0))
    return labels


def split_clusters(
    statement: Statement, labels: Indices, predictions: Floats, tolerance: float
) -> Indices | None:
    """Split the clusters that hide part of the loss; None if all hide less than the tolerance."""
    samples, count = statement.samples, int(labels.max()) + 1
    cluster_weights = np.bincount(labels, samples.weights)
    worst, hidden, distances = np.zeros(count), np.zeros(count), np.zeros(len(labels))
    for q, loss in enumerate(statement.losses):
        y = samples.target(q)
        residuals = y - predictions[samples.places, q]
        means = np.bincount(labels, samples.weights * residuals) / cluster_weights
        coarse_pieces = loss.pieces(np.bincount(labels, samples.weights * y) / cluster_weights)
        for piece, coarse in zip(loss.pieces(y), coarse_pieces, strict=True):
            if piece.is_square:
                continue
            hidden_by_piece = np.bincount(labels, samples.weights * piece.value(residuals))
            hidden_by_piece -= cluster_weights * coarse.value(means)
            hidden += hidden_by_piece
            centre = piece.shift if not piece.kappa else means[labels]
            np.copyto(distances, residuals - centre, where=(hidden_by_piece > worst)[labels])
            worst = np.maximum(worst, hidden_by_piece)
    if hidden.sum() <= tolerance:
        return None
    # Thin layers beside the curve and thick ones beyond: it will move only a little.
    thickness = np.bincount(
        labels, samples.weights * np.abs(distances)
    ) / cluster_weights + math.ulp(0.0)
    layer = np.searchsorted([-0.4, 0.0, 0.4], distances / thickness[labels])
    refined = _relabel(4 * labels + layer * (hidden > 0.5 * tolerance / count)[labels])
    return refined if refined.max() >= count else None
