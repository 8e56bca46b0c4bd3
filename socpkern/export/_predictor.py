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
from socpkern.model._model import Model, averages_missing, check_extrapolation
from socpkern.model.outside._lines import Limits, Line, Lines
from socpkern.reading._raw import EMPTY, TEXT


@dataclass(frozen=True)
class Predictor:
    """A node for each curve. Its leaves are the operations "input" and "offset".

    An input is a number, days, or the code of a level. It may be missing, and it is infinite if
    it could not be read.
    """

    model: Model
    extrapolation: str
    missing: str
    n_inputs: int  # the leading inputs of the model, which the caller supplies
    has_offset: bool
    outputs: Curves
    suffixes: tuple[str, ...]  # what follows the name of each output's column in SQL
    meanings: tuple[str, ...]  # what each output is, in words for the reader of the C


def describe_predictor(
    model: Model, extrapolation: str, missing: str, has_offset: bool
) -> Predictor:
    """Follow `Model.evaluate` and `Model.means` step by step."""
    units, row = model.units, InputRow(model, extrapolation, missing)
    curves = formula(model, row)
    for clamp in model.contact_clamps:
        if clamp.operator == model.operator(0):
            curves = clamped(curves, clamp, row.lies_in(clamp))
    if extrapolation == "linear":
        curves = extended(curves, model.lines, row)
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
            curves = clamped(curves, clamp, is_bounded & row.lies_in(clamp))
    for j in range(units.n_inputs):
        row.placed(j)  # a column without a term is checked all the same
    outputs = [select(row.is_valid, curve, math.nan) for curve in curves]
    rules = extrapolation, missing, units.n_inputs, has_offset
    return Predictor(model, *rules, outputs, output_suffixes(model), _meanings(model))


def output_suffixes(model: Model) -> tuple[str, ...]:
    """Return what follows the name of each curve's column."""
    return tuple(f"_{q}" for q in range(len(model.quantiles))) if model.quantiles else ("",)


def _meanings(model: Model) -> tuple[str, ...]:
    if model.quantiles:
        return tuple(f"the quantile {level!r}" for level in model.quantiles)
    if model.classes:
        return (f"the probability of the class {model.classes[1]!r}",)
    return ("the prediction",)


def formula(model: Model, row: InputRow) -> Curves:
    """Follow `Model._formula`, for the values of the curves."""
    units, solution = model.units, model.solution
    functions = solution.functions
    curves: Curves = []
    for term in functions.terms:
        for part in summands(term, row.standardised, units.n_inputs):
            curves = list(map(operator.add, curves, map(variable, part))) if curves else part
    curves = curves or [as_node(0.0)] * units.n_curves
    if sloped := np.flatnonzero(functions.slopes.any(axis=1)).tolist():
        points = {j: call("flush", row.standardised(j).value, 1.0) for j in sloped}
        trends = (total(points[j] * slopes[j] for j in sloped) for slopes in functions.slopes.T)
        curves = list(map(operator.add, curves, trends))
    # Scaling last keeps the curves in order: every step is monotone.
    intercepts = solution.intercepts @ solution.biases
    return [
        (curve + intercept) * units.y_scale + units.y_shift
        for curve, intercept in zip(curves, intercepts, strict=True)
    ]


def clamped(curves: Curves, clamp: Clamp, is_inside: Node) -> Curves:
    """Follow `Clamp.apply`."""
    curves = list(curves)
    for q in range(clamp.bound is None, len(curves)):
        bound = curves[q - 1] if clamp.bound is None else as_node(clamp.bound)
        shortfall = bound - curves[q] if clamp.sign > 0.0 else curves[q] - bound
        curves[q] = select(is_inside & shortfall.between(0.0, clamp.tolerance), bound, curves[q])
    return curves


def extended(curves: Curves, lines: Lines, row: InputRow) -> Curves:
    """Follow `Lines.extended`."""
    moved = list(curves)
    for line in (line for j in range(row.units.n_inputs) for line in lines.of(j)):
        if line.rates.any():
            distance = row.distance(line)
            moved = [
                variable(_stopped(line.limits, curve + distance * rate, curve))
                for curve, rate in zip(moved, line.rates, strict=True)
            ]
    return [_stopped(lines.limits, *pair) for pair in zip(moved, curves, strict=True)]


def _stopped(limits: Limits, moved: Node, start: Node) -> Node:
    """Follow `Limits.stopped`."""
    if math.isfinite(limits.lowest):
        moved = call("max", moved, call("min", start, limits.lowest))
    if math.isfinite(limits.highest):
        moved = call("min", moved, call("max", start, limits.highest))
    return moved


def _is_finite(x: Node) -> Node:
    return call("abs", x) <= sys.float_info.max


class InputRow:
    """The inputs, each checked and placed when it is first needed.

    An entry that is missing or invalid is replaced by a point of the domain, so that no later step
    can fail or read outside a table.
    """

    def __init__(self, model: Model, extrapolation: str, missing: str) -> None:
        check_extrapolation(extrapolation)
        self.units, self.extrapolation = model.units, extrapolation
        self.averages, self.takes_missing = model.averages, averages_missing(missing)
        self.is_valid = TRUE  # whether `predict` would accept the inputs checked so far
        self.checked = functools.cache(self._check)
        self.placed = functools.cache(self._place)
        self.standardised = functools.cache(self._standardise)

    def _check(self, j: int) -> Coordinate:
        """Follow `Column.encode`, and `Model.place` up to its clipping."""
        column = self.units.columns[j]
        lower, upper = self.units.domain.lower[j], self.units.domain.upper[j]
        x = as_node(0.0) if column.kind == EMPTY else Node("input", data=j)
        is_missing = call("is missing", x, kind=TRUTH)
        is_absent = is_missing if column.has_gaps else FALSE
        if None in column.levels:
            x = select(is_absent, column.levels.index(None), x)
            is_absent = FALSE
        elif column.kind == TEXT and self.takes_missing:
            is_absent = is_missing
        if column.kind == TEXT:
            is_absent |= x.equals(len(column.levels))
        takes_stand_in = self.takes_missing and column.needs_stand_in
        is_given = ~is_missing if takes_stand_in else TRUE  # as SQL's NULL = 1 is not false
        is_special = tuple(is_given & x.equals(value) for value in column.special_values)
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
        is_valid, fallback = is_usable | is_absent, lower
        if takes_stand_in:
            is_valid, fallback = is_valid | is_missing, self.averages.stand_in(j)
        self.is_valid &= variable(is_valid)
        return Coordinate(select(is_usable, x, fallback), is_absent, is_special)

    def _place(self, j: int) -> Coordinate:
        x, domain = self.checked(j), self.units.domain
        if self.extrapolation not in ("clip", "linear"):
            return x
        return x._replace(value=clip(x.value, domain.lower[j], domain.upper[j]))

    def distance(self, line: Line) -> Node:
        """Follow `Line.distances`. An extra state lies on no line."""
        x, is_absent, _ = self.checked(line.input)
        distance = call("abs", clip(x, *line.span) - line.end)
        width = self.units.domain.upper[line.input] - self.units.domain.lower[line.input]
        return variable(select(is_absent, 0.0, call("flush", distance, width)))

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
