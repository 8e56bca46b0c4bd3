"""Rows that are a Kronecker product, on mixtures of the program's variables."""

from __future__ import annotations

from dataclasses import dataclass

from socpkern._types import Floats, Indices
from socpkern.ipm.native._blas import PLAIN, TRANSPOSED, gemm
from socpkern.ipm.native._lanes import accumulate, dot, fill
from socpkern.ipm.native._linking import Struct, linked


@dataclass(frozen=True, eq=False)
class Mixture(Struct):
    """Local variables  y_f = Σ mixing[f] · x[sources[c, f]],  for each copy c."""

    count: int
    fan: int  # the most variables of the program that one y_f mixes
    sources: Indices  # (copies, count, fan)
    mixing: Floats  # (count, fan)


@dataclass(frozen=True, eq=False)
class Arm(Struct):
    """A Kronecker product, of which only the columns (i_f, j_f) are used. Stars may share it."""

    length: int  # the number of the arm's states b
    n_left: int
    n_right: int
    count: int  # the number of the arm's variables y_f
    left: Floats  # (the centre's states, n_left)
    right: Floats  # (n_right, length)
    left_picks: Indices  # i_f
    right_picks: Indices  # j_f
    left_squares: Floats  # the products of left's columns i ≥ i′, in the order of a lower triangle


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
def gather(mixture: Mixture, copy: int, x: Floats, y: Floats) -> None:
    """Write the local variables."""
    sources = mixture.sources[copy * mixture.count * mixture.fan :]
    for f in range(mixture.count):
        value = 0.0
        for entry in range(f * mixture.fan, (f + 1) * mixture.fan):
            value += mixture.mixing[entry] * x[sources[entry]]
        y[f] = value


@linked
def scatter(mixture: Mixture, copy: int, y: Floats, x: Floats) -> None:
    """Add the adjoint of `gather` to x."""
    sources = mixture.sources[copy * mixture.count * mixture.fan :]
    for f in range(mixture.count):
        for entry in range(f * mixture.fan, (f + 1) * mixture.fan):
            x[sources[entry]] += mixture.mixing[entry] * y[f]


@linked
def add_arm_rows(arm: Arm, height: int, y: Floats, out: Floats, work: Floats) -> None:
    """Add A y, which is minus the arm's rows, to a (height, length) array."""
    length, depth = arm.length, arm.n_left
    fill(depth * length, 0.0, work)
    for f in range(arm.count):
        right = arm.right[arm.right_picks[f] * length :]
        accumulate(length, y[f], right, work[arm.left_picks[f] * length :])
    gemm(
        (PLAIN, PLAIN, length, height, depth, -1.0, work, length, arm.left, depth, 1.0, out, length)
    )


@linked
def add_arm_sums(arm: Arm, height: int, factor: float, z: Floats, y: Floats, work: Floats) -> None:
    """Add  factor · Aᵀz  to y, for a (height, length) array z."""
    length = arm.length
    multiply(arm.n_left, length, height, -factor, arm.left, z, work)
    for f in range(arm.count):
        right = arm.right[arm.right_picks[f] * length :]
        y[f] += dot(length, right, work[arm.left_picks[f] * length :])
