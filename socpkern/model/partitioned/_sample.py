"""A bounded sample of all partitions, on which the model is chosen.

A row's chance grows with its weight and with its distance from the mean of y, so rare events are
all kept. It is weighted by the inverse of that chance (Horvitz and Thompson). The rows with the
extremes of each column and of y are added, so the sample spans the domain of all rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.families._family import row_shares
from socpkern.model._rows import PREVIEW_ROWS, preview_of
from socpkern.model._training import merged
from socpkern.model.partitioned._moments import MomentsOfY
from socpkern.model.partitioned._reader import PartitionReader
from socpkern.problem._samples import Samples, merge_samples
from socpkern.reading._partitions import Partition, Partitions


@dataclass(frozen=True)
class SampleSize:
    """A few times the rows that the choice of the model takes, as a first fit uses them too."""

    entries: int = 2_400_000
    fewest_rows: int = 30_000
    most_rows: int = 250_000

    def rows(self, n_inputs: int) -> int:
        """Return the most rows that are drawn, on average."""
        return min(max(self.entries // n_inputs, self.fewest_rows), self.most_rows)


SAMPLE = SampleSize()


class Sample(NamedTuple):
    """The rows that were drawn, and what `Training` wants to know beside them."""

    samples: Samples
    observations: float
    preview: tuple[Floats, Floats]
    information: float


class _Drawn(NamedTuple):
    """Rows are arrays with the columns: inputs, y, offset, weight and share."""

    rows: list[Floats]
    extremes: Floats  # the extreme ones among the rows that were not drawn
    previews: list[tuple[Floats, Floats]]
    observations: float
    variances: Floats  # the mean slope's variance from all rows, and from the drawn ones


def draw_sample(
    partitions: Partitions, reader: PartitionReader, y: MomentsOfY, n_rows: int, seed: int | None
) -> Sample:
    """Draw the sample, in one pass over the partitions."""
    ceilings = [column.ceiling for column in reader.columns]
    seed = int(np.random.default_rng(seed).integers(1 << 63))  # a task that runs again draws alike
    visit = partial(_draw, reader, y, SAMPLE.rows(len(ceilings)), PREVIEW_ROWS / n_rows, seed)
    drawn = partitions.reduce(visit, partial(_joined, ceilings))
    assert drawn is not None
    rows = np.concatenate([*drawn.rows, drawn.extremes])
    offset, weights, shares = rows[:, -3:].T
    points, known = np.ascontiguousarray(rows[:, :-4]), offset if reader.has_offset else None
    samples = merge_samples(points, rows[:, -4:-3], weights, known, shares)
    inputs, values = map(np.concatenate, zip(*drawn.previews, strict=True))
    information = drawn.variances[0] / drawn.variances[1] if drawn.variances[1] else 1.0
    return Sample(samples, drawn.observations, (inputs, values), float(information))


def _draw(
    reader: PartitionReader, y: MomentsOfY, size: int, shown: float, seed: int, partition: Partition
) -> _Drawn | None:
    given, given_weights = reader.read(partition)
    if not len(given.y):
        return None
    rng, link = np.random.default_rng([seed, partition.number]), reader.family.link
    how = reader.target, reader.columns, link, reader.frequency_weights
    samples, (count, *_), _ = merged(given, given_weights, *how)
    share = given.weights.sum() / y.total_weight
    weights, shares = share * samples.weights, share * row_shares(samples, count)
    slopes = np.ones(len(samples))  # the loss's slopes at a constant, over their average
    if y.distance and not reader.family.is_robust:
        slopes = np.abs(samples.y[:, 0] - y.mean) / y.distance
    chances = np.minimum(size * weights * (1.0 + slopes) / 2.0, 1.0)
    is_drawn = rng.random(len(samples)) < chances

    offset = np.broadcast_to(samples.known_part, len(samples))
    rows = np.column_stack([samples.points[samples.places], samples.y, offset, weights, shares])
    drawn = rows[is_drawn]
    extremes = _extremes(rows[~is_drawn], [column.ceiling for column in reader.columns])
    drawn[:, -2] /= chances[is_drawn]
    drawn[:, -1] += drawn[:, -2] - weights[is_drawn]  # the draw itself adds variance
    squares = drawn[:, -2] * slopes[is_drawn] ** 2
    variances = np.array([squares @ shares[is_drawn], squares @ drawn[:, -1]])

    seen = np.flatnonzero(rng.random(len(given.y)) < shown)
    previews = [preview_of(given.as_samples().subset(seen)[0], link)] if len(seen) else []
    return _Drawn([drawn], extremes, previews, count, variances)


def _extremes(rows: Floats, ceilings: list[float]) -> Floats:
    """Return the rows in which an input or y is least or largest, on its curve or off it."""
    if not len(rows):
        return rows
    values = rows[:, : len(ceilings) + 1]
    on_curve = np.where(values < [*ceilings, np.inf], values, -np.inf)
    return rows[np.unique([values.argmin(axis=0), values.argmax(axis=0), on_curve.argmax(axis=0)])]


def _joined(ceilings: list[float], first: _Drawn, second: _Drawn) -> _Drawn:
    return _Drawn(
        first.rows + second.rows,
        _extremes(np.concatenate([first.extremes, second.extremes]), ceilings),
        first.previews + second.previews,
        first.observations + second.observations,
        first.variances + second.variances,
    )
