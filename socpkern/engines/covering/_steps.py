"""The steps of a search: solve the relaxation, or solve with buffers and check the answer."""

import functools

import numpy as np

from socpkern._errors import InfeasibleError, SolverError
from socpkern._types import TINY, Floats
from socpkern.engines.covering._final_check import CheckedFit, final_check
from socpkern.engines.covering._history import History
from socpkern.engines.covering._lower_bound import conflicts, lower_bound, proves_infeasible
from socpkern.engines.covering._settings import (
    FINE,
    LIMITS,
    PRODUCTS,
    RANK,
    SHARES,
    TOLERANCES,
    within,
)
from socpkern.engines.covering.discretise._contacts import (
    pinned,
    touching,
    why_no_room,
    with_collars,
)
from socpkern.engines.covering.discretise._discretisation import Discretisation, first_plan
from socpkern.engines.covering.discretise._plan import Plan, ShapeRows
from socpkern.engines.covering.discretise._refinement import Guide
from socpkern.engines.covering.discretise._solving import Solved
from socpkern.engines.covering.products._generation import solve_all_rows
from socpkern.ipm._iteration import SolverSettings
from socpkern.ipm._lagrangian import minorant
from socpkern.problem._certificate import Certificate, ProvenFit
from socpkern.problem._functions import Functions
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement


