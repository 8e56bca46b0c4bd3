"""The training rows of a Dask DataFrame: a sample in memory, and a stream of all."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from socpkern._types import Floats
from socpkern.families._family import Family
from socpkern.kernels._base import Kernel
from socpkern.model._codings import code_columns
from socpkern.model._rows import Rows, Target
from socpkern.model._shapes import Shape
from socpkern.model._training import Training, in_order, training_of
from socpkern.model.partitioned._moments import MomentsOfY, moments_of_y, quantiles_of_y
from socpkern.model.partitioned._reader import PartitionReader
from socpkern.model.partitioned._sample import SAMPLE, draw_sample
from socpkern.model.partitioned._survey import survey
from socpkern.problem._samples import DECILES, WILD, Samples, weighted_quantiles, wild_limits
from socpkern.problem._stream import RowStream, Sums, add_sums
from socpkern.reading._input import Labels, name_of
from socpkern.reading._partitions import Partition, Partitions, check_memory

COPIES = 3  # so many copies of the rows exist at once while they are gathered and merged


def read_partitioned(
    partitions: Partitions,
    read_y: Callable[[Any, Floats], Target],
    family: Family,
    shapes: Sequence[Shape],
    kernel: Kernel,
    special_values: Any,
    order: Labels | None,
    frequency_weights: bool | str,
    needs_memory: str | None,
    seed: int | None,
) -> tuple[Rows | None, Training]:
    """Do what `read_training` does. Rows are gathered if few, or if something `needs_memory`."""
    surveyed = survey(partitions)
    raws, labels = in_order([digest.raw() for digest in surveyed.columns], surveyed.labels, order)
    raws, columns = code_columns(raws, labels, shapes, kernel, special_values)
    for column, raw in zip(columns, raws, strict=True):
        column.encode(raw)  # this warns once of levels that a given kernel lacks
    has_offset = partitions.vectors[2] is not None and not family.link.is_linear
    reader = PartitionReader(
        labels, columns, read_y(*surveyed.y), family, has_offset, frequency_weights
    )
    table = PartitionedTable(partitions, reader, surveyed.n_rows)
    is_small = surveyed.n_rows <= SAMPLE.rows(len(columns))
    if needs_memory or (is_small and 8.0 * table.n_entries <= partitions.max_memory):
        return table.gathered(needs_memory or "")
    y = moments_of_y(partitions, reader)
    samples, count, preview, information = draw_sample(partitions, reader, y, surveyed.n_rows, seed)
    if family.is_robust and _may_be_wild(samples):
        limits = wild_limits(quantiles_of_y(partitions, reader, DECILES))
        y = moments_of_y(partitions, reader, limits)
    training = table.training(samples, count, preview)
    return None, replace(training, all_rows=replace(table, y=y), information=information)


def _may_be_wild(samples: Samples) -> bool:
    """Say whether `winsorised` might clip the y of all rows, whose extremes the samples have."""
    y = samples.y[:, 0]
    deciles = weighted_quantiles(y, samples.weights, DECILES)
    low, high = wild_limits(deciles, WILD / 2.0)
    return bool(y.min() < low or y.max() > high or (deciles[0] == deciles[-1] and np.ptp(y)))


@dataclass(frozen=True, eq=False)
class PartitionedTable:
    """The rows of positive weight, wherever they are."""

    partitions: Partitions
    reader: PartitionReader
    n_rows: int
    y: MomentsOfY | None = None  # those of the family's `bulk`, if the rows are to be streamed

    @property
    def n_entries(self) -> float:
        """The numbers that are in memory while the rows are gathered."""
        return COPIES * self.n_rows * (len(self.reader.columns) + 3)

    @property
    def y_moments(self) -> tuple[float, float]:
        assert self.y is not None
        return self.y.mean, self.y.deviation

    def training(self, samples: Samples, count: float, preview: tuple[Floats, Floats]) -> Training:
        """Return samples of this table, with what is known of its columns."""
        reader, (y, _, offset) = self.reader, self.partitions.vectors
        classes, are_proportions = reader.target.classes, reader.target.are_proportions
        about_y = name_of(y), classes, preview, offset is not None, are_proportions
        return Training(samples, count, reader.labels, reader.columns, *about_y)

    def gathered(self, reason: str) -> tuple[Rows, Training]:
        remedy = "raise max_memory, or fit on a sample"
        reason = f"{reason} needs all {self.n_rows:,} rows of the Dask DataFrame"
        check_memory(self.n_entries, self.partitions.max_memory, reason, remedy)
        reader = self.reader
        parts = self.partitions.reduce(partial(_read, reader), operator.add) or []
        fields = zip(*((*rows, weights) for rows, weights in parts), strict=True)
        joined: list[Any] = [
            None if arrays[0] is None else np.concatenate(arrays) for arrays in fields
        ]
        del parts, fields
        rows, weights = Rows(*joined[:-1]), joined[-1]
        how = reader.target, reader.columns, reader.family.link, reader.frequency_weights
        y, _, offset = self.partitions.vectors
        return rows, training_of(rows, weights, *how, reader.labels, name_of(y), offset is not None)

    def stream(self, y_shift: float, y_scale: float) -> RowStream:
        assert self.y is not None
        units = y_shift, y_scale, self.y.total_weight

        def total(visit: Callable[[Samples], Sums]) -> Sums:
            visit_partition = partial(_visit, self.reader, *units, visit)
            n_rows, *sums = self.partitions.reduce(visit_partition, add_sums) or (0,)
            if n_rows != self.n_rows:
                raise ValueError(
                    f"X had {self.n_rows:,} rows, and now has {n_rows:,}. It is read several "
                    "times, so it must not change during a fit: persist it"
                )
            return tuple(sums)

        return RowStream(self.n_rows, total)


def _read(reader: PartitionReader, partition: Partition) -> list[tuple[Rows, Floats]]:
    return [reader.read(partition)]


def _visit(
    reader: PartitionReader,
    y_shift: float,
    y_scale: float,
    total_weight: float,
    visit: Callable[[Samples], Sums],
    partition: Partition,
) -> Sums | None:
    rows = reader.read(partition)[0]
    if not len(rows.y):
        return None
    scaled = rows._replace(y=(rows.y - y_shift) / y_scale, weights=rows.weights / total_weight)
    return len(rows.y), *visit(reader.samples(scaled))
