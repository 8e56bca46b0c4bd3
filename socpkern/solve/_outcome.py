"""From a statement, through an engine, to a solution."""

from collections.abc import Sequence
from typing import NamedTuple

from socpkern._threads import serial_blas
from socpkern.engines._engine import Engine
from socpkern.problem._constraints import AnyConstraint
from socpkern.problem._statement import Statement
from socpkern.solve._solution import Solution, solution_of


class Outcome(NamedTuple):
    """A proven solution. `Certified` describes the other fields."""

    solution: Solution
    advice: str | None
    freedom: tuple[float, ...] | None


def solve_with(
    engine: Engine, statement: Statement, constraints: Sequence[AnyConstraint] = ()
) -> Outcome:
    """Solve a statement. `constraints` are those that `verify` examines by default."""
    with serial_blas():
        fit, report, advice, freedom = engine.solve(statement)
    solution = solution_of(statement, fit.functions, fit.biases, report, constraints, fit.unit)
    return Outcome(solution, advice, freedom)
