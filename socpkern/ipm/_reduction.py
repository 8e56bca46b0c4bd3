"""Elimination of the loss's slack variables.

A *soft* row pays for its violation through slacks that appear nowhere else:

    min  cap · u + v² / 2κ      row 1:  a·x − u − v + s₁ = b      row 2:  −u + s₂ = 0

Only smooth rows (κ > 0) have a v. Like resistors in series, the two rows and v act on x as one
row of weight 1 / (W₁² + W₂² + κ). What remains is  (P + Aᵀ diag(weights) A) dx = r.

    variables   core | u | v
    rows        equalities | soft (smooth first) | hard | u ≥ 0 | cones
"""

from typing import NamedTuple

from socpkern._types import Floats
from socpkern.ipm._cones import Cones
from socpkern.ipm._jit import compiled


class Slacks(NamedTuple):
    """Where the slack variables stand."""

    n_core: int
    n_soft: int
    kappa: Floats  # of the smooth rows


@compiled
def reduced_weights(slacks: Slacks, cones: Cones, weights: Floats) -> None:
    """Write the weights of the soft and hard rows in the reduced matrix."""
    n_soft, floors = slacks.n_soft, cones.starts[0] - slacks.n_soft
    out, w1, w2 = weights[cones.zero : floors], cones.w[cones.zero :], cones.w[floors:]
    for i in range(len(out)):
        out[i] = w1[i] + w2[i] if i < n_soft else w1[i]
    for i in range(len(slacks.kappa)):
        out[i] += slacks.kappa[i]
    for i in range(len(out)):
        out[i] = 1.0 / out[i]


@compiled
def slack_products(
    slacks: Slacks, cones: Cones, x: Floats, z: Floats, Px: Floats, Ax: Floats, Atz: Floats
) -> None:
    """Complete the three products, given those with the core variables."""
    n, n_soft, floors = slacks.n_core, slacks.n_soft, cones.starts[0] - slacks.n_soft
    u, on_u, z1, z2, a1, a2 = (
        x[n:],
        Atz[n:],
        z[cones.zero :],
        z[floors:],
        Ax[cones.zero :],
        Ax[floors:],
    )
    for i in range(n_soft):
        a1[i] -= u[i]
        a2[i] = -u[i]
        on_u[i] = -z1[i] - z2[i]
    for i in range(len(slacks.kappa)):
        a1[i] -= u[n_soft + i]
        on_u[n_soft + i] = -z1[i]
        Px[n + n_soft + i] = u[n_soft + i] / slacks.kappa[i]


@compiled
def eliminate(slacks: Slacks, cones: Cones, rx: Floats, rz: Floats, out: Floats) -> None:
    """Write −rz, with the slacks' equations folded into their soft rows."""
    n_soft, floors = slacks.n_soft, cones.starts[0] - slacks.n_soft
    for i in range(len(out)):
        out[i] = -rz[i]
    soft, ru, w2, r2 = out[cones.zero :], rx[slacks.n_core :], cones.w[floors:], rz[floors:]
    for i in range(n_soft):
        soft[i] += r2[i] - w2[i] * ru[i]
    for i in range(len(slacks.kappa)):
        soft[i] -= slacks.kappa[i] * ru[n_soft + i]


@compiled
def recover(
    slacks: Slacks, cones: Cones, rx: Floats, rz: Floats, dx: Floats, dz: Floats, Adx: Floats
) -> None:
    """Find the steps of the slacks and of their multipliers, given those of the rest."""
    n, n_soft, a = slacks.n_core, slacks.n_soft, cones.zero
    floors = cones.starts[0] - n_soft
    ru, rv, du, dv = rx[n:], rx[n + n_soft :], dx[n:], dx[n + n_soft :]
    w1, r1, dz1, a1 = cones.w[a:], rz[a:], dz[a:], Adx[a:]
    w2, r2, dz2, a2 = cones.w[floors:], rz[floors:], dz[floors:], Adx[floors:]
    for i in range(len(dv)):
        dv[i] = slacks.kappa[i] * (rv[i] + dz1[i])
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
