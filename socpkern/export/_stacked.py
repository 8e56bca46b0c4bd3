"""The probabilities of grades, and survival at listed times, as expressions of one row."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from socpkern._types import Floats
from socpkern.export._graph import Node, as_node, call, clip, rewritten, select, total, variable
from socpkern.export._predictor import InputRow, Predictor, clamped, extended, formula
from socpkern.export._terms import Curves, column_curves
from socpkern.export._tracing import Traced, node_of
from socpkern.model._model import Model
from socpkern.model.stacked._hazards import LARGEST_LINK, TimeGrid
from socpkern.model.stacked._slices import AxisSlices


def grade_predictor(model: Model, extrapolation: str, missing: str) -> Predictor:
    """Follow `predict_proba`. No output is negative, however the target rounds."""
    links = _LinksAlongAxis(model, np.array(model.axis), extrapolation, missing)
    curves, row = [links.first + change for change in links.changes()], links.row
    for clamp in model.contact_clamps:
        if clamp.operator == model.operator(0):
            curves = clamped(curves, clamp, row.lies_in(clamp))
    inverse: Any = model.units.link.inverse
    curves = [node_of(inverse(Traced(curve))) for curve in curves]
    for clamp in model.mean_clamps:
        curves = clamped(curves, clamp, row.lies_in(clamp))
    # The cuts' order is proven, so only rounding could make a difference negative.
    above = itertools.pairwise([as_node(1.0), *curves, as_node(0.0)])
    chances = [call("max", lower - upper, 0.0) for lower, upper in above]
    meanings = [f"the probability of the grade {grade!r}" for grade in model.classes or ()]
    return links.predictor(chances, meanings)


def survival_predictor(
    model: Model, extrapolation: str, missing: str, times: Floats, exp_keeps_order: bool
) -> Predictor:
    """Follow `predict_survival`, with the first node's hazard as a factor of the integral.

    No curve rises: the integrals are put in order, and so are their exponentials, unless the
    target's are known to stay in it.
    """
    grid, (distinct, places) = TimeGrid(model.axis or ()), np.unique(times, return_inverse=True)
    weights = grid.weights(distinct)
    links = _LinksAlongAxis(model, grid.nodes[: weights.shape[1]], extrapolation, missing)
    if links.slices.pairs:
        ratios = [variable(_exp(change)) for change in links.changes()]
        parts = [
            total([as_node(0.0), *(ratios[k] * row[k] for k in np.flatnonzero(row).tolist())])
            for row in np.diff(weights, axis=0, prepend=0.0)
        ]
        integrals = _running("max", _running("+", parts))
    else:
        known = np.maximum.accumulate(weights @ np.exp(links.slices.constants))
        integrals = list(map(as_node, known))
    hazard = _exp(links.first)
    chances = [_exp(call("negative", hazard * integral)) for integral in integrals]
    if not exp_keeps_order:
        chances = _running("min", chances)
    meanings = [f"the probability of no event up to the time {time!r}" for time in times.tolist()]
    return links.predictor([chances[place] for place in places], meanings)


def _exp(exponent: Node) -> Node:
    """Return an exponential of which products neither overflow nor underflow."""
    return call("exp", clip(exponent, -LARGEST_LINK, LARGEST_LINK))


def _running(operation: str, values: Iterable[Node]) -> Curves:
    """Return the running sums or extremes, by doubling, since SQL needs a SELECT for each step."""
    results = [variable(value) for value in values]
    for shift in (1 << bit for bit in range((len(results) - 1).bit_length())):
        pairs = zip(results, results[shift:], strict=False)
        results = [*results[:shift], *(variable(call(operation, *pair)) for pair in pairs)]
    return results


class _LinksAlongAxis:
    """Follows `AxisSlices.links`."""

    def __init__(self, model: Model, positions: Floats, extrapolation: str, missing: str) -> None:
        self.model, self.extrapolation, self.missing = model, extrapolation, missing
        self.slices = AxisSlices(model, positions, extrapolation)
        self.row = InputRow(model, extrapolation, missing)
        curves = formula(model, self.row)
        #: The link at the first position.
        (self.first,) = (
            extended(curves, model.lines, self.row) if extrapolation == "linear" else curves
        )

    def changes(self) -> Curves:
        """Return the link's change from the first position to each."""
        changes = list(map(as_node, self.slices.constants))
        for j, coefficients in self.slices.pairs.items():
            pair = column_curves(coefficients, self.row.placed(j), self.model.first_term.knots(j))
            changes = list(map(operator.add, changes, pair))
        return changes

    def predictor(self, values: Curves, meanings: list[str]) -> Predictor:
        """Return the predictor of these values, which takes only the columns of X."""
        axis = self.model.units.n_inputs - 1
        for j in range(axis):
            self.row.placed(j)  # a column without a term is checked all the same
        outputs = [select(self.row.is_valid, value, math.nan) for value in values]
        first = float(self.slices.positions[0])
        outputs = rewritten(outputs, {"input": lambda x: as_node(first) if x.data == axis else x})
        suffixes = tuple(f"_{k}" for k in range(len(values)))
        rules = self.extrapolation, self.missing, axis, False
        return Predictor(self.model, *rules, outputs, suffixes, tuple(meanings))
