"""An estimator's training rows: read, coded for its kernel, and merged."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from socpkern._checks import weight_array
from socpkern._types import Floats, Mask
from socpkern.coverings._regions import Between, Union
from socpkern.kernels._base import Kernel
from socpkern.kernels.splines._factors import Factor, Levels
from socpkern.kernels.splines._spline import Spline
from socpkern.kernels.splines._table import Table
from socpkern.model._shapes import Bounded, NonCrossing, NonNegative, Shape
from socpkern.model._units import listed, position
from socpkern.problem._losses import Loss
from socpkern.problem._samples import Samples, merge_samples
from socpkern.reading._cells import NUMBER, ORDERED, TEXT, Cells
from socpkern.reading._columns import Column
from socpkern.reading._input import Labels, encoded, name_of, read_inputs

TIED_SHARE = 0.2  # of the weight on one value, from which y counts as discrete
TABULATED_SHARE = 0.25  # of the points with several values of y, from which weights are counts


class Curves(NamedTuple):
    """What sets one kind of estimator apart."""

    losses: list[Loss]
    shapes: tuple[Shape, ...]
    quantiles: tuple[float, ...] | None = None
    link: str = "identity"


class Rows(NamedTuple):
    """The rows as they were given."""

    points: Floats
    y: Floats
    weights: Floats
    kept: Mask  # which rows of X they are: those of weight zero are gone


@dataclass(frozen=True, eq=False)
class Training:
    """The merged rows, in the user's units."""

    samples: Samples
    count: float  # the independent observations that they stand for
    labels: Labels | None
    columns: tuple[Column, ...]
    target: str | None
    classes: tuple[Any, ...] | None

    @classmethod
    def of(cls, rows: Rows, *described: Any) -> Training:
        """Merge the rows."""
        samples = merge_samples(rows.points, rows.y[:, None], rows.weights)
        return cls(samples, _count(samples, rows.weights), *described)


def _count(samples: Samples, weights: Floats) -> float:
    """Count a repeated row only where y is discrete, so that it can repeat by chance."""
    merged, tied = len(samples), np.diff(samples.starts) > 1
    if not tied.any():
        return merged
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
    read_y: Callable[[Any, Floats], tuple[Floats, Any]],
    curves: Curves,
    kernel: Kernel,
    order: Labels | None = None,
) -> tuple[Rows, Training]:
    """Read the data. `read_y` returns y as numbers and its classes, given the weights."""
    cells, labels = read_inputs(X)
    if labels and order and set(labels) == set(order):
        cells, labels = [cells[labels.index(label)] for label in order], order
    if not cells or not len(cells[0].values):
        what = "sample(s)" if cells else "feature(s)"
        raise ValueError(f"X is empty: it has 0 {what} while a minimum of 1 is required.")
    weights = weight_array(sample_weight, len(cells[0].values))
    (target, classes), kept = read_y(y, weights), slice(None) if weights.all() else weights > 0.0
    curves.losses[0].check(target[kept])
    named = _named(curves.shapes, labels, len(cells))
    if isinstance(kernel, Table):
        kernel = kernel.for_labels(labels)
        kernel.check_inputs(len(cells))
    columns = []
    for j, own in enumerate(cells):
        factor = kernel.columns[j] if isinstance(kernel, Table) else None
        is_free = is_open(kernel) and len(cells) > 1 and j not in named
        if own.kind == NUMBER and (isinstance(factor, Levels) or (own.is_category and is_free)):
            own = own._replace(is_category=True).as_text()
        cells[j] = own = own._replace(values=own.values[kept])
        columns.append(_for_kernel(Column.of(own), own, kernel, factor))
    rows = Rows(encoded(cells, columns), target[kept], weights[kept], weights > 0.0)
    return rows, Training.of(rows, labels, tuple(columns), name_of(y), classes)


def is_open(kernel: Kernel) -> bool:
    """Say whether the kernel leaves its terms and knots to the estimator."""
    return isinstance(kernel, Spline) and kernel.knots is None


def features_of(shape: Shape) -> Iterator[Any]:
    """Yield the features that a shape or its region names."""
    if (feature := getattr(shape, "feature", None)) is not None:
        yield from listed(feature)
    regions = shape.on.regions if isinstance(shape.on, Union) else [shape.on]
    yield from (each.feature for each in regions if isinstance(each, Between))


def find(feature: Any, labels: Labels | None, n_inputs: int, name: str) -> int:
    """Return an input's position, unless an integer is the label of another one."""
    j = position(feature, labels, n_inputs, name)
    if labels and not isinstance(feature, str) and feature in labels and labels[j] != feature:
        raise ValueError(
            f"feature {feature} in {name} is ambiguous: it is the label of one column and the "
            f"position of another. Write '{feature}' for the first, or '{labels[j]}' for the second"
        )
    return j


def _named(shapes: Sequence[Shape], labels: Labels | None, n_inputs: int) -> set[int]:
    """Return the inputs that the shapes need as numbers."""
    named = {find(f, labels, n_inputs, repr(s)) for s in shapes for f in features_of(s)}
    for shape in shapes:
        is_about_values = isinstance(shape, Bounded | NonNegative | NonCrossing)
        names_its_own = is_about_values or getattr(shape, "feature", None) is not None
        if not (names_its_own and isinstance(shape.on, Between | None)):
            return set(range(n_inputs))
    return named


def _for_kernel(column: Column, cells: Cells, kernel: Kernel, factor: Factor | None) -> Column:
    """Return the column as a given kernel codes it."""
    if is_open(kernel) or (isinstance(kernel, Table) and factor is None):
        return column
    if isinstance(factor, Levels) and column.kind == TEXT:
        return Column(TEXT, factor.labels, column.has_gaps or None in factor.labels)
    if getattr(factor, "has_gaps", False) and column.kind != TEXT:
        return replace(column, has_gaps=column.has_gaps or column.kind != ORDERED)
    if column.is_plain and not isinstance(factor, Levels):
        return column
    way_out = "The default can: leave out kernel, lambda_f, norm_bound and covering"
    if column.levels:
        raise TypeError(f"{cells.name} holds text, which {kernel!r} cannot take. {way_out}")
    if isinstance(factor, Levels):
        raise TypeError(f"{cells.name} holds no text, but {kernel!r} has levels for it")
    raise ValueError(
        f"{cells.name} contains NaN (a missing value) in row {np.isnan(cells.values).argmax()}, "
        f"which {kernel!r} cannot take. {way_out}"
    )
