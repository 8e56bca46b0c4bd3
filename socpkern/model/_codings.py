"""How each column is coded in a fit: as the estimator chooses, or as a kernel has it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from socpkern._checks import finite_array
from socpkern.kernels._base import Kernel
from socpkern.kernels._coding import Coding
from socpkern.model._categories import ColumnUses, find, follows_values
from socpkern.model._shapes import Shape
from socpkern.model._units import listed
from socpkern.model.outside._strays import warn_beyond_knots
from socpkern.reading._columns import Column
from socpkern.reading._input import Labels
from socpkern.reading._labels import look_rounded
from socpkern.reading._raw import EMPTY, NUMBER, ORDERED, TEXT, RawColumn

_WAY_OUT = "The default can: leave out kernel, lambda_f, norm_bound and covering"


def code_columns(
    raws: Sequence[RawColumn],
    labels: Labels | None,
    shapes: Sequence[Shape],
    kernel: Kernel,
    special_values: Any,
) -> tuple[list[RawColumn], tuple[Column, ...]]:
    """Return the columns as the kernel reads them, and their coding."""
    uses, kernel = ColumnUses(shapes, labels, len(raws)), kernel.for_labels(labels)
    uses.warn_of_zones(raws)
    specials = _read_special_values(special_values, labels, len(raws))
    read, columns = [], []
    for j, (raw, coding) in enumerate(zip(raws, kernel.codings(len(raws)), strict=True)):
        special = specials.get(j, ())
        if coding is None:
            as_levels = not special and _is_of_values(raw) and uses.takes_levels(j, raw)
            read.append(raw.as_text() if as_levels else raw)
            columns.append(Column.of(read[j], special))
            continue
        if unknown := [value for value in special if value not in coding.special_values]:
            raise ValueError(
                f"{raw.name} has the special value {unknown[0]:.15g}, which {kernel!r} cannot "
                f"take. {_WAY_OUT}"
            )
        read.append(_as_kernel_reads(raw, kernel, coding, uses.may_bind(j)))
        column = Column.of(read[j], coding.special_values)
        columns.append(_for_kernel(column, read[j], kernel, coding))
        # A spline of one input takes any number, and so its coding has no span.
        knots = coding.span or getattr(kernel, "knots", None)
        if knots and not columns[j].levels:
            codes = columns[j].place_special(read[j].values, read[j].source.is_single)
            warn_beyond_knots(read[j], codes[codes < columns[j].ceiling], (knots[0], knots[-1]))
    return read, tuple(columns)


def _read_special_values(
    given: Any, labels: Labels | None, n_inputs: int
) -> dict[int, tuple[float, ...]]:
    """Return the sorted special values by the position of their column."""
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f'special_values must be a dict such as {{"months": [-9, -8]}}, got {given!r}'
        )
    by_column: dict[int, tuple[float, ...]] = {}
    for feature, values in (given or {}).items():
        j = find(feature, labels, n_inputs, "special_values")
        numbers = finite_array(listed(values), f"special_values[{feature!r}]")
        by_column[j] = tuple(np.union1d(by_column.get(j, ()), numbers).tolist())
    return by_column


def _is_of_values(raw: RawColumn) -> bool:
    """Say whether a column is a category of numbers or dates, which can be read in two ways."""
    return raw.source.is_category and raw.kind != TEXT and not np.isnan(raw.values).all()


def _as_kernel_reads(raw: RawColumn, kernel: Kernel, coding: Coding, is_bound: bool) -> RawColumn:
    """Return numbers as labels if a given kernel was made for their levels."""
    if coding.special_values:
        return raw
    if coding.levels:
        return raw.as_text() if raw.kind == NUMBER else raw
    if not _is_of_values(raw) or not (order := raw.source.order()) or follows_values(raw):
        return raw
    # The term of an ordered category spans the positions of its levels, and takes missing values.
    if coding.takes_missing and coding.span == (0, len(order) - 1):
        return raw.as_text()
    if is_bound:
        raise TypeError(
            f"{raw.name} is a category whose order is not that of its values, which {kernel!r} "
            f"cannot follow. Give the positions of its levels instead. {_WAY_OUT}"
        )
    return raw


def _for_kernel(column: Column, raw: RawColumn, kernel: Kernel, coding: Coding) -> Column:
    """Return the column as a given kernel codes it."""
    has_missing = column.has_gaps or column.kind == EMPTY
    if coding.levels:
        if not (column.levels or column.kind == EMPTY):
            raise TypeError(f"{raw.name} holds no text, but {kernel!r} has levels for it")
        # A kernel of format version 2 has long whole numbers only as doubles hold them.
        are_rounded = look_rounded(coding.levels) and not set(column.levels) <= set(coding.levels)
        has_missing = has_missing or None in coding.levels
        return Column(TEXT, coding.levels, has_missing, has_rounded_levels=are_rounded)
    if coding.takes_missing and column.kind != TEXT:
        kind = NUMBER if column.kind == EMPTY else column.kind
        has_gaps = has_missing or kind != ORDERED
        return replace(column, kind=kind, has_gaps=has_gaps, special_values=coding.special_values)
    if not (column.levels or column.has_gaps):
        return column
    if column.levels:
        raise TypeError(f"{raw.name} holds text, which {kernel!r} cannot take. {_WAY_OUT}")
    raise ValueError(
        f"{raw.name} contains NaN (a missing value) in row {raw.first_row(np.isnan(raw.values))}, "
        f"which {kernel!r} cannot take. {_WAY_OUT}"
    )
