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
MAX_REPAIRS = 3
TIGHT = 1e-8  # the solver's tolerance, where no adaptive covering limits the accuracy
FEASIBILITY = 1e-9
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
        share, raised = BUFFER_SHARE, False
        for count in range(MAX_ROUNDS):
            if self.adaptive:
                relaxed = self.relax()
                if self.gap <= self.target or not relaxed.is_usable:
                    break
                if not count and self.rank_loss > RANK_SHARE * self._allowed(relaxed):
                    self._raise_rank(self._allowed(relaxed))
                stuck = bool(count) and not raised
                if not self._refine(relaxed, share, insist=stuck) and stuck:
                    break
            self._tighten()
            has_buffers = bool(self.reduced.plan.sites)
            if self.gap > self.target and not self.adaptive and (has_buffers or self.best is None):
                self.relax()
            self._log()
            if self.gap <= self.target:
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
        while not (solved := reduced.solve(patches, settings)).is_usable:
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
                f"Check that {names or 'the constraints'} can hold together; if so, raise lambda_f, "
                "lower rank_tol or raise max_rank"
            )
        self._bound(solved)
        return solved

    def _refine(self, relaxed: Solved, share: float, insist: bool) -> bool:
        """Refine so that buffers cost this share of the allowed gap; say whether a cell split."""
        reduced, options, plan = self.reduced, self.options, self.reduced.plan
        guide = Guide(plan, relaxed.assembly, relaxed.result.x, relaxed.result.z)
        self.reference = guide.functions
        most = affordable_points(
            plan, 3 * reduced.rank // 2, options.max_memory, options.max_points
        )
        buffer = guide.buffer_for(plan, share * self._allowed(relaxed))
        reduced.plan = refine(plan, guide, buffer, insist, most)
        return reduced.plan is not plan

    def _tighten(self) -> None:
        """Solve with buffers, and keep the fit if it passes the final check."""
        reduced = self.reduced
        patches, margins = reduced.plan.patches(True, self.reference), self._first_margins()
        for _ in range(MAX_REPAIRS + 1):
            solved = reduced.solve(patches, self.settings, margins)
            if not solved.is_usable:
                self.obstacle = self._explain(solved)
                return
            slack = 3.0 * self.settings.tol / self.target * self._allowed(solved)
            fit = finish(solved.assembly, solved.result.x, slack)
            if fit.is_proven:
                break
            failing = [
                e.name
                for e, left in zip(self.statement.inequalities, fit.surpluses, strict=True)
                if not left >= 0
            ]
            self.obstacle = (
                f"{' and '.join(dict.fromkeys(failing + fit.missed))} cannot be met beyond rounding"
            )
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
        if solved.result.status != "infeasible":
            return f"the solver ended with status {solved.result.status!r}; raise lambda_f"
        names = " and ".join(culprits(solved.assembly, solved.result.z))
        remedy = "raise max_points" if self.adaptive else "use a finer covering"
        return f"there is no room for the covering's buffer in {names}; {remedy}, or loosen them"
