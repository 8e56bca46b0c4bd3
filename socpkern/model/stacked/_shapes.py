"""The user's shapes, which are about the columns of X, as shapes of the stacked table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from socpkern.coverings._regions import Between, Box, Union
from socpkern.kernels._operators import Operator, OperatorLike, as_operator
from socpkern.model._equalities import Integral, PassesThrough
from socpkern.model._shapes import (
    DerivativeBound,
    Shape,
    Supermodular,
    WeakMajorizationMonotone,
)
from socpkern.model._units import UserUnits, listed
from socpkern.reading._raw import EMPTY, NUMBER

_NOT_STACKED = Integral | PassesThrough | Supermodular | WeakMajorizationMonotone


def without_axis(shapes: Sequence[Shape], axis: str | None) -> list[Shape]:
    """Return what the shapes say of X's columns, by which those are read.

    `axis` is its name, if shapes may bind it.
    """
    kept = []
    for shape in shapes:
        if isinstance(shape, _NOT_STACKED):
            raise ValueError(
                f"{type(shape).__name__} does not apply to ordered grades or survival: give shapes "
                "along columns, or Bounded"
            )
        parts = shape.on.regions if isinstance(shape.on, Union) else [shape.on]
        parts = [on for on in parts if on and not (isinstance(on, Between) and on.feature == axis)]
        changes: dict[str, Any] = {"on": Union(parts) if parts[1:] else next(iter(parts), None)}
        if axis and axis in (features := listed(getattr(shape, "feature", None))):
            if any(isinstance(on, Box) and len(on.lower) == len(on.upper) == 1 for on in parts):
                raise ValueError(
                    f"a Box limits the columns of X. In {shape!r}, say which is meant, as "
                    f"Between({axis!r}, lower, upper) does"
                )
            changes["feature"] = [feature for feature in features if feature != axis]
        if changes.get("feature") != []:
            kept.append(replace(shape, **changes))
    return kept


def on_stacked_table(
    shapes: Sequence[Shape], units: UserUnits, axis: Sequence[float]
) -> tuple[Shape, ...]:
    """Return the shapes for units whose last input is the axis. They bind that only by its name."""
    return tuple(_stacked_shape(shape, units, axis) for shape in shapes)


def _stacked_shape(shape: Any, units: UserUnits, axis: Sequence[float]) -> Shape:
    changes: dict[str, Any] = {"on": _stacked_region(shape.on, units, axis)}
    if isinstance(shape, DerivativeBound) and shape.feature is None:
        changes["operator"] = stacked_operator(shape.operator, units)
    elif getattr(shape, "feature", ()) is None:
        inputs = [j for j in units.inputs(None, repr(shape)) if j < units.n_inputs - 1]
        if not inputs:
            raise ValueError(f"{shape!r} binds nothing: no column of X varies and has an order")
        names = [label if isinstance(label := (units.labels or ())[j], str) else j for j in inputs]
        changes["feature"] = names if len(names) > 1 else names[0]
    return replace(shape, **changes)


def stacked_operator(order: OperatorLike, units: UserUnits) -> Operator:
    """Read an operator in the columns of X."""
    operator = as_operator(order, units.n_inputs - 1, "order")
    return Operator(tuple(((*index, 0), factor) for index, factor in operator.terms))


def _stacked_region(on: Any, units: UserUnits, axis: Sequence[float]) -> Any:
    if isinstance(on, Between | None):
        return on
    if isinstance(on, Union):
        return Union([_stacked_region(part, units, axis) for part in on.regions])
    if not isinstance(on, Box):
        raise ValueError(f"{on!r} does not apply to ordered grades or survival: use Box or Between")
    return stacked_box(on, units, axis)


def stacked_box(box: Box, units: UserUnits, axis: Sequence[float]) -> Box:
    """Return a box of X's columns, times all of the axis."""
    columns = units.columns[:-1]
    are_numbers = all(column.is_plain and column.kind in (NUMBER, EMPTY) for column in columns)
    if len(box.lower) == len(box.upper) == 1 < len(columns) and not are_numbers:
        raise ValueError(f"{box!r} does not say which column it limits: use Between")
    lower, upper = box.convex_parts(len(columns))[0].bounds
    return Box(np.append(lower, axis[0]), np.append(upper, axis[-1]))
