"""The paper's method as an engine."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from socpkern._errors import InfeasibleError, SolverError
from socpkern._types import Mask
from socpkern.coverings._regions import Box
from socpkern.engines._engine import Certified, Engine, FeatureMap, Fold
from socpkern.engines.covering._diagnosis import advice
from socpkern.engines.covering._held_out import make_folds
from socpkern.engines.covering._search import Search
from socpkern.engines.covering.discretise._contacts import touching
from socpkern.engines.covering.discretise._plan import make_plan
from socpkern.kernels._basis import Basis, basis_design, extend
from socpkern.kernels._functionals import Functionals
from socpkern.kernels._operators import along
from socpkern.problem._certificate import ProvenFit
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement

FEATURES_RANK = 500  # the largest rank of the basis that `features` returns
FEATURES_TOL = 1e-10  # the largest squared residual of a candidate in the basis of `features`
BOX_POINTS = 500  # random points of the samples' box that `features` offers as pivots too


class CoveringEngine(Engine):
    """Any kernel of numeric inputs, any loss, and any shape."""

    def accepts(self, statement: Statement) -> bool:
        return statement.space.kernel.is_numeric

    def solve(self, statement: Statement) -> Certified:
        search, boxed = Search(statement, self.options), _on_boxes(statement, self.options)
        certificate, failure = search.certificate, None
        try:
            search.run()
        except SolverError as error:
            failure = error
        # Where cells leave the gap open on a ball or a polytope, the box around it may do better.
        on_boxes, box_iterations = None, 0
        if boxed is not None and (failure or not search.steps.is_closed):
            on_boxes, box_iterations = _stricter_fit(boxed, search)
        if on_boxes is not None:
            certificate.add_fit(on_boxes)
        elif failure:
            raise failure
        assert certificate.best is not None
        report = certificate.report(search.discretisation.iterations + box_iterations)
        warning = advice(search, report, is_on_boxes=certificate.best is on_boxes)
        return Certified(certificate.best, report, warning or None)

    def folds(self, statement: Statement, splits: Sequence[tuple[Mask, Mask]]) -> list[Fold]:
        return make_folds(statement, self.options, splits)

    def features(self, statement: Statement) -> FeatureMap:
        """Return a low-rank basis for the samples, and for the empty parts of their box."""
        space, options = statement.space, self.options
        known = np.vstack(
            [statement.samples.points, *(equation.points for equation in statement.equations)]
        )
        shape = BOX_POINTS, space.n_inputs
        box = np.random.default_rng(0).uniform(known.min(axis=0), known.max(axis=0), shape)
        candidates = Functionals(((along(space.n_inputs), np.vstack([known, box])),))
        rank = max(min(FEATURES_RANK, options.max_rank) // len(space.terms), 1)
        bases = [
            extend(Basis(kernel, Functionals()), candidates, FEATURES_TOL, rank)
            for _, kernel in space.terms
        ]
        memory_budget = options.max_memory / 32
        return FeatureMap(
            lambda points: basis_design(
                bases, points, space.trend, bool(space.n_biases), memory_budget
            ),
            lambda operator, points: (
                np.hstack([basis.features(operator, points) for basis in bases]).T
            ),
            np.repeat(np.arange(len(bases)), [basis.rank for basis in bases]),
        )


def _on_boxes(statement: Statement, options: Options) -> Statement | None:
    """Return the statement with boxes around its regions, if those would get product coverings."""
    inequalities = statement.inequalities
    if options.covering is not None or all(
        isinstance(inequality.region, Box) for inequality in inequalities
    ):
        return None
    boxed = replace(
        statement,
        inequalities=[
            replace(inequality, region=Box(*inequality.region.bounds))
            for inequality in inequalities
        ],
    )
    before, after = (
        sum(cover.suits_product for cover in make_plan(version).covers)
        for version in (statement, boxed)
    )
    return boxed if after > before else None


def _stricter_fit(stricter: Statement, search: Search) -> tuple[ProvenFit | None, int]:
    """Fit a statement that implies the search's; return the fit, if any, and its iterations."""
    stricter_search = Search(stricter, search.options)
    try:
        fit = stricter_search.run()
    except (InfeasibleError, SolverError):
        return None, 0
    if fit.touching != touching(search.statement):
        return None, 0
    return fit, stricter_search.discretisation.iterations
