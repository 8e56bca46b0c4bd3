"""Solving a structured program, and reading a lower bound off its multipliers."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.ipm import _plain
from socpkern.ipm._cones import Cones, lift_into, update_scaling
from socpkern.ipm._iteration import Embedding, Method, Progress
from socpkern.ipm._result import Result, Settings
from socpkern.ipm._structured import StructuredSystem


class Plain(Method):
    """The compiled iteration of `_plain`."""

    def __init__(self, system: StructuredSystem, settings: Settings) -> None:
        super().__init__(settings)
        self.system, cones, units = system, system.cones, system.units
        soft, floors, n_soft, m = system.soft, system.floors.start, len(system.cap), len(system.b)
        x, s, z = system.start()
        hard = Cones(soft.stop, floors, cones.count, cones.starts, cones.w, cones.beta, cones.share)
        spans = 0, cones.zero, soft.stop, floors - soft.stop, cones.linear_end, m - cones.linear_end
        numbers = np.full(_plain.NUMBERS, math.inf)
        numbers[: _plain.OBJECTIVE] = (
            *(self.tol, system.constant, cones.linear_end - cones.zero + cones.count),
            system.cap.sum(),
            *(np.abs(system.b).max(initial=units.primal), units.dual, units.objective),
        )
        kappa, rates = np.zeros((2, n_soft))
        kappa[: len(system.kappa)] = system.kappa
        self.state = _plain.State(
            *(system.reduced, hard, soft.start, n_soft, np.array(spans, dtype=np.int64), numbers),
            *(system.q, system.b, system.cap, kappa, rates),
            *(x[: system.n_core], *np.zeros((3, system.n_core)), s, z, *np.zeros((5, m))),
        )
        _plain.move(self.state, 0.0, 0.0)

    def solution(self) -> tuple[Floats, Floats, Floats]:
        state = self.state
        return self.system.with_slacks(state.x, state.s, state.z), state.s.copy(), state.z.copy()

    def _progress(self) -> Progress:
        return Progress(*self.state.numbers[_plain.OBJECTIVE : _plain.MU].tolist())

    def _step(self) -> float:
        system = self.system
        apart = system.is_large or system.cones.zero > 0  # threads and equalities need Python
        if apart and not (_plain.weigh(self.state) and system.factor_weighted()):
            return 0.0
        return _plain.advance(self.state, apart)


def solve_structured(system: StructuredSystem, settings: Settings) -> Result:
    """Try the plain iteration, which is faster; the embedding takes over if that fails."""
    with np.errstate(all="ignore"):
        plain = Plain(system, settings).run()
        if plain.status == "optimal":
            return plain
        second = Embedding(system, settings).run()
    failed = second.status in ("max_iterations", "numerical_error")
    kept = plain if failed and plain.status == "inaccurate" else second
    return replace(kept, iterations=plain.iterations + second.iterations)


class Minorant(NamedTuple):
    """constant + gradient·x, which on the feasible set lies below the objective less its ridges.

    Blocks of kind "cone" take no part, so the caller may minimise over them in closed form.
    For an infeasible program it lies below zero on the feasible set instead.
    """

    constant: float
    gradient: Floats
    x: Floats  # where the squares are linearised
    z: Floats


def minorant(system: StructuredSystem, result: Result) -> Minorant:
    """Return the Lagrangian at the result's multipliers. It is valid however poor they are."""
    cones, n, weight = system.cones, system.n_core, float(result.status != "infeasible")
    x, z = _polished(system, result) if weight else (np.zeros_like(system.q), result.z.copy())
    lift_into(cones, z)
    for block in system.blocks:
        if block.kind == "cone":
            block.of(z)[:] = 0.0
        elif block.cap is not None:
            np.minimum(block.of(z), weight * block.cap, out=block.of(z))
    Px, Ax, Atz = np.zeros_like(x), np.zeros_like(z), np.zeros_like(x)
    system.multiply(x, z, Px, Ax, Atz)
    squares = Px[:n] - system.ridge * x[:n]
    kappa = system.kappa
    smoothing = kappa @ z[cones.zero : cones.zero + len(kappa)] ** 2
    constant = weight * system.constant - system.b @ z - 0.5 * (x[:n] @ squares + smoothing)
    return Minorant(float(constant), weight * system.q[:n] + squares + Atz[:n], x, z)


def _polished(system: StructuredSystem, result: Result) -> tuple[Floats, Floats]:
    """Take the Newton step that removes the dual residual, which free variables cannot bear."""
    x, z = result.x, result.z
    dx, Px, Atz, dz, Ax = (np.zeros_like(like) for like in (x, x, x, z, z))
    if update_scaling(system.cones, result.s, z) and system.factor():
        system.multiply(x, z, Px, Ax, Atz)
        accuracy = 1e-15 * system.units.dual
        system.solve(-(Px + Atz + system.q), np.zeros_like(z), dx, dz, Ax, accuracy)
    return (x + dx, z + dz) if np.isfinite(dz).all() else (x, z.copy())
