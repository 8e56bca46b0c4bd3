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
from socpkern.model._rows import (
    Grouping,
    Observations,
    Rows,
    Target,
    as_outcomes,
    count_observations,
    preview_of,
)
from socpkern.model._shapes import Shape
from socpkern.problem._samples import Samples, merge_samples, thinned, weighted_quantiles
from socpkern.problem._stream import RowStream
from socpkern.reading._columns import Column
from socpkern.reading._input import Labels, encoded, name_of, read_inputs, read_offset
from socpkern.reading._raw import EMPTY, TEXT, RawColumn
from socpkern.reading._suspects import warn

MEDIAN_ROWS = 20_000  # this many rows of a long table decide its typical row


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
    has_proportions: bool  # each proportion has then become a sample of 0 and a sample of 1
    all_rows: AllRows | None = None
    information: float = 1.0  # the samples' precision over that of all rows
    grouping: Grouping | None = None  # the groups that every interval and test allows for
    total_weight: float = 1.0  # the rows' total weight, class weights included
    outcome_weights: tuple[float, float] = (1.0, 1.0)  # the class weights of a 0 and of a 1

    def given_weights(self) -> Floats:
        """Return the sum of `sample_weight` at each point."""
        samples = self.samples
        factors = np.where(samples.y[:, 0] > 0.0, *self.outcome_weights[::-1])
        return samples.per_point(self.total_weight * samples.weights / factors)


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
    frequency_weights: bool | str = "auto",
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
    merging = rows, weights, target, columns, family.link, frequency_weights
    return rows, training_of(*merging, labels, name_of(y), offset is not None)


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
    rows: Rows,
    weights: Floats,
    target: Target,
    columns: Sequence[Column],
    link: Link,
    frequency_weights: bool | str = "auto",
) -> tuple[Samples, Observations, tuple[Floats, Floats]]:
    """Return the samples, the observations that they stand for, and a preview.

    `weights` are those of all rows of X, without class weights.
    """
    samples = merge_samples(rows.points, rows.y[:, None], rows.weights, rows.offset)
    preview = preview_of(samples, link)
    if target.are_proportions:
        are_trials = bool(frequency_weights) and weights.sum() >= len(rows.y)
        observations = Observations(float(weights.sum()) if are_trials else len(rows.y), are_trials)
        samples = as_outcomes(samples)
    else:
        are_levels = all(column.levels or column.kind == EMPTY for column in columns)
        positive = weights if weights.all() else weights[rows.kept]
        observations = count_observations(
            samples, positive, are_levels, frequency_weights, target.is_discrete
        )
        if observations.are_weights and not (positive == 1.0).all():
            samples = replace(samples, shares=np.full(len(samples), 1.0 / observations.number))
        elif observations.number != len(rows.y):  # repeated rows count once
            samples = replace(samples, shares=None)
    if target.class_weights is not None and observations.number == weights.sum():
        factors = np.where(samples.y[:, 0] > 0.0, *target.outcome_weights[::-1])
        samples = replace(samples, shares=factors / rows.weights.sum())
    return samples, observations, preview


def training_of(
    rows: Rows,
    weights: Floats,
    target: Target,
    columns: tuple[Column, ...],
    link: Link,
    frequency_weights: bool | str,
    labels: Labels | None,
    name: str | None,
    has_offset: bool,
) -> Training:
    """Merge rows that are all in memory. `name` is that of y; the rest is as in `merged`."""
    if frequency_weights and not isinstance(frequency_weights, str):
        _check_counts(weights, len(rows.y))
    samples, observations, preview = merged(rows, weights, target, columns, link, frequency_weights)
    if observations.may_be_weights:
        warn(
            f"sample_weight holds whole numbers, and could count rows. The fit takes it for "
            f"{observations.number:,.0f} weighted observations, not {weights.sum():,.0f}, which "
            "smooths more and widens every interval. Say which it is: frequency_weights=True for "
            "counts, or False."
        )
    return Training(
        samples,
        observations.number,
        labels,
        columns,
        name,
        target.classes,
        preview,
        has_offset,
        target.are_proportions,
        total_weight=float(rows.weights.sum()),
        outcome_weights=target.outcome_weights,
    )


def typical_row(training: Training) -> tuple[float, ...]:
    """Return the codes of each column's median, or of its commonest level if it holds text."""
    points, weights = training.samples.points, training.given_weights()
    some = thinned(np.arange(len(points)), MEDIAN_ROWS)

    def typical(j: int, column: Column) -> float:
        # All rows decide among levels, and in a column that is all but empty.
        for rows in (some, slice(None))[column.kind == TEXT :]:
            x, shares = points[rows, j], weights[rows]
            if (known := x < column.ceiling).any():
                if column.kind == TEXT:
                    return float(np.bincount(x[known].astype(np.int64), shares[known]).argmax())
                return float(weighted_quantiles(x[known], shares[known], [0.5])[0])
        return float(x.min()) if np.isfinite(x.min()) else 0.0

    return tuple(typical(j, column) for j, column in enumerate(training.columns))


def check_frequency_weights(value: object) -> bool | str:
    """Check the `frequency_weights` argument."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "auto":
        return value
    raise ValueError(f'frequency_weights must be "auto", True or False, got {value!r}')


def _check_counts(weights: Floats, n_rows: int) -> None:
    if weights.sum() < n_rows:
        raise ValueError(
            f"frequency_weights=True takes each weight for a number of rows, but the {n_rows:,} "
            f"positive weights add up to only {weights.sum():.3g}"
        )
