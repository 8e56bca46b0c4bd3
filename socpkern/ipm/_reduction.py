"""The reduced Newton system  (P + Aᵀ D A) dx = r,  on the core variables alone.

A *soft* row pays for its violation through slacks that appear nowhere else:

    min  cap · u + v² / 2κ      row 1:  a·x − u − v + s₁ = b      row 2:  −u + s₂ = 0

Row 2 is the soft row's *sign row*. Only smooth rows (κ > 0) have a v. Like resistors in series, the
two rows and v act on x as one row of weight D = 1 / (W₁² + W₂² + κ). Other rows have D = W⁻², and
equalities a large weight. The *core* variables are all but the slacks u and v. The order is

    variables   core | u | v
    rows        equalities | soft (smooth first) | hard | sign rows | cones
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from socpkern._types import Floats
from socpkern.ipm._cones import Cones, add_weighted
from socpkern.ipm.native._lanes import accumulate, dot, larger, scale
from socpkern.ipm.native._linking import Struct, function_type, linked

# A boost is a relative addition to the Newton matrix's diagonal. When rounding breaks the
# factorisation, it is tried again with a larger boost, up to BOOSTS times in all.
FIRST_BOOST, BOOST_GROWTH, BOOSTS = 1e-15, 150.0, 5
MAX_REFINEMENTS = 10  # steps of iterative refinement in one solve

Product = Callable[[Any, Floats, Floats], None]
AddedProduct = Callable[[Any, float, Floats, Floats], None]
Factorisation = Callable[[Any, Floats, float], bool]
Substitution = Callable[[Any, Floats], None]
function_type("Product", "None", "Struct", "Floats", "Floats")
function_type("AddedProduct", "None", "Struct", "float", "Floats", "Floats")
function_type("Factorisation", "bool", "Struct", "Floats", "float")
function_type("Substitution", "None", "Struct", "Floats")


@dataclass(frozen=True, eq=False)
class Reduced(Struct):
    """The core's part of the program, and work space. Only the five functions know A and P."""

    n_core: int
    n_soft: int
    first_sign_row: int
    n_rows: int
    b: Floats
    cap: Floats  # for each soft row, the cost of a unit of u, which also bounds its multiplier
    kappa: Floats  # for each soft row, κ
    cones: Cones
    rows: Struct
    forward: Product  # (rows, x, out): out = A x
    adjoint: AddedProduct  # (rows, factor, z, out): out += factor · Aᵀz
    matrix: Struct
    curvature: Product  # (matrix, x, out): out = P x
    factorise: Factorisation  # (matrix, D, boost): of P + Aᵀ D A; False if it is not definite
    substitute: Substitution  # (matrix, x): x becomes the inverse of that matrix times x
    weights: Floats  # D on the rows before the sign rows, and zero from there on
    inverse_complement: Floats  # (E H⁻¹Eᵀ)⁻¹ for the equalities E, row-major
    change: Floats  # work space over the core variables
    row_change: Floats  # work space over the rows


@linked
def factor(system: Reduced) -> bool:
    """Form and factorise the matrix at the current weights; False if no boost helps."""
    boost = FIRST_BOOST
    for _ in range(BOOSTS):
        if system.factorise(system.matrix, system.weights, boost):
            return True
        boost *= BOOST_GROWTH
    return False


@linked
def _substitute(system: Reduced, step: Floats, dz: Floats, A_step: Floats) -> None:
    """Turn a reduced right-hand side into a step of the core, and add its effect to dz."""
    system.substitute(system.matrix, step)
    system.forward(system.rows, step, A_step)
    add_weighted(system.cones, system.first_sign_row, system.weights, A_step, dz)


@linked
def solve_reduced(
    system: Reduced, rx: Floats, shift: Floats, dx: Floats, dz: Floats, Adx: Floats, accuracy: float
) -> bool:
    """Solve  P dx + Aᵀdz = rx  with  dz = D (A dx + shift),  where dz holds D shift on entry.

    Equalities get A dx + shift = 0 instead. The solution is refined against these equations, to
    the accuracy or until the residual stops halving. Returns whether any refinement was needed.
    """
    n, zero, residual, miss = system.n_core, system.cones.zero, system.change, system.row_change
    scale(n, 1.0, rx, dx)
    system.adjoint(system.rows, -1.0, dz, dx)
    _substitute(system, dx, dz, Adx)
    error, refined = math.inf, False
    for _ in range(MAX_REFINEMENTS if accuracy < math.inf or zero else 0):
        scale(zero, 1.0, Adx, miss)
        accumulate(zero, 1.0, shift, miss)
        for i in range(zero):
            dz[i] += dot(zero, system.inverse_complement[i * zero :], miss)
        system.curvature(system.matrix, dx, residual)
        system.adjoint(system.rows, 1.0, dz, residual)
        previous, error = error, 0.0
        for i in range(n):
            residual[i] = rx[i] - residual[i]
            error = larger(error, abs(residual[i]))
        done = error <= accuracy or error > 0.5 * previous
        if not done or zero:
            _substitute(system, residual, dz, system.row_change)
            accumulate(n, 1.0, residual, dx)
            accumulate(system.n_rows, 1.0, system.row_change, Adx)
            refined = True
        if done:
            break
    return refined
