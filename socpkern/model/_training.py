"""An estimator's training rows: read, coded for its kernel, and merged."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from socpkern._checks import weight_array
from socpkern._types import Floats
from socpkern.families._family import Family
from socpkern.kernels._base import Kernel
from socpkern.kernels.splines._factors import Factor, Levels
from socpkern.kernels.splines._table import Table
from socpkern.model._categories import ColumnUses, follows_values
from socpkern.model._rows import Rows, Target, as_outcomes, preview_of
from socpkern.model._shapes import Shape
from socpkern.problem._samples import Samples, merge_samples
from socpkern.reading._columns import Column
from socpkern.reading._input import Labels, encoded, name_of, read_inputs, read_offset
from socpkern.reading._labels import look_rounded
from socpkern.reading._raw import EMPTY, NUMBER, ORDERED, TEXT, RawColumn

TIED_SHARE = 0.2  # of the weight on one value, from which y counts as discrete
TABULATED_SHARE = 0.25  # of the points with several values of y, from which weights are counts
_WAY_OUT = "The default can: leave out kernel, lambda_f, norm_bound and covering"


@dataclass(frozen=True, eq=False)
class Training:
    """The merged rows, in the user's units."""

    samples: Samples
    count: float  # the independent observations that they stand for
    labels: Labels | None
    columns: tuple[Column, ...]
    target: str | None
    classes: tuple[Any, ...] | None
    preview: tuple[Floats, Floats]  # some inputs and their y, for plots
    has_offset: bool  # under the identity link, the samples' y is less the offset
    has_proportions: bool  # if so, each has become a sample of 0 and a sample of 1


def _count(samples: Samples, weights: Floats, are_levels: bool) -> float:
    """Count a repeated row only where it can repeat by chance.

    That is where y is discrete, or where all inputs are levels and they determine y.
    """
    merged, tied = len(samples), np.diff(samples.starts) > 1
    if not tied.any():
        return len(weights) if are_levels else merged
    values, places = np.unique(samples.y, return_inverse=True)
    heaviest = np.bincount(places.ravel(), samples.weights).max()
    if 2 * len(values) > merged and heaviest < TIED_SHARE:
        return merged
    is_table = len(weights) == merged and tied.mean() >= TABULATED_SHARE and np.ptp(weights) > 0.0
    return float(weights.sum()) if is_table and not (weights % 1.0).any() else len(weights)


def read_training(
    X: Any,
    y: Any,
    sample_weight: Any,
    offset: Any,
    read_y: Callable[[Any, Floats], Target],
    family: Family,
    shapes: Sequence[Shape],
    kernel: Kernel,
    order: Labels | None = None,
) -> tuple[Rows, Training]:
    """Read the data. `read_y` takes y and the weights."""
    raws, labels = read_inputs(X)
    if labels and order and set(labels) == set(order):
        raws, labels = [raws[labels.index(label)] for label in order], order
    if not raws or not len(raws[0].values):
        what = "sample(s)" if raws else "feature(s)"
        raise ValueError(f"X is empty: it has 0 {what} while a minimum of 1 is required.")
    weights = weight_array(sample_weight, len(raws[0].values))
    target, kept = read_y(y, weights), slice(None) if weights.all() else weights > 0.0
    family.losses[0].check(target.y[kept])
    offset = None if offset is None else read_offset(offset, weights)[kept]
    if not weights.all():
        raws = [raw.take(np.flatnonzero(weights)) for raw in raws]
    raws, columns = _coded(raws, labels, shapes, kernel)
    weighed = weights if target.class_weights is None else weights * target.class_weights
    rows = Rows(encoded(raws, columns), target.y[kept], weighed[kept], weights > 0.0, offset)
    if offset is not None and family.link.is_linear:
        rows = rows._replace(y=rows.y - offset, offset=None)
    samples = merge_samples(rows.points, rows.y[:, None], rows.weights, rows.offset)
    preview = preview_of(samples, family.link)
    if target.are_proportions:
        samples, count = as_outcomes(samples), max(float(weights.sum()), len(rows.y))
    else:
        are_levels = all(column.levels or column.kind == EMPTY for column in columns)
        count = _count(samples, weights[kept], are_levels)
    about_y = name_of(y), target.classes, preview, offset is not None, target.are_proportions
    return rows, Training(samples, count, labels, columns, *about_y)


