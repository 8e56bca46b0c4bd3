"""What the objective asks of one slab: arrays of its rows, which are (Q, rows), and their sums."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from socpkern._types import Floats
from socpkern.engines.spline.objective._slabs import DataSlab
from socpkern.problem._losses import Loss
from socpkern.problem._smooth_losses import SmoothedLoss, SmoothLoss
from socpkern.problem._stream import Sums


def predictions_at(x: Floats, rank: int, slab: DataSlab) -> Floats:
    """Return the predictions of some coordinates, of which the first `rank` are not intercepts."""
    if x[:, :rank].any():
        return slab.predict(x)
    return x.sum(axis=1, keepdims=True).repeat(len(slab.y), axis=1)  # a constant needs no design


def moved_by(length: float, slab: DataSlab, predictions: Floats, changes: Floats) -> Floats:
    """Return the predictions after a share of a step."""
    return predictions + length * changes


def derivatives(
    losses: Sequence[SmoothLoss], slab: DataSlab, predictions: Floats, duals: Floats | None
) -> tuple[Floats, Floats]:
    """Return the losses' slopes and curvatures."""
    slopes, curvatures = np.empty_like(predictions), np.empty_like(predictions)
    for q, loss in enumerate(losses):
        expected = None if duals is None else duals[q]
        slopes[q], curvatures[q] = loss.model(slab.y, predictions[q], expected)
    return slopes, curvatures


def expected_slopes(slab: DataSlab, slopes: Floats, curvatures: Floats, changes: Floats) -> Floats:
    """Return the slopes that a quadratic model expects after the predictions change."""
    return slopes + curvatures * changes


def loss_sum(
    losses: Sequence[Loss], limits: tuple[float, float] | None, slab: DataSlab, predictions: Floats
) -> Sums:
    """Add up the losses, with y clipped at any limits."""
    y, pairs = np.clip(slab.y, *limits) if limits else slab.y, zip(losses, predictions, strict=True)
    return (sum(float(slab.weights @ loss.values(y, curve)) for loss, curve in pairs),)


def kink_sum(losses: Sequence[Loss], slab: DataSlab, predictions: Floats) -> Sums:
    """Add up what losses with kinks exceed the tangents of their smoothed forms by."""
    pairs = zip(cast(Sequence[SmoothedLoss], losses), predictions, strict=True)
    return (sum(float(slab.weights @ loss.excess(slab.y, curve)) for loss, curve in pairs),)


def gradient_sum(slab: DataSlab, slopes: Floats) -> Sums:
    """Add up the losses' gradient in the coordinates."""
    return (slab.sums(slopes),)


def bend_sum(slab: DataSlab, curvatures: Floats, changes: Floats) -> Sums:
    """Add up the losses' curvature along a step."""
    return (float(((curvatures * changes * changes) @ slab.weights).sum()),)


def drift_sums(slab: DataSlab, earlier: Floats, later: Floats) -> Sums:
    """Add up how far the curvatures have moved, and the later ones."""
    return (np.abs(later - earlier) @ slab.weights).sum(), (later @ slab.weights).sum()
