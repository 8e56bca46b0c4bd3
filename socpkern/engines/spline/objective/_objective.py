"""A statement's objective in a table's features, and its quadratic models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.engines.spline.objective._formulas import (
    bend_sum,
    derivatives,
    drift_sums,
    expected_slopes,
    gradient_sum,
    kink_sum,
    loss_sum,
    moved_by,
    predictions_at,
)
from socpkern.engines.spline.objective._hessian import Hessian, assemble, sample_size
from socpkern.engines.spline.objective._slabs import Held, Slabs, SlabsInMemory
from socpkern.kernels.splines._design import KEPT_SHARE, CompiledDesign, TableDesign, table_design
from socpkern.kernels.splines._table import as_table
from socpkern.problem._losses import Loss
from socpkern.problem._options import Options
from socpkern.problem._smooth_losses import SmoothLoss
from socpkern.problem._statement import Statement


@dataclass(frozen=True)
class Square(SmoothLoss):
    """The squared loss, stated through its derivatives as the others here are."""

    def values(self, y: Floats, predictions: Floats | float) -> Floats:
        return (y - predictions) ** 2

    def derivatives(self, y: Floats, predictions: Floats) -> tuple[Floats, Floats]:
        return 2.0 * (predictions - y), np.full(len(y), 2.0)

    def conjugate(self, y: Floats, slopes: Floats, near: Floats) -> Floats:
        return slopes * (y + 0.25 * slopes)


def as_smooth(losses: Sequence[Loss]) -> list[SmoothLoss]:
    """Return losses that are smooth or squares as smooth ones."""
    return [loss if isinstance(loss, SmoothLoss) else Square() for loss in losses]


class Position(NamedTuple):
    """Coordinates, with a row for each function, and the predictions that they give."""

    x: Floats
    predictions: Held


class Quadratic(NamedTuple):
    """The objective's gradient at a position, and the losses' derivatives in each row."""

    position: Position
    gradient: Floats
    slopes: Held
    curvatures: Held


class Direction(NamedTuple):
    """A step from a model's position, and what it does to each row."""

    step: Floats
    changes: Held  # of the predictions
    duals: Held  # the slopes that the model expects after it
    curvature: float  # stepᵀ H step, for the Hessian of all rows


class Objective:
    """The weighted losses and the ridge. Fits under different shapes can share one."""

    def __init__(
        self, statement: Statement, design: TableDesign, rows: Slabs | None = None
    ) -> None:
        self.statement, self.design = statement, design
        self.rows = rows or SlabsInMemory(statement.samples, design)
        #: Whether its Hessians come from samples of the rows.
        self.is_large = isinstance(design, CompiledDesign)
        self.ridge = np.full(design.width, statement.regularizer.lambda_f)
        self.ridge[design.table.rank :] = statement.regularizer.lambda_b
        self._last: Position | None = None

    def at(self, x: Floats) -> Position:
        """Return the position of some coordinates. Asking for the last one again takes no pass."""
        if self._last is None or not np.array_equal(self._last.x, x):
            x = x.copy()
            self._last = Position(x, self._predictions(x))
        return self._last

    def moved(
        self, losses: Sequence[SmoothLoss], start: Position, direction: Direction, length: float
    ) -> tuple[Position, float]:
        """Return a position along a direction, and the objective there."""
        moved = self.rows.hold(partial(moved_by, length), start.predictions, direction.changes)
        (loss,) = self.rows.total(partial(loss_sum, losses, None), moved)
        self._last = Position(start.x + length * direction.step, moved)
        return self._last, loss + self._penalty(self._last.x)

    def value(
        self, losses: Sequence[Loss], x: Floats, limits: tuple[float, float] | None = None
    ) -> float:
        """Return the objective, with y clipped at any limits."""
        (loss,) = self.rows.total(partial(loss_sum, losses, limits), self.at(x).predictions)
        return float(loss + self._penalty(x))

    def kink_cost(self, losses: Sequence[Loss], x: Floats) -> float:
        """Return what losses with kinks exceed the tangents of their smoothed forms by."""
        return float(self.rows.total(partial(kink_sum, losses), self.at(x).predictions)[0])

    def quadratic(
        self, losses: Sequence[SmoothLoss], position: Position, duals: Held | None
    ) -> Quadratic:
        """Return the model at a position. `duals` are the slopes that the last step expected."""
        slopes, curvatures = self._derivatives(losses, position.predictions, duals)
        (sums,) = self.rows.total(gradient_sum, slopes)
        return Quadratic(position, sums + 2.0 * self.ridge * position.x, slopes, curvatures)

    def hessian(self, curvatures: Held, effort: float) -> Hessian:
        """Return the Hessian under the rows' curvatures. More effort takes a larger sample."""
        return assemble(self.rows, self.design, curvatures, 2.0 * self.ridge, effort)

    def takes_all_rows(self, effort: float) -> bool:
        """Say whether a Hessian of this effort would leave no row out."""
        return sample_size(self.rows, self.design, effort) is None

    def direction(self, model: Quadratic, step: Floats) -> Direction:
        """Follow a step through the rows."""
        changes = self._predictions(step)
        (bend,) = self.rows.total(bend_sum, model.curvatures, changes)
        duals = self.rows.hold(expected_slopes, model.slopes, model.curvatures, changes)
        return Direction(step, changes, duals, bend + 2.0 * self._penalty(step))

    def drift(self, earlier: Held, later: Held) -> float:
        """Return how far the rows' curvatures have moved, as a share of their total."""
        moved, total = self.rows.total(drift_sums, earlier, later)
        return float(moved / max(total, TINY))

    def _predictions(self, x: Floats) -> Held:
        return self.rows.hold(partial(predictions_at, x, self.design.table.rank))

    def _derivatives(
        self, losses: Sequence[SmoothLoss], predictions: Held, duals: Held | None
    ) -> tuple[Held, Held]:
        return self.rows.split(self.rows.hold(partial(derivatives, losses), predictions, duals))

    def _penalty(self, x: Floats) -> float:
        return float((x * x).sum(axis=0) @ self.ridge)


def make_objective(statement: Statement, options: Options) -> Objective:
    """Return the objective, if its Hessians fit in memory."""
    table, has_intercept = as_table(statement.space.kernel), bool(statement.space.n_biases)
    # Each function's matrix and its factor, and a few more while they are made.
    copies = 3 * statement.space.n_functions + 2
    needed = 8.0 * copies * (table.rank + 1) * (table.rank - table.level_rank + 1)
    if needed > options.max_memory:
        raise ValueError(
            f"{table.rank:,} features need about {needed:.2g} bytes, above "
            f"max_memory={options.max_memory:.2g}: raise max_memory"
        )
    room = KEPT_SHARE * options.max_memory
    return Objective(statement, table_design(table, statement.samples.points, has_intercept, room))
