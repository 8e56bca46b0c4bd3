"""A first iterate for a structured program: well inside the cone, and on its central path."""

from __future__ import annotations

import math

from socpkern._types import TINY, Floats
from socpkern.ipm._blocks import COLUMNS, CONE, MATRIX, N_ROWS, ROW, Blocks, forward
from socpkern.ipm._reduction import Reduced
from socpkern.ipm.native._lanes import accumulate, dot, fill, larger, scale, total
from socpkern.ipm.native._linking import linked

SLACK = 0.4  # a hard row starts at least this far from its boundary, in natural units
# A norm's cone starts this many natural units inside, with this share of another block's gap.
CONE_SLACK, CONE_SHARE = 1.0, 0.1


@linked
def centre(
    system: Reduced,
    rows: Blocks,
    x: Floats,
    sizes: Floats,
    unit: float,
    smoothing: float,
    gap: float,
    s: Floats,
    z: Floats,
) -> None:
    """Write s and z around x, and the shares that make the central path pass through them.

    `sizes` has the natural size of each block's rows, in `unit`s, and a soft row's kink is
    rounded over `smoothing`. Each block that is not soft gets this `gap` however many rows it has,
    so that a fine covering, whose rows nearly repeat, does not push the path away from the optimum.
    """
    cones, soft, share = system.cones, system.cones.zero, system.cones.share
    forward(rows, x, s)
    scale(system.n_rows, -1.0, s, s)
    accumulate(system.n_rows, 1.0, system.b, s)
    fill(soft, 0.0, s)
    fill(soft, 0.0, z)
    s1, z1, s2, z2 = s[soft:], z[soft:], s[system.first_sign_row :], z[system.first_sign_row :]
    soft_shares, sign_shares = share[soft:], share[system.first_sign_row :]
    # A soft row's value is split into s₁ − s₂, and its cap into z₁ + z₂, with s₁z₁ = s₂z₂.
    for i in range(system.n_soft):
        value, square = s1[i], smoothing * smoothing
        length = math.sqrt(value * value + square) + abs(value)
        far, near = 0.5 * (smoothing + length), 0.5 * (smoothing + square / length)
        first, second = (far, near) if value > 0.0 else (near, far)
        ratio = system.cap[i] / (first + second)
        s1[i], s2[i] = first + system.kappa[i] * ratio * second, second
        z1[i], z2[i] = ratio * second, ratio * first
        soft_shares[i] = sign_shares[i] = ratio * first * second
    # Every other row or cone is moved inside, and gets the z for which s∘z is its part of the gap.
    for block in range(rows.count):
        entry = rows.table[block * COLUMNS :]
        top, count, is_norm = entry[ROW], entry[N_ROWS], entry[MATRIX] < 0
        if top < soft + system.n_soft:
            continue
        size = 1 if entry[CONE] < 0 else count if is_norm else 3
        slack = (CONE_SLACK if is_norm else SLACK) * sizes[block] * unit
        product = (CONE_SHARE if is_norm else 1.0) * gap * size / count
        for k in range(count // size):
            primal, dual = s[top + k * size :], z[top + k * size :]
            tail = math.sqrt(dot(size - 1, primal[1:], primal[1:])) if size > 1 else 0.0
            margin = abs(primal[0] - tail) + slack
            factor = product / (margin * (margin + 2.0 * tail))
            scale(size - 1, -factor, primal[1:], dual[1:])
            primal[0], dual[0] = tail + margin, factor * (tail + margin)
            share[top + k * size] = product
    degree = cones.linear_end - soft + cones.count
    scale(system.n_rows, degree / larger(total(system.n_rows, share), TINY), share, share)
