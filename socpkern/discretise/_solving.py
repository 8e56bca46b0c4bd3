"""Handing programs to the solver: once, or as often as a smooth loss needs."""

from collections.abc import Callable
from dataclasses import dataclass

from socpkern._types import Floats
from socpkern.discretise._assembly import Assembly
from socpkern.discretise._newton import MAX_STEPS, has_converged, step_length
from socpkern.ipm._iteration import Result, Settings
from socpkern.ipm._lagrangian import solve_structured
from socpkern.ipm._structured import StructuredSystem


@dataclass(frozen=True, eq=False)
class Solved:
    """A program with the solver's answer."""

    assembly: Assembly
    system: StructuredSystem
    result: Result

    @property
    def is_usable(self) -> bool:
        """Whether the answer is worth checking."""
        return self.result.status in ("optimal", "inaccurate")


def solve_once(
    assembly: Assembly, settings: Settings, system: StructuredSystem | None = None
) -> Solved:
    """Solve the program, with its system if that is at hand."""
    system = system or StructuredSystem(assembly.program)
    return Solved(assembly, system, solve_structured(system, settings))


def minimise(
    solve: Callable[[Floats | None], Solved], tol: float, around: Floats | None
) -> tuple[Solved, Floats | None]:
    """Solve around better and better predictions, or just once if there are none to improve.

    Also returns the predictions from which a similar program should start.
    """
    solved = solve(around)
    for _ in range(MAX_STEPS):
        if around is None or not solved.is_usable:
            break
        assembly, x = solved.assembly, solved.result.x
        predictions, parabolas = assembly.predictions(x), assembly.parabolas
        tolerance = tol * max(solved.result.objective, assembly.statement.small_cost)
        if has_converged(parabolas, predictions, tolerance, assembly.reach(x)):
            return solved, predictions
        around = around + step_length(parabolas, predictions, tolerance) * (predictions - around)
        if not (following := solve(around)).is_usable:
            break  # the rows are the same, so the last solution still meets them
        solved = following
    return solved, around
