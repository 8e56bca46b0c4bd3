"""Symmetric 2 × 2 matrices on a grid of states, each of which must be positive semidefinite.

At the states a and b, the entries u = M₁₁, m = M₁₂ and v = M₂₂ are the rows of three arms that
share their variables y. The matrix is positive semidefinite if and only if (u + v, 2m, u − v) / 2
lies in the second-order cone. These three rows are adjacent, and the cones are row-major in (a, b).

The head of a cone less the norm of its tail is the least eigenvalue of the matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from socpkern._types import Floats
from socpkern.ipm._cones import Cones
from socpkern.ipm.native._blas import PLAIN, gemm
from socpkern.ipm.native._lanes import fill
from socpkern.ipm.native._linking import Struct, function_type, linked
from socpkern.ipm.stars._arms import (
    Arm,
    Mixture,
    add_arm_rows,
    add_arm_sums,
    gather,
    multiply,
    scatter,
)

ENTRIES = 3  # the distinct entries of a symmetric 2 × 2 matrix
ENTRY_PAIRS = 6  # the pairs (k, l) of entries with k ≤ l

GridProduct = Callable[[Any, Floats, Floats, Floats, Floats], None]
GridAdjoint = Callable[[Any, float, Floats, Floats, Floats, Floats], None]
GridGram = Callable[[Any, Cones, Floats, Floats], None]


@dataclass(frozen=True, eq=False)
class ConeGrid(Struct):
    """The three arms have the same sizes and picks."""

    height: int  # the number of states a
    row: int  # the grid's first row
    cone: int  # the grid's first cone
    variables: Mixture
    entries: tuple[Arm, ...]  # u, m and v
    # For each two entries k ≤ l, the products of a column of k's factor with one of l's.
    left_products: Floats  # (6, height, n_left²)
    right_products: Floats  # (6, length, n_right²)
    # The three functions below. As fields, they are compiled only for a program that has a grid.
    forward: GridProduct
    adjoint: GridAdjoint
    gram: GridGram


function_type("GridProduct", "None", "ConeGrid", "Floats", "Floats", "Floats", "Floats")
function_type("GridAdjoint", "None", "ConeGrid", "float", "Floats", "Floats", "Floats", "Floats")
function_type("GridGram", "None", "ConeGrid", "Cones", "Floats", "Floats")


@linked
def grid_forward(grid: ConeGrid, x: Floats, out: Floats, y: Floats, work: Floats) -> None:
    """Write the grid's part of A x."""
    size, rows = grid.height * grid.entries[0].length, out[grid.row :]
    gather(grid.variables, 0, x, y)
    fill(ENTRIES * size, 0.0, work)
    for k in range(ENTRIES):
        add_arm_rows(grid.entries[k], grid.height, y, work[k * size :], work[ENTRIES * size :])
    for i in range(size):
        u, m, v = work[i], work[size + i], work[2 * size + i]
        rows[3 * i], rows[3 * i + 1], rows[3 * i + 2] = 0.5 * (u + v), m, 0.5 * (u - v)


@linked
def grid_adjoint(
    grid: ConeGrid, factor: float, z: Floats, out: Floats, y: Floats, work: Floats
) -> None:
    """Add the grid's part of  factor · Aᵀz  to out."""
    size, rows = grid.height * grid.entries[0].length, z[grid.row :]
    for i in range(size):
        head, last = 0.5 * rows[3 * i], 0.5 * rows[3 * i + 2]
        work[i], work[size + i], work[2 * size + i] = head + last, rows[3 * i + 1], head - last
    fill(grid.variables.count, 0.0, y)
    for k in range(ENTRIES):
        add_arm_sums(
            grid.entries[k], grid.height, factor, work[k * size :], y, work[ENTRIES * size :]
        )
    scatter(grid.variables, 0, y, out)


@linked
def _entry_weights(grid: ConeGrid, cones: Cones, out: Floats) -> None:
    """Write each cone's W⁻² as a form in (u, m, v): its upper triangle, with half the diagonal.

    With the inverse of the scaling point written as [p r; r q], of determinant 1, the form is
    (p²u² + q²v² + 2r²uv + 4r(pu + qv)m + 2(pq + r²)m²) / 2β². No weight is a difference.
    """
    size, points = grid.height * grid.entries[0].length, cones.w[grid.row :]
    for i in range(size):
        head, r, last = points[3 * i], -points[3 * i + 1], points[3 * i + 2]
        high = head + abs(last)
        low = (1.0 + r * r) / high
        p, q = (low, high) if last > 0.0 else (high, low)
        factor = 1.0 / (cones.beta[grid.cone + i] * cones.beta[grid.cone + i])
        out[i], out[size + i] = 0.25 * factor * p * p, factor * r * p
        out[2 * size + i], out[3 * size + i] = 0.5 * factor * r * r, 0.5 * factor * (p * q + r * r)
        out[4 * size + i], out[5 * size + i] = factor * r * q, 0.25 * factor * q * q


@linked
def grid_gram(grid: ConeGrid, cones: Cones, gram: Floats, work: Floats) -> None:
    """Write the upper triangle of  AᵀW⁻²A  on the grid's y."""
    arm, height = grid.entries[0], grid.height
    length, n_left, n_right = arm.length, arm.n_left, arm.n_right
    lefts, rights, size = n_left * n_left, n_right * n_right, height * length
    weights, sums = work, work[ENTRY_PAIRS * size :]
    total = sums[lefts * length :]
    _entry_weights(grid, cones, weights)
    fill(lefts * rights, 0.0, total)
    for k in range(ENTRY_PAIRS):
        left, right = grid.left_products[k * height * lefts :], grid.right_products
        multiply(lefts, length, height, 1.0, left, weights[k * size :], sums)
        right = right[k * length * rights :]
        gemm(
            (
                PLAIN,
                PLAIN,
                rights,
                lefts,
                length,
                1.0,
                right,
                rights,
                sums,
                length,
                1.0,
                total,
                rights,
            )
        )
    for f in range(arm.count):
        i, j = arm.left_picks[f], arm.right_picks[f]
        for g in range(f, arm.count):
            other_i, other_j = arm.left_picks[g], arm.right_picks[g]
            gram[f * arm.count + g] = (
                total[(i * n_left + other_i) * rights + j * n_right + other_j]
                + total[(other_i * n_left + i) * rights + other_j * n_right + j]
            )
