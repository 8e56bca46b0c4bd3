"""`predict` as expressions of one row: the description from which C and SQL are printed."""

from __future__ import annotations

import functools
import math
import operator
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from socpkern._types import Floats
from socpkern.coverings._regions import EDGE_WIDTH, Ball, ConvexRegion, Polytope
from socpkern.export._graph import (
    FALSE,
    INDEX,
    TRUE,
    TRUTH,
    Node,
    as_node,
    call,
    clip,
    select,
    total,
    variable,
)
from socpkern.export._terms import Coordinate, Curves, summands
from socpkern.export._tracing import Traced, node_of
from socpkern.model._clamps import Clamp
from socpkern.model._model import Model, check_extrapolation
from socpkern.reading._raw import EMPTY, TEXT


@dataclass(frozen=True)
class Predictor:
    """A node for each curve. Its leaves are the operations "input" and "offset".

    An input is a number, days, or the code of a level. It may be missing, and it is infinite if
    it could not be read.
    """

    model: Model
    extrapolation: str
    outputs: Curves


def describe_predictor(model: Model, extrapolation: str, has_offset: bool) -> Predictor:
    """Follow `Model.evaluate` and `Model.means` step by step."""
    check_extrapolation(extrapolation)
    units, row = model.units, _Row(model, extrapolation)
    curves = _formula(model, row)
    for clamp in model.contact_clamps:
        if clamp.operator == model.operator(0):
            curves = _clamped(curves, clamp, row.lies_in(clamp))
    is_bounded = TRUE
    if has_offset:
        offset = Node("offset")
        is_known = _is_finite(offset)
        row.is_valid &= is_known
        offset = select(is_known, offset, 0.0)
        curves = [curve + offset for curve in curves]
        is_bounded = offset.equals(0.0)
    if not units.link.is_linear:
        inverse: Any = units.link.inverse
        curves = [node_of(inverse(Traced(curve))) for curve in curves]
        for clamp in model.mean_clamps:
            curves = _clamped(curves, clamp, is_bounded & row.lies_in(clamp))
    for j in range(units.n_inputs):
        row.placed(j)  # a column without a term is checked all the same
    outputs = [select(row.is_valid, curve, math.nan) for curve in curves]
    return Predictor(model, extrapolation, outputs)


def _formula(model: Model, row: _Row) -> Curves:
    units, solution = model.units, model.solution
    functions = solution.functions
    curves: Curves = []
    for term in functions.terms:
        for part in summands(term, row.standardised, units.n_inputs):
            curves = list(map(operator.add, curves, map(variable, part))) if curves else part
    curves = curves or [as_node(0.0)] * units.n_curves
    if sloped := np.flatnonzero(functions.slopes.any(axis=1)).tolist():
        points = {j: call("flush", row.standardised(j).value, 1.0) for j in sloped}
        trends = (total(points[j] * own[j] for j in sloped) for own in functions.slopes.T)
        curves = list(map(operator.add, curves, trends))
    # Scaling last keeps the curves in order: every step is monotone.
    intercepts = solution.intercepts @ solution.biases
    return [
        (curve + intercept) * units.y_scale + units.y_shift
        for curve, intercept in zip(curves, intercepts, strict=True)
    ]


def _clamped(curves: Curves, clamp: Clamp, is_inside: Node) -> Curves:
    curves = list(curves)
    for q in range(clamp.bound is None, len(curves)):
        bound = curves[q - 1] if clamp.bound is None else as_node(clamp.bound)
        shortfall = bound - curves[q] if clamp.sign > 0.0 else curves[q] - bound
        curves[q] = select(is_inside & shortfall.between(0.0, clamp.tolerance), bound, curves[q])
    return curves


def _is_finite(x: Node) -> Node:
    return call("abs", x) <= sys.float_info.max


class _Row:
    """The inputs, each checked and placed when it is first needed.

    An entry that is missing or invalid is replaced by a point of the domain, so that no later step
    can fail or read outside a table.
    """

    def __init__(self, model: Model, extrapolation: str) -> None:
        self.units, self.extrapolation = model.units, extrapolation
        self.is_valid = TRUE  # of the inputs so far: whether `predict` would not raise
        self.placed = functools.cache(self._place)
        self.standardised = functools.cache(self._standardise)

    def _place(self, j: int) -> Coordinate:
        """Follow `Column.encode` and `Model.place`."""
        column = self.units.columns[j]
        lower, upper = self.units.domain.lower[j], self.units.domain.upper[j]
        x = as_node(0.0) if column.kind == EMPTY else Node("input", data=j)
        is_absent = call("is missing", x, kind=TRUTH) if column.has_gaps else FALSE
        if None in column.levels:
            x = select(is_absent, column.levels.index(None), x)
            is_absent = FALSE
        if column.kind == TEXT:
            is_absent |= x.equals(len(column.levels))
        is_special = tuple(x.equals(value) for value in column.special_values)
        is_absent = functools.reduce(operator.or_, is_special, is_absent)
        is_usable = _is_finite(x)
        if column.levels:
            last = len(column.levels) - 1
            position = select(x.between(0, last), x, 0.0)
            is_usable = x.equals(call("index", position, kind=INDEX))
        if self.extrapolation == "raise":
            is_usable &= x.between(lower, upper)
        elif self.extrapolation == "kernel":
            is_usable &= call("is moderate", x, max(abs(lower), abs(upper), 1.0), kind=TRUTH)
        self.is_valid &= variable(is_usable | is_absent)
        x = select(is_usable, x, lower)
        if self.extrapolation == "clip":
            x = clip(x, lower, upper)
        return Coordinate(x, is_absent, is_special)

    def _standardise(self, j: int) -> Coordinate:
        x, shift, scale = self.placed(j), self.units.x_shift[j], self.units.x_scale[j]
        if (shift, scale) == (0.0, 1.0):
            return x
        return x._replace(value=call("flush", x.value - shift, scale) / scale)

    def lies_in(self, clamp: Clamp) -> Node:
        """Follow `Clamp.rows`."""
        parts = clamp.region.convex_parts(self.units.n_inputs)
        return functools.reduce(operator.or_, map(self._lies_in_part, parts))

    def _lies_in_part(self, part: ConvexRegion) -> Node:
        domain, is_inside = self.units.domain, TRUE
        for j, (lower, upper) in enumerate(zip(*part.bounds, strict=True)):
            x, is_absent, _ = self.placed(j)
            if lower > domain.lower[j] or upper < domain.upper[j]:
                is_inside &= ~is_absent & x.between(lower, upper)
            elif self.extrapolation == "kernel":
                is_inside &= is_absent | x.between(lower, upper)
        # Only boxes go with missing values.
        if isinstance(part, Ball):
            offsets = map(operator.truediv, self._offsets(np.array(part.center)), part.reach)
            is_inside &= total(offset * offset for offset in offsets) <= 1.0
        if isinstance(part, Polytope):
            center, normals = part.facets
            differences = self._offsets(center)
            for normal in normals:
                is_inside &= total(map(operator.mul, differences, normal)) <= 1.0 + EDGE_WIDTH
        return is_inside

    def _offsets(self, center: Floats) -> list[Node]:
        widths = np.subtract(self.units.domain.upper, self.units.domain.lower)
        return [call("flush", self.placed(j).value - at, widths[j]) for j, at in enumerate(center)]
