"""The spline engine."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from socpkern._types import Floats, Mask
from socpkern.engines._engine import Certified, Engine, FeatureMap, Fold, Profile
from socpkern.engines.spline._fit import SplineSearch
from socpkern.engines.spline._groups import is_separable
from socpkern.engines.spline._newton import Newton
from socpkern.engines.spline.objective._objective import Objective, make_objective
from socpkern.engines.spline.shapes._listed import ContradictionError
from socpkern.kernels.splines._design import KEPT_SHARE, table_design
from socpkern.kernels.splines._spline import FeatureKernel
from socpkern.kernels.splines._table import as_table
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement

FOLD_GAP = 0.03  # a fold's fits are scored and never returned, so a wide gap will do


class SplineEngine(Engine):
    """Spline kernels under a plain ridge penalty, with shapes that their pieces decide."""

    has_cheap_rows = True

    def accepts(self, statement: Statement) -> bool:
        ridge, space, y = statement.regularizer, statement.space, statement.samples.target(0)[:1]
        return (
            isinstance(space.kernel, FeatureKernel)
            and not (space.trend or ridge.norm_bound or ridge.bias_bound)
            and self.options.covering is None
            and all(len(loss.pieces(y)) <= 1 for loss in statement.losses)
            and all(is_separable(as_table(space.kernel), each) for each in statement.inequalities)
        )

    def solve(self, statement: Statement) -> Certified:
        search = SplineSearch(statement, self.options, self._newton(statement))
        fit = search.run()
        report = search.certificate.report(search.newton.steps)
        is_cramped = 2 * search.shapes.n_points > self.options.max_points
        remedy = "Raise max_points." if is_cramped else "Raise gap_tol or lambda_f."
        advice = None if report.status == "optimal" else search.certificate.warning(remedy)
        return Certified(fit, report, advice, search.freedom())

    def folds(self, statement: Statement, splits: Sequence[tuple[Mask, Mask]]) -> list[Fold]:
        options = replace(self.options, gap_tol=FOLD_GAP)
        return [_SplineFold(statement, options, *masks) for masks in splits]

    def profile(self, statement: Statement) -> Profile:
        newton, refit = self._newton(statement), _Refit(self.options)

        def optimum(other: Statement) -> float:
            search = refit(other, newton)
            return math.inf if search is None else search.value()

        return optimum

    def features(self, statement: Statement) -> FeatureMap:
        table, has_intercept = as_table(statement.space.kernel), bool(statement.space.n_biases)
        room = KEPT_SHARE * self.options.max_memory
        return lambda points: table_design(table, points, has_intercept, room)

    def _newton(self, statement: Statement) -> Newton:
        return Newton(make_objective(statement, self.options))


class _Refit:
    """Fits without a proof or a bound, each starting from the last."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.last: Floats | None = None

    def __call__(self, statement: Statement, newton: Newton) -> SplineSearch | None:
        """Return None if the shapes contradict each other."""
        search = SplineSearch(statement, self.options, newton)
        search.x = search.x if self.last is None else self.last
        search.solver.may_refine = False
        try:
            search.tighten()
        except ContradictionError:
            return None
        self.last = search.x
        return search


class _SplineFold:
    """One fold's designs, which serve the whole path."""

    def __init__(self, statement: Statement, options: Options, kept: Mask, held: Mask) -> None:
        parts = (statement.samples.subset(np.flatnonzero(rows))[0] for rows in (kept, held))
        self.training, self.held_out = (
            make_objective(replace(statement, samples=own), options) for own in parts
        )
        self.refit = _Refit(options)

    def __call__(self, ridge: float) -> float:
        statement = self.training.statement
        statement = replace(statement, regularizer=replace(statement.regularizer, lambda_f=ridge))
        newton = Newton(Objective(statement, self.training.design))
        if (search := self.refit(statement, newton)) is None:
            return math.inf
        return self.held_out.statement.loss(self.held_out.design.predict(search.x).T)
