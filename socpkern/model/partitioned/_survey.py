"""The first pass: what all partitions hold."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from socpkern._checks import weight_array
from socpkern.model._training import check_size, weighty
from socpkern.reading._digest import ColumnDigest, LabelDigest, digest_columns
from socpkern.reading._input import Labels, read_inputs, read_labels
from socpkern.reading._partitions import Partition, Partitions


class Survey(NamedTuple):
    """The rows of positive weight, and the digests of their columns and of their y."""

    n_rows: int
    labels: Labels | None
    columns: list[ColumnDigest]
    y: LabelDigest


def survey(partitions: Partitions) -> Survey:
    """Count the rows and digest the columns, in one pass over the partitions."""
    if (surveyed := partitions.reduce(_survey_partition, _joined)) is None:
        check_size(n_rows := len(partitions.X), 1)
        weight_array(np.zeros(min(n_rows, 1)), 1)  # raises the error that all weights are zero
    assert surveyed is not None
    return surveyed


def _survey_partition(partition: Partition) -> Survey | None:
    if (weights := partition.weights()) is None:
        return None
    raws, labels = read_inputs(partition.X)
    check_size(partition.n_rows, len(raws))
    kept = weights > 0.0
    y = LabelDigest.of(read_labels(partition.y, weights)[kept], weights[kept])
    columns = digest_columns(partition.X, weighty(raws, weights), partition.number)
    return Survey(int(kept.sum()), labels, columns, y)


def _joined(first: Survey, second: Survey) -> Survey:
    if first.labels != second.labels:
        raise ValueError(
            f"X's partitions differ in their columns: {first.labels} and {second.labels}"
        )
    columns = list(map(ColumnDigest.joined, first.columns, second.columns))
    return Survey(first.n_rows + second.n_rows, first.labels, columns, first.y.joined(second.y))
