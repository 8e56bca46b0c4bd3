"""An estimator's training rows: read, coded for its kernel, and merged."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from socpkern._checks import weight_array
from socpkern._types import Floats
from socpkern.families._family import Family
from socpkern.families._links import Link
from socpkern.kernels._base import Kernel
from socpkern.model._codings import code_columns
from socpkern.model._rows import Rows, Target, as_outcomes, preview_of
from socpkern.model._shapes import Shape
from socpkern.problem._samples import Samples, merge_samples
from socpkern.problem._stream import RowStream
from socpkern.reading._columns import Column
from socpkern.reading._input import Labels, encoded, name_of, read_inputs, read_offset
from socpkern.reading._raw import EMPTY, RawColumn

TIED_SHARE = 0.2  # of the weight on one value, from which y counts as discrete
TABULATED_SHARE = 0.25  # of the points with several values of y, from which weights are counts


class AllRows(Protocol):
    """The rows of a table that is not in memory."""

    @property
    def y_moments(self) -> tuple[float, float]:
        """The mean and the deviation of the family's `bulk`, as `moments` gives them."""

    def stream(self, y_shift: float, y_scale: float) -> RowStream:
        """Return the rows with y standardised."""

    def gathered(self, reason: str) -> tuple[Rows, Training]:
        """Read the rows into memory, or say that `reason` needs more than there is."""


@dataclass(frozen=True, eq=False)
class Training:
    """The merged rows, in the user's units. Beside `all_rows`, they are only a weighted sample."""

    samples: Samples
    count: float  # the independent observations that they stand for
    labels: Labels | None
    columns: tuple[Column, ...]
    target: str | None
    classes: tuple[Any, ...] | None
    preview: tuple[Floats, Floats]  # some inputs and their y, for plots
    has_offset: bool  # under the identity link, the samples' y is less the offset
    has_proportions: bool  # if so, each has become a sample of 0 and a sample of 1
    all_rows: AllRows | None = None
    information: float = 1.0  # the samples' precision over that of all rows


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
    special_values: Any,
    order: Labels | None = None,
) -> tuple[Rows, Training]:
    """Read the data. `read_y` takes y and the weights."""
    raws, labels = read_inputs(X)
    raws, labels = in_order(raws, labels, order)
    check_size(len(raws[0].values) if raws else 0, len(raws))
    weights = weight_array(sample_weight, len(raws[0].values))
    target = read_y(y, weights)
    rows = without_inputs(target, weights, offset, family)
    raws, columns = code_columns(weighty(raws, weights), labels, shapes, kernel, special_values)
    rows = rows._replace(points=encoded(raws, columns))
    del raws  # they may be a copy of X, and merging makes another
    samples, count, preview = merged(rows, weights, target, columns, family.link)
    about_y = name_of(y), target.classes, preview, offset is not None, target.are_proportions
    return rows, Training(samples, count, labels, columns, *about_y)


def check_size(n_rows: int, n_inputs: int) -> None:
    """Refuse an empty X, in scikit-learn's words."""
    if not (n_rows and n_inputs):
        what = "sample(s)" if n_inputs else "feature(s)"
        raise ValueError(f"X is empty: it has 0 {what} while a minimum of 1 is required.")


def in_order(
    raws: list[RawColumn], labels: Labels | None, order: Labels | None
) -> tuple[list[RawColumn], Labels | None]:
    """Return the columns in another order of the same labels, if there is one."""
    if labels and order and set(labels) == set(order):
        return [raws[labels.index(label)] for label in order], order
    return raws, labels


def weighty(raws: list[RawColumn], weights: Floats) -> list[RawColumn]:
    """Return the columns without the rows of weight zero."""
    return raws if weights.all() else [raw.take(np.flatnonzero(weights)) for raw in raws]


def without_inputs(target: Target, weights: Floats, offset: Any, family: Family) -> Rows:
    """Return the rows, with points that have no columns yet."""
    kept = slice(None) if weights.all() else weights > 0.0
    family.losses[0].check(y := target.y[kept])
    offset = None if offset is None else read_offset(offset, weights)[kept]
    if offset is not None and family.link.is_linear:
        y, offset = y - offset, None
    weighed = weights if target.class_weights is None else weights * target.class_weights
    return Rows(np.zeros((len(y), 0)), y, weighed[kept], weights > 0.0, offset)


def merged(
    rows: Rows, weights: Floats, target: Target, columns: Sequence[Column], link: Link
) -> tuple[Samples, float, tuple[Floats, Floats]]:
    """Return the samples, the observations that they stand for, and a preview.

    `weights` are those of all rows of X, without class weights.
    """
    samples = merge_samples(rows.points, rows.y[:, None], rows.weights, rows.offset)
    preview = preview_of(samples, link)
    if target.are_proportions:
        samples, count = as_outcomes(samples), max(float(weights.sum()), len(rows.y))
    else:
        are_levels = all(column.levels or column.kind == EMPTY for column in columns)
        count = _count(samples, weights if weights.all() else weights[rows.kept], are_levels)
        if count != len(rows.y):  # the given rows are not the observations
            samples = replace(samples, shares=None)
    if target.class_weights is not None and count == weights.sum():  # the weights count rows
        own = np.where(samples.y[:, 0] > 0.0, *target.outcome_weights[::-1])
        samples = replace(samples, shares=own / rows.weights.sum())
    return samples, count, preview
