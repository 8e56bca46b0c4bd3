"""A statement's objective in a table's features, and its quadratic models."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.engines.spline.objective._hessian import Hessian, assemble, sample_size
from socpkern.engines.spline.objective._slabs import DataSlab, DataSlabs, Held, Sums
from socpkern.kernels.splines._design import KEPT_SHARE, TableDesign, table_design
from socpkern.kernels.splines._table import as_table
from socpkern.problem._losses import Loss
from socpkern.problem._options import Options
from socpkern.problem._smooth_losses import SmoothedLoss, SmoothLoss
from socpkern.problem._statement import Statement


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

    def __init__(self, statement: Statement, design: TableDesign) -> None:
        self.statement, self.design = statement, design
        self.rows = DataSlabs(statement.samples, design)
        self.ridge = np.full(design.width, statement.regularizer.lambda_f)
        self.ridge[design.table.rank :] = statement.regularizer.lambda_b
        self._last: Position | None = None

    def at(self, x: Floats) -> Position:
        """Return the position of some coordinates. Asking for the last one again takes no pass."""
        if self._last is None or not np.array_equal(self._last.x, x):
            rank = self.design.table.rank
            self._last = Position(x.copy(), self.rows.hold(partial(_predict, x, rank)))
        return self._last

    def moved(
        self, losses: Sequence[Loss], start: Position, direction: Direction, length: float
    ) -> tuple[Position, float]:
        """Return a position along a direction, and the objective there."""
        visit = partial(_move, losses, length)
        (loss,), (predictions,) = self.rows.scan(visit, start.predictions, direction.changes)
        self._last = Position(start.x + length * direction.step, predictions)
        return self._last, loss + self._penalty(self._last.x)

    def value(
        self, losses: Sequence[Loss], x: Floats, limits: tuple[float, float] | None = None
    ) -> float:
        """Return the objective, with y clipped at any limits."""
        (loss,) = self.rows.total(partial(_loss, losses, limits), self.at(x).predictions)
        return float(loss + self._penalty(x))

    def kink_cost(self, losses: Sequence[Loss], x: Floats) -> float:
        """Return what losses with kinks exceed the tangents of their smoothed forms by."""
        return float(self.rows.total(partial(_kink_cost, losses), self.at(x).predictions)[0])

    def model(
        self, losses: Sequence[SmoothLoss], position: Position, duals: Held | None
    ) -> Quadratic:
        """Return the model at a position. `duals` are the slopes that the last step expected."""
        visit = partial(_model, losses)
        (sums,), (slopes, curvatures) = self.rows.scan(visit, position.predictions, duals)
        return Quadratic(position, sums + 2.0 * self.ridge * position.x, slopes, curvatures)

    def hessian(self, curvatures: Held, effort: float) -> Hessian:
        """Return the Hessian under the rows' curvatures. More effort takes a larger sample."""
        return assemble(self.rows, self.design, curvatures, 2.0 * self.ridge, effort)

    def takes_all_rows(self, effort: float) -> bool:
        """Say whether a Hessian of this effort would leave no row out."""
        return sample_size(self.rows, self.design, effort) is None

    def direction(self, model: Quadratic, step: Floats) -> Direction:
        """Follow a step through the rows."""
        visit = partial(_follow, step)
        (bend,), (changes, duals) = self.rows.scan(visit, model.slopes, model.curvatures)
        return Direction(step, changes, duals, bend + 2.0 * self._penalty(step))

    def drift(self, earlier: Held, later: Held) -> float:
        """Return how far the rows' curvatures have moved, as a share of their total."""
        moved, total = self.rows.total(_drift, earlier, later)
        return float(moved / max(total, TINY))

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


def _predict(x: Floats, rank: int, slab: DataSlab) -> Floats:
    if x[:, :rank].any():
        return slab.predict(x)
    return x.sum(axis=1, keepdims=True).repeat(len(slab.y), axis=1)  # a constant needs no design


def _loss(
    losses: Sequence[Loss], limits: tuple[float, float] | None, slab: DataSlab, predictions: Floats
) -> Sums:
    y, pairs = np.clip(slab.y, *limits) if limits else slab.y, zip(losses, predictions, strict=True)
    return (sum(float(slab.weights @ loss.values(y, own)) for loss, own in pairs),)


def _kink_cost(losses: Sequence[Loss], slab: DataSlab, predictions: Floats) -> Sums:
    pairs = zip(cast(Sequence[SmoothedLoss], losses), predictions, strict=True)
    return (sum(float(slab.weights @ loss.excess(slab.y, own)) for loss, own in pairs),)


def _move(
    losses: Sequence[Loss], length: float, slab: DataSlab, predictions: Floats, changes: Floats
) -> tuple[Sums, tuple[Floats]]:
    moved = predictions + length * changes
    return _loss(losses, None, slab, moved), (moved,)


def _model(
    losses: Sequence[SmoothLoss], slab: DataSlab, predictions: Floats, duals: Floats | None
) -> tuple[Sums, tuple[Floats, Floats]]:
    slopes, curvatures = np.empty_like(predictions), np.empty_like(predictions)
    for q, loss in enumerate(losses):
        expected = None if duals is None else duals[q]
        slopes[q], curvatures[q] = loss.model(slab.y, predictions[q], expected)
    return (slab.sums(slopes),), (slopes, curvatures)


def _follow(
    step: Floats, slab: DataSlab, slopes: Floats, curvatures: Floats
) -> tuple[Sums, tuple[Floats, Floats]]:
    changes = slab.predict(step)
    turns = curvatures * changes
    return (float(((turns * changes) @ slab.weights).sum()),), (changes, slopes + turns)


def _drift(slab: DataSlab, earlier: Floats, later: Floats) -> Sums:
    return (np.abs(later - earlier) @ slab.weights).sum(), (later @ slab.weights).sum()
