"""The moments and quantiles of a partitioned y. These passes do not read X."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.model._units import moments
from socpkern.model.partitioned._reader import PartitionReader
from socpkern.reading._partitions import Partition, Partitions

DIGIT_BITS = 8  # one pass finds this many bits of a quantile
NO_LIMITS = -np.inf, np.inf
_SIGN = np.uint64(1 << 63)


class MomentsOfY(NamedTuple):
    """The total weight, and weighted averages of y."""

    total_weight: float
    mean: float
    deviation: float  # 1 for a constant
    distance: float  # the mean absolute deviation, overstated up to threefold


def moments_of_y(
    partitions: Partitions, reader: PartitionReader, limits: tuple[float, float] = NO_LIMITS
) -> MomentsOfY:
    """Return the moments of y, clipped at the limits."""
    by_partition = partitions.reduce(
        partial(_moments, reader, limits), operator.add, reads_inputs=False
    )
    totals, means, deviations, distances = np.transpose(by_partition or [])
    shares = totals / totals.sum()
    # Two values, a deviation on either side of its mean, have a partition's first two moments.
    values = np.concatenate([means - deviations, means + deviations])[:, None]
    (mean,), (deviation,) = moments(values, np.tile(shares, 2) / 2.0)
    distance = shares @ (distances + np.abs(means - mean))
    return MomentsOfY(float(totals.sum()), float(mean), float(deviation), float(distance))


def _moments(
    reader: PartitionReader, limits: tuple[float, float], partition: Partition
) -> list[MomentsOfY]:
    samples = reader.samples(reader.read(partition)[0])
    if not len(samples):
        return []
    y, total_weight = np.clip(samples.y[:, 0], *limits), float(samples.weights.sum())
    (mean,), (deviation,) = moments(y[:, None], samples.weights / total_weight)
    distance = float((samples.weights / total_weight) @ np.abs(y - mean))
    return [MomentsOfY(total_weight, mean, deviation if np.ptp(y) else 0.0, distance)]


def quantiles_of_y(
    partitions: Partitions, reader: PartitionReader, levels: Sequence[float]
) -> Floats:
    """Return what `weighted_quantiles` would, by radix selection: a few bits in each pass."""
    prefixes, wanted = np.zeros(len(levels), np.uint64), None
    for shift in range(64 - DIGIT_BITS, -1, -DIGIT_BITS):
        visit = partial(_digit_weights, reader, prefixes, np.uint64(shift))
        histograms = np.asarray(partitions.reduce(visit, operator.add, reads_inputs=False))
        if wanted is None:
            wanted = np.multiply(levels, histograms[0].sum() * (1.0 - 1e-12))
        for i, histogram in enumerate(histograms):
            used = np.flatnonzero(histogram)
            below = np.cumsum(histogram[used])
            place = np.searchsorted(below[:-1], wanted[i])
            wanted[i] -= below[place] - histogram[used[place]]
            prefixes[i] = prefixes[i] << np.uint64(DIGIT_BITS) | np.uint64(used[place])
    return np.where(prefixes & _SIGN, prefixes ^ _SIGN, ~prefixes).view(np.float64)


def _digit_weights(
    reader: PartitionReader, prefixes: Floats, shift: np.uint64, partition: Partition
) -> Floats:
    """Return the weight of each next digit, among the rows that begin with each prefix."""
    rows, size = reader.read(partition)[0], 1 << DIGIT_BITS
    bits = (rows.y + 0.0).view(np.uint64)
    keys = np.where(bits & _SIGN, ~bits, bits | _SIGN) >> shift  # these integers sort as y does
    digits = (keys % np.uint64(size)).astype(np.int64)
    matches = keys // np.uint64(size) == prefixes[:, None]
    return np.array(
        [np.bincount(digits, rows.weights * has_prefix, size) for has_prefix in matches]
    )
