"""The spline engine."""

import contextlib
from collections.abc import Sequence

from socpkern._types import Mask
from socpkern.engines._engine import Certified, Engine, FeatureMap, Fold, Profile
from socpkern.engines.spline._fit import SplineSearch
from socpkern.engines.spline._groups import is_separable
from socpkern.engines.spline._newton import Newton
from socpkern.engines.spline._refits import SplineFold, SplineProfile
from socpkern.engines.spline.objective._objective import make_objective
from socpkern.engines.spline.objective._streamed import StreamedObjective
from socpkern.engines.spline.shapes._listed import ContradictionError
from socpkern.kernels.splines._design import KEPT_SHARE, table_design
from socpkern.kernels.splines._spline import FeatureKernel
from socpkern.kernels.splines._table import as_table
from socpkern.problem._statement import Statement


class SplineEngine(Engine):
    """Spline kernels under a plain ridge penalty, with shapes that their pieces decide."""

    has_cheap_rows = takes_streams = True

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
        search = SplineSearch(
            statement, self.options, Newton(make_objective(statement, self.options))
        )
        if statement.stream is not None:
            search = self._on_stream(search)
        fit = search.run()
        report = search.certificate.report(search.newton.steps)
        is_cramped = 2 * search.shapes.n_points > self.options.max_points
        remedy = "Raise max_points." if is_cramped else "Raise gap_tol or lambda_f."
        advice = None if report.status == "optimal" else search.certificate.warning(remedy)
        return Certified(fit, report, advice, search.freedom())

    def _on_stream(self, first: SplineSearch) -> SplineSearch:
        """Return the search on all rows. It starts from a fit of the samples, to spare passes."""
        statement = first.statement
        search = SplineSearch(
            statement, self.options, Newton(StreamedObjective(statement, self.options))
        )
        first.solver.may_refine = False
        with contextlib.suppress(ContradictionError):  # which the search itself will explain
            search.x, search.newton.steps = first.tighten().x, first.newton.steps
        return search

    def folds(self, statement: Statement, splits: Sequence[tuple[Mask, Mask]]) -> list[Fold]:
        return [SplineFold(statement, self.options, *masks) for masks in splits]

    def profile(self, statement: Statement) -> Profile:
        return SplineProfile(statement, self.options)

    def features(self, statement: Statement) -> FeatureMap:
        table, has_intercept = as_table(statement.space.kernel), bool(statement.space.n_biases)
        # Bends beyond the data are all but free, and would make any band there useless.
        table = table.without_outer_bends()
        room = KEPT_SHARE * self.options.max_memory
        return lambda points: table_design(table, points, has_intercept, room)
