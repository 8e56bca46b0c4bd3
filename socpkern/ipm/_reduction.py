"""Elimination of the loss's slack variables, and solves with the reduced matrix.

A *soft* row pays for its violation through slacks that appear nowhere else:

    min  cap · u + v² / 2κ      row 1:  a·x − u − v + s₁ = b      row 2:  −u + s₂ = 0

Only smooth rows (κ > 0) have a v. Like resistors in series, the two rows and v act on x as one
row of weight 1 / (W₁² + W₂² + κ). What remains is  (P + Aᵀ diag(weights) A) dx = r.

    variables   core | u | v
    rows        equalities | soft (smooth first) | hard | u ≥ 0 | cones
"""

from typing import NamedTuple

from socpkern._types import Floats
from socpkern.ipm._blocks import Blocks, adjoint, forward
from socpkern.ipm._cones import Cones, weigh_cones
from socpkern.ipm._envelope import Envelope, substitute
from socpkern.ipm._jit import compiled
from socpkern.ipm._vectors import accumulate, clear, combine, largest

MAX_REFINEMENTS = 10


class Reduced(NamedTuple):
    """The parts of P that are diagonal, and the work space of a solve."""

    ridge: Floats  # P = diag(ridge) + RᵀR on the core, and 1/κ on v
    kappa: Floats
    n_soft: int
    weights: Floats
    target: Floats
    row_change: Floats
    change: Floats
    root_rows: Floats  # R x


@compiled
def reduced_weights(reduced: Reduced, cones: Cones, equality_weight: float) -> None:
    """Compute the weight of each linear row in the reduced matrix."""
    a, b, n_soft = cones.zero, cones.starts[0] - reduced.n_soft, reduced.n_soft
    for i in range(a):
        reduced.weights[i] = equality_weight
    weights, w = reduced.weights[a:b], cones.w[a:b]
    combine(1.0, w, 0.0, w, weights)
    accumulate(1.0, cones.w[b:], weights[:n_soft])
    accumulate(1.0, reduced.kappa, weights[: len(reduced.kappa)])
    for i in range(len(weights)):
        weights[i] = 1.0 / weights[i]


@compiled
def add_curvature(reduced: Reduced, root: Blocks, factor: float, x: Floats, out: Floats) -> None:
    """Add factor · P x on the core variables."""
    for i in range(len(reduced.ridge)):
        out[i] += factor * reduced.ridge[i] * x[i]
    forward(root, x, reduced.root_rows)
    adjoint(root, factor, reduced.root_rows, out)


@compiled
def add_slack_columns(reduced: Reduced, cones: Cones, x: Floats, Ax: Floats) -> None:
    """Complete A x, given the product with the core variables."""
    n, n_soft, a, b = len(reduced.ridge), reduced.n_soft, cones.zero, cones.starts[0]
    u, v = x[n : n + n_soft], x[n + n_soft :]
    soft, floor = Ax[a : a + n_soft], Ax[b - n_soft : b]
    for i in range(n_soft):
        soft[i] -= u[i]
        floor[i] = -u[i]
    accumulate(-1.0, v, soft[: len(v)])


@compiled
def slack_products(
    reduced: Reduced, cones: Cones, x: Floats, z: Floats, Px: Floats, Atz: Floats
) -> None:
    """Write P x and Aᵀz on the slack variables, and zero on the core."""
    n, n_soft = len(reduced.ridge), reduced.n_soft
    clear(Px)
    clear(Atz[:n])
    combine(-1.0, z[cones.zero :], -1.0, z[cones.starts[0] - n_soft :], Atz[n : n + n_soft])
    for i in range(len(reduced.kappa)):
        Px[n + n_soft + i] = x[n + n_soft + i] / reduced.kappa[i]
        Atz[n + n_soft + i] = -z[cones.zero + i]


