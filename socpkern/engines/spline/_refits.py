"""Quick fits without a proof or a bound, for cross-validation and for turning points."""

import math
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import Floats, Mask
from socpkern.engines.spline._central_curve import central_statement, of_curves
from socpkern.engines.spline._fit import SplineSearch
from socpkern.engines.spline._groups import make_groups
from socpkern.engines.spline._newton import Descent, Newton
from socpkern.engines.spline.objective._objective import Objective, make_objective
from socpkern.engines.spline.shapes._listed import ContradictionError
from socpkern.kernels.splines._table import as_table
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement


@dataclass(frozen=True)
class RefitAccuracy:
    """These fits are only compared, and never returned."""

    fold_gap: float = 0.03
    # Newton's method stops at a step that promises no more than this share of
    of_gap: float = 0.1  # the allowed gap,
    of_excess: float = 0.3  # or of the distance from the best objective so far.
    # Up to these, a search takes about a second with all shapes, or with bounds on the values.
    full_work: float = 1e7  # curves² · features³
    bounded_work: float = 6e7  # curves · features³
    curves: int = 3  # of one input, that stand for all quantiles beyond the full work


ACCURACY = RefitAccuracy()


class SplineFold:
    """One fold's designs, which serve the whole path of λ_f. Each fit starts from the last."""

    def __init__(self, statement: Statement, options: Options, kept: Mask, held: Mask) -> None:
        self.options = replace(options, gap_tol=ACCURACY.fold_gap)
        statement = central_statement(statement) or statement
        parts = (statement.samples.subset(np.flatnonzero(rows))[0] for rows in (kept, held))
        self.training, self.held_out = (
            make_objective(replace(statement, samples=own), options) for own in parts
        )
        self.last: Floats | None = None

    def __call__(self, ridge: float) -> float:
        statement = self.training.statement
        statement = replace(statement, regularizer=replace(statement.regularizer, lambda_f=ridge))
        newton = Newton(Objective(statement, self.training.design))
        search = SplineSearch(statement, self.options, newton)
        search.x = search.x if self.last is None else self.last
        search.solver.may_refine = False
        try:
            self.last = search.tighten().x
        except ContradictionError:
            return math.inf
        return self.held_out.statement.loss(self.held_out.design.predict(search.x).T)


class SplineProfile:
    """The least objective under other shapes, accurate only where it is near the best so far."""

    def __init__(self, statement: Statement, options: Options) -> None:
        self.options = options
        self.newton = Newton(make_objective(_with_few_curves(statement), options))
        self.fixed = {each.name for each in statement.inequalities}  # the shapes that do not move
        self.least = math.inf
        self.best: Descent | None = None

    def __call__(self, statement: Statement) -> float:
        statement = _with_few_curves(statement)
        search = SplineSearch(
            _without_joint_shapes(statement, self.fixed), self.options, self.newton
        )
        solver, allowed = search.solver, search.solver.allowed
        solver.may_refine = False
        solver.enough = lambda value: max(
            ACCURACY.of_gap * allowed(value), ACCURACY.of_excess * (value - self.least)
        )
        if self.best is not None:  # one step with it shows whether a new Hessian is needed
            self.newton.lend(self.best.hessian)
        try:
            descent = search.tighten(self.best)
        except ContradictionError:
            return math.inf
        if (value := search.value()) < self.least:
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
        each.name
        for group in make_groups(table, statement.inequalities)
        for each in group.members
        if each.name in fixed
        and len(group.forest.inputs) > 1
        and (group.operator.order or not each.W.sum() or work > ACCURACY.bounded_work)
    }
    others = [each for each in statement.inequalities if each.name not in dropped]
    return replace(statement, inequalities=others)
