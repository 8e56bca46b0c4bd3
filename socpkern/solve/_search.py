"""The path of a fit: relax, refine, tighten, check, and again while the gap is open."""

import math
from typing import NamedTuple

import numpy as np

from socpkern._errors import InfeasibleError, SolverError
from socpkern._types import TINY, Floats
from socpkern.coverings._cells import Cells
from socpkern.discretise._discretisation import FIRST_RANK, RANK_PER_TERM, Discretisation
from socpkern.discretise._memory import affordable_points
from socpkern.discretise._plan import Plan
from socpkern.discretise._solving import Solved
from socpkern.ipm._iteration import Settings
from socpkern.ipm._lagrangian import minorant
from socpkern.problem._functions import Functions
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement
from socpkern.prove._final_check import Fit, finish
from socpkern.prove._lower_bound import culprits, lower_bound, proves_infeasible
from socpkern.solve._refinement import Guide, refine

MAX_ROUNDS = 16
PATIENCE, PROGRESS = 4, 0.9  # in so many rounds the gap must fall by this factor
GROWTH, FIRST_STAGE = 3, 1000  # points after one refinement: a factor, but at least so many
MISLEADING = 5.0  # allowed gaps lost to the rank, from which a relaxation is solved again
MAX_REPAIRS = 3
TIGHT, LOOSE = 1e-8, 1e-4  # the solver's tolerance without and with a covering that limits it
FEASIBILITY = 1e-9  # of the rows, so that the final check passes without a repair
LEEWAY = 0.1  # of a relaxation's rows, in natural units times the solver's tolerance
BIAS_MARGIN = 2e-8  # in natural units, on rows that a free bias can lift at next to no cost
SOLVER_SHARE, RANK_SHARE, BUFFER_SHARE = 0.03, 0.25, 0.8  # of the allowed gap
BOUND_SHARE = 0.1  # of it too: what a cheap bound on the rank's part may cost
AIM, LEAST_CUT = 0.6, 1 / 16  # a missed round aims so far below the target, but cuts no deeper
# The rank costs about rank_tol / λ_f of objective. The first tolerance is this many λ_f · target,
# within a range, and with a typical λ_f standing in for zero.
RANK_TOL_FACTOR, RANK_TOL_RANGE, TYPICAL_RIDGE = 200.0, (1e-11, 1e-3), 1e-4
RANK_AIM, RANK_STEP_RANGE = 0.05, (1e-3, 0.1)  # a raised rank aims at this share of the gap
RANK_LEAP = 1e-4  # the factor on rank_tol when the rows have no solution in the basis


class Incumbent(NamedTuple):
    """A proven fit, and what it took."""

    fit: Fit
    plan: Plan
    rank: int
    iterations: int


