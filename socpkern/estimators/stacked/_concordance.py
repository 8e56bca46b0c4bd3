"""Harrell's concordance, with weights and late entry, in O(n log² n)."""

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.model.stacked._times import Spells


def concordance(predicted: Floats, spells: Spells, weights: Floats) -> float:
    """Return the share of comparable pairs in which the first to fail has the lower prediction.

    An event is compared with every row that is at risk at its time and outlasts it. A time that is
    censored outlasts an event at the same time. Equal predictions count half.
    """
    time, event, entry = spells
    ranks = np.unique(predicted, return_inverse=True)[1]
    n, weights = len(time), weights / weights.max()
    moments = np.unique(np.concatenate([time, entry]), return_inverse=True)[1]
    exits = 2 * moments[:n] + ~event
    # A row that enters at an event's time or later is taken out again, by a negative weight.
    entries = np.minimum(2 * moments[n:] + 1, exits) * (entry > 0.0)
    keys, signed_weights = np.concatenate([exits, entries]), np.concatenate([weights, -weights])
    order = np.argsort(-keys, kind="stable")
    n_later = np.searchsorted(-keys[order], -exits[event])
    ranks_in_order, signed_weights = np.tile(ranks, 2)[order], signed_weights[order]
    bounds = np.column_stack([ranks[event], ranks[event] + 1])
    below = _prefix_weights(ranks_in_order, signed_weights, n_later, bounds).mean(axis=1)
    comparable = weights[event] @ np.append(0.0, np.cumsum(signed_weights))[n_later]
    if comparable <= 1e-12 * (weights[event] @ weights[event]):
        raise ValueError("there is no concordance: no row is seen to outlast another's event")
    return float(np.clip(1.0 - weights[event] @ below / comparable, 0.0, 1.0))


def _prefix_weights(ranks: Indices, weights: Floats, lengths: Indices, bounds: Indices) -> Floats:
    """Return the weight of the first `lengths` entries whose rank is below each of the bounds.

    A prefix is a union of blocks whose lengths are powers of two, one for each bit of its length.
    """
    totals, stride = np.zeros(bounds.shape), int(ranks.max()) + 2
    for bit in range(len(ranks).bit_length()):
        keys = (np.arange(len(ranks)) >> bit) * stride + ranks
        order = np.argsort(keys, kind="stable")
        running = np.append(0.0, np.cumsum(weights[order]))
        has_block = (lengths >> bit) & 1 == 1
        blocks = (lengths[has_block, None] >> bit) - 1
        ends = np.searchsorted(keys[order], blocks * stride + bounds[has_block])
        totals[has_block] += running[ends] - running[blocks << bit]
    return totals
