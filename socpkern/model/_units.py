"""The user's units, names and domain, and the way from them to the standardised problem."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from socpkern._checks import whole
from socpkern._types import EPS, Floats
from socpkern.coverings._regions import Between, Box, Region, Union
from socpkern.families._links import IDENTITY, Link
from socpkern.kernels._additive import Additive
from socpkern.kernels._base import Kernel, Scaled, Sum
from socpkern.kernels._operators import (
    Operator,
    OperatorLike,
    along,
    as_operator,
    constant_term,
    rescale,
)
from socpkern.problem._constraints import Constraint
from socpkern.reading._columns import Column
from socpkern.reading._input import Labels
from socpkern.reading._raw import EMPTY, NUMBER, TEXT


@dataclass(frozen=True, eq=False)
class UserUnits:
    """The link of curve q is  y_shift + y_scale · (f_q((x − x_shift) / x_scale) + b_q)."""

    x_shift: Floats
    x_scale: Floats
    y_shift: float
    y_scale: float
    domain: Box
    labels: Labels | None
    n_curves: int
    has_intercept: bool
    known_columns: tuple[Column, ...] = ()  # none in a model of format version 1
    link: Link = IDENTITY
    target: str | None = None  # the name of y

    @property
    def columns(self) -> tuple[Column, ...]:
        """What each input holds."""
        return self.known_columns or (Column(),) * self.n_inputs

    @functools.cached_property
    def ceilings(self) -> Floats:
        """For each input, the least code that stands for an extra state or an unseen level."""
        return np.array([column.ceiling for column in self.columns])

    def shown(self, point: Floats) -> Floats:
        """Return a point with its special values as the user writes them."""
        point = point.copy()
        for j, column in enumerate(self.columns):
            values = dict(zip(column.extras.values(), column.special_values, strict=False))
            point[j] = values.get(point[j], point[j])
        return point

    def name(self, j: int) -> str:
        """Return what to call an input."""
        return str(self.labels[j]) if self.labels else f"x{j}" if self.n_inputs > 1 else "x"

    @property
    def n_inputs(self) -> int:
        """The number of inputs."""
        return len(self.x_shift)

    @property
    def intercepts(self) -> Floats:
        """The (Q, P) matrix from biases to curves."""
        return np.eye(self.n_curves)[:, : self.n_curves * self.has_intercept]

    def points(self, X: Floats) -> Floats:
        """Standardise inputs."""
        return (X - self.x_shift) / self.x_scale

    def operator(self, operator: Operator) -> Operator:
        """Return what to apply to f_q + b_q for the user's operator on the prediction."""
        return self.y_scale * rescale(operator, self.x_scale)

    def resolve(self, on: Region | None, inputs: Sequence[int] = ()) -> Region:
        """Spell out a shape's region in the user's units; `inputs` are those of the shape."""
        if on is None:
            return self.domain
        if isinstance(on, Union):
            return Union([self.resolve(region, inputs) for region in on.regions])
        lower, upper = self.domain.bounds
        if isinstance(on, Between):
            j = self.inputs(on.feature, repr(on))[0]
            start, stop = (self._code(j, end, on) for end in (on.lower, on.upper))
            if self.columns[j].has_numeric_levels and start is not None and stop is not None:
                start, stop = sorted((start, stop))  # the smaller number may be the later level
            lower[j] = min(lower[j], math.inf if stop is None else stop) if start is None else start
            upper[j] = max(upper[j], lower[j]) if stop is None else stop
            return Box(lower, upper)
        if not isinstance(on, Box) or all(c.is_plain and c.kind == NUMBER for c in self.columns):
            return on
        # Among text, dates and missing values, one pair of numbers cannot be meant for all columns.
        limited = [j for j, column in enumerate(self.columns) if column.kind not in (TEXT, EMPTY)]
        are_numbers = all(c.is_plain and c.kind in (NUMBER, EMPTY) for c in self.columns)
        if len(on.lower) == len(on.upper) == 1 < len(limited) and not are_numbers:
            if not inputs:
                raise ValueError(f"{on!r} does not say which column it limits: use Between")
            limited = list(inputs)
        sides = on.convex_parts(self.n_inputs)[0].bounds
        lower[limited], upper[limited] = sides[0][limited], sides[1][limited]
        return Box(lower, upper)

    def _code(self, j: int, end: float | str | None, on: Between) -> float | None:
        """Return an end of a range as a code. Among levels of text, a number is a position."""
        column = self.columns[j]
        if end is None or not (isinstance(end, str) or column.has_numeric_levels):
            return end
        if (code := column.position(end)) is None:
            raise ValueError(f"{end!r} in {on!r} is no number, date or level of that column")
        return code

    def region(self, on: Region) -> Region:
        """Standardise a region that is spelled out."""
        return on.standardized(self.x_shift, self.x_scale)

    def index(self, feature: object, name: str) -> int:
        """Return the position of an input given by index or by column name."""
        return position(feature, self.labels, self.n_inputs, name)

    def inputs(self, feature: Any, name: str) -> list[int]:
        """Return the inputs that `feature` names; None means all that have an order and vary."""
        if feature is None:
            varying = np.flatnonzero(np.greater(self.domain.upper, self.domain.lower)).tolist()
            return [j for j in varying if self.columns[j].kind != TEXT]
        inputs = sorted({self.index(one, name) for one in listed(feature)})
        for j in inputs:
            if self.columns[j].kind == TEXT:
                raise ValueError(
                    f"{name} needs an order, but column {self.name(j)!r} holds text: make it an "
                    "ordered category"
                )
        return inputs

    def along(self, order: OperatorLike, feature: object, name: str) -> Operator:
        """Read an operator, or an order of derivative along one input."""
        if feature is None:
            return as_operator(order, self.n_inputs, name)
        (j,) = self.inputs([feature], "a derivative")
        return along(self.n_inputs, *[j] * whole(order, name, 0))

    def by_index(self, kernel: Kernel) -> Kernel:
        """Replace the column names in a kernel by positions."""
        if isinstance(kernel, Additive) and kernel.groups is not None:
            groups = tuple(tuple(self.index(j, "groups") for j in group) for group in kernel.groups)
            return replace(kernel, groups=groups)
        if isinstance(kernel, Sum):
            return Sum(tuple(map(self.by_index, kernel.kernels)))
        return (
            replace(kernel, kernel=self.by_index(kernel.kernel))
            if isinstance(kernel, Scaled)
            else kernel
        )

    def at_least(self, operator: Operator, bound: float, on: Region, name: str) -> list[Constraint]:
        """Return the constraints D(prediction) ≥ bound, one for each curve."""
        constant, standardized = constant_term(operator), self.operator(operator)
        region = self.region(on)
        # Going back to the user's units rounds too, so the bound is raised by that much.
        shift = constant * self.y_shift
        b_0 = bound - shift + 4.0 * EPS * (abs(bound) + abs(shift))
        return [
            Constraint(standardized, region, W=W, U=constant * self.y_scale * U, b_0=b_0, name=name)
            for W, U in zip(np.eye(self.n_curves), self.intercepts, strict=True)
        ]


def moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return each column's weighted mean and population deviation; 1 for a constant column."""
    width = np.ptp(values, axis=0)
    width = np.where(width > 0.0, width, 1.0)
    offsets = (values - values[0]) / width  # no overflow, and no loss under a large offset
    mean = weights @ offsets
    deviation = np.sqrt(weights @ (offsets - mean) ** 2)
    return values[0] + width * mean, width * np.where(deviation > 0.0, deviation, 1.0)


def listed(feature: Any) -> list[Any]:
    """Return one feature, or a sequence of them, as a list."""
    is_several = isinstance(feature, Iterable) and not isinstance(feature, str)
    return list(feature) if is_several else [feature]


def position(feature: object, labels: Labels | None, n_inputs: int, name: str) -> int:
    """Find an input. An integer is a position where it can be one, and otherwise a label."""
    if isinstance(feature, str):
        if feature in (names := [str(label) for label in labels or ()]):
            return names.index(feature)
        known = f"the columns are {list(labels)}" if labels else "X has no column names"
        raise ValueError(f"unknown feature {feature!r} in {name}: {known}")
    if isinstance(feature, bool) or not isinstance(feature, numbers.Integral):
        raise TypeError(f"feature must be an index or a column name, got {feature!r} in {name}")
    if 0 <= int(feature) < n_inputs:
        return int(feature)
    if labels and feature in labels:
        return labels.index(int(feature))
    raise ValueError(f"unknown feature {feature} in {name}: X has {n_inputs} column(s)")
