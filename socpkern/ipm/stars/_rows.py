"""Rows that come in stars, and the products with them. The rows are never listed.

A star has a *top* row for each state a of its centre, and each of its *arms* k has a row for each
a and each state b of that arm:

    top:     top[a] · y  +  Σ_k t_k[a]                          ≥  a given number
    arm k:   Σ_f y_f · left[a, i_f] · right[j_f, b]  −  t_k[a]  ≥  a given number

The *floors* t are free. So the star asks that the top plus the least entry of each arm be large
enough, at every a. Each y_f mixes a few of the program's variables, and through these one star's
centre can be another's arm: that makes trees.

    variables   shared by the stars | the arrows' blocks | each star's floors, arm by arm
    rows        star by star: the top | each arm, row-major; then the grids of cones

As in the rest of the solver, A is minus these rows.
"""

from __future__ import annotations

from dataclasses import dataclass

from socpkern._types import Floats, Indices
from socpkern.ipm.native._lanes import accumulate, dot, fill, total
from socpkern.ipm.native._linking import Struct, linked
from socpkern.ipm.stars._arms import Arm, Mixture, add_arm_rows, add_arm_sums, gather, scatter
from socpkern.ipm.stars._cone_grids import ConeGrid


@dataclass(frozen=True, eq=False)
class Star(Struct):
    """A star's y holds the top's variables, and then those of each arm.

    Its copies have the same rows on other variables, as the levels of a text column do.
    """

    copies: int
    arrow: int  # the arrow in whose blocks the star has variables, or −1
    n_rows: int  # the number of rows of one copy
    height: int  # the number of the centre's states
    n_top: int  # the number of variables y_f in the top row
    count: int  # the number of all its variables y_f
    n_arms: int
    row: int  # the star's first row
    floor: int  # the place of the star's first floor among the variables
    top: Floats  # (height, n_top)
    arms: tuple[Arm, ...]
    variables: Mixture
    # A star without arms may lie above floors that all its copies share: one variable for each row.
    n_shared_floors: int
    shared_floors: Indices
    # What the last factorisation left for its solves, in the symbols of `stars/_matrix.py`.
    means: Floats  # (copies, height, count): g
    arm_weights: Floats  # (copies, n_arms, height): m
    series_weights: Floats  # (copies, height): ω


@dataclass(frozen=True, eq=False)
class Stars(Struct):
    """All the rows, and work space."""

    count: int
    stars: tuple[Star, ...]
    n_grids: int
    grids: tuple[ConeGrid, ...]
    local: Floats  # work space for the y of a star or a grid
    work: Floats


@linked
def _copy_forward(star: Star, copy: int, x: Floats, out: Floats, y: Floats, work: Floats) -> None:
    height, top = star.height, out[star.row + copy * star.n_rows :]
    floors = x[star.floor + copy * star.n_arms * height :]
    gather(star.variables, copy, x, y)
    for a in range(height):
        top[a] = -dot(star.n_top, star.top[a * star.n_top :], y)
    for a in range(star.n_shared_floors):
        top[a] += x[star.shared_floors[a]]
    y, arm_rows = y[star.n_top :], top[height:]
    for k in range(star.n_arms):
        arm = star.arms[k]
        for a in range(height):
            fill(arm.length, floors[a], arm_rows[a * arm.length :])
            top[a] -= floors[a]
        add_arm_rows(arm, height, y, arm_rows, work)
        y, arm_rows, floors = y[arm.count :], arm_rows[height * arm.length :], floors[height:]


@linked
def star_forward(rows: Stars, x: Floats, out: Floats) -> None:
    """Write A x."""
    for index in range(rows.count):
        for copy in range(rows.stars[index].copies):
            _copy_forward(rows.stars[index], copy, x, out, rows.local, rows.work)
    for index in range(rows.n_grids):
        grid = rows.grids[index]
        grid.forward(grid, x, out, rows.local, rows.work)


@linked
def _copy_adjoint(
    star: Star, copy: int, factor: float, z: Floats, out: Floats, local: Floats, work: Floats
) -> None:
    height, top = star.height, z[star.row + copy * star.n_rows :]
    floors = out[star.floor + copy * star.n_arms * height :]
    fill(star.count, 0.0, local)
    for a in range(height):
        accumulate(star.n_top, -factor * top[a], star.top[a * star.n_top :], local)
    for a in range(star.n_shared_floors):
        out[star.shared_floors[a]] += factor * top[a]
    y, arm_rows = local[star.n_top :], top[height:]
    for k in range(star.n_arms):
        arm = star.arms[k]
        add_arm_sums(arm, height, factor, arm_rows, y, work)
        for a in range(height):
            floors[a] += factor * (total(arm.length, arm_rows[a * arm.length :]) - top[a])
        y, arm_rows, floors = y[arm.count :], arm_rows[height * arm.length :], floors[height:]
    scatter(star.variables, copy, local, out)


@linked
def star_adjoint(rows: Stars, factor: float, z: Floats, out: Floats) -> None:
    """Add factor · Aᵀz to out."""
    for index in range(rows.count):
        for copy in range(rows.stars[index].copies):
            _copy_adjoint(rows.stars[index], copy, factor, z, out, rows.local, rows.work)
    for index in range(rows.n_grids):
        grid = rows.grids[index]
        grid.adjoint(grid, factor, z, out, rows.local, rows.work)
