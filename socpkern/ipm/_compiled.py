"""Mehrotra's method on a structured program, with each iteration compiled whole.

Unlike the homogeneous embedding (`_iteration`), it cannot prove infeasibility. But it takes two
solves in an iteration instead of three, and it treats soft rows (`_reduction`) specially. They
start feasible and stay so: with the row's value r = b − a·x,

    s₁ − s₂ = r + κ z₁,    z₁ + z₂ = cap,    u = s₂,    v = κ z₁.

A fitted curve crosses many samples on its way, and each crossing would cut a step short. So a step
may overshoot on a small share of the soft rows, which are then put back inside along those two
equations. That costs only a little dual residual, which the next step removes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from socpkern._types import TINY, Floats, Indices
from socpkern.ipm._cones import Cones, add_weighted, boundary_rate, correction, update_scaling
from socpkern.ipm._iteration import (
    CENTRING,
    INACCURATE,
    REFINEMENT,
    SHORT_PREDICTOR,
    SHORTEST_STEP,
    STEP_FRACTION,
    IterateErrors,
    Method,
    Units,
)
from socpkern.ipm._reduction import Reduced, factor, solve_reduced
from socpkern.ipm._result import SolverSettings
from socpkern.ipm.native._lanes import accumulate, dot, fill, larger, scale, smaller
from socpkern.ipm.native._linking import Struct, linked

# Above this error, a program without soft rows is well conditioned enough to skip refinement.
EARLY = 1e-3
# The share of the soft rows, weighted by their caps, that a step may take beyond their boundary. It
# shrinks with the square root of the gap, so that the last steps are ordinary ones.
OVERSHOOT = 0.1
# A soft row's s and z keep at least this share of what they would keep by falling as μ does.
KEEP = 0.8
# The least share of a soft row's s or z that a step leaves, however fast μ falls.
LEAST_KEPT = 0.005
# Bisections in the search for the longest step that overshoots on few enough soft rows.
BISECTIONS = 4

# Places in `State.numbers`, since a struct cannot hold a float. These are set from Python:
TOL = 0  # the error at which the iteration stops
NEAR = 1  # the error below which each step returns to Python, and residuals are computed afresh
CONSTANT = 2  # the objective's constant term
DEGREE = 3  # the number of inequalities and cones: μ = sᵀz / degree
TOTAL_CAP = 4  # the sum of the soft rows' caps
PRIMAL_UNIT, DUAL_UNIT, OBJECTIVE_UNIT = 5, 6, 7  # see `Units`
LEAST_MU = 8  # no step aims at a smaller μ
# These are written by the iteration:
OBJECTIVE, PRIMAL, DUAL, GAP = 9, 10, 11, 12  # see `IterateErrors`
LENGTH = 13  # the length of the last step
MU = 14
ALLOWANCE = 15  # the total cap of the soft rows on which the next step may overshoot
ACCURACY = 16  # the residual to which the corrector's solve is refined
PREDICTOR_ACCURACY = 17  # the predictor's residual: infinite if the last solve needed no refinement
NUMBERS = 18

SPANS = 3  # the rows that are not soft lie in three ranges: equalities, hard rows and cones


@dataclass(frozen=True, eq=False)
class State(Struct):
    """The iterate, a step from it, and work space.

    Vectors named after x run over the core variables, and those named after s or z over all rows.
    """

    system: Reduced
    hard: Cones  # the system's cones and scaling, without the soft rows and their sign rows
    soft: int  # the first soft row; functions here call the first sign row `sign`
    spans: Indices  # the first row and the length of each of the SPANS
    numbers: Floats
    q: Floats
    x: Floats
    s: Floats
    z: Floats
    rates: Floats  # for each soft row, 1/α for the step α that takes it to its boundary
    dx: Floats
    Px: Floats
    rx: Floats  # minus the dual residual
    ds: Floats
    dz: Floats  # a sign row's step is not stored: it is minus that of its soft row
    Adx: Floats
    rz: Floats  # the primal residual
    shift: Floats  # see `solve_reduced`


@linked
def weigh(state: State) -> bool:
    """Compute the scaling and the weights; False if rounding has put a point on the boundary."""
    if not update_scaling(state.hard, state.s, state.z):
        return False
    weights, sign = state.system.weights, state.system.first_sign_row
    for i in range(state.hard.zero, sign):
        weights[i] = 1.0 / state.hard.w[i]
    s1, z1, out = state.s[state.soft :], state.z[state.soft :], weights[state.soft :]
    s2, z2 = state.s[sign:], state.z[sign:]
    for i in range(state.system.n_soft):
        z1_z2 = z1[i] * z2[i]
        out[i] = z1_z2 / (s1[i] * z2[i] + s2[i] * z1[i] + state.system.kappa[i] * z1_z2)
    return True


@linked
def _aim_soft_rows(state: State, target: float, weight: float) -> None:
    """Prepare the soft rows for a step that aims at s·z = target · share.

    This leaves in ds the c of  ds + W²dz = −c,  and in dz the step that dx = 0 would give. `weight`
    is that of the predictor's second-order term.
    """
    soft, sign = state.soft, state.system.first_sign_row
    s1, z1, ds1, dz = state.s[soft:], state.z[soft:], state.ds[soft:], state.dz[soft:]
    s2, z2, ds2 = state.s[sign:], state.z[sign:], state.ds[sign:]
    share, weights = state.hard.share[soft:], state.system.weights[soft:]
    for i in range(state.system.n_soft):
        inverse, centre, second_order = 1.0 / (z1[i] * z2[i]), target * share[i], weight * dz[i]
        first = s1[i] + (second_order * ds1[i] - centre) * z2[i] * inverse
        second = s2[i] - (second_order * ds2[i] + centre) * z1[i] * inverse
        ds1[i], ds2[i], dz[i] = first, second, weights[i] * (second - first)


@linked
def _finish_soft_rows(state: State) -> float:
    """Given dz and A dx, write the soft rows' ds and rates. Return the largest rate."""
    soft, sign, worst = state.soft, state.system.first_sign_row, 0.0
    s1, z1, ds1, dz = state.s[soft:], state.z[soft:], state.ds[soft:], state.dz[soft:]
    s2, z2, ds2, Adx = state.s[sign:], state.z[sign:], state.ds[sign:], state.Adx[soft:]
    for i in range(state.system.n_soft):
        along, difference = dz[i] / (z1[i] * z2[i]), state.system.kappa[i] * dz[i] - Adx[i]
        rise1, rise2 = along * z2[i], -along * z1[i]  # dz/z
        first, second = -ds1[i] - s1[i] * rise1, -ds2[i] - s2[i] * rise2
        # The row with the smaller W² amplifies rounding less; the other follows from it.
        by_first = s1[i] * z2[i] < s2[i] * z1[i]
        first = first if by_first else second + difference
        second = first - difference if by_first else second
        fall = larger(-first * s2[i], -second * s1[i]) / (s1[i] * s2[i])
        rate = larger(fall, larger(-rise1, -rise2))
        ds1[i], ds2[i], state.rates[i], worst = first, second, rate, larger(worst, rate)
    return worst


