"""Handing programs to the solver: once, or as often as a smooth loss needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats
from socpkern.engines.covering.discretise._assembly import Assembly
from socpkern.engines.covering.discretise._newton import Centre, step_length
from socpkern.ipm._iteration import Result, SolverSettings
from socpkern.ipm._lagrangian import Guess, solve_structured
from socpkern.ipm._structured import StructuredSystem
from socpkern.problem._functions import Functions

# The most steps of Newton's method. Separable classes gain one unit of log-odds in each.
MAX_STEPS = 100
# After this many full steps that gain nothing, the solver's errors outweigh what is left to gain.
PATIENCE = 6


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

    @property
    def scale(self) -> float:
        """The objective that relative gaps and tolerances refer to."""
        return max(self.result.objective, self.assembly.statement.small_cost)

    def functions(self) -> Functions:
        """Return the functions of the answer."""
        w, slopes, _ = self.assembly.unpack(self.result.x)
        return self.assembly.functions(w, slopes)


def guess_from(earlier: Solved | None, assembly: Assembly) -> Floats | None:
    """Return an earlier solution, if there is one, as values of a program's variables."""
    if earlier is None or not earlier.is_usable:
        return None
    return assembly.guess(earlier.assembly, earlier.result.x)


def solve_once(
    assembly: Assembly,
    settings: SolverSettings,
    guess: Guess | None = None,
    system: StructuredSystem | None = None,
) -> Solved:
    """Solve the program, from a guess and with its system if those are at hand."""
    system = system or StructuredSystem(assembly.program)
    return Solved(assembly, system, solve_structured(system, settings, guess))


def minimise(
    solve: Callable[[Centre | None], Solved], tol: float, around: Centre | None
) -> tuple[Solved, Centre | None]:
    """Minimise smooth losses by Newton's method, from `around`; if that is None, solve once.

    Also returns the predictions from which a similar program should start.
    """
    best = solved = solve(around)
    least_objective, idle_steps = math.inf, 0
    for _ in range(MAX_STEPS):
        if around is None or not solved.is_usable or idle_steps == PATIENCE:
            break
        assembly, x = solved.assembly, solved.result.x
        predictions, parabolas = assembly.predictions(x), assembly.parabolas
        slopes = {parabola.function: parabola.slopes(predictions) for parabola in parabolas}
        tolerance = tol * solved.scale
        tangents = [parabola.tangent(predictions) for parabola in parabolas]
        objective = solved.result.objective + sum(tangent.excess for tangent in tangents)
        # The shortfall and the imbalance are what the parabolas would cost a lower bound. An
        # objective near zero needs no better bound than zero.
        shortfall = sum(tangent.shortfall for tangent in tangents)
        slope_change = sum(np.abs(tangent.slope_change).sum() for tangent in tangents)
        imbalance = assembly.free_bound(x) * slope_change
        if shortfall + imbalance <= tolerance or objective <= tolerance:
            return solved, Centre(predictions, slopes)
        length = step_length(parabolas, predictions, tolerance)
        idle_steps = 0 if objective < least_objective - tolerance else idle_steps + (length == 1.0)
        if objective < least_objective:
            best, least_objective = solved, objective
        around = Centre(around.predictions + length * (predictions - around.predictions), slopes)
        solved = solve(around)
    return best, around
