"""The path of a fit: relax, refine, tighten, check, and again while the gap is open."""

import math
from typing import NamedTuple

import numpy as np

from socpkern._errors import InfeasibleError, SolverError
from socpkern._types import Floats
from socpkern.coverings._cells import Cells
from socpkern.ipm._iteration import Settings
from socpkern.ipm._lagrangian import minorant
from socpkern.problem._certificate import culprits, lower_bound, proves_infeasible
from socpkern.problem._functions import Functions
from socpkern.problem._guarantee import Fit, finish
from socpkern.problem._memory import affordable_points
from socpkern.problem._options import Options
from socpkern.problem._plan import Plan
from socpkern.problem._reduced import FIRST_RANK, Reduced, Solved
from socpkern.problem._refinement import Guide, refine
from socpkern.problem._statement import Statement

MAX_ROUNDS = 16
PATIENCE = 4  # rounds in which the gap must fall by a tenth
GROWTH, FIRST_STAGE = 3, 1000  # points after one refinement: a factor, but at least so many
MISLEADING = 5.0  # allowed gaps lost to the rank, from which a relaxation is solved again
MAX_REPAIRS = 3
TIGHT = 1e-8  # the solver's tolerance, where no adaptive covering limits the accuracy
FEASIBILITY = 1e-9
LEEWAY = 0.1  # of a relaxation's rows, in natural units times the solver's tolerance
BIAS_MARGIN = 2e-8  # in natural units, on rows that a free bias can lift at next to no cost
# Shares of the allowed gap.
SOLVER_SHARE, RANK_SHARE, BUFFER_SHARE = 0.03, 0.25, 0.8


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
        self.target = options.gap_tol * statement.focus
        if isinstance(options.rank_tol, str):
            ridge = statement.regularizer.lambda_f * statement.unit**2 / statement.cost_unit
            rank_tol = float(np.clip(200.0 * (ridge or 1e-4) * self.target, 1e-11, 1e-3))
            first_rank = max(FIRST_RANK, 16 * len(statement.space.terms))
            self.reduced = Reduced(statement, options, rank_tol, first_rank)
        else:
            self.reduced = Reduced(statement, options, options.rank_tol, options.max_rank)
        covers = [site.cover for site in self.reduced.plan.sites]
        self.adaptive = options.covering is None and any(isinstance(c, Cells) for c in covers)
        loose = self.adaptive or None in covers or self.reduced.is_clustered
        tol = float(np.clip(SOLVER_SHARE * self.target, 1e-9, 1e-4 if loose else TIGHT))
        self.settings = Settings(tol, min(tol, FEASIBILITY), verbose=options.verbose > 1)
        self.best: Incumbent | None = None
        self.lower, self.rank_loss = 0.0, 0.0  # no loss is negative
        self.reference: Functions | None = None
        self.obstacle = "no solve converged"

    @property
    def gap(self) -> float:
        """The best fit's relative distance from the lower bound."""
        if self.best is None:
            return math.inf
        objective = self.best.fit.objective
        return max(objective - self.lower, 0.0) / max(objective, self.statement.small_cost)

    def run(self) -> Incumbent:
        """Search until the gap is closed or nothing more can be done."""
        share, raised, gaps = BUFFER_SHARE, False, []
        for count in range(MAX_ROUNDS):
            if self.adaptive and not self._adapt(share, insist=bool(count) and not raised):
                break
            self._tighten()
            has_buffers = bool(self.reduced.plan.sites)
            if self.gap > self.target and not self.adaptive and (has_buffers or self.best is None):
                self.relax()
            self._log()
            gaps.append(self.gap)
            stagnant = len(gaps) >= PATIENCE and gaps[-1] > 0.9 * gaps[-PATIENCE]
            if self.gap <= self.target or stagnant:
                break
            scale = max(self.best.fit.objective if self.best else 0.0, self.statement.small_cost)
            rank_is_open = self.best is None or self.rank_loss > RANK_SHARE * self.gap * scale
            raised = rank_is_open and self._raise_rank(self.target * scale)
            if not (raised or self.adaptive):
                break
            left = self.gap - (self.rank_loss / scale if raised else 0.0)
            share *= float(np.clip(0.6 * self.target / max(left, 1e-300), 1.0 / 16.0, 1.0))
        if self.best is None:
            raise SolverError(f"the shapes could not be proven: {self.obstacle}")
        return self.best

    def _point_budget(self) -> int:
        """Return how many points the coverings may grow to."""
        plan, space, options = self.reduced.plan, self.statement.space, self.options
        rows = [each.W for each in self.statement.opposed]
        if rows and len(space.terms) == 1 and np.linalg.matrix_rank(rows) == space.n_functions:
            return plan.n_points  # the kernel part is zero, however fine the covering
        rank = 3 * self.reduced.rank // 2  # new points bring new pivots
        return affordable_points(plan, rank, options.max_memory, options.max_points)

    def _log(self) -> None:
        if self.options.verbose:
            objective = self.best.fit.objective if self.best else math.inf
            print(
                f"points {self.reduced.plan.n_points:6d}  rank {self.reduced.rank:4d}  objective "
                f"{objective:.7g}  lower bound {self.lower:.7g}  gap {self.gap:.1e}"
            )

    def _allowed(self, solved: Solved) -> float:
        return self.target * max(solved.result.objective, self.statement.small_cost)

    def _bound(self, solved: Solved) -> None:
        line = minorant(solved.system, solved.result)
        bound = lower_bound(solved.assembly, line, 0.1 * self._allowed(solved))
        if math.isfinite(bound.value):
            self.lower, self.rank_loss = max(self.lower, bound.value), bound.rank_loss

    def _raise_rank(self, allowed: float) -> bool:
        factor = float(np.clip(0.05 * allowed / max(self.rank_loss, 1e-300), 1e-3, 0.1))
        return self.reduced.raise_rank(factor, self.reduced.plan.patches(False, self.reference))

    def relax(self) -> Solved:
        """Solve with the rows at points of the regions alone, and take its lower bound."""
        reduced, settings = self.reduced, self.settings._replace(feasibility=self.settings.tol)
        patches = reduced.plan.patches(False, self.reference)
        # Opposed shapes leave the rows no interior, and their multipliers no bound. A little leeway
        # restores both; the lower bound is still that of the rows without it.
        leeway = [
            max((patch.size for patch in own), default=0.0) * (not each.U.any() and each.b_0 <= 0.0)
            for each, own in zip(self.statement.inequalities, patches, strict=True)
        ]
        margins = -LEEWAY * settings.tol * self.statement.unit * np.array(leeway)
        while not (solved := reduced.solve(patches, settings, margins)).is_usable:
            infeasible, assembly = solved.result.status == "infeasible", solved.assembly
            proven = infeasible and proves_infeasible(
                assembly, minorant(solved.system, solved.result)
            )
            if not proven and reduced.raise_rank(1e-4, patches):
                continue
            names = " and ".join(culprits(assembly, solved.result.z))
            if self.best is not None:
                return solved
            if proven or (infeasible and reduced.is_finest and reduced.rank < reduced.rank_limit):
                raise InfeasibleError(f"no function of this kernel satisfies {names}")
            raise SolverError(
                f"the solver ended with status {solved.result.status!r} at rank {reduced.rank}. "
                f"Check that {names or 'the constraints'} can all hold; if so, raise lambda_f, "
                "lower rank_tol or raise max_rank"
            )
        self._bound(solved)
        return solved

    def _adapt(self, share: float, insist: bool) -> bool:
        """Refine until buffers should cost this share of the allowed gap.

        A coarse relaxation is a poor guide to a much finer covering, so that is reached in stages.
        Returns whether it is worth solving with buffers again.
        """
        reduced, start, before = self.reduced, self.reduced.plan, -math.inf
        while True:
            relaxed, plan = self.relax(), reduced.plan
            if self.gap <= self.target or not relaxed.is_usable:
                return False
            allowed = self._allowed(relaxed)
            # While rank is cheap, settle it first: a poor basis misleads the guide too.
            cheap = reduced.rank < FIRST_RANK and self.rank_loss > RANK_SHARE * allowed
            if cheap and self._raise_rank(allowed) and self.rank_loss > MISLEADING * allowed:
                continue
            guide = Guide(plan, relaxed.assembly, relaxed.result.x, relaxed.result.z)
            self.reference = guide.functions
            budget, objective = self._point_budget(), relaxed.result.objective
            settled, before = objective - before < GROWTH * allowed, objective
            stage = budget if settled else min(budget, max(GROWTH * plan.n_points, FIRST_STAGE))
            buffer = guide.buffer_for(plan, share * allowed)
            reduced.plan, finished = refine(plan, guide, buffer, insist and plan is start, stage)
            if finished or stage == budget or reduced.plan is plan:
                return reduced.plan is not start or not insist

    def _tighten(self) -> None:
        """Solve with buffers, and keep the fit if it passes the final check."""
        reduced = self.reduced
        patches, margins = reduced.plan.patches(True, self.reference), self._first_margins()
        for _ in range(MAX_REPAIRS + 1):
            solved = reduced.solve(patches, self.settings, margins)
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
            self.best = Incumbent(fit, reduced.plan, reduced.rank, solved.result.iterations)
        if (self.gap > self.target or not self.adaptive) and reduced.plan.is_faithful:
            self._bound(solved)

    def _first_margins(self) -> Floats:
        statement = self.statement
        lower, upper, A, _ = statement.bias_set
        free = np.isinf(lower) & np.isinf(upper) & ~A.any(axis=0)
        sizes = [np.abs(each.U[free]).max(initial=0.0) for each in statement.inequalities]
        return BIAS_MARGIN * statement.unit * statement.focus * np.array(sizes)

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
