"""The steps of a search: solve the relaxation, or solve with buffers and check the answer."""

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
from socpkern.engines.covering._settings import FINE, LIMITS, PRODUCTS, RANK, SHARES, TOLERANCES
from socpkern.engines.covering.discretise._contacts import touching, with_collars
from socpkern.engines.covering.discretise._discretisation import Discretisation
from socpkern.engines.covering.discretise._plan import Plan, ShapeRows
from socpkern.engines.covering.discretise._solving import Solved, sharpened
from socpkern.engines.covering.products._generation import solve_all_rows
from socpkern.ipm._iteration import SolverSettings
from socpkern.ipm._lagrangian import Minorant, minorant
from socpkern.problem._certificate import Certificate, ProvenFit
from socpkern.problem._functions import Functions
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement


class Steps:
    """Solves the programs of one statement, and keeps what they prove."""

    def __init__(self, statement: Statement, options: Options) -> None:
        statement = with_collars(statement)
        self.statement, self.options = statement, options
        self.target = options.gap_tol * statement.inlier_share
        self.finite = self._first_discretisation()
        loose = (options.covering is None and self.finite.plan.covers) or self.finite.is_clustered
        is_automatic = options.covering is not None and isinstance(options.rank_tol, str)
        exact = TOLERANCES.automatic_rank if is_automatic else TOLERANCES.fixed
        loosest = TOLERANCES.adaptive if loose else exact
        tol = within(SHARES.solver * self.target, TOLERANCES.feasibility, loosest)
        self.settings = SolverSettings(tol, TOLERANCES.feasibility, verbose=options.verbose > 1)
        self.certificate = Certificate(statement, options)
        self.history = History(self.certificate)
        self.reference: Functions | None = None  # the latest relaxation's solution
        self.relaxed: Solved | None = None  # the latest relaxation that was usable
        self.obstacle = "no solve converged"  # why there is no proven fit, if there is none

    def _first_discretisation(self) -> Discretisation:
        statement, options, eta = self.statement, self.options, FINE.eta * self.target
        if not isinstance(options.rank_tol, str):
            return Discretisation(statement, options, options.rank_tol, options.max_rank, eta)
        ridge = statement.regularizer.lambda_f * statement.unit**2 / statement.cost_unit
        factor, weights = RANK.tol_factor, statement.samples.weights
        if any(len(inputs) > 2 for inputs, _ in statement.space.terms):  # accuracy takes much rank
            factor *= within(1.0 / float(weights @ weights) / RANK.few_samples, 1.0, 10.0)
        rank_tol = factor * (ridge or RANK.typical_ridge) * self.target
        rank_tol = within(rank_tol, *RANK.tol_range)
        finite = Discretisation(statement, options, rank_tol, RANK.first, eta)
        spanning = int(min(finite.plan.spanning_rank(), options.max_rank))
        finite.rank_cap = max(RANK.first, RANK.per_term * len(statement.space.terms), spanning)
        return finite

    @property
    def has_cells(self) -> bool:
        """Whether there are cells that the search may split."""
        meshes = (cover.mesh for cover in self.finite.plan.covers)
        return self.options.covering is None and any(isinstance(own, Cells) for own in meshes)

    @property
    def is_closed(self) -> bool:
        """Whether the gap is within its target."""
        return self.certificate.gap <= self.target

    def _allowed(self, solved: Solved) -> float:
        return self.target * max(solved.result.objective, self.statement.small_cost)

    def _minorant(self, solved: Solved) -> Minorant:
        reach, negligible = (
            solved.assembly.reach(solved.result.x),
            SHARES.unpolished * self._allowed(solved),
        )
        return minorant(solved.system, solved.result, reach, negligible)

    def _bound(self, solved: Solved, line: Minorant, guides: bool) -> None:
        negligible = SHARES.bound * self._allowed(solved)
        self.history.add_bound(*lower_bound(solved.assembly, line, negligible), guides)

    def _raise_rank(self, allowed: float) -> bool:
        wanted = SHARES.raised_rank * allowed / max(self.history.rank_loss, TINY)
        factor = within(wanted, *RANK.step_range)
        plan, growth = self.finite.plan, 2.0
        if plan.products and self.finite.rank >= RANK.first and self.history.rank_loss > 0.0:
            needed = (self.history.rank_loss / (SHARES.rank * allowed)) ** (1 / PRODUCTS.rank_power)
            growth = within(needed, PRODUCTS.least_growth, growth)
        return self.finite.raise_rank(factor, plan.row_sets(False, self.reference), growth)

    def relax(self) -> Solved:
        """Solve with the rows at points of the regions alone, and take its lower bound.

        A failure is an error, unless there is a fit or a guide to go on with.
        """
        finite = self.finite
        tol = within(SHARES.solver * self.target, TOLERANCES.feasibility, TOLERANCES.relaxed)
        settings = self.settings._replace(tol=tol, feasibility=tol)
        row_sets = finite.plan.row_sets(False, self.reference)
        last = self.relaxed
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
        line = self._minorant(solved)
        if imbalance(solved.assembly, line) > SHARES.bound * self._allowed(solved):
            sharp = finite.solve(row_sets, sharpened(settings), margins)
            if sharp.is_usable:
                solved, line = sharp, minorant(sharp.system, sharp.result)
        self._bound(solved, line, guides=True)
        self.relaxed = solved
        return solved

    def tighten_and_check(self, gap: float) -> Solved | None:
        """Solve with buffers, and keep the fit if it passes the final check; else return None.

        `gap` is the least that the round can reach; product coverings need be no more exact.
        """
        finite, margins = self.finite, self._first_margins()
        for _ in range(LIMITS.repairs + 1):
            solved = solve_all_rows(finite, self.settings, margins, self.reference, gap)
            if not solved.is_usable:
                self.obstacle = self._explain(solved)
                return None
            if not (fit := self._check(solved, finite.plan, solved.assembly.row_sets)).failing:
                break
            self.obstacle = f"{' and '.join(fit.failing)} cannot be met beyond rounding"
            raised = LIMITS.repair_growth * (margins - LIMITS.repair_growth * fit.surpluses)
            margins = np.where(fit.surpluses < 0.0, raised, margins)
        else:
            return None
        if not (self.is_closed and self.has_cells) and finite.plan.gives_lower_bound:
            self._bound(solved, self._minorant(solved), guides=not self.has_cells)
        return solved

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
        remedy = "use a finer covering" if self.options.covering else "raise max_points"
        return (
            f"there is no room for the covering's buffer in {' and '.join(dict.fromkeys(names))} "
            f"(solver status {status!r}). Loosen whatever pins the function to a bound, or {remedy}"
        )


def within(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
