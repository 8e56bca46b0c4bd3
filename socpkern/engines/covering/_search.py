"""The path of a fit: relax, refine, tighten, check, and again while the gap is open."""

import math

import numpy as np

from socpkern._errors import InfeasibleError, SolverError
from socpkern._types import TINY, Floats
from socpkern.coverings._cells import Cells
from socpkern.engines.covering._final_check import CheckedFit, finish
from socpkern.engines.covering._history import History
from socpkern.engines.covering._lower_bound import (
    culprits,
    imbalance,
    lower_bound,
    proves_infeasible,
)
from socpkern.engines.covering._refinement import Guide, refine
from socpkern.engines.covering.discretise._contacts import touching, why_no_room, with_collars
from socpkern.engines.covering.discretise._discretisation import (
    FIRST_RANK,
    RANK_PER_TERM,
    Discretisation,
)
from socpkern.engines.covering.discretise._memory import affordable_points
from socpkern.engines.covering.discretise._plan import Plan, ShapeRows
from socpkern.engines.covering.discretise._solving import Solved, sharpened
from socpkern.ipm._iteration import SolverSettings
from socpkern.ipm._lagrangian import Minorant, minorant
from socpkern.problem._certificate import Certificate, ProvenFit
from socpkern.problem._functions import Functions
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement

MAX_ROUNDS = 16
GROWTH, FIRST_STAGE = 3, 1000  # points after one refinement: a factor, but at least so many
NEW_PIVOTS = 1.5  # the factor on the rank that memory is kept for, as new points bring new pivots
MAX_REPAIRS, REPAIR_GROWTH = 3, 2.0  # a repair multiplies the miss, and then the margin, by this
TIGHT, LOOSE = 1e-8, 1e-4  # the solver's tolerance without and with a covering that limits it
LOOSEST = 1e-3  # the solver's tolerance for a relaxation
FEASIBILITY = 1e-9  # of the rows, so that the final check passes without a repair
LEEWAY = 0.1  # of a relaxation's rows, in natural units times the solver's tolerance
BIAS_MARGIN = 2e-8  # in natural units, on rows that a free bias can lift at next to no cost
SOLVER_SHARE, RANK_SHARE, BUFFER_SHARE = 0.03, 0.25, 0.8  # of the allowed gap
BOUND_SHARE = 0.1  # of it too: what a cheap bound on the rank's part may cost
AIM, LEAST_CUT = 0.6, 1 / 16  # a missed round aims so far below the target, but cuts no deeper
# The rank costs at most about rank_tol / λ_f of objective. The first tolerance is this many
# λ_f · target, within a range, and with a typical λ_f standing in for zero.
RANK_TOL_FACTOR, RANK_TOL_RANGE, TYPICAL_RIDGE = 200.0, (1e-11, 1e-3), 1e-4
# The samples' multipliers have either sign, so that cost also falls like 1 / N. The tolerance
# follows it only in many inputs, where a digit takes much rank.
DEAR_INPUTS, FEW_SAMPLES, MOST_LOOSENING = 3, 40, 10.0
RANK_AIM, RANK_STEP_RANGE = 0.05, (1e-3, 0.1)  # a raised rank aims at this share of the gap
RANK_LEAP = 1e-4  # the factor on rank_tol when the rows have no solution in the basis


