"""The spline engine."""

import contextlib
from collections.abc import Sequence

from socpkern._types import Mask
from socpkern.engines._engine import Certified, Engine, FeatureMap, Fold, Profile
from socpkern.engines.spline._central_curve import CentralCurve, central_statement
from socpkern.engines.spline._groups import is_separable
from socpkern.engines.spline._minimiser import Minimiser
from socpkern.engines.spline._refits import SplineFold, SplineProfile
from socpkern.engines.spline._search import SplineSearch
from socpkern.engines.spline.newton._newton import Newton
from socpkern.engines.spline.objective._objective import make_objective
from socpkern.engines.spline.objective._streamed import StreamedObjective
from socpkern.engines.spline.shapes._active_set import ContradictionError
from socpkern.engines.spline.shapes._shapes import Shapes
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
            # Only a loss of the residual lets a central curve be taken off y.
            and (
                all(loss.is_robust for loss in statement.losses) or not central_statement(statement)
            )
            and all(
                is_separable(as_table(space.kernel), inequality)
                for inequality in statement.inequalities
            )
        )

    def solve(self, statement: Statement) -> Certified:
        first = None
        if (centre := central_statement(statement)) is not None:
            first = self._search(centre, None, needs_bound=False)
            first.run()
        search = self._search(statement, first, needs_bound=True)
        fit = search.run()
        n_steps = sum(done.minimiser.newton.n_steps for done in (first, search) if done)
        report = search.certificate.report(n_steps)
        advice = None
        if report.status != "optimal":
            advice = search.certificate.warning(_remedy(search.shapes))
        return Certified(fit, report, advice, (first or search).freedom())

    def _search(
        self, statement: Statement, first: SplineSearch | None, needs_bound: bool
    ) -> SplineSearch:
        """Return a search, which fits deviations if a `first` one has fitted a central curve.

        On a stream it starts from a fit of the samples, to spare passes.
        """
        central = CentralCurve(first.shapes.table, first.x[0]) if first else None
        fitted = central.remainder(statement) if central else statement

        def minimiser_of(newton: Newton) -> Minimiser:
            minimiser = Minimiser(statement, self.options, newton, central)
            if first:
                minimiser.shapes.start_from(first.shapes)
            return minimiser

        minimiser = minimiser_of(Newton(make_objective(fitted, self.options)))
        x = minimiser.constants
        if statement.stream is not None:
            n_steps = 0
            with contextlib.suppress(ContradictionError):  # which the search itself will explain
                x, n_steps = minimiser.minimise_roughly(x).x, minimiser.newton.n_steps
            minimiser = minimiser_of(Newton(StreamedObjective(fitted, self.options), n_steps))
        return SplineSearch(minimiser, self.options, x, central, needs_bound)

    def folds(self, statement: Statement, splits: Sequence[tuple[Mask, Mask]]) -> list[Fold]:
        return [SplineFold(statement, self.options, *masks) for masks in splits]

    def profile(self, statement: Statement) -> Profile:
        return SplineProfile(statement, self.options)

    def features(self, statement: Statement) -> FeatureMap:
        table, has_intercept = as_table(statement.space.kernel), bool(statement.space.n_biases)
        # Bends beyond the data are all but free, and would make any band there useless.
        table = table.without_outer_bends()
        room = KEPT_SHARE * self.options.max_memory
        return FeatureMap(
            lambda points: table_design(table, points, has_intercept, room),
            table.features,
            table.effect_of_features,
        )


def _remedy(shapes: Shapes) -> str:
    """Say what most likely keeps the gap open, and what would close it."""
    for group in shapes.groups:
        if len(group.forest.inputs) > len(group.forest.orders):
            names = " and ".join(dict.fromkeys(member.name for member in group.members))
            return (
                f"The pairs close a circle of columns, on which {names} can only be imposed with "
                "room to spare. Leave a pair of that circle out of interactions."
            )
    remedies = []
    if 2 * shapes.n_points > shapes.options.max_points:
        cause = "The meshes on which the shapes are proven have reached their budget."
        remedies.append("Raise max_points")
    elif shapes.margins.touching:
        cause = f"{' and '.join(sorted(shapes.margins.touching))} leave each other no room."
        remedies.append("Loosen one of them")
    else:
        cause = "The penalty is too weak for a close lower bound."
        remedies.append("Raise lambda_f or gap_tol")
    if any(rows.edges for rows in shapes.rows):
        remedies.append("or fit without pairs, by interactions=0")
    return f"{cause} {', '.join(remedies)}."
