"""Quick fits without a proof or a bound, for cross-validation and for turning points."""

import math
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import Floats, Mask
from socpkern.engines.spline._central_curve import central_statement, of_curves
from socpkern.engines.spline._groups import make_groups
from socpkern.engines.spline._minimiser import Minimiser
from socpkern.engines.spline.newton._newton import Descent, Newton
from socpkern.engines.spline.objective._objective import Objective, make_objective
from socpkern.engines.spline.shapes._active_set import ContradictionError
from socpkern.kernels.splines._table import as_table
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement


@dataclass(frozen=True)
class RefitAccuracy:
    """These fits are only compared, and never returned."""

    fold_gap: float = 0.03
    # Newton's method stops at a step that promises no more than this share of the allowed gap.
    of_gap: float = 0.1
    # It also stops at this share of the distance from the best objective so far.
    of_excess: float = 0.3
    # Up to this curves² · features³, a search with all shapes takes about a second.
    full_work: float = 1e7
    # Up to this curves · features³, so does a search with bounds on the values.
    bounded_work: float = 6e7
    curves: int = 3  # of one input, that stand for all quantiles beyond the full work


ACCURACY = RefitAccuracy()


class SplineFold:
    """One fold's designs, which serve the whole path of λ_f. Each fit starts from the last."""

    def __init__(self, statement: Statement, options: Options, kept: Mask, held: Mask) -> None:
        self.options = replace(options, gap_tol=ACCURACY.fold_gap)
        statement = central_statement(statement) or statement
        parts = (statement.samples.subset(np.flatnonzero(rows))[0] for rows in (kept, held))
        self.training, self.held_out = (
            make_objective(replace(statement, samples=part), options) for part in parts
        )
        self.last: Floats | None = None

    def __call__(self, ridge: float) -> float:
        statement = self.training.statement
        statement = replace(statement, regularizer=replace(statement.regularizer, lambda_f=ridge))
        newton = Newton(Objective(statement, self.training.design))
        minimiser = Minimiser(statement, self.options, newton)
        try:
            start = minimiser.constants if self.last is None else self.last
            self.last = minimiser.minimise_roughly(start).x
        except ContradictionError:
            return math.inf
        return self.held_out.statement.loss(self.held_out.design.predict(self.last).T)


class SplineProfile:
    """The least objective under other shapes, accurate only where it is near the best so far."""

    def __init__(self, statement: Statement, options: Options) -> None:
        self.options = options
        self.newton = Newton(make_objective(_with_few_curves(statement), options))
        self.fixed = {shape.name for shape in statement.inequalities}  # those that do not move
        self.least = math.inf
        self.best: Descent | None = None

    def __call__(self, statement: Statement) -> float:
        statement = _without_joint_shapes(_with_few_curves(statement), self.fixed)
        minimiser = Minimiser(statement, self.options, self.newton)

        def negligible(objective: float) -> float:
            of_gap = ACCURACY.of_gap * minimiser.gap.of_model(objective)
            return max(of_gap, ACCURACY.of_excess * (objective - self.least))

        try:
            descent = minimiser.minimise_roughly(self.best or minimiser.constants, negligible)
        except ContradictionError:
            return math.inf
        if (value := minimiser.value(descent.x)) < self.least:
            self.least, self.best = value, descent
        return value


def _with_few_curves(statement: Statement) -> Statement:
    """Keep a few of many wide curves, spread over them as the points of the midpoint rule are."""
    if (centre := central_statement(statement)) is not None:
        return centre
    space, table = statement.space, as_table(statement.space.kernel)
    count, few = space.n_functions, ACCURACY.curves
    if space.n_inputs > 1 or count <= few or count**2 * table.rank**3 <= ACCURACY.full_work:
        return statement
    return of_curves(statement, ((np.arange(few) + 0.5) * count / few).astype(np.int64))


def _without_joint_shapes(statement: Statement, fixed: set[str]) -> Statement:
    """Drop a wide table's `fixed` shapes that join several inputs, unless there are equations.

    They take most of a fit's time, and cost nearly the same wherever a turning point lies. That is
    least true of a bound on the values, so it is the last to go.
    """
    table, count = as_table(statement.space.kernel), statement.space.n_functions
    work = count * (table.rank - table.level_rank) ** 3
    if statement.equations or count * work <= ACCURACY.full_work:
        return statement
    dropped = {
        shape.name
        for group in make_groups(table, statement.inequalities)
        for shape in group.members
        if shape.name in fixed
        and len(group.forest.inputs) > 1
        and (group.operator.order or not shape.W.sum() or work > ACCURACY.bounded_work)
    }
    others = [shape for shape in statement.inequalities if shape.name not in dropped]
    return replace(statement, inequalities=others)
