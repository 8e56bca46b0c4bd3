"""The two ways from a statement to a proven solution: coverings, or a spline's own pieces."""

from collections.abc import Sequence
from typing import NamedTuple

from socpkern._errors import SolverError
from socpkern._threads import serial_blas
from socpkern.engines.spline._fit import SplineSearch, make_objective
from socpkern.problem._constraints import AnyConstraint
from socpkern.problem._options import Options
from socpkern.problem._report import Report, distance
from socpkern.problem._statement import Statement
from socpkern.solve._solution import Solution, solution_of

BOUND_ROUNDING = 1e-7  # of the objective: how far a valid lower bound may come out above it


class Outcome(NamedTuple):
    """A proven solution."""

    solution: Solution
    advice: str | None  # the text of a `GapWarning`
    freedom: tuple[float, ...] | None = None  # each term's degrees of freedom


def by_coverings(
    statement: Statement, options: Options, constraints: Sequence[AnyConstraint] = ()
) -> Outcome:
    """Solve any statement by the paper's method."""
    from socpkern.engines.covering._diagnosis import advice, make_report  # only fitting needs Numba
    from socpkern.engines.covering._search import Search

    with serial_blas():
        search = Search(statement, options)
        best = search.run()
    report, fit = make_report(search, best), best.fit
    solution = solution_of(
        statement, fit.functions, fit.biases, report, constraints, statement.unit
    )
    return Outcome(solution, advice(search, report) or None)


def by_pieces(statement: Statement, options: Options) -> Outcome:
    """Solve a statement that `is_exact`."""
    with serial_blas():
        search = SplineSearch(statement, options, make_objective(statement, options))
        search.run()
    assert search.best is not None
    (objective, functions, biases, touching), ridge = search.best, statement.regularizer
    if search.lower > objective + BOUND_ROUNDING * max(objective, statement.small_cost):
        raise SolverError(f"the lower bound {search.lower!r} exceeds the objective {objective!r}")
    lower = min(search.lower, objective)
    report = Report(
        status="optimal" if search.gap <= options.gap_tol else "suboptimal",
        objective=objective,
        lower_bound=lower,
        gap=search.gap,
        distance_bound=distance(objective - lower, ridge.lambda_f),
        bias_distance_bound=distance(objective - lower, ridge.lambda_b),
        rank=search.table.rank,
        n_points=search.n_points,
        eta=0.0,
        covering_free=(),
        iterations=search.iterations,
        total_iterations=search.objective.steps,
        touching=touching,
    )
    remedy = "max_points" if 2 * search.n_points > options.max_points else "gap_tol or lambda_f"
    advice = (
        f"The shapes hold, but the gap is {report.gap:.2g}, above gap_tol={options.gap_tol:g}. "
        f"Raise {remedy}."
    )
    solution = solution_of(statement, functions, biases, report, (), search.unit)
    return Outcome(solution, None if report.status == "optimal" else advice, search.freedom())
