"""The reduced matrix of rows in stars, where text columns add arrows to it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from socpkern._types import Floats, Indices
from socpkern.ipm._envelope import factorise, substitute
from socpkern.ipm.native._lanes import accumulate, dot, fill, scale
from socpkern.ipm.native._linking import Struct, linked
from socpkern.ipm.stars._arrow import (
    add_to_arrow,
    arrow_curvature,
    eliminate_arrow,
    start_arrow,
    substitute_arrow,
)
from socpkern.ipm.stars._matrix import (
    StarMatrix,
    finish_diagonal,
    form_stars,
    scatter_gram,
    star_curvature,
    substitute_floors,
)
from socpkern.ipm.stars._rows import Star

# Conjugate gradients on coupled arrows stop at this relative residual, or after so many steps.
COUPLED_TOLERANCE, COUPLED_STEPS = 1e-8, 300


@dataclass(frozen=True, eq=False)
class Coupling(Struct):
    """A sparse part of P that is left out of the factorisation, as it joins the arrows."""

    size: int  # the number of variables without the floors
    count: int  # the number of entries
    rows: Indices
    columns: Indices
    values: Floats
    work: Floats  # for the five vectors of conjugate gradients


@dataclass(frozen=True, eq=False)
class ArrowMatrix(Struct):
    """P is that of `stars`, plus the parts that its arrows hold, plus their `coupling`."""

    stars: StarMatrix
    n_arrows: int
    coupling: Coupling


@linked
def _add_coupling(coupling: Coupling, x: Floats, out: Floats) -> None:
    for entry in range(coupling.count):
        out[coupling.rows[entry]] += coupling.values[entry] * x[coupling.columns[entry]]


@linked
def curvature_with_arrows(matrix: ArrowMatrix, x: Floats, out: Floats) -> None:
    """Write P x."""
    star_curvature(matrix.stars, x, out)
    for index in range(matrix.n_arrows):
        arrow_curvature(matrix.stars.arrows[index], x, out)
    _add_coupling(matrix.coupling, x, out)


@linked
def _add_shared_floors(matrix: StarMatrix, star: Star, copy: int, weights: Floats) -> None:
    """Add the entries of a star's shared floors. Its other variables are all in a block."""
    mixture, entries = star.variables, star.count * star.variables.fan
    for a in range(star.n_shared_floors):
        floor, top = star.shared_floors[a], star.top[a * star.n_top :]
        matrix.envelope.values[matrix.envelope.origin[floor] + floor] += weights[a]
        for entry in range(entries):
            value = -weights[a] * top[entry // mixture.fan] * mixture.mixing[entry]
            add_to_arrow(
                matrix.arrows[star.arrow], floor, mixture.sources[copy * entries + entry], value
            )


@linked
def factorise_with_arrows(matrix: ArrowMatrix, weights: Floats, boost: float) -> bool:
    """Do as `factorise_stars`, but eliminate the arrows' blocks before the shared variables."""
    stars = matrix.stars
    for index in range(matrix.n_arrows):
        start_arrow(stars.arrows[index])
    form_stars(stars, weights)
    for index in range(stars.rows.count):
        star = stars.rows.stars[index]
        for copy in range(star.copies):
            _add_shared_floors(stars, star, copy, weights[star.row + copy * star.n_rows :])
    finish_diagonal(stars, boost)
    for index in range(matrix.n_arrows):
        if not eliminate_arrow(stars.arrows[index], boost, stars.gram):
            return False
        scatter_gram(stars, stars.arrows[index].border, 0, -1)
    return factorise(stars.envelope)


@linked
def _substitute_factors(matrix: ArrowMatrix, x: Floats) -> None:
    for index in range(matrix.n_arrows):
        substitute_arrow(matrix.stars.arrows[index], x, False)
    substitute(matrix.stars.envelope, x)
    for index in range(matrix.n_arrows):
        substitute_arrow(matrix.stars.arrows[index], x, True)


@linked
def _substitute_coupled(matrix: ArrowMatrix, x: Floats) -> None:
    """Solve with the coupling too, by conjugate gradients that the factorised part M preconditions.

    M times the direction follows from the residuals, so M itself is never applied. This runs inside
    a compiled iteration, which cannot call the conjugate gradients that NumPy code uses.
    """
    n, residual = matrix.coupling.size, matrix.coupling.work
    preconditioned, direction = residual[n:], residual[2 * n :]
    M_direction, image = residual[3 * n :], residual[4 * n :]
    scale(n, 1.0, x, residual)
    fill(n, 0.0, x)
    fill(2 * n, 0.0, direction)
    square, goal = math.inf, 0.0
    for step in range(COUPLED_STEPS):
        scale(n, 1.0, residual, preconditioned)
        _substitute_factors(matrix, preconditioned)
        last, square = square, dot(n, residual, preconditioned)
        goal = goal if step else COUPLED_TOLERANCE * COUPLED_TOLERANCE * square
        if not square > goal:
            break
        ratio = square / last if step else 0.0
        for i in range(n):
            direction[i] = preconditioned[i] + ratio * direction[i]
            M_direction[i] = residual[i] + ratio * M_direction[i]
        scale(n, 1.0, M_direction, image)
        _add_coupling(matrix.coupling, direction, image)
        length = square / dot(n, direction, image)
        accumulate(n, length, direction, x)
        accumulate(n, -length, image, residual)


@linked
def substitute_with_arrows(matrix: ArrowMatrix, x: Floats) -> None:
    """Overwrite x with the matrix's inverse times x."""
    substitute_floors(matrix.stars.rows, x, False)
    if matrix.coupling.count:
        _substitute_coupled(matrix, x)
    else:
        _substitute_factors(matrix, x)
    substitute_floors(matrix.stars.rows, x, True)
