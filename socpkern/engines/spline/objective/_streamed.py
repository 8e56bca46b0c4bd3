"""The objective of rows that are not in memory.

Nothing is kept for a row between passes. What would be held is a *recipe*, which each pass follows
anew. So a pass needs the memory of one part of the rows, and a part that was lost is just read
again. Reading is the dear step, so one pass serves a whole step of Newton's method.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.engines.spline.objective._formulas import (
    bend_sum,
    drift_sums,
    expected_slopes,
    gradient_sum,
    loss_sum,
)
from socpkern.engines.spline.objective._objective import (
    Direction,
    Objective,
    Position,
    Quadratic,
    as_smooth,
)
from socpkern.engines.spline.objective._slabs import DataSlab, Held, cut_into_slabs
from socpkern.kernels.splines._design import KEPT_SHARE, CompiledDesign, TableDesign
from socpkern.kernels.splines._table import as_table
from socpkern.problem._losses import Loss
from socpkern.problem._options import Options
from socpkern.problem._samples import Samples
from socpkern.problem._smooth_losses import SmoothLoss
from socpkern.problem._statement import Statement
from socpkern.problem._stream import RowStream, Sums, add_sums

# A robust loss's curvatures depend on the step before, so their recipe grows with each step. After
# so many it starts afresh. Doing that at every step lets a level of few rows swing without end.
RESTART = 8


@dataclass(frozen=True, eq=False)
class Recipe:
    """A function of a slab, and of what other recipes give in it."""

    function: Callable[..., Any]
    inputs: tuple[Any, ...]  # recipes, or None

    def follow(self, slab: DataSlab, known: dict[Recipe, Any]) -> Any:
        """Return the result. Those that are `known` in this slab are not made twice."""
        if self not in known:
            inputs = [recipe and recipe.follow(slab, known) for recipe in self.inputs]
            known[self] = self.function(slab, *inputs)
        return known[self]


class StreamedSlabs:
    """The slabs of a stream. `design` is one without points."""

    def __init__(self, stream: RowStream, design: TableDesign, most_drawn: float) -> None:
        self.n_points, self.most_drawn = stream.n_rows, most_drawn
        self.stream, self.design = stream, design

    def hold(self, formula: Callable[..., Any], *held: Held | None) -> Held:
        """Return a recipe, without a pass."""
        return Held(Recipe(formula, held))

    def split(self, pair: Held) -> tuple[Held, Held]:
        """Return a recipe for each member."""
        return self.hold(partial(_member, 0), pair), self.hold(partial(_member, 1), pair)

    def total(self, visit: Callable[..., Sums], *held: Held) -> Sums:
        """Take a pass for one visit."""
        return self.totals(Recipe(visit, held))

    def totals(self, *visits: Recipe) -> Sums:
        """Take one pass for several visits, and return their sums one after the other."""
        return self.stream.total(partial(_visit_part, self.design, visits))


def _member(index: int, slab: DataSlab, pair: tuple[Floats, Floats]) -> Floats:
    return pair[index]


def _visit_part(design: TableDesign, visits: Sequence[Recipe], part: Samples) -> Sums:
    def visit_slab(slab: DataSlab) -> Sums:
        known: dict[Recipe, Any] = {}
        return tuple(total for visit in visits for total in visit.follow(slab, known))

    if isinstance(design, CompiledDesign):
        design = design.at(part.points)
    else:
        design = TableDesign(design.table, part.points, design.has_intercept, np.inf)
    return functools.reduce(add_sums, map(visit_slab, cut_into_slabs(part, design)))


class _Lookahead(NamedTuple):
    """What the last pass has found at the position where the next step would start."""

    losses: Sequence[SmoothLoss]
    duals: Held | None
    model: Quadratic
    value: float


class StreamedObjective(Objective):
    """Each pass along a direction also takes the value and the model at its end."""

    rows: StreamedSlabs

    def __init__(self, statement: Statement, options: Options) -> None:
        assert statement.stream is not None
        table, has_intercept = as_table(statement.space.kernel), bool(statement.space.n_biases)
        samples, none = statement.samples, statement.samples.points[:0]
        design = (
            CompiledDesign(table, none, has_intercept)
            if table.groups
            else TableDesign(table, none, has_intercept, np.inf)
        )
        most_drawn = KEPT_SHARE * options.max_memory / (none.shape[1] * len(statement.losses))
        rows = StreamedSlabs(statement.stream, design, max(most_drawn, len(samples.points)))
        super().__init__(statement, design, rows)
        self._ahead: _Lookahead | None = None
        self._steps = 0

    def value(
        self, losses: Sequence[Loss], x: Floats, limits: tuple[float, float] | None = None
    ) -> float:
        if limits is not None or not self._are_smooth(losses):
            return super().value(losses, x, limits)
        if self._ahead is None:  # a model will follow
            self._look(as_smooth(losses), x, None)
        ahead = self._known_ahead(as_smooth(losses), x)
        return super().value(losses, x) if ahead is None else ahead.value

    def quadratic(
        self, losses: Sequence[SmoothLoss], position: Position, duals: Held | None
    ) -> Quadratic:
        return self._looked(losses, position.x, duals).model

    def direction(self, model: Quadratic, step: Floats) -> Direction:
        assert self._ahead is not None
        losses, changes = self._ahead.losses, self._predictions(step)
        derivatives, self._steps = (model.slopes, model.curvatures), self._steps + 1
        if not self._steps % RESTART:
            derivatives = self._derivatives(losses, model.position.predictions, None)
        duals = self.rows.hold(expected_slopes, *derivatives, changes)
        visit = Recipe(bend_sum, (model.curvatures, changes))
        (bend,) = self._look(losses, model.position.x + step, duals, visit)
        return Direction(step, changes, duals, bend + 2.0 * self._penalty(step))

    def moved(
        self, losses: Sequence[SmoothLoss], start: Position, direction: Direction, length: float
    ) -> tuple[Position, float]:
        ahead = self._looked(losses, start.x + length * direction.step, direction.duals)
        return ahead.model.position, ahead.value

    def drift(self, earlier: Held, later: Held) -> float:
        """Return the drift in the statement's samples, which takes no pass."""
        visits = [Recipe(drift_sums, (earlier, later))]
        moved, total = _visit_part(self.design, visits, self.statement.samples)
        return float(moved / max(total, TINY))

    def _are_smooth(self, losses: Sequence[Loss]) -> bool:
        return isinstance(losses[0], SmoothLoss) or self.statement.is_squared

    def _known_ahead(self, losses: Sequence[SmoothLoss], x: Floats) -> _Lookahead | None:
        """Return the lookahead if it is for these losses and coordinates."""
        ahead = self._ahead
        if ahead is None or list(losses) != list(ahead.losses):
            return None
        return ahead if np.array_equal(ahead.model.position.x, x) else None

    def _looked(self, losses: Sequence[SmoothLoss], x: Floats, duals: Held | None) -> _Lookahead:
        ahead = self._known_ahead(losses, x)
        if ahead is None or (losses[0].is_robust and ahead.duals is not duals):
            self._look(losses, x, duals)
        assert self._ahead is not None
        return self._ahead

    def _look(
        self, losses: Sequence[SmoothLoss], x: Floats, duals: Held | None, *others: Recipe
    ) -> list[Any]:
        """Take a pass for the value and the model at x, and return the sums of other visits."""
        position = self.at(x)
        used = None  # only a robust loss looks at the duals
        if losses[0].is_robust:
            # A stream starts near the optimum, where the slopes are about those to be expected.
            used = duals or self._derivatives(losses, position.predictions, None)[0]
        slopes, curvatures = self._derivatives(losses, position.predictions, used)
        loss, sums, *other_sums = self.rows.totals(
            Recipe(partial(loss_sum, losses, None), (position.predictions,)),
            Recipe(gradient_sum, (slopes,)),
            *others,
        )
        model = Quadratic(position, sums + 2.0 * self.ridge * x, slopes, curvatures)
        self._ahead = _Lookahead(losses, duals, model, float(loss + self._penalty(x)))
        return other_sums
