"""Mehrotra's step on linear rows, with Gondzio's centrality correctors.

Among very many rows, a few stray from the central path and cut every step short. A corrector looks
beyond the step's end, and moves the products s·z that would be far from their target there. It is
one more solve with the same factorisation, and is added at the weight that allows the longest step.

The step in `_compiled` serves soft rows and cones too. This one does not build on it, so that the
first fit of a table has none of that code to compile, and takes fewer passes over its rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from socpkern._types import Floats
from socpkern.ipm._compiled import ACCURACY, LEAST_MU, MU, State, move, weigh
from socpkern.ipm._iteration import SHORT_PREDICTOR, STEP_FRACTION
from socpkern.ipm._reduction import factor, solve_reduced
from socpkern.ipm.native._lanes import accumulate, fill, larger, smaller
from socpkern.ipm.native._linking import Struct, linked

MOST_CENTRING = 0.2  # the largest σ: after a short predictor, it is the correctors that centre
MOST_CORRECTORS = 4  # the most correctors in one step
LOOK_AHEAD = 0.5  # a corrector aims at a step that is longer by this much
CENTRAL = 2.5  # a product within this factor of its target is left alone
WEIGHTS = 4  # so many weights are tried for a corrector, evenly spaced up to 1
LEAST_GAIN = 1.01  # the factor by which a corrector must lengthen the step
LONG_ENOUGH = 0.95  # a step of this length gets no further corrector


@dataclass(frozen=True, eq=False)
class Change(Struct):
    """Work space for a change of the step. The state's `Adx` holds A dx."""

    dx: Floats
    dz: Floats
    zeros: Floats  # over the variables


@linked
def _solve(state: State, change: Change, rx: Floats, accuracy: float) -> None:
    """Find the change that has  P dx + Aᵀdz = rx  and  dz = D (A dx + the state's shift)."""
    system = state.system
    for i in range(system.n_rows):
        change.dz[i] = system.weights[i] * state.shift[i]
    solve_reduced(system, rx, state.shift, change.dx, change.dz, state.Adx, accuracy)


@linked
def _reach(state: State, change: Change, weight: float) -> float:
    """Return how far the step could go with the change at this weight, up to a full step."""
    rate = STEP_FRACTION
    for i in range(state.system.n_rows):
        primal = (weight * state.Adx[i] - state.ds[i]) * state.z[i]
        dual = -(weight * change.dz[i] + state.dz[i]) * state.s[i]
        rate = larger(rate, larger(primal, dual) / (state.s[i] * state.z[i]))
    return 1.0 / rate


@linked
def _add(state: State, change: Change, weight: float) -> None:
    accumulate(state.system.n_core, weight, change.dx, state.dx)
    accumulate(state.system.n_rows, -weight, state.Adx, state.ds)
    accumulate(state.system.n_rows, weight, change.dz, state.dz)


@linked
def _new_step(state: State, change: Change, target: float, weight: float, accuracy: float) -> float:
    """Aim at s·z = target · share, with the last step's second-order term at this weight."""
    for i in range(state.system.n_rows):
        product = target * state.hard.share[i] - weight * state.ds[i] * state.dz[i]
        state.shift[i] = state.rz[i] - state.s[i] + product / state.z[i]
        state.ds[i], state.dz[i] = -state.rz[i], 0.0
    fill(state.system.n_core, 0.0, state.dx)
    _solve(state, change, state.rx, accuracy)
    reach = _reach(state, change, 1.0)
    _add(state, change, 1.0)
    return reach


@linked
def _correct(state: State, change: Change, target: float, reach: float) -> float:
    """Add a corrector if it lengthens a step that has this reach, and return the new reach."""
    length = smaller(reach + LOOK_AHEAD, 1.0)
    for i in range(state.system.n_rows):
        product = (state.s[i] + length * state.ds[i]) * (state.z[i] + length * state.dz[i])
        low, high = target * state.hard.share[i] / CENTRAL, target * state.hard.share[i] * CENTRAL
        wanted = smaller(larger(product, low), high)
        state.shift[i] = larger(wanted - product, -high) / state.z[i]
    _solve(state, change, change.zeros, state.numbers[ACCURACY])
    longest, best_weight = LEAST_GAIN * reach, 0.0
    for count in range(WEIGHTS, 0, -1):
        weight = count / WEIGHTS
        trial_reach = _reach(state, change, weight)
        if trial_reach > longest:
            longest = trial_reach
            best_weight = weight
        elif best_weight > 0.0:  # the reach has one peak
            break
    if best_weight == 0.0:
        return reach
    _add(state, change, best_weight)
    return longest


@linked
def corrected_step(state: State, change: Change) -> float:
    """Take a step, and return its length (0 if it failed)."""
    if not (weigh(state) and factor(state.system)):
        return 0.0
    numbers = state.numbers
    reach = smaller(_new_step(state, change, 0.0, 0.0, math.inf), 1.0)
    sigma = smaller((1.0 - reach) ** 2, MOST_CENTRING)
    target = larger(sigma * numbers[MU], numbers[LEAST_MU])
    # After a short predictor, its full second-order term would overshoot.
    weight = smaller(1.0, reach / SHORT_PREDICTOR)
    reach = _new_step(state, change, target, weight, numbers[ACCURACY])
    for _ in range(MOST_CORRECTORS):
        before = reach
        if reach < LONG_ENOUGH:
            reach = _correct(state, change, target, reach)
        if reach == before:
            break
    move(state, STEP_FRACTION * reach, 0.0)
    return STEP_FRACTION * reach
