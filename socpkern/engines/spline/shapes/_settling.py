"""The last small move onto very many rows, by iterative refinement with the interior-point method.

Each pass solves for the move that is still needed, on that move's own scale. So it gains about five
digits, also where the shapes touch, and its cost does not grow with the number of rows that bind.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from socpkern._types import Floats
from socpkern.engines.spline.shapes._interior import InteriorSolver, Iterate
from socpkern.engines.spline.shapes._listed import violated
from socpkern.engines.spline.shapes._metric import Metric
from socpkern.engines.spline.shapes._nearest import Question
from socpkern.engines.spline.shapes._rows import GroupRows
from socpkern.engines.spline.shapes._shapes import Shapes
from socpkern.engines.spline.shapes.layout._layout import Layout
from socpkern.ipm._iteration import Units


@dataclass(frozen=True)
class Passes:
    """When they are made, and when they end. A row's miss is relative to its size."""

    many_rows: int = 50  # that are missed: the active-set method meets fewer sooner
    stiffness: float = 1e10  # of the elastic variables; a pass leaves about its inverse root
    exact_stiffness: float = 1e14  # after a move that the final check has refused
    gap: float = 0.3  # of a pass's objective: any short move will do
    coefficients: float = 30.0  # of a typical term, whose squares stand for its mean square
    least_ridge: float = 1e-9
    finest: float = 0.1  # of a margin: a smaller miss is not worth a further step
    most: int = 10
    stalled: float = 1e-2  # a pass that leaves this share of the miss may have met a contact
    stuck: float = 0.3  # one that leaves this share, and has met none, is the last
    added_margins: float = 1e4  # the most that the margins of touching rows can add up to
    tolerated: float = 1e-9  # in units: at a contact, so small a miss is not worth a further pass
    near: float = 1e-8  # in units: so small a miss is left to the final check


PASSES = Passes()


class _Miss(NamedTuple):
    worst: float
    rows: int


def settled(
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
    metric, solver = _metric(shapes, cost), _Mover(shapes, has_margins)
    solver.stiffness = PASSES.exact_stiffness if is_exact else PASSES.stiffness
    for _ in range(PASSES.most):
        moved = solver.move(groups, metric, x, miss)
        left = _miss(shapes, groups, moved, has_margins)
        is_stalled = PASSES.stalled * miss.worst < left.worst < PASSES.added_margins * shapes.margin
        if has_margins and is_stalled and (names := _without_room(shapes, moved)):
            shapes.touching |= names
            left = _miss(shapes, groups, moved, has_margins)
        elif left.worst > PASSES.stuck * miss.worst:
            break
        x, miss = moved, left
        is_tolerated = shapes.touching and miss.worst < PASSES.tolerated * shapes.unit
        if not miss.rows or (is_tolerated and not is_exact):
            break
    return x, miss.worst <= PASSES.near * shapes.unit


def _miss(shapes: Shapes, groups: list[GroupRows], x: Floats, has_margins: bool) -> _Miss:
    worst, count = 0.0, 0
    for rows, keys in zip(groups, violated(shapes, groups, x, has_margins), strict=True):
        if len(keys):
            values = rows.summed(rows.tables(x, has_margins * shapes.margins(rows)), keys)
            worst, count = max(worst, (-values / rows.sizes(keys)).max()), count + len(keys)
    return _Miss(worst, count)


def _without_room(shapes: Shapes, x: Floats) -> set[str]:
    """Name the shapes that have little more than their margins. The barrier gives others more."""
    found = set()
    for rows in shapes.rows:
        members = np.unique(rows.violated(x, 2.0 * shapes.margins(rows))[:, 0])
        found |= {rows.names[i] for i in members if not rows.is_equation}
    return found - shapes.touching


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

    def __init__(self, shapes: Shapes, has_margins: bool) -> None:
        super().__init__(shapes, has_margins, 1.0)
        self.variables = shapes.local_variables
        self.has_raw_norms = self.variables.is_banded

    def move(self, groups: list[GroupRows], metric: Metric, x: Floats, miss: _Miss) -> Floats:
        """Return where one pass ends."""
        cost = miss.rows * miss.worst**2
        self.last, self.units = None, Units(miss.worst, cost / miss.worst, cost)
        least = max(cost, self.stiffness * (PASSES.finest * self.shapes.margin) ** 2)
        question = Question(metric, x, x, lambda own: PASSES.gap * max(own, least))
        return self.nearest(groups, question).y

    def _dual_cost(self, metric: Metric, residual: Floats) -> float:
        return 0.0  # no bound is taken from the multipliers

    def _cold(self, layout: Layout, gap: float) -> Iterate:
        return self._inside(layout)
