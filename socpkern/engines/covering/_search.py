"""The path of a fit: relax, refine, tighten, check, and again while the gap is open."""

import math

import numpy as np

from socpkern._errors import InfeasibleError, SolverError
from socpkern._types import TINY, Floats
from socpkern.coverings._cells import Cells
from socpkern.engines.covering._final_check import CheckedFit, finish
from socpkern.engines.covering._history import History
from socpkern.engines.covering._lower_bound import (
    conflicts,
    imbalance,
    lower_bound,
    proves_infeasible,
)
from socpkern.engines.covering._refinement import Guide, refine
from socpkern.engines.covering._settings import LIMITS, RANK, SHARES, TOLERANCES
from socpkern.engines.covering.discretise._contacts import touching, why_no_room, with_collars
from socpkern.engines.covering.discretise._discretisation import Discretisation
from socpkern.engines.covering.discretise._memory import affordable_points
from socpkern.engines.covering.discretise._plan import Plan, ShapeRows
from socpkern.engines.covering.discretise._solving import Solved, sharpened
from socpkern.ipm._iteration import SolverSettings
from socpkern.ipm._lagrangian import Minorant, minorant
from socpkern.problem._certificate import Certificate, ProvenFit
from socpkern.problem._functions import Functions
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement


class Search:
    """Alternates relaxed and tightened programs, until the gap closes or will not close."""

    def __init__(self, statement: Statement, options: Options) -> None:
        self.statement = statement = with_collars(statement)
        self.options = options
        self.target = options.gap_tol * statement.inlier_share
        self.finite = self._first_discretisation()
        meshes = [cover.mesh for cover in self.finite.plan.covers]
        self.adaptive = options.covering is None and any(isinstance(c, Cells) for c in meshes)
        loose = self.adaptive or None in meshes or self.finite.is_clustered
        loosest = TOLERANCES.adaptive if loose else TOLERANCES.fixed
        tol = _within(SHARES.solver * self.target, TOLERANCES.feasibility, loosest)
        self.settings = SolverSettings(tol, TOLERANCES.feasibility, verbose=options.verbose > 1)
        self.certificate = Certificate(statement, options)
        self.history = History(self.certificate)
        self.reference: Functions | None = None  # the latest relaxation's solution
        self._relaxed: Solved | None = None
        self.obstacle = "no solve converged"  # why there is no proven fit, if there is none
        self.buffer_share = SHARES.buffers  # of the allowed gap; lowered after each miss
        self.must_split = False  # whether only finer cells can improve on the last round
        self.out_of_points = False  # whether the latest refinement ended at its budget
        self.gave_up = False  # because the budgets would not have closed the gap

    def _first_discretisation(self) -> Discretisation:
        statement, options = self.statement, self.options
        if not isinstance(options.rank_tol, str):
            return Discretisation(statement, options, options.rank_tol, options.max_rank)
        ridge = statement.regularizer.lambda_f * statement.unit**2 / statement.cost_unit
        factor, weights = RANK.tol_factor, statement.samples.weights
        if any(len(inputs) > 2 for inputs, _ in statement.space.terms):  # accuracy takes much rank
            factor *= _within(1.0 / float(weights @ weights) / RANK.few_samples, 1.0, 10.0)
        rank_tol = factor * (ridge or RANK.typical_ridge) * self.target
        first_rank = max(RANK.first, RANK.per_term * len(statement.space.terms))
        return Discretisation(statement, options, _within(rank_tol, *RANK.tol_range), first_rank)

    @property
    def is_closed(self) -> bool:
        """Whether the gap is within its target."""
        return self.certificate.gap <= self.target

    def run(self) -> ProvenFit:
        """Return the best proven fit. A round that fails leaves the earlier rounds' fit."""
        try:
            for _ in range(LIMITS.rounds):
                if self.adaptive and not self._relax_and_refine():
                    self._end_round()
                    break
                self._tighten_and_check()
                may_help = bool(self.finite.plan.covers) or self.certificate.best is None
                if may_help and not (self.is_closed or self.adaptive):
                    self.relax()  # for a better bound, or to explain a failure
                self._end_round()
                if self.is_closed or self._is_futile() or not self._demand_more():
                    break
        except (np.linalg.LinAlgError, MemoryError):
            if self.certificate.best is None:
                raise
        if self.certificate.best is None:
            reasons = filter(None, [self.obstacle, why_no_room(self.statement)])
            raise SolverError(f"the shapes could not be proven: {'. '.join(reasons)}")
        return self.certificate.best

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
        is_stuck = (lacks_points or lacks_rank) and not history.is_still_gaining
        self.gave_up = is_stuck or (lacks_points and is_rough)
        return self.gave_up

    def _demand_more(self) -> bool:
        """Raise the rank or lower the buffers' share; say whether another round could gain."""
        certificate = self.certificate
        gap, by_rank = certificate.gap, self.history.rank_loss / certificate.scale
        rank_is_open = certificate.best is None or by_rank > SHARES.rank * gap
        raised = rank_is_open and self._raise_rank(self.target * certificate.scale)
        left = max(gap - (by_rank if raised else 0.0), TINY)
        self.buffer_share *= _within(SHARES.retry * self.target / left, LIMITS.deepest_cut, 1.0)
        self.must_split = not raised
        return raised or self.adaptive

    def _point_budget(self) -> int:
        """Return how many points the coverings may grow to."""
        plan, space, options = self.finite.plan, self.statement.space, self.options
        rows = [each.W for each in self.statement.opposed]
        if rows and len(space.terms) == 1 and np.linalg.matrix_rank(rows) == space.n_functions:
            return plan.n_points  # the kernel part is zero, however fine the covering
        rank = int(RANK.headroom * self.finite.rank)
        return affordable_points(plan, rank, options.max_memory, options.max_points)

    def _allowed(self, solved: Solved) -> float:
        return self.target * max(solved.result.objective, self.statement.small_cost)

    def _bound(self, solved: Solved, line: Minorant, guides: bool) -> None:
        negligible = SHARES.bound * self._allowed(solved)
        self.history.add_bound(*lower_bound(solved.assembly, line, negligible), guides)

    def _raise_rank(self, allowed: float) -> bool:
        wanted = SHARES.raised_rank * allowed / max(self.history.rank_loss, TINY)
        factor = _within(wanted, *RANK.step_range)
        return self.finite.raise_rank(factor, self.finite.plan.row_sets(False, self.reference))

    def relax(self) -> Solved:
        """Solve with the rows at points of the regions alone, and take its lower bound.

        A failure is an error, unless there is a fit or a guide to go on with.
        """
        finite = self.finite
        tol = _within(SHARES.solver * self.target, TOLERANCES.feasibility, TOLERANCES.relaxed)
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
        margins = -TOLERANCES.leeway * settings.tol * self.statement.unit * np.array(leeway)
        while not (solved := finite.solve(row_sets, settings, margins)).is_usable:
            infeasible, assembly = solved.result.status == "infeasible", solved.assembly
            if self.certificate.best or (self.reference and not infeasible):
                return solved
            line = minorant(solved.system, solved.result) if infeasible else None
            proven = line is not None and proves_infeasible(assembly, line)
            if not proven and finite.raise_rank(RANK.leap, row_sets):
                continue
            names = " and ".join(conflicts(assembly, solved.result.z))
            if proven or (infeasible and finite.is_finest and finite.rank < finite.rank_limit):
                raise InfeasibleError(f"no function of this kernel satisfies {names}")
            raise SolverError(
                f"the solver ended with status {solved.result.status!r} at rank {finite.rank}. "
                f"Check that {names or 'the constraints'} can all hold; if so, raise lambda_f, "
                "lower rank_tol or raise max_rank"
            )
        line = minorant(solved.system, solved.result)
        if imbalance(solved.assembly, line) > SHARES.bound * self._allowed(solved):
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
            if finite.rank < RANK.first and rank_loss > SHARES.rank * allowed:
                self._raise_rank(allowed)
            guide = Guide(plan, relaxed.assembly, relaxed.result.x, relaxed.result.z)
            self.reference = guide.functions
            if self._prove_if_slack(relaxed, guide):
                return False
            budget, objective = self._point_budget(), relaxed.result.objective
            settled, before = objective - before < LIMITS.growth * allowed, objective
            stage = max(LIMITS.growth * plan.n_points, LIMITS.first_stage)
            stage = budget if settled else min(stage, budget)
            must_split = self.must_split and plan is start
            buffer = guide.buffer_for(plan, self.buffer_share * allowed)
            finite.plan, sufficed = refine(plan, guide, buffer, must_split, stage)
            self.out_of_points = stage == budget and not sufficed
            if sufficed or stage == budget or finite.plan is plan:
                return finite.plan is not start or not self.must_split

    def _tighten_and_check(self) -> None:
        """Solve with buffers, and keep the fit if it passes the final check."""
        finite = self.finite
        row_sets, margins = finite.plan.row_sets(True, self.reference), self._first_margins()
        for _ in range(LIMITS.repairs + 1):
            solved = finite.solve(row_sets, self.settings, margins)
            if not solved.is_usable:
                self.obstacle = self._explain(solved)
                return
            if not (fit := self._check(solved, finite.plan, row_sets)).failing:
                break
            self.obstacle = f"{' and '.join(fit.failing)} cannot be met beyond rounding"
            raised = LIMITS.repair_growth * (margins - LIMITS.repair_growth * fit.surpluses)
            margins = np.where(fit.surpluses < 0.0, raised, margins)
        else:
            return
        if not (self.is_closed and self.adaptive) and finite.plan.gives_lower_bound:
            self._bound(solved, minorant(solved.system, solved.result), guides=not self.adaptive)

    def _check(self, solved: Solved, plan: Plan, row_sets: ShapeRows) -> CheckedFit:
        """Make the final check, and keep the fit if it passes."""
        slack = self.settings.tol / self.target * self._allowed(solved)
        fit = finish(solved.assembly, solved.result.x, row_sets, slack)
        if not fit.failing:
            found = fit.functions, fit.biases, fit.objective, self.statement.unit
            effort = self.finite.rank, plan.n_points, solved.result.iterations
            how = touching(self.statement), plan.largest_buffer, plan.covering_free
            self.certificate.add_fit(ProvenFit(*found, *effort, *how))
        return fit

    def _prove_if_slack(self, relaxed: Solved, guide: Guide) -> bool:
        """Where no shape binds, try to prove the relaxation's own solution."""
        plan = self.finite.plan
        if self.certificate.best is None and guide.is_slack(plan, self._allowed(relaxed)):
            most = min(LIMITS.growth * plan.n_points, self._point_budget())
            plan, sufficed = refine(plan, guide, 0.0, False, most)
            if sufficed:
                self._check(relaxed, plan, plan.row_sets(True, self.reference))
        return self.is_closed

    def _first_margins(self) -> Floats:
        statement = self.statement
        lower, upper, A, _ = statement.bias_set
        free = (np.isinf(lower) & np.isinf(upper) & ~A.any(axis=0)).tolist()
        sizes = [
            max([0.0, *[abs(weight) for p, weight in each.on_biases if free[p]]])
            for each in statement.inequalities
        ]
        return TOLERANCES.bias_margin * statement.unit * statement.inlier_share * np.array(sizes)

    def _explain(self, solved: Solved) -> str:
        """Say why the rows with buffers had no solution."""
        status, statement = solved.result.status, self.statement
        names = conflicts(solved.assembly, solved.result.z)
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
