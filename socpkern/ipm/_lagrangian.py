"""Solving a structured program, and reading a lower bound off its multipliers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.ipm import _compiled
from socpkern.ipm._compiled import CompiledMethod
from socpkern.ipm._cones import lift_into, update_scaling
from socpkern.ipm._iteration import STEP_FRACTION, Embedding
from socpkern.ipm._result import Result, SolverSettings
from socpkern.ipm._structured import StructuredSystem

WARM_DISTANCE = 0.02  # a warm start's distance from the cone's boundary, in natural units
WARM_ITERATIONS = 30  # a warm start that has not converged by then gives way to a cold one
# The most Newton steps that remove the dual residual before a bound is read off. One is usually
# enough. Under a tiny ridge, further steps spare the caller a sharper solve.
POLISHING_STEPS = 4
# The most work in one compiled call, in the units of `gram_cost`. Ctrl-C waits for the call.
CALL_WORK = 1e8
ROW_WORK = 1000  # what a row costs in an iteration, apart from its part in a Gram matrix


class Interrupted(NamedTuple):
    """A solve of a program that differs from the next one only in its keyed rows."""

    system: StructuredSystem
    result: Result


Guess = Floats | Interrupted


class BlockMethod(CompiledMethod):
    """The compiled iteration on a program of blocks."""

    def __init__(
        self, system: StructuredSystem, settings: SolverSettings, guess: Guess | None = None
    ) -> None:
        self.system = system
        if isinstance(guess, Interrupted):
            start = guess.result.x[: system.n_core].copy(), *system.resume(*guess)
        else:
            x = np.zeros(system.n_core) if guess is None else guess[: system.n_core].copy()
            start = x, *system.centre(x, 1.0 if guess is None else WARM_DISTANCE)
        super().__init__(system.reduced, system.q, system.constant, system.units, settings, start)

    def solution(self) -> tuple[Floats, Floats, Floats]:
        x, s, z = super().solution()
        return self.system.with_slacks(x, s, z), s, z

    def _steps(self) -> tuple[int, float]:
        system, settings, most = self.system, self.settings, 1
        # Threads, and the Schur complement of equalities, are not available in compiled code.
        factors_in_python = system.is_large or system.cones.zero > 0
        if factors_in_python and not (_compiled.weigh(self.state) and system.factor_weighted()):
            return 1, 0.0
        if not (factors_in_python or settings.verbose):
            matrix = system.matrix.envelope
            work = system.cost + ROW_WORK * (len(system.b) + 1) + matrix.n_values * matrix.size
            most = min(int(CALL_WORK / work) + 1, settings.max_iterations - self.count)
        count = _compiled.advance(self.state, most, factors_in_python)
        return count, self.state.numbers[_compiled.LENGTH]


def solve_structured(
    system: StructuredSystem, settings: SolverSettings, guess: Guess | None = None
) -> Result:
    """Run the compiled iteration from the guess, then from a cold start, then the embedding.

    The first to reach the optimum ends the solve. Only the embedding can prove infeasibility.

    `guess` holds values near the answer for the program's variables, each at `run.of(guess)`; the
    `x` of a result for the same variables will do. It need not be feasible. It saves iterations if
    it is good, and is dropped if it is not. An `Interrupted` solve also has multipliers to offer.
    """
    spent = 0
    with np.errstate(all="ignore"):
        if guess is not None:
            limit = min(settings.max_iterations, WARM_ITERATIONS)
            warm = BlockMethod(system, settings._replace(max_iterations=limit), guess).run()
            if warm.status == "optimal":
                return warm
            spent = warm.iterations
        kept = cold = BlockMethod(system, settings).run()
        if cold.status != "optimal":
            embedded = Embedding(system, settings).run()
            failed = embedded.status in ("max_iterations", "numerical_error")
            kept = cold if failed and cold.status == "inaccurate" else embedded
            spent += cold.iterations + embedded.iterations - kept.iterations
    return replace(kept, iterations=kept.iterations + spent) if spent else kept


class Minorant(NamedTuple):
    """constant + gradient·x, which on the feasible set lies below the objective less its ridges.

    Blocks of kind "cone" take no part, so the caller may minimise over them in closed form.
    For an infeasible program it lies below zero on the feasible set instead.
    """

    constant: float
    gradient: Floats
    x: Floats  # where the squares are linearised
    z: Floats


def minorant(
    system: StructuredSystem, result: Result, reach: float = 1.0, negligible: float = 0.0
) -> Minorant:
    """Return the Lagrangian at the result's multipliers. It is valid however poor they are.

    They are polished first, unless the dual residual would cost a bound a `negligible` amount,
    with variables that have no ridge as large as `reach`.
    """
    cones, n, weight = system.cones, system.n_core, float(result.status != "infeasible")
    x, z = result.x if weight else np.zeros(len(system.q)), result.z.copy()
    if weight and not _residual_cost(system, result, reach) < negligible:
        x, z = _polished(system, result)
    lift_into(cones, z)
    soft = z[system.soft]
    np.minimum(soft, weight * system.cap, out=soft)
    for block in system.blocks:
        if block.kind == "cone":
            block.of(z)[:] = 0.0
    Px, Atz = system.core_products(x, z)
    squares = Px - system.ridge * x[:n]
    kappa = system.kappa
    smoothing = kappa @ soft[: len(kappa)] ** 2 if len(kappa) else 0.0
    constant = weight * system.constant - system.b @ z - 0.5 * (x[:n] @ squares + smoothing)
    return Minorant(float(constant), weight * system.q[:n] + squares + Atz, x, z)


def _residual_cost(system: StructuredSystem, result: Result, reach: float) -> float:
    """Return how far the dual residual can lower the Lagrangian."""
    Px, Atz = system.core_products(result.x, result.z)
    residual = np.abs(Px + Atz + system.q[: system.n_core])
    return float(residual @ (residual / np.maximum(system.ridge, residual / reach + TINY)))


def _polished(system: StructuredSystem, result: Result) -> tuple[Floats, Floats]:
    """Take the Newton step that removes the dual residual, which a bound cannot afford.

    On a variable without a ridge, any residual lowers the Lagrangian in proportion to its range.
    Multipliers that a step would take below zero stop short, and the next step removes the rest.
    """
    x, z, cones = result.x, result.z.copy(), system.cones
    linear, soft, sign_rows = slice(cones.zero, cones.linear_end), system.soft, system.sign_rows
    dx, Px, Atz, dz, Ax = (np.zeros(len(like)) for like in (x, x, x, z, z))
    for _ in range(POLISHING_STEPS):
        if not (update_scaling(cones, result.s, z) and system.factor()):
            break
        system.multiply(x, z, Px, Ax, Atz)
        accuracy = 1e-15 * system.units.dual
        system.solve(-(Px + Atz + system.q), np.zeros(len(z)), dx, dz, Ax, accuracy)
        if not np.isfinite(dz).all():
            break
        if (z[linear] + dz[linear]).min(initial=0.0) >= 0.0:
            return x + dx, z + dz
        dz[linear] = np.maximum(dz[linear], -STEP_FRACTION * z[linear])
        dz[soft] = np.minimum(dz[soft], STEP_FRACTION * z[sign_rows])
        dz[sign_rows] = -dz[soft]
        x, z = x + dx, z + dz
    return x, z
