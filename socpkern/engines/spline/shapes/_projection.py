"""Projection onto the rows: a first point that meets them, and the last small move onto them.

On very many rows that move is iterative refinement with the interior-point method. Each pass solves
for the move that is still needed, on that move's own scale. So it gains about five digits, also
where the shapes touch, and its cost does not grow with the number of rows that bind.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from socpkern._types import Floats
from socpkern.engines.spline.shapes._active_set import (
    ContradictionError,
    is_met,
    project_exactly,
    shifted,
    violated,
)
from socpkern.engines.spline.shapes._interior import InteriorSolver, Iterate
from socpkern.engines.spline.shapes._metric import Metric
from socpkern.engines.spline.shapes._nearest import NearestPointProblem
from socpkern.engines.spline.shapes._rows import GroupRows
from socpkern.engines.spline.shapes._shapes import Shapes
from socpkern.engines.spline.shapes.layout._layout import Layout
from socpkern.ipm._iteration import Units


@dataclass(frozen=True)
class Passes:
    """When the passes are made, and when they end. A row's miss is relative to its size."""

    # Fewer missed rows than this are met sooner by the active-set method.
    many_rows: int = 50
    # The elastic variables' curvature. A pass leaves about its inverse root of the miss.
    stiffness: float = 1e10
    # The curvature after a move that the final check has refused.
    exact_stiffness: float = 1e14
    # The relative gap of a pass. It is wide, as any short move will do.
    gap: float = 0.3
    # The raw coefficients of a typical term, whose squares stand for its mean square.
    coefficients: float = 30.0
    least_ridge: float = 1e-9
    # A miss below this share of a margin is not worth a further step.
    finest: float = 0.1
    most_passes: int = 10
    # A pass that leaves this share of the miss may have met a contact.
    stalled: float = 1e-2
    # A pass that leaves this share of the miss, and has met no contact, is the last.
    stuck: float = 0.3
    # The margins of touching rows can add up to at most so many of one.
    added_margins: float = 1e4
    # At a contact, a miss below this, in units, is not worth a further pass.
    tolerated: float = 1e-9
    # A miss below this, in units, is left to the final check.
    near: float = 1e-8


PASSES = Passes()


class _Miss(NamedTuple):
    worst: float
    rows: int


def feasible_start(shapes: Shapes, x: Floats, cost: float) -> Floats:
    """Return a point that meets the shapes, from one that may be far from doing so."""
    x, y = x.copy(), x[:, shapes.kept]
    if shapes.suits_interior and not is_met(shapes, y, has_margins=False):
        with contextlib.suppress(ContradictionError):  # if other intercepts alone will not do
            x[:, shapes.kept] = shifted(shapes, y)
    # A constant meets most shapes but for their margins, which then can wait.
    return project(shapes, shapes.rows, x, cost, shapes.may_touch and not shapes.suits_interior)


def project(
    shapes: Shapes,
    groups: list[GroupRows],
    x: Floats,
    cost: float,
    has_margins: bool,
    repairs: int = 0,
) -> Floats:
    """Return a point near x that meets every row, or raise `ContradictionError`.

    Rows that touch may be missed by about the tolerance of a contact. If the final check refuses
    that, the first of the `repairs` misses them by less, and the next ones not at all.
    """
    x, y, is_near = x.copy(), x[:, shapes.kept], False
    if shapes.suits_interior:
        y, is_near = _refined(shapes, groups, y, has_margins, cost, repairs > 0)
    if repairs > 1 or not is_near:
        y = project_exactly(shapes, groups, y, has_margins)
    x[:, shapes.kept] = y
    return x


