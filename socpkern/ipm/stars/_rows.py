"""Rows that come in stars, and the products with them. The rows are never listed.

A star has a *top* row for each state a of its centre, and each of its *arms* k has a row for each
a and each state b of that arm:

    top:     top[a] · y  +  Σ_k t_k[a]                          ≥  a given number
    arm k:   Σ_f y_f · left[a, i_f] · right[j_f, b]  −  t_k[a]  ≥  a given number

The *floors* t are free. So the star asks that the top plus the least entry of each arm be large
enough, at every a. Each y_f mixes a few of the program's variables, and through these one star's
centre can be another's arm: that makes trees.

    variables   shared by the stars | each star's floors, arm by arm
    rows        star by star: the top | each arm, row-major

As in the rest of the solver, A is minus these rows.
"""

from __future__ import annotations

from dataclasses import dataclass

from socpkern._types import Floats, Indices
from socpkern.ipm.native._blas import PLAIN, TRANSPOSED, gemm
from socpkern.ipm.native._lanes import accumulate, dot, fill, total
from socpkern.ipm.native._linking import Struct, linked


@dataclass(frozen=True, eq=False)
class Arm(Struct):
    """A Kronecker product, of which only the columns (i_f, j_f) are used. Stars may share it."""

    length: int  # the number of its own states b
    n_left: int
    n_right: int
    count: int  # of its variables y_f
    left: Floats  # (the centre's states, n_left)
    right: Floats  # (n_right, length)
    left_picks: Indices  # i_f
    right_picks: Indices  # j_f
    left_squares: Floats  # the products of left's columns i ≥ i′, in the order of a lower triangle


@dataclass(frozen=True, eq=False)
class Star(Struct):
    """A star's y holds the top's variables, and then those of each arm."""

    height: int  # the number of the centre's states
    n_top: int
    count: int  # of all its variables y_f
    n_arms: int
    fan: int  # how many of the program's variables a y_f mixes at most
    row: int  # its first
    floor: int  # likewise, among the variables
    top: Floats  # (height, n_top)
    arms: tuple[Arm, ...]
    sources: Indices  # (count, fan): y_f = Σ mixing[f] · x[sources[f]]
    mixing: Floats
    # What the last factorisation left for its solves; see `_matrix`.
    means: Floats  # (height, count): g
    masses: Floats  # (n_arms, height): m
    series: Floats  # (height): ω


@dataclass(frozen=True, eq=False)
class Stars(Struct):
    """All the rows, and work space."""

    count: int
    stars: tuple[Star, ...]
    local: Floats  # for a star's y
    work: Floats  # for an arm's (n_left, length) numbers


@linked
def multiply(
    rows: int, columns: int, depth: int, sign: float, left: Floats, right: Floats, out: Floats
) -> None:
    """Write  sign · leftᵀ right,  for row-major matrices of `depth` rows."""
    gemm(
        (
            PLAIN,
            TRANSPOSED,
            columns,
            rows,
            depth,
            sign,
            right,
            columns,
            left,
            rows,
            0.0,
            out,
            columns,
        )
    )


@linked
def gather(star: Star, x: Floats, y: Floats) -> None:
    """Write a star's variables."""
    for f in range(star.count):
        value = 0.0
        for entry in range(f * star.fan, (f + 1) * star.fan):
            value += star.mixing[entry] * x[star.sources[entry]]
        y[f] = value


@linked
def scatter(star: Star, y: Floats, x: Floats) -> None:
    """Add the adjoint of `gather` to x."""
    for f in range(star.count):
        for entry in range(f * star.fan, (f + 1) * star.fan):
            x[star.sources[entry]] += star.mixing[entry] * y[f]


@linked
def star_forward(rows: Stars, x: Floats, out: Floats) -> None:
    """Write A x."""
    for index in range(rows.count):
        star, y, half = rows.stars[index], rows.local, rows.work
        height, top, floors = star.height, out[star.row :], x[star.floor :]
        gather(star, x, y)
        for a in range(height):
            top[a] = -dot(star.n_top, star.top[a * star.n_top :], y)
        y, own = y[star.n_top :], top[height:]
        for k in range(star.n_arms):
            arm = star.arms[k]
            length, depth = arm.length, arm.n_left
            fill(depth * length, 0.0, half)
            for f in range(arm.count):
                right = arm.right[arm.right_picks[f] * length :]
                accumulate(length, y[f], right, half[arm.left_picks[f] * length :])
            for a in range(height):
                fill(length, floors[a], own[a * length :])
                top[a] -= floors[a]
            gemm(
                (
                    PLAIN,
                    PLAIN,
                    length,
                    height,
                    depth,
                    -1.0,
                    half,
                    length,
                    arm.left,
                    depth,
                    1.0,
                    own,
                    length,
                )
            )
            y, own, floors = y[arm.count :], own[height * length :], floors[height:]


@linked
def star_adjoint(rows: Stars, factor: float, z: Floats, out: Floats) -> None:
    """Add factor · Aᵀz to out."""
    for index in range(rows.count):
        star, y, half = rows.stars[index], rows.local, rows.work
        height, top, floors = star.height, z[star.row :], out[star.floor :]
        fill(star.n_top, 0.0, y)
        for a in range(height):
            accumulate(star.n_top, -factor * top[a], star.top[a * star.n_top :], y)
        y, own = y[star.n_top :], top[height:]
        for k in range(star.n_arms):
            arm = star.arms[k]
            length = arm.length
            multiply(arm.n_left, length, height, -factor, arm.left, own, half)
            for f in range(arm.count):
                right = arm.right[arm.right_picks[f] * length :]
                y[f] = dot(length, right, half[arm.left_picks[f] * length :])
            for a in range(height):
                floors[a] += factor * (total(length, own[a * length :]) - top[a])
            y, own, floors = y[arm.count :], own[height * length :], floors[height:]
        scatter(star, rows.local, out)
