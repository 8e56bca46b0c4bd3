"""One partition's rows, read as the survey of all partitions says."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats
from socpkern.families._family import Family
from socpkern.model._rows import Rows, Target, as_outcomes
from socpkern.model._training import in_order, weighty, without_inputs
from socpkern.problem._samples import Samples
from socpkern.reading._columns import Column
from socpkern.reading._input import Labels, encoded, read_inputs
from socpkern.reading._partitions import Partition


@dataclass(frozen=True, eq=False)
class PartitionReader:
    """`target` is that of the digest of y, and so has the classes and their weights."""

    labels: Labels | None
    columns: tuple[Column, ...]
    target: Target
    family: Family
    has_offset: bool  # whether the rows keep one; under the identity link, y absorbs it
    frequency_weights: bool | str = "auto"

    def read(self, partition: Partition) -> tuple[Rows, Floats]:
        """Return the rows, and the given weights. A partition without X has no inputs."""
        if (weights := partition.weights()) is None:
            none, weights = np.zeros(0), np.zeros(partition.n_rows)
            points, offset = np.zeros((0, len(self.columns))), none if self.has_offset else None
            return Rows(points, none, none, weights > 0.0, offset), weights
        target = self.target.read_like(partition.y, weights)
        rows = without_inputs(target, weights, partition.offset, self.family)
        if partition.X is None:
            return rows, weights
        raws = weighty(in_order(*read_inputs(partition.X), self.labels)[0], weights)
        return rows._replace(points=encoded(raws, self.columns, warns=False)), weights

    def samples(self, rows: Rows) -> Samples:
        """Return the rows as the loss takes them, but not merged."""
        return as_outcomes(rows.as_samples()) if self.target.are_proportions else rows.as_samples()
