"""A bounded sample of a large table, on which its model is chosen.

Rows are drawn in proportion to their information, so rare events are all kept: to a row's weight
times the sum of its loss's slope at a constant fit and the mean of those slopes. Each is weighted
by the inverse of its chance (Horvitz and Thompson). The draw is a hash of the row's values, so it
depends on the order of neither rows nor columns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from socpkern._threads import map_blocks
from socpkern._types import Floats
from socpkern.families._family import Family, row_shares
from socpkern.problem._samples import Samples
from socpkern.tuning.terms._gram import GRAM

ENTRIES = 600_000  # a sample has about so many rows times columns
FEWEST_ROWS = 30_000  # a pair that so many rows cannot show is worth under 0.1% of the loss
MOST_ROWS = 80_000

Hashes = NDArray[np.uint64]


class Subsample(NamedTuple):
    """The rows that a model is chosen on."""

    samples: Samples
    information: float = 1.0  # the precision of an estimate from them, over that from all rows


def subsample(samples: Samples, count: float, family: Family) -> Subsample:
    """Return at most about `MOST_ROWS` rows. Many points come in the order of their hashes."""
    if samples.points.shape[1] == 1 or len(samples) <= GRAM.exact_points:
        return Subsample(samples)
    outcomes = _mixed(_mixed(_bits(samples.y[:, 0])) + _bits(np.asarray(samples.known_part)))
    hashes = _hashes(samples.points, outcomes[samples.starts[:-1]])
    chances, slopes = np.ones(len(samples)), np.ones(len(samples))
    most = int(np.clip(ENTRIES // samples.points.shape[1], FEWEST_ROWS, MOST_ROWS))
    if len(samples) > most:
        if not family.is_robust:
            slopes = np.abs(family.scoring(samples.y[:, 0], family.null_predictions(samples))[0])
        chances = _chances(samples.weights * (slopes + (samples.weights @ slopes or 1.0)), most)
    rows = np.flatnonzero(_mixed(hashes[samples.places] ^ outcomes) <= chances * 2.0**64)
    kept = np.unique(samples.places[rows])
    if len(kept) > GRAM.exact_points or len(rows) < len(samples):
        kept = kept[np.argsort(hashes[kept], kind="stable")]
    places = np.empty(len(hashes), dtype=np.int64)
    places[kept] = np.arange(len(kept))
    rows = rows[np.argsort(places[samples.places[rows]], kind="stable")]

    weights, shares = samples.weights[rows] / chances[rows], row_shares(samples, count)[rows]
    # The draw adds variance, as if each observation had a larger share of the weight.
    widened = shares + weights - samples.weights[rows]
    squares = weights * (slopes[rows] ** 2 if slopes.any() else 1.0)
    drawn = Samples(
        samples.points[kept],
        places[samples.places[rows]],
        samples.y[rows],
        weights / weights.sum(),
        None if samples.offset is None else samples.offset[rows],
        widened / weights.sum(),
    )
    information = float(squares @ shares / (squares @ widened))
    return Subsample(drawn, information)


def _chances(sizes: Floats, total: int) -> Floats:
    """Return chances in proportion to the sizes, but at most 1, that add up to the total."""
    rate = total / sizes.sum()
    for _ in range(8):
        is_sure = rate * sizes >= 1.0
        rate = (total - is_sure.sum()) / (sizes @ ~is_sure)
    return np.minimum(rate * sizes, 1.0)


def _bits(values: Floats) -> Hashes:
    """Return the bits of doubles, with the high half folded into the low one, and −0 as 0."""
    bits = np.atleast_1d(values + 0.0).view(np.uint64)
    return bits ^ (bits >> np.uint64(32))


def _mixed(bits: Hashes) -> Hashes:
    """Scramble bits, by Fibonacci hashing."""
    for _ in range(2):
        bits = bits * np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(29)
    return bits


def _hashes(points: Floats, outcomes: Hashes) -> Hashes:
    """Hash each point. A column is told from the others by its contents, and not by its place."""
    block_salts = map_blocks(lambda block: outcomes[block] @ _bits(points[block]), *points.shape)
    salts = np.sum(block_salts, axis=0)
    return np.concatenate(
        map_blocks(lambda block: _mixed(_bits(points[block]) + salts).sum(axis=1), *points.shape)
    )