def _coded(
    raws: list[RawColumn], labels: Labels | None, shapes: Sequence[Shape], kernel: Kernel
) -> tuple[list[RawColumn], tuple[Column, ...]]:
    """Return the columns as the kernel reads them, and their coding."""
    uses = ColumnUses(shapes, labels, len(raws))
    uses.warn_of_zones(raws)
    factors: Sequence[Factor | None] = [None] * len(raws)
    is_ours = [kernel.is_open] * len(raws)  # whether the estimator chooses a column's coding
    if isinstance(kernel, Table):
        kernel = kernel.for_labels(labels)
        kernel.check_inputs(len(raws))
        factors = kernel.columns
        is_ours = [factor is None for factor in factors]
    columns = []
    for j, (raw, factor) in enumerate(zip(raws, factors, strict=True)):
        if is_ours[j]:
            raws[j] = raw.as_text() if _is_of_values(raw) and uses.takes_levels(j, raw) else raw
            columns.append(Column.of(raws[j]))
        else:
            raws[j] = _as_kernel_reads(raw, kernel, factor, uses.may_bind(j))
            columns.append(_for_kernel(Column.of(raws[j]), raws[j], kernel, factor))
    return raws, tuple(columns)


def _is_of_values(raw: RawColumn) -> bool:
    """Say whether a column is a category of numbers or dates, which can be read in two ways."""
    return raw.source.is_category and raw.kind != TEXT and not np.isnan(raw.values).all()


def _as_kernel_reads(
    raw: RawColumn, kernel: Kernel, factor: Factor | None, is_bound: bool
) -> RawColumn:
    """Return numbers as labels if a given kernel was made for their levels."""
    if isinstance(factor, Levels):
        return raw.as_text() if raw.kind == NUMBER else raw
    if not _is_of_values(raw) or not (order := raw.source.order()) or follows_values(raw):
        return raw
    # The term of an ordered category spans the positions of its levels, and takes missing values.
    spline = getattr(factor, "spline", None)
    ends = spline and (spline.knots[0], spline.knots[-1])
    if getattr(factor, "has_gaps", False) and ends == (0, len(order) - 1):
        return raw.as_text()
    if is_bound:
        raise TypeError(
            f"{raw.name} is a category whose order is not that of its values, which {kernel!r} "
            f"cannot follow. Give the positions of its levels instead. {_WAY_OUT}"
        )
    return raw


def _for_kernel(column: Column, raw: RawColumn, kernel: Kernel, factor: Factor | None) -> Column:
    """Return the column as a given kernel codes it."""
    has_missing = column.has_gaps or column.kind == EMPTY
    if isinstance(factor, Levels):
        if not (column.levels or column.kind == EMPTY):
            raise TypeError(f"{raw.name} holds no text, but {kernel!r} has levels for it")
        # A kernel of format version 2 has long whole numbers only as doubles hold them.
        are_rounded = look_rounded(factor.labels) and not set(column.levels) <= set(factor.labels)
        has_missing = has_missing or None in factor.labels
        return Column(TEXT, factor.labels, has_missing, has_rounded_levels=are_rounded)
    if getattr(factor, "has_gaps", False) and column.kind != TEXT:
        kind = NUMBER if column.kind == EMPTY else column.kind
        return replace(column, kind=kind, has_gaps=has_missing or kind != ORDERED)
    if column.is_plain:
        return column
    if column.levels:
        raise TypeError(f"{raw.name} holds text, which {kernel!r} cannot take. {_WAY_OUT}")
    raise ValueError(
        f"{raw.name} contains NaN (a missing value) in row {raw.first_row(np.isnan(raw.values))}, "
        f"which {kernel!r} cannot take. {_WAY_OUT}"
    )
