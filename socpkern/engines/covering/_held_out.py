"""Held-out losses along a path of λ_f, from loose solves that share one basis."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from socpkern._types import Mask
from socpkern.coverings._product import product_near
from socpkern.engines._engine import Fold
from socpkern.engines.covering.discretise._assembly import Assembly
from socpkern.engines.covering.discretise._contacts import with_collars
from socpkern.engines.covering.discretise._discretisation import Discretisation, first_plan
from socpkern.engines.covering.discretise._loss_rows import SampleFeatures
from socpkern.engines.covering.discretise._memory import affordable_rank
from socpkern.engines.covering.discretise._newton import Centre, first_predictions
from socpkern.engines.covering.discretise._plan import ShapeRows
from socpkern.engines.covering.discretise._solving import Solved, guess_from, minimise, solve_once
from socpkern.ipm._iteration import SolverSettings
from socpkern.ipm._structured import StructuredSystem
from socpkern.problem._options import Options
from socpkern.problem._samples import thinned
from socpkern.problem._statement import Statement

RANK_TOL = 1e-6
MAX_ITERATIONS = 40
RANK = 96  # the rank for a kernel of one term
RANK_PER_TERM = 12  # what each further term of the kernel adds to the rank
PRODUCT_RANK = 192  # the rank for a kernel of one term, under a product covering
PRODUCT_POINTS = 64  # the rows that each product covering holds
# A basis with s times too few centres for the shapes' box raises the objective by a share of about
# 0.7 s⁴·⁵. The scores are raised alike, so that no bandwidth is chosen that the fit cannot afford.
SPAN_COST, SPAN_POWER = 0.7, 4.5


def make_folds(
    statement: Statement, options: Options, splits: Sequence[tuple[Mask, Mask]]
) -> list[Fold]:
    """Return a fold for each split.

    Shapes are imposed at the first covering's points only, as these fits are scored and never
    returned. Shapes too large for any covering are imposed as the final fit will impose them, so
    that the score shows what that costs.
    """
    rank = min(RANK + RANK_PER_TERM * (len(statement.space.terms) - 1), options.max_rank)
    statement = with_collars(statement)
    options = replace(options, covering=None, epsilon="auto")
    plan = first_plan(statement, options)
    span_ratio = plan.spanning_rank() / affordable_rank(plan, options)
    handicap = 1.0 + SPAN_COST * span_ratio**SPAN_POWER
    if plan.products:
        # So small a basis cannot bear rows all over the box, so they stay near the samples.
        points = thinned(statement.samples.points, PRODUCT_POINTS)
        plan = plan.with_products([product_near(mesh.axes, points) for mesh in plan.product_meshes])
        rank = min(rank + PRODUCT_RANK - RANK, options.max_rank)
    discretisation = Discretisation(statement, options, RANK_TOL, rank, plan)
    row_sets = plan.row_sets(tightened=bool(plan.covering_free))
    discretisation.prepare(row_sets)
    return [
        _ProgramFold(statement, discretisation.sampled, row_sets, kept, held, handicap)
        for kept, held in splits
    ]


class _ProgramFold:
    """One fold's program. Unless its loss is smooth, it is assembled once for the whole path."""

    def __init__(
        self,
        statement: Statement,
        sampled: SampleFeatures,
        row_sets: ShapeRows,
        kept: Mask,
        held: Mask,
        handicap: float,
    ) -> None:
        self.handicap = handicap
        training, self.held_out = (sampled.subset(np.flatnonzero(rows)) for rows in (kept, held))
        self.scorer = replace(statement, samples=self.held_out.samples)
        tol = max((1e-3 if statement.has_kinks else 1e-4) * statement.inlier_share, 1e-8)
        self.settings = SolverSettings(tol, tol, MAX_ITERATIONS)
        rows = training.rows if statement.has_kinks else None
        self.assemble = functools.partial(Assembly, statement, training, rows, row_sets, None)
        self.around = first_predictions(statement, training)
        self.latest: Solved | None = None

    def _solve(self, ridge: float, around: Centre | None) -> Solved:
        if self.latest is None or around is not None:
            assembly = self.assemble(around)
            system = StructuredSystem(assembly.program)
        else:
            assembly, system = self.latest.assembly, self.latest.system
        assembly.set_ridge(ridge)
        system.read_ridges()
        # Newton's steps are close to each other, but the penalties of a path are not.
        guess = None if around is None else guess_from(self.latest, assembly)
        self.latest = solve_once(assembly, self.settings, guess, system)
        return self.latest

    def __call__(self, ridge: float) -> float:
        solved, self.around = minimise(
            functools.partial(self._solve, ridge), self.settings.tol, self.around
        )
        if not solved.is_usable:
            return np.inf
        inputs = solved.assembly.design_inputs(*solved.assembly.unpack(solved.result.x))
        return self.handicap * self.scorer.loss(self.held_out.predict(inputs))