@linked
def _overshot(state: State, rate: float) -> bool:
    """Say whether a step of 1/rate takes too many soft rows beyond their boundary."""
    total_cap = 0.0
    for i in range(state.system.n_soft):
        total_cap += state.system.cap[i] * (state.rates[i] > rate)
    return total_cap > state.numbers[ALLOWANCE]


@linked
def _find_step(state: State, target: float, weight: float, accuracy: float) -> float:
    """Find the step that removes all residuals and aims at s∘z = target · share. Return its 1/α.

    `weight` is that of the predictor's second-order term on the soft rows. For the other rows,
    `state.shift` must hold the result of `correction`, or zero for a predictor.
    """
    system, shift, ds, dz = state.system, state.shift, state.ds, state.dz
    _aim_soft_rows(state, target, weight)
    for span in range(SPANS):
        top = state.spans[2 * span]
        for i in range(top, top + state.spans[2 * span + 1]):
            shift[i] = state.rz[i] - state.s[i] - shift[i]
            dz[i] = system.weights[i] * shift[i]
    add_weighted(state.hard, 0, system.weights, shift, dz)
    refined = solve_reduced(system, state.rx, shift, state.dx, dz, state.Adx, accuracy)
    state.numbers[PREDICTOR_ACCURACY] = accuracy if refined else math.inf
    for span in range(1, SPANS):
        # Taking ds from the primal equation keeps a solve's errors out of the feasibility.
        top, count = state.spans[2 * span], state.spans[2 * span + 1]
        scale(count, -1.0, state.rz[top:], ds[top:])
        accumulate(count, -1.0, state.Adx[top:], ds[top:])
    # The other rows limit the rate from below. The soft rows raise it until few of them overshoot.
    low = larger(boundary_rate(state.hard, state.s, ds, state.z, dz), STEP_FRACTION)
    high = _finish_soft_rows(state)
    if high <= low or not _overshot(state, low):
        return low
    for _ in range(BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if _overshot(state, middle) else (low, middle)
    return high


@linked
def _move_soft_rows(state: State, length: float, keep: float) -> float:
    """Step on the soft rows, leaving at least the share `keep` of s and z. Return their sᵀz."""
    soft, sign, complementarity, spare = state.soft, state.system.first_sign_row, 0.0, 1.0 - keep
    s1, z1, ds1, dz = state.s[soft:], state.z[soft:], state.ds[soft:], state.dz[soft:]
    s2, z2, ds2 = state.s[sign:], state.z[sign:], state.ds[sign:]
    for i in range(state.system.n_soft):
        dual_step = smaller(larger(length * dz[i], -spare * z1[i]), spare * z2[i])
        first = s1[i] + length * ds1[i] + state.system.kappa[i] * (dual_step - length * dz[i])
        second = s2[i] + length * ds2[i]
        least1, least2 = keep * s1[i], keep * s2[i]
        lift = larger(larger(least1 - first, least2 - second), 0.0)
        first, second = larger(first + lift, least1), larger(second + lift, least2)
        dual1, dual2 = z1[i] + dual_step, z2[i] - dual_step
        s1[i], s2[i], z1[i], z2[i] = first, second, dual1, dual2
        complementarity += first * dual1 + second * dual2
    return complementarity


@linked
def _refresh(state: State) -> None:
    """Compute the primal residual from x. A soft row's slacks take up what rounding has left."""
    soft, rz, s2 = state.soft, state.rz, state.s[state.system.first_sign_row :]
    state.system.forward(state.system.rows, state.x, rz)
    accumulate(state.system.n_rows, 1.0, state.s, rz)
    accumulate(state.system.n_rows, -1.0, state.system.b, rz)
    s1, z1, residuals = state.s[soft:], state.z[soft:], rz[soft:]
    for i in range(state.system.n_soft):
        miss = residuals[i] - s2[i] - state.system.kappa[i] * z1[i]
        s1[i], s2[i] = s1[i] + larger(-miss, 0.0), s2[i] + larger(miss, 0.0)


@linked
def move(state: State, length: float, keep: float) -> None:
    """Take a step, and measure the new iterate. The first call is with a length of zero."""
    system, numbers, x, s, z, rx = state.system, state.numbers, state.x, state.s, state.z, state.rx
    n, complementarity = system.n_core, _move_soft_rows(state, length, keep)
    accumulate(n, length, state.dx, x)
    for span in range(SPANS):
        top, count = state.spans[2 * span], state.spans[2 * span + 1]
        accumulate(count, length, state.ds[top:], s[top:])
        accumulate(count, length, state.dz[top:], z[top:])
        scale(count, 1.0 - length, state.rz[top:], state.rz[top:])
        complementarity += dot(count, s[top:], z[top:])

    # The objective.
    system.curvature(system.matrix, x, state.Px)
    objective = numbers[CONSTANT] + 0.5 * dot(n, x, state.Px) + dot(n, x, state.q)
    z1, s2 = z[state.soft :], s[system.first_sign_row :]
    for i in range(state.system.n_soft):
        objective += state.system.cap[i] * s2[i] + 0.5 * state.system.kappa[i] * z1[i] * z1[i]
    size = larger(abs(objective), numbers[OBJECTIVE_UNIT])
    if length == 0.0 or complementarity <= numbers[NEAR] * size:
        _refresh(state)

    # The residuals, and the sizes that they are relative to.
    fill(n, 0.0, rx)
    system.adjoint(system.rows, 1.0, z, rx)
    dual, dual_size = 0.0, numbers[DUAL_UNIT]
    for i in range(n):
        dual_size = larger(dual_size, abs(state.Px[i]) + abs(rx[i]))
        rx[i] = -(rx[i] + state.Px[i] + state.q[i])
        dual = larger(dual, abs(rx[i]))
    primal, primal_size, z_rz = 0.0, numbers[PRIMAL_UNIT], 0.0
    for span in range(SPANS):
        top = state.spans[2 * span]
        for i in range(top, top + state.spans[2 * span + 1]):
            primal, primal_size = larger(primal, abs(state.rz[i])), larger(primal_size, abs(s[i]))
            z_rz += z[i] * state.rz[i]
    # Residuals move the objective too, so they count beside the complementarity.
    numbers[GAP] = (abs(complementarity) + abs(dot(n, x, rx)) + abs(z_rz)) / size
    numbers[OBJECTIVE], numbers[MU] = objective, complementarity / larger(numbers[DEGREE], TINY)
    numbers[PRIMAL], numbers[DUAL] = primal / primal_size, dual / dual_size

    # What the next step may neglect.
    root_gap = math.sqrt(smaller(complementarity / size, 1.0))
    numbers[ALLOWANCE] = OVERSHOOT * numbers[TOTAL_CAP] * root_gap
    error = larger(numbers[GAP], larger(numbers[PRIMAL], numbers[DUAL]))
    accuracy = REFINEMENT * larger(dual, numbers[TOL] * dual_size)
    numbers[ACCURACY] = math.inf if error > EARLY and not state.soft else accuracy


@linked
def _step(state: State, is_factorised: bool) -> float:
    """Take one predictor-corrector step, and return its length (0 if it failed)."""
    if not (is_factorised or (weigh(state) and factor(state.system))):
        return 0.0
    numbers = state.numbers

    # The predictor aims at s∘z = 0. How far it gets sets the centring σ.
    for span in range(SPANS):
        fill(state.spans[2 * span + 1], 0.0, state.shift[state.spans[2 * span] :])
    predictor_length = smaller(1.0 / _find_step(state, 0.0, 0.0, numbers[PREDICTOR_ACCURACY]), 1.0)
    sigma = math.pow(1.0 - predictor_length, CENTRING)

    # The corrector aims at s∘z = σμ, and allows for the predictor's second-order term.
    target = larger(sigma * numbers[MU], numbers[LEAST_MU])
    # After a short predictor, its full second-order term would overshoot.
    weight = smaller(1.0, predictor_length / SHORT_PREDICTOR)
    fill(state.soft, 0.0, state.shift)
    correction(state.hard, state.z, state.ds, state.dz, target, weight, state.shift)
    length = STEP_FRACTION / _find_step(state, target, weight, numbers[ACCURACY])
    move(state, length, larger(KEEP * (1.0 - length * (1.0 - sigma)), LEAST_KEPT))
    return length


@linked
def advance(state: State, most: int, is_factorised: bool) -> int:
    """Take up to `most` steps, and return how many. Stop early near the optimum or at a failure.

    `is_factorised` says that the caller has factorised the Newton matrix, and needs most = 1.
    """
    numbers = state.numbers
    for count in range(1, most):
        numbers[LENGTH] = _step(state, False)
        is_near = larger(numbers[GAP], numbers[PRIMAL]) <= numbers[NEAR]
        if is_near or numbers[LENGTH] <= SHORTEST_STEP:
            return count
    numbers[LENGTH] = _step(state, is_factorised)
    return most


class CompiledMethod(Method):
    """Minimises  ½xᵀPx + qᵀx + constant  from a start (x, s, z), which it overwrites."""

    def __init__(
        self,
        system: Reduced,
        q: Floats,
        constant: float,
        units: Units,
        settings: SolverSettings,
        start: tuple[Floats, Floats, Floats],
    ) -> None:
        super().__init__(settings)
        cones, sign, n, m = system.cones, system.first_sign_row, system.n_core, system.n_rows
        first_hard = cones.zero + system.n_soft
        hard = Cones(first_hard, sign, cones.count, cones.starts, cones.w, cones.beta, cones.share)
        spans = [0, cones.zero, first_hard, sign - first_hard]
        spans += cones.linear_end, m - cones.linear_end
        degree = cones.linear_end - cones.zero + cones.count
        given = [self.tol, max(settings.tol, INACCURATE), constant, degree, system.cap.sum()]
        given += np.abs(system.b).max(initial=units.primal), units.dual, units.objective, 0.0
        numbers = np.array(given + [math.inf] * (NUMBERS - len(given)))
        work = [np.zeros(size) for size in (system.n_soft, n, n, n, m, m, m, m, m)]
        places = system, hard, cones.zero, np.array(spans, dtype=np.int64)
        self.state = State(*places, numbers, q, *start, *work)
        move(self.state, 0.0, 0.0)

    def solution(self) -> tuple[Floats, Floats, Floats]:
        return self.state.x.copy(), self.state.s.copy(), self.state.z.copy()

    def _errors(self) -> IterateErrors:
        return IterateErrors(*self.state.numbers[OBJECTIVE:LENGTH].tolist())

    def _steps(self) -> tuple[int, float]:
        return advance(self.state, 1, False), self.state.numbers[LENGTH]