def _refined(
    shapes: Shapes,
    groups: list[GroupRows],
    x: Floats,
    has_margins: bool,
    cost: float,
    is_exact: bool,
) -> tuple[Floats, bool]:
    """Return a point near x that misses the rows less, and whether it as good as meets them.

    The move is kept smooth by the ridge, in its proportion to this typical objective. An exact
    one gets stiffer passes, which take more steps but also move along rows of little leverage.
    """
    miss = _miss(shapes, groups, x, has_margins)
    if not miss.rows or (miss.rows < PASSES.many_rows and not (shapes.may_touch or shapes.blocks)):
        return x, not miss.rows
    stiffness = PASSES.exact_stiffness if is_exact else PASSES.stiffness
    metric, solver = _metric(shapes, cost), _Mover(shapes, has_margins, stiffness)
    for _ in range(PASSES.most_passes):
        moved = solver.move(groups, metric, x, miss)
        left = _miss(shapes, groups, moved, has_margins)
        is_stalled = (
            PASSES.stalled * miss.worst < left.worst < PASSES.added_margins * shapes.margins.size
        )
        if has_margins and is_stalled and (names := _without_slack(shapes, moved)):
            shapes.margins.waive(names)
            left = _miss(shapes, groups, moved, has_margins)
        elif left.worst > PASSES.stuck * miss.worst:
            break
        x, miss = moved, left
        is_tolerated = shapes.margins.touching and miss.worst < PASSES.tolerated * shapes.unit
        if not miss.rows or (is_tolerated and not is_exact):
            break
    return x, miss.worst <= PASSES.near * shapes.unit


def _miss(shapes: Shapes, groups: list[GroupRows], x: Floats, has_margins: bool) -> _Miss:
    worst, count = 0.0, 0
    for rows, keys in zip(groups, violated(shapes, groups, x, has_margins), strict=True):
        if len(keys):
            values = rows.summed(rows.tables(x, has_margins * shapes.margins.of(rows)), keys)
            worst, count = max(worst, (-values / rows.sizes(keys)).max()), count + len(keys)
    return _Miss(worst, count)


def _without_slack(shapes: Shapes, x: Floats) -> set[str]:
    """Name the shapes that have little more than their margins. The barrier gives others more."""
    names = set()
    for rows in shapes.rows:
        members = np.unique(rows.violated(x, 2.0 * shapes.margins.of(rows))[:, 0])
        names |= {rows.names[i] for i in members if not rows.is_equation}
    return names - shapes.margins.touching


def _metric(shapes: Shapes, cost: float) -> Metric:
    """Return the sum of the squares of the raw coefficients, in which the rows are well scaled."""
    ridge = shapes.statement.regularizer.lambda_f * shapes.unit**2 / cost
    roughness, table, blocks = PASSES.least_ridge + PASSES.coefficients * ridge, shapes.table, []
    for term in (term for term in table.terms if term.span.start in shapes.kept):
        first, *others = (sparse.csr_array(side.T @ side) for side in term.loadings)
        block = term.scale**2 * first
        if others:  # a pair has many more coefficients than a column's own term
            picks = np.ravel_multi_index(term.picks, (first.shape[0], others[0].shape[0]))
            block = sparse.kron(block, others[0], format="csr")[picks][:, picks]
            block /= math.sqrt(math.prod(table.raw_shape(term.inputs)))
        blocks.append(block + roughness * sparse.eye(block.shape[0]))
    blocks += [sparse.eye(1)] * bool(shapes.statement.space.n_biases)
    return shapes.plain_metric(sparse.csr_array(sparse.block_diag(blocks)))


class _Mover(InteriorSolver):
    """It starts inside all rows: the elastic variables take up the misses."""

    def __init__(self, shapes: Shapes, has_margins: bool, stiffness: float) -> None:
        super().__init__(shapes, has_margins, 1.0)
        self.variables, self.stiffness = shapes.local_variables, stiffness
        self.has_raw_norms = self.variables.is_banded

    def move(self, groups: list[GroupRows], metric: Metric, x: Floats, miss: _Miss) -> Floats:
        """Return where one pass ends."""
        cost = miss.rows * miss.worst**2
        self._last, self.units = None, Units(miss.worst, cost / miss.worst, cost)
        least = max(cost, self.stiffness * (PASSES.finest * self.shapes.margins.size) ** 2)
        problem = NearestPointProblem(
            metric, x, x, lambda distance: PASSES.gap * max(distance, least)
        )
        return self.nearest(groups, problem).y

    def _dual_cost(self, metric: Metric, residual: Floats) -> float:
        return 0.0  # no bound is taken from the multipliers

    def _cold(self, layout: Layout, gap: float) -> Iterate:
        return self._inside(layout)