class Steps:
    """Solves the relaxed and the tightened programs of one statement, and keeps what they prove."""

    def __init__(self, statement: Statement, options: Options) -> None:
        statement = with_collars(statement)
        self.statement, self.options = statement, options
        self.target = options.gap_tol * statement.inlier_share  # the relative gap to aim at
        self.discretisation = _first_discretisation(statement, options, self.target)
        self.certificate = Certificate(statement, options)
        self.history = History(self.certificate)
        self._settings = self._tightened_settings()
        # The latest usable relaxation, and the functions of the latest one that guided cells.
        self.relaxed: Solved | None = None
        self.reference: Functions | None = None
        # Why there is no proven fit, as long as there is none.
        self.obstacle = "no solve converged"

    def _tightened_settings(self) -> SolverSettings:
        options, discretisation = self.options, self.discretisation
        if (options.covering is None and discretisation.plan.covers) or discretisation.is_clustered:
            loosest = TOLERANCES.adaptive
        elif options.covering is not None and isinstance(options.rank_tol, str):
            loosest = TOLERANCES.automatic_rank
        else:
            loosest = TOLERANCES.fixed
        tol = within(SHARES.solver * self.target, TOLERANCES.feasibility, loosest)
        return SolverSettings(tol, TOLERANCES.feasibility, verbose=options.verbose > 1)

    @property
    def is_closed(self) -> bool:
        """Whether the gap is within its target."""
        return self.certificate.gap <= self.target

    def allowed_gap(self, solved: Solved) -> float:
        """Return the target in units of the objective, judging by this program's optimum."""
        return self.target * solved.scale

    # The relaxation.

    def relax(self) -> Solved:
        """Solve with the rows at points of the regions alone, and take its lower bound.

        A failure is an error, unless there is a fit or a guide to go on with.
        """
        discretisation, last = self.discretisation, self.relaxed
        row_sets = discretisation.plan.row_sets(False, self.reference)
        is_same_basis = last is not None and last.assembly.sampled is discretisation.sampled
        if last and is_same_basis and last.assembly.row_sets == row_sets:
            return last
        tol = within(SHARES.solver * self.target, TOLERANCES.feasibility, TOLERANCES.relaxed)
        settings = self._settings._replace(tol=tol, feasibility=tol)
        margins = self._leeway(row_sets, tol)
        while not (solved := discretisation.solve(row_sets, settings, margins)).is_usable:
            if self.certificate.best or (self.reference and solved.result.status != "infeasible"):
                return solved
            self._raise_rank_or_fail(solved, row_sets)
        self._add_bound(solved, prices_rank=True)
        self.relaxed = solved
        return solved

    def _leeway(self, row_sets: ShapeRows, tol: float) -> Floats:
        """Return a small negative margin for each inequality that the zero function meets.

        Opposed shapes leave the rows no interior, and their multipliers no bound. A little leeway
        restores both. The lower bound is still that of the rows without it.
        """
        sizes = [
            max((row_set.size for row_set in its_row_sets), default=0.0)
            * (not inequality.on_biases and inequality.b_0 <= 0.0)
            for inequality, its_row_sets in zip(self.statement.inequalities, row_sets, strict=True)
        ]
        return -TOLERANCES.leeway * tol * self.statement.unit * np.array(sizes)

    def _raise_rank_or_fail(self, failed: Solved, row_sets: ShapeRows) -> None:
        """Enlarge the basis after a relaxation has failed, or raise an error if that is no use."""
        discretisation, status = self.discretisation, failed.result.status
        is_infeasible = status == "infeasible"
        is_proven = is_infeasible and proves_infeasible(
            failed.assembly, minorant(failed.system, failed.result)
        )
        if not is_proven and discretisation.raise_rank(RANK.leap, row_sets):
            return
        names = " and ".join(conflicts(failed.assembly, failed.result.z))
        is_complete = discretisation.is_finest and discretisation.rank < discretisation.rank_limit
        if is_proven or (is_infeasible and is_complete):
            raise InfeasibleError(f"no function of this kernel satisfies {names}")
        sentences = [
            f"the solver ended with status {status!r} at rank {discretisation.rank}.",
            why_no_room(self.statement),
            f"Check that {names or 'the constraints'} can all hold; if so, raise lambda_f, "
            "lower rank_tol or raise max_rank",
        ]
        raise SolverError(" ".join(filter(None, sentences)))

    def take_as_guide(self, relaxed: Solved) -> Guide:
        """Return what a relaxation says about the cells. Later rows of Hessians align with it."""
        guide = Guide(self.discretisation.plan, relaxed)
        self.reference = guide.functions
        return guide

    def _add_bound(self, solved: Solved, prices_rank: bool) -> None:
        """Turn a program's multipliers into a lower bound."""
        allowed, free_bound = self.allowed_gap(solved), solved.assembly.free_bound(solved.result.x)
        line = minorant(solved.system, solved.result, free_bound, SHARES.unpolished * allowed)
        bound = lower_bound(solved.assembly, line, SHARES.bound * allowed)
        self.history.add_bound(bound.value, bound.rank_loss, prices_rank)

    # The tightened program.

    def tighten_and_check(self, gap: float) -> Solved | None:
        """Solve with buffers, and keep the fit if it passes the final check; else return None.

        `gap` is the least that the round can reach; product coverings need be no more exact.
        """
        discretisation, margins = self.discretisation, self._first_margins
        for _ in range(1 + LIMITS.repairs):
            solved = solve_all_rows(discretisation, self._settings, margins, self.reference, gap)
            if not solved.is_usable:
                self.obstacle = self._why_unsolved(solved)
                return None
            fit = self._check(solved, discretisation.plan, solved.assembly.row_sets)
            if not fit.failing:
                self._add_bound_of_tightened(solved)
                return solved
            self.obstacle = f"{' and '.join(fit.failing)} cannot be met beyond rounding"
            wider = LIMITS.repair_growth * (margins - LIMITS.repair_growth * fit.surpluses)
            margins = np.where(fit.surpluses < 0.0, wider, margins)
        return None

    def find_binding_rows(self) -> None:
        """Run the first few generations of the product coverings' rows, and prove nothing."""
        given = self.discretisation, self._settings, self._first_margins, self.reference
        solve_all_rows(*given, self.target, PRODUCTS.exploring)

    def check_relaxation(self, relaxed: Solved, plan: Plan) -> None:
        """Keep a relaxation's solution as a fit, if the buffers of this plan prove its shapes."""
        self._check(relaxed, plan, plan.row_sets(True, self.reference))

    def _check(self, solved: Solved, plan: Plan, row_sets: ShapeRows) -> CheckedFit:
        """Make the final check, and keep the fit if it passes."""
        solver_error = self._settings.tol / self.target * self.allowed_gap(solved)
        fit = final_check(solved.assembly, solved.result.x, row_sets, solver_error)
        if not fit.failing:
            proven = ProvenFit(
                fit.functions,
                fit.biases,
                fit.objective,
                self.statement.unit,
                self.discretisation.rank,
                plan.n_points,
                solved.result.iterations,
                touching(self.statement),
                plan.largest_buffer,
                plan.covering_free,
            )
            self.certificate.add_fit(proven)
        return fit

    def _add_bound_of_tightened(self, solved: Solved) -> None:
        """Take a lower bound from the tightened program's multipliers, where they give one."""
        has_cells = self.discretisation.has_cells
        if not (self.is_closed and has_cells) and self.discretisation.plan.gives_lower_bound:
            self._add_bound(solved, prices_rank=not has_cells)

    @functools.cached_property
    def _first_margins(self) -> Floats:
        """A margin against rounding for each inequality that a free bias lifts at little cost.

        One that is pinned to its bound has no room for a margin.
        """
        statement, has_no_room = self.statement, pinned(self.statement)
        lower, upper, A, _ = statement.bias_set
        is_free = (np.isinf(lower) & np.isinf(upper) & ~A.any(axis=0)).tolist()
        sizes = [
            max([0.0, *[abs(weight) for p, weight in inequality.on_biases if is_free[p]]])
            * (inequality not in has_no_room)
            for inequality in statement.inequalities
        ]
        return TOLERANCES.bias_margin * statement.unit * statement.inlier_share * np.array(sizes)

    def _why_unsolved(self, solved: Solved) -> str:
        """Say why the rows with buffers had no solution."""
        status, statement = solved.result.status, self.statement
        if status == "infeasible":
            names = conflicts(solved.assembly, solved.result.z)
        else:
            names = [inequality.name for inequality in statement.inequalities]
            names += [equation.name for equation in statement.equations]
        remedy = "use a finer covering" if self.options.covering else "raise max_points"
        return (
            f"there is no room for the covering's buffer in {' and '.join(dict.fromkeys(names))} "
            f"(solver status {status!r}). Loosen whatever pins the function to a bound, or {remedy}"
        )

    # Changes of the discretisation that depend on the relaxation, or outdate it.

    def raise_rank(self, allowed: float) -> bool:
        """Enlarge the basis until it should cost little of this allowed gap; say if it grew."""
        discretisation, rank_loss = self.discretisation, self.history.rank_loss
        tol_factor = within(SHARES.raised_rank * allowed / max(rank_loss, TINY), *RANK.step_range)
        plan, growth = discretisation.plan, 2.0
        if plan.products and discretisation.rank >= RANK.first and rank_loss > 0.0:
            needed = (rank_loss / (SHARES.rank * allowed)) ** (1 / PRODUCTS.rank_power)
            growth = within(needed, PRODUCTS.least_growth, growth)
        return discretisation.raise_rank(tol_factor, plan.row_sets(False, self.reference), growth)

    def switch_to_products(self) -> bool:
        """Replace cells by product coverings where those suit; say whether any were replaced."""
        if is_switched := self.discretisation.switch_to_products():
            self.relaxed = None  # its multipliers belong to rows that are gone
        return is_switched


def _first_discretisation(statement: Statement, options: Options, target: float) -> Discretisation:
    """Return the first coverings, and an empty basis whose tolerance suits the target gap."""
    plan, terms = first_plan(statement, options, FINE.eta * target), statement.space.terms
    if not isinstance(options.rank_tol, str):
        return Discretisation(statement, options, options.rank_tol, options.max_rank, plan)
    ridge = statement.regularizer.lambda_f * statement.unit**2 / statement.cost_unit
    factor, weights = RANK.tol_factor, statement.samples.weights
    if any(len(inputs) > 2 for inputs, _ in terms):  # there a small tolerance takes a high rank
        effective_samples = 1.0 / float(weights @ weights)
        factor *= within(effective_samples / RANK.few_samples, 1.0, 10.0)
    rank_tol = within(factor * (ridge or RANK.typical_ridge) * target, *RANK.tol_range)
    spanning_rank = int(min(plan.spanning_rank(), options.max_rank))
    rank_cap = max(RANK.first, RANK.per_term * len(terms), spanning_rank)
    return Discretisation(statement, options, rank_tol, rank_cap, plan)
