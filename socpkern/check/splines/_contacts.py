"""The tolerance of shapes that touch, in terms of values.

A touching shape must be within TOLERANCE of values that have it exactly. A derivative of order k
along one input may fall short by TOLERANCE / h^k on a piece of width h, which is what rounding can
do. But many narrow pieces would add up, and one can hide a kink. So the shortfalls are integrated
too. Any other operator gets a tolerance so small that its integral needs no check.
"""

from __future__ import annotations

import math

import numpy as np

from socpkern._types import EPS, Floats
from socpkern.check.splines._axes import AxisCells, NumericAxis
from socpkern.check.splines._bounds import Bounds, Slack, by_cell
from socpkern.check.splines._stored import Part, StoredSplines
from socpkern.kernels._operators import Operator

TOLERANCE = 1e-8  # relative to the size of y
# Bernstein coefficients overstate the integral of a shortfall. A halving divides the excess by 8.
MAX_HALVINGS = 12
# If a halving leaves more than this share of the distance, the distance is real.
STALLED = 0.99


def is_along_one_input(operator: Operator) -> bool:
    """Say whether the operator is a single derivative, along a single input."""
    return len(operator.terms) == 1 and np.count_nonzero(operator.terms[0][0]) == 1


def _factors(axis: object, order: int, x: Floats, is_integrated: bool) -> Floats:
    """Return what turns a tolerance on values into one on a derivative, at the points."""
    if not order or not isinstance(axis, NumericAxis):
        return np.full(len(x), float(not order))
    widths = axis.widths[axis.piece_of(x)]
    if is_integrated:
        return np.asarray(widths**-order)
    return np.asarray(1.0 / (len(axis.widths) * widths * np.ptp(axis.knots) ** (order - 1)))


def factors_at(splines: StoredSplines, operator: Operator, points: Floats) -> Floats:
    """Return what turns a tolerance on values into one on the operator, at the points."""
    total, is_integrated = np.zeros(len(points)), is_along_one_input(operator)
    for index, factor in operator.terms:
        total += abs(factor) * math.prod(
            _factors(splines.axes.get(j), order, points[:, j], is_integrated)
            for j, order in enumerate(index)
            if order
        )
    return total


def slack_of(bounds: Bounds, tolerance: float) -> Slack:
    """Share the tolerance at each point equally among the terms."""
    share, is_integrated = tolerance / max(bounds.n_terms, 1), is_along_one_input(bounds.operator)

    def slack(part: Part, nodes: list[AxisCells]) -> list[Floats]:
        first, *others = (
            _factors(bounds.splines.axes[j], order, cells.start, is_integrated)
            for j, order, cells in zip(part.inputs, part.orders, nodes, strict=True)
        )
        return [share * abs(part.factor) * first, *others]

    return slack


def is_near_in_values(bounds: Bounds, tolerance: float, budget: int) -> bool:
    """Say whether a change of the values within the tolerance would give the shape exactly.

    The derivative less its bound is at least m(x), its least value over the other inputs. So one
    function of x that mends the integral of m mends them all.
    """
    if not is_along_one_input(bounds.operator) or not bounds.inputs:
        return True
    nodes, order = bounds.first_cells(), bounds.operator.order
    last_distance = math.inf
    for _ in range(MAX_HALVINGS):
        marginals = bounds.least_sum(nodes, -1.0, None, with_predict=False).marginals()
        least = [by_cell(*node) for node in zip(marginals, nodes, strict=True)]
        widths = nodes[0].stop - nodes[0].start  # the differentiated input comes first
        distance = np.max([_distance(states, widths, order, tolerance) for states in least[0]])
        if distance <= tolerance:
            return True
        nodes = [
            cells.halved(states.min(axis=(0, 2)) < 0.0)
            for cells, states in zip(nodes, least, strict=True)
        ]
        if not distance < STALLED * last_distance or (budget := budget - bounds.work(nodes)) < 0:
            break
        last_distance = distance
    return False


def _distance(derivative: Floats, widths: Floats, order: int, enough: float) -> float:
    """Bound how far a curve is from a rising one (order 1), or from a convex one (order 2).

    `derivative` holds the Bernstein coefficients of that order's derivative, on adjacent cells. A
    bound that is at most `enough` is not sharpened.
    """
    steps = (derivative * (widths / 4.0)[:, None]).ravel()
    fall, length = -float(np.minimum(steps, 0.0).sum()), float(widths.sum())
    if not (crude := fall * (1.0 if order == 1 else length / 4.0)) > enough:
        return crude
    # A rise makes up for no more than all falls, and a larger one would only add rounding.
    polygon = np.append(0.0, np.cumsum(np.minimum(steps, 4.0 * fall)))
    rounding = 2 * len(polygon) * EPS * float(np.abs(polygon).max())
    if order == 1:
        return float((np.maximum.accumulate(polygon) - polygon).max()) + rounding
    slopes = polygon[4 * np.arange(len(widths))[:, None] + np.arange(5)].ravel()
    runs = np.repeat(widths / 5.0, 5)
    slopes, runs = slopes[runs > 0.0], runs[runs > 0.0]
    above_hull = np.append(0.0, np.cumsum((slopes - _isotonic(slopes, runs)) * runs))
    return float(np.ptp(above_hull)) + 2.0 * rounding * length


def _isotonic(values: Floats, weights: Floats) -> Floats:
    """Pool adjacent violators: on a polygon's slopes, that gives those of its convex hull."""
    pools: list[tuple[float, float, int]] = []
    for mean, weight in zip(values.tolist(), weights.tolist(), strict=True):
        pool = mean, weight, 1
        while pools and pools[-1][0] > pool[0]:
            last = pools.pop()
            total = last[1] + pool[1]
            pool = (last[0] * last[1] + pool[0] * pool[1]) / total, total, last[2] + pool[2]
        pools.append(pool)
    return np.repeat([pool[0] for pool in pools], [pool[2] for pool in pools])