@compiled
def eliminate(reduced: Reduced, cones: Cones, rx: Floats, rz: Floats) -> None:
    """Fold the slacks' equations into the right-hand side of their soft rows."""
    n, n_soft, floors = len(reduced.ridge), reduced.n_soft, cones.starts[0] - reduced.n_soft
    combine(1.0, rz, 0.0, rz, reduced.target)
    target, ru, rv = reduced.target[cones.zero :], rx[n:], rx[n + n_soft :]
    w2, r2 = cones.w[floors:], rz[floors:]
    for i in range(n_soft):
        target[i] += w2[i] * ru[i] - r2[i]
    for i in range(len(rv)):
        target[i] += reduced.kappa[i] * rv[i]


@compiled
def recover(
    reduced: Reduced, cones: Cones, rx: Floats, rz: Floats, dx: Floats, dz: Floats, Adx: Floats
) -> None:
    """Find the steps of the slacks and of their multipliers, given those of the rest."""
    n, n_soft, a = len(reduced.ridge), reduced.n_soft, cones.zero
    floors = cones.starts[0] - n_soft
    ru, rv, du, dv = rx[n:], rx[n + n_soft :], dx[n:], dx[n + n_soft :]
    w1, r1, dz1, a1 = cones.w[a:], rz[a:], dz[a:], Adx[a:]
    w2, r2, dz2, a2 = cones.w[floors:], rz[floors:], dz[floors:], Adx[floors:]
    for i in range(len(dv)):
        dv[i] = reduced.kappa[i] * (rv[i] + dz1[i])
        a1[i] -= dv[i]
    for i in range(n_soft):
        dz2[i] = -ru[i] - dz1[i]
    for i in range(n_soft):
        # Either row gives du; the one with the smaller W² amplifies rounding less.
        by_first, by_second = a1[i] - r1[i] - w1[i] * dz1[i], -r2[i] - w2[i] * dz2[i]
        du[i] = by_first if w1[i] < w2[i] else by_second
    for i in range(n_soft):
        a1[i] -= du[i]
        a2[i] = -du[i]


@compiled
def add_weighted(reduced: Reduced, cones: Cones, v: Floats, out: Floats) -> None:
    """Add the reduced weights times v to out, on every row that touches the core."""
    weights = reduced.weights
    for i in range(cones.starts[0] - reduced.n_soft):
        out[i] += weights[i] * v[i]
    weigh_cones(cones, v, out)


@compiled
def solve_reduced(
    reduced: Reduced,
    rows: Blocks,
    root: Blocks,
    factor: Envelope,
    cones: Cones,
    rx: Floats,
    dx: Floats,
    dz: Floats,
    Adx: Floats,
    accuracy: float,
) -> int:
    """Solve for the core, refining against the unreduced equations; return the passes made.

    Equalities have a finite weight, so each pass is also a step of the method of multipliers.
    """
    change, row_change, zero = reduced.change, reduced.row_change, cones.zero
    clear(dx)
    clear(dz)
    clear(Adx)
    combine(-1.0, reduced.target, 0.0, reduced.target, row_change)
    add_weighted(reduced, cones, row_change, dz)
    error = 0.0
    for count in range(MAX_REFINEMENTS):
        if count:
            if accuracy < 0.0:
                return count
            for i in range(zero):
                dz[i] += reduced.weights[i] * (Adx[i] - reduced.target[i])
        combine(1.0, rx, 0.0, rx, change)
        add_curvature(reduced, root, -1.0, dx, change)
        adjoint(rows, -1.0, dz, change)
        previous, error = error, largest(change)
        done = count > 0 and (error <= accuracy or (count > 1 and error > 0.5 * previous))
        if done and not zero:
            return count
        substitute(factor, change)
        accumulate(1.0, change, dx[: len(change)])
        forward(rows, change, row_change)
        accumulate(1.0, row_change, Adx)
        add_weighted(reduced, cones, row_change, dz)
        if done:
            return count + 1
    return MAX_REFINEMENTS