class Search:
    """Goes round until the gap is closed, or until nothing more is worth doing."""

    def __init__(self, statement: Statement, options: Options) -> None:
        self.statement, self.options = (statement := with_collars(statement)), options
        self.target = options.gap_tol * statement.inlier_share
        self.finite = self._first_discretisation()
        meshes = [cover.mesh for cover in self.finite.plan.covers]
        self.adaptive = options.covering is None and any(isinstance(c, Cells) for c in meshes)
        loose = self.adaptive or None in meshes or self.finite.is_clustered
        tol = _within(SOLVER_SHARE * self.target, FEASIBILITY, LOOSE if loose else TIGHT)
        self.settings = SolverSettings(tol, min(tol, FEASIBILITY), verbose=options.verbose > 1)
        self.certificate = Certificate(statement, options)
        self.history = History(self.certificate)
        self.reference: Functions | None = None  # the latest relaxation's solution
        self._relaxed: Solved | None = None
        self.obstacle = "no solve converged"
        self.buffer_share, self.must_split = BUFFER_SHARE, False
        self.out_of_points = False  # whether the latest refinement ended at its budget
        self.gave_up = False  # because the budgets would not have closed the gap

    def _first_discretisation(self) -> Discretisation:
        statement, options = self.statement, self.options
        if not isinstance(options.rank_tol, str):
            return Discretisation(statement, options, options.rank_tol, options.max_rank)
        ridge = statement.regularizer.lambda_f * statement.unit**2 / statement.cost_unit
        factor, weights = RANK_TOL_FACTOR, statement.samples.weights
        if any(len(inputs) >= DEAR_INPUTS for inputs, _ in statement.space.terms):
            factor *= _within(1.0 / float(weights @ weights) / FEW_SAMPLES, 1.0, MOST_LOOSENING)
        rank_tol = factor * (ridge or TYPICAL_RIDGE) * self.target
        first_rank = max(FIRST_RANK, RANK_PER_TERM * len(statement.space.terms))
        return Discretisation(statement, options, _within(rank_tol, *RANK_TOL_RANGE), first_rank)

    @property
    def is_closed(self) -> bool:
        """Whether the gap is within its target."""
        return self.certificate.gap <= self.target

    def run(self) -> ProvenFit:
        """Return the best proven fit. A round that fails leaves the earlier rounds' fit."""
        try:
            for _ in range(MAX_ROUNDS):
                if self.adaptive and not self._relax_and_refine():
                    self._end_round()
                    break
                self._tighten_and_check()
                if self._lacks_a_bound():
                    self.relax()
                self._end_round()
                if self.is_closed or self._is_futile() or not self._aim_higher():
                    break
        except (np.linalg.LinAlgError, MemoryError):
            if self.certificate.best is None:
                raise
        if self.certificate.best is None:
            reasons = filter(None, [self.obstacle, why_no_room(self.statement)])
            raise SolverError(f"the shapes could not be proven: {'. '.join(reasons)}")
        return self.certificate.best

    def _lacks_a_bound(self) -> bool:
        """Say whether a fixed covering's relaxation could close the gap, or explain a failure."""
        may_help = bool(self.finite.plan.covers) or self.certificate.best is None
        return may_help and not (self.is_closed or self.adaptive)

    def _end_round(self) -> None:
        self.history.end_round(self.finite.rank)
        self.certificate.show_round(self.finite.plan.n_points, self.finite.rank)

    def _is_futile(self) -> bool:
        """Say whether the gap will stay open, and more rounds would hardly change the fit."""
        certificate, history, finite = self.certificate, self.history, self.finite
        if history.is_stagnant or certificate.best is None:
            return history.is_stagnant
        allowed = self.target * certificate.scale
        lacks_points = self.out_of_points and certificate.objective - history.unbuffered > allowed
        # Only a kernel with kinks is bound to a power of the rank; a smooth one gains ever faster.
        has_kinks = math.isfinite(self.statement.space.kernel.smoothness)
        lacks_rank = has_kinks and history.rank_loss_at(finite.rank_limit) > allowed
        is_rough = any(not cover.spare for cover in finite.plan.covers)
        self.gave_up = (lacks_points and is_rough) or (
            (lacks_points or lacks_rank) and not history.is_still_gaining
        )
        return self.gave_up

    def _aim_higher(self) -> bool:
        """Raise the rank or lower the buffers' share; say whether another round could gain."""
        certificate = self.certificate
        gap, by_rank = certificate.gap, self.history.rank_loss / certificate.scale
        rank_is_open = certificate.best is None or by_rank > RANK_SHARE * gap
        raised = rank_is_open and self._raise_rank(self.target * certificate.scale)
        left = max(gap - (by_rank if raised else 0.0), TINY)
        self.buffer_share *= _within(AIM * self.target / left, LEAST_CUT, 1.0)
        self.must_split = not raised
        return raised or self.adaptive

    def _point_budget(self) -> int:
        """Return how many points the coverings may grow to."""
        plan, space, options = self.finite.plan, self.statement.space, self.options
        rows = [each.W for each in self.statement.opposed]
        if rows and len(space.terms) == 1 and np.linalg.matrix_rank(rows) == space.n_functions:
            return plan.n_points  # the kernel part is zero, however fine the covering
        rank = int(NEW_PIVOTS * self.finite.rank)
        return affordable_points(plan, rank, options.max_memory, options.max_points)

    def _allowed(self, solved: Solved) -> float:
        return self.target * max(solved.result.objective, self.statement.small_cost)

    def _bound(self, solved: Solved, line: Minorant, guides: bool) -> None:
        negligible = BOUND_SHARE * self._allowed(solved)
        self.history.add_bound(*lower_bound(solved.assembly, line, negligible), guides)

    def _raise_rank(self, allowed: float) -> bool:
        factor = _within(RANK_AIM * allowed / max(self.history.rank_loss, TINY), *RANK_STEP_RANGE)
        return self.finite.raise_rank(factor, self.finite.plan.row_sets(False, self.reference))

    def relax(self) -> Solved:
        """Solve with the rows at points of the regions alone, and take its lower bound.

        A failure is an error, unless there is a fit or a guide to go on with.
        """
        finite, tol = self.finite, _within(SOLVER_SHARE * self.target, FEASIBILITY, LOOSEST)
        settings = self.settings._replace(tol=tol, feasibility=tol)
        row_sets = finite.plan.row_sets(False, self.reference)
        last = self._relaxed
        if last and (last.assembly.sampled, last.assembly.row_sets) == (finite.sampled, row_sets):
            return last
        # Opposed shapes leave the rows no interior, and their multipliers no bound. A little leeway
        # restores both; the lower bound is still that of the rows without it.
        leeway = [
            max((row_set.size for row_set in own), default=0.0)
            * (not each.on_biases and each.b_0 <= 0.0)
            for each, own in zip(self.statement.inequalities, row_sets, strict=True)
        ]
        margins = -LEEWAY * settings.tol * self.statement.unit * np.array(leeway)
        while not (solved := finite.solve(row_sets, settings, margins)).is_usable:
            infeasible, assembly = solved.result.status == "infeasible", solved.assembly
            if self.certificate.best or (self.reference and not infeasible):
                return solved
            proven = infeasible and proves_infeasible(
                assembly, minorant(solved.system, solved.result)
            )
            if not proven and finite.raise_rank(RANK_LEAP, row_sets):
                continue
            names = " and ".join(culprits(assembly, solved.result.z))
            if proven or (infeasible and finite.is_finest and finite.rank < finite.rank_limit):
                raise InfeasibleError(f"no function of this kernel satisfies {names}")
            raise SolverError(
                f"the solver ended with status {solved.result.status!r} at rank {finite.rank}. "
                f"Check that {names or 'the constraints'} can all hold; if so, raise lambda_f, "
                "lower rank_tol or raise max_rank"
            )
        line = minorant(solved.system, solved.result)
        if imbalance(solved.assembly, line) > BOUND_SHARE * self._allowed(solved):
            sharp = finite.solve(row_sets, sharpened(settings), margins)
            if sharp.is_usable:
                solved, line = sharp, minorant(sharp.system, sharp.result)
        self._bound(solved, line, guides=True)
        self._relaxed = solved
        return solved

    def _relax_and_refine(self) -> bool:
        """Refine until buffers should cost their share of the allowed gap.

        A coarse relaxation is a poor guide to a much finer covering, so that is reached in stages.
        Returns whether it is worth solving with buffers again.
        """
        finite, start, before = self.finite, self.finite.plan, -math.inf
        while True:
            relaxed, plan = self.relax(), finite.plan
            if self.is_closed or not relaxed.is_usable:
                return self.certificate.best is None
            allowed, rank_loss = self._allowed(relaxed), self.history.rank_loss
            if finite.rank < FIRST_RANK and rank_loss > RANK_SHARE * allowed:
                self._raise_rank(allowed)
            guide = Guide(plan, relaxed.assembly, relaxed.result.x, relaxed.result.z)
            self.reference = guide.functions
            if self._suffices(relaxed, guide):
                return False
            budget, objective = self._point_budget(), relaxed.result.objective
            settled, before = objective - before < GROWTH * allowed, objective
            stage = budget if settled else min(budget, max(GROWTH * plan.n_points, FIRST_STAGE))
            insist = self.must_split and plan is start
            buffer = guide.buffer_for(plan, self.buffer_share * allowed)
            finite.plan, sufficed = refine(plan, guide, buffer, insist, stage)
            self.out_of_points = stage == budget and not sufficed
            if sufficed or stage == budget or finite.plan is plan:
                return finite.plan is not start or not self.must_split

    def _tighten_and_check(self) -> None:
        """Solve with buffers, and keep the fit if it passes the final check."""
        finite = self.finite
        row_sets, margins = finite.plan.row_sets(True, self.reference), self._first_margins()
        settings = self.settings
        for _ in range(MAX_REPAIRS + 1):
            solved = finite.solve(row_sets, settings, margins)
            if not solved.is_usable:
                self.obstacle = self._explain(solved)
                return
            if not (fit := self._check(solved, finite.plan, row_sets, settings)).failing:
                break
            self.obstacle = f"{' and '.join(fit.failing)} cannot be met beyond rounding"
            raised = REPAIR_GROWTH * (margins - REPAIR_GROWTH * fit.surpluses)
            margins = np.where(fit.surpluses < 0.0, raised, margins)
        else:
            return
        if not (self.is_closed and self.adaptive) and finite.plan.gives_lower_bound:
            self._bound(solved, minorant(solved.system, solved.result), guides=not self.adaptive)

    def _check(
        self, solved: Solved, plan: Plan, row_sets: ShapeRows, settings: SolverSettings
    ) -> CheckedFit:
        """Make the final check, and keep the fit if it passes."""
        slack = settings.tol / self.target * self._allowed(solved)
        fit = finish(solved.assembly, solved.result.x, row_sets, slack)
        if not fit.failing:
            found = fit.functions, fit.biases, fit.objective, self.statement.unit
            effort = self.finite.rank, plan.n_points, solved.result.iterations
            how = touching(self.statement), plan.largest_buffer, plan.covering_free
            self.certificate.add_fit(ProvenFit(*found, *effort, *how))
        return fit

    def _suffices(self, relaxed: Solved, guide: Guide) -> bool:
        """Where no shape binds, try to prove the relaxation's own solution."""
        plan = self.finite.plan
        if self.certificate.best is None and guide.is_slack(plan, self._allowed(relaxed)):
            most = min(GROWTH * plan.n_points, self._point_budget())
            plan, sufficed = refine(plan, guide, 0.0, False, most)
            if sufficed:
                self._check(relaxed, plan, plan.row_sets(True, self.reference), self.settings)
        return self.is_closed

    def _first_margins(self) -> Floats:
        statement = self.statement
        lower, upper, A, _ = statement.bias_set
        free = (np.isinf(lower) & np.isinf(upper) & ~A.any(axis=0)).tolist()
        sizes = [
            max([0.0, *[abs(weight) for p, weight in each.on_biases if free[p]]])
            for each in statement.inequalities
        ]
        return BIAS_MARGIN * statement.unit * statement.inlier_share * np.array(sizes)

    def _explain(self, solved: Solved) -> str:
        """Say why the rows with buffers had no solution."""
        status, statement = solved.result.status, self.statement
        names = culprits(solved.assembly, solved.result.z)
        if status != "infeasible":
            names = [each.name for each in statement.inequalities]
            names += [each.name for each in statement.equations]
        remedy = "raise max_points" if self.adaptive else "use a finer covering"
        return (
            f"there is no room for the covering's buffer in {' and '.join(dict.fromkeys(names))} "
            f"(solver status {status!r}). Loosen whatever pins the function to a bound, or "
            f"{remedy}"
        )


def _within(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