class Search:
    """Keeps the best proven fit and the best lower bound that any round has found."""

    def __init__(self, statement: Statement, options: Options) -> None:
        self.statement, self.options = statement, options
        self.target = options.gap_tol * statement.inlier_share
        if isinstance(options.rank_tol, str):
            ridge = statement.regularizer.lambda_f * statement.unit**2 / statement.cost_unit
            rank_tol = RANK_TOL_FACTOR * (ridge or TYPICAL_RIDGE) * self.target
            rank_tol = float(np.clip(rank_tol, *RANK_TOL_RANGE))
            first_rank = max(FIRST_RANK, RANK_PER_TERM * len(statement.space.terms))
            self.finite = Discretisation(statement, options, rank_tol, first_rank)
        else:
            self.finite = Discretisation(statement, options, options.rank_tol, options.max_rank)
        meshes = [cover.mesh for cover in self.finite.plan.covers]
        self.adaptive = options.covering is None and any(isinstance(c, Cells) for c in meshes)
        loose = self.adaptive or None in meshes or self.finite.is_clustered
        tol = float(np.clip(SOLVER_SHARE * self.target, FEASIBILITY, LOOSE if loose else TIGHT))
        self.settings = Settings(tol, min(tol, FEASIBILITY), verbose=options.verbose > 1)
        self.best: Incumbent | None = None
        self.lower, self.rank_loss = 0.0, 0.0  # no loss is negative
        self.reference: Functions | None = None
        self.obstacle, self.buffer_share, self.must_split = (
            "no solve converged",
            BUFFER_SHARE,
            False,
        )
        self.gaps: list[float] = []

    @property
    def gap(self) -> float:
        """The best fit's relative distance from the lower bound."""
        if self.best is None:
            return math.inf
        objective = self.best.fit.objective
        return max(objective - self.lower, 0.0) / max(objective, self.statement.small_cost)

    def run(self) -> Incumbent:
        """Search until the gap is closed or nothing more can be done."""
        for _ in range(MAX_ROUNDS):
            if self.adaptive and not self._relax_and_refine():
                break
            self._tighten_and_check()
            if self._lacks_a_bound():
                self.relax()
            self._record()
            if self.gap <= self.target or self._is_stagnant() or not self._aim_higher():
                break
        if self.best is None:
            raise SolverError(f"the shapes could not be proven: {self.obstacle}")
        return self.best

    def _lacks_a_bound(self) -> bool:
        """Say whether a fixed covering's relaxation could close the gap, or explain a failure."""
        may_help = bool(self.finite.plan.covers) or self.best is None
        return self.gap > self.target and not self.adaptive and may_help

    def _is_stagnant(self) -> bool:
        return len(self.gaps) >= PATIENCE and self.gaps[-1] > PROGRESS * self.gaps[-PATIENCE]

    def _aim_higher(self) -> bool:
        """Raise the rank or lower the buffers' share; say whether another round could gain."""
        scale = max(self.best.fit.objective if self.best else 0.0, self.statement.small_cost)
        rank_is_open = self.best is None or self.rank_loss > RANK_SHARE * self.gap * scale
        raised = rank_is_open and self._raise_rank(self.target * scale)
        left = max(self.gap - (self.rank_loss / scale if raised else 0.0), TINY)
        self.buffer_share *= float(np.clip(AIM * self.target / left, LEAST_CUT, 1.0))
        self.must_split = not raised
        return raised or self.adaptive

    def _point_budget(self) -> int:
        """Return how many points the coverings may grow to."""
        plan, space, options = self.finite.plan, self.statement.space, self.options
        rows = [each.W for each in self.statement.opposed]
        if rows and len(space.terms) == 1 and np.linalg.matrix_rank(rows) == space.n_functions:
            return plan.n_points  # the kernel part is zero, however fine the covering
        rank = 3 * self.finite.rank // 2  # new points bring new pivots
        return affordable_points(plan, rank, options.max_memory, options.max_points)

    def _record(self) -> None:
        self.gaps.append(self.gap)
        if self.options.verbose:
            objective = self.best.fit.objective if self.best else math.inf
            print(
                f"points {self.finite.plan.n_points:6d}  rank {self.finite.rank:4d}  objective "
                f"{objective:.7g}  lower bound {self.lower:.7g}  gap {self.gap:.1e}"
            )

    def _allowed(self, solved: Solved) -> float:
        return self.target * max(solved.result.objective, self.statement.small_cost)

    def _bound(self, solved: Solved) -> None:
        line = minorant(solved.system, solved.result)
        bound = lower_bound(solved.assembly, line, BOUND_SHARE * self._allowed(solved))
        if math.isfinite(bound.value):
            self.lower, self.rank_loss = max(self.lower, bound.value), bound.rank_loss

    def _raise_rank(self, allowed: float) -> bool:
        factor = float(np.clip(RANK_AIM * allowed / max(self.rank_loss, TINY), *RANK_STEP_RANGE))
        return self.finite.raise_rank(factor, self.finite.plan.row_sets(False, self.reference))

    def relax(self) -> Solved:
        """Solve with the rows at points of the regions alone, and take its lower bound."""
        finite, settings = self.finite, self.settings._replace(feasibility=self.settings.tol)
        row_sets = finite.plan.row_sets(False, self.reference)
        # Opposed shapes leave the rows no interior, and their multipliers no bound. A little leeway
        # restores both; the lower bound is still that of the rows without it.
        leeway = [
            max((row_set.size for row_set in own), default=0.0)
            * (not each.U.any() and each.b_0 <= 0.0)
            for each, own in zip(self.statement.inequalities, row_sets, strict=True)
        ]
        margins = -LEEWAY * settings.tol * self.statement.unit * np.array(leeway)
        while not (solved := finite.solve(row_sets, settings, margins)).is_usable:
            infeasible, assembly = solved.result.status == "infeasible", solved.assembly
            proven = infeasible and proves_infeasible(
                assembly, minorant(solved.system, solved.result)
            )
            if not proven and finite.raise_rank(RANK_LEAP, row_sets):
                continue
            names = " and ".join(culprits(assembly, solved.result.z))
            if self.best is not None:
                return solved
            if proven or (infeasible and finite.is_finest and finite.rank < finite.rank_limit):
                raise InfeasibleError(f"no function of this kernel satisfies {names}")
            raise SolverError(
                f"the solver ended with status {solved.result.status!r} at rank {finite.rank}. "
                f"Check that {names or 'the constraints'} can all hold; if so, raise lambda_f, "
                "lower rank_tol or raise max_rank"
            )
        self._bound(solved)
        return solved

    def _relax_and_refine(self) -> bool:
        """Refine until buffers should cost their share of the allowed gap.

        A coarse relaxation is a poor guide to a much finer covering, so that is reached in stages.
        Returns whether it is worth solving with buffers again.
        """
        finite, start, before = self.finite, self.finite.plan, -math.inf
        while True:
            relaxed, plan = self.relax(), finite.plan
            if self.gap <= self.target or not relaxed.is_usable:
                return False
            allowed = self._allowed(relaxed)
            # While rank is cheap, settle it first: a poor basis misleads the guide too.
            cheap = finite.rank < FIRST_RANK and self.rank_loss > RANK_SHARE * allowed
            if cheap and self._raise_rank(allowed) and self.rank_loss > MISLEADING * allowed:
                continue
            guide = Guide(plan, relaxed.assembly, relaxed.result.x, relaxed.result.z)
            self.reference = guide.functions
            budget, objective = self._point_budget(), relaxed.result.objective
            settled, before = objective - before < GROWTH * allowed, objective
            stage = budget if settled else min(budget, max(GROWTH * plan.n_points, FIRST_STAGE))
            insist = self.must_split and plan is start
            buffer = guide.buffer_for(plan, self.buffer_share * allowed)
            finite.plan, finished = refine(plan, guide, buffer, insist, stage)
            if finished or stage == budget or finite.plan is plan:
                return finite.plan is not start or not self.must_split

    def _tighten_and_check(self) -> None:
        """Solve with buffers, and keep the fit if it passes the final check."""
        finite = self.finite
        row_sets, margins = finite.plan.row_sets(True, self.reference), self._first_margins()
        for _ in range(MAX_REPAIRS + 1):
            solved = finite.solve(row_sets, self.settings, margins)
            if not solved.is_usable:
                self.obstacle = self._explain(solved)
                return
            slack = self.settings.tol / self.target * self._allowed(solved)
            fit = finish(solved.assembly, solved.result.x, slack)
            if not fit.failing:
                break
            self.obstacle = f"{' and '.join(fit.failing)} cannot be met beyond rounding"
            margins = np.where(fit.surpluses < 0.0, 2.0 * margins - 4.0 * fit.surpluses, margins)
        else:
            return
        if self.best is None or fit.objective < self.best.fit.objective:
            self.best = Incumbent(fit, finite.plan, finite.rank, solved.result.iterations)
        if (self.gap > self.target or not self.adaptive) and finite.plan.gives_lower_bound:
            self._bound(solved)

    def _first_margins(self) -> Floats:
        statement = self.statement
        lower, upper, A, _ = statement.bias_set
        free = np.isinf(lower) & np.isinf(upper) & ~A.any(axis=0)
        sizes = [np.abs(each.U[free]).max(initial=0.0) for each in statement.inequalities]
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
            f"(solver status {status!r}). Loosen whatever pins the function to a bound, or {remedy}"
        )
