"""The reduced matrix  P + Aᵀ D A  of rows in stars, with the floors eliminated in closed form.

Take one state of a star's centre. Let its top row u have the weight d₀, and let the rows r of arm
k have weights d, of total m_k, and the weighted mean r̄_k. What they leave on y is

    Σ_k (Σ d r rᵀ − m_k r̄_k r̄_kᵀ)  +  ω g gᵀ,      g = u + Σ_k r̄_k,      1/ω = 1/d₀ + Σ_k 1/m_k.

An arm's rows are Kronecker products, so its first sum over all states costs two small products.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from socpkern._types import Floats, Indices
from socpkern.ipm._cones import Cones
from socpkern.ipm._envelope import Envelope, factorise, substitute
from socpkern.ipm.native._blas import LOWER, PLAIN, TRANSPOSED, gemm, syrk
from socpkern.ipm.native._lanes import accumulate, dot, fill, scale, total
from socpkern.ipm.native._linking import Struct, linked
from socpkern.ipm.stars._arms import Arm, Mixture, gather, multiply, scatter
from socpkern.ipm.stars._arrow import Arrow, add_to_arrow
from socpkern.ipm.stars._rows import Star, Stars


@dataclass(frozen=True, eq=False)
class StarMatrix(Struct):
    """P is a diagonal plus dense blocks of one size, and is zero on the floors."""

    rows: Stars
    cones: Cones
    envelope: Envelope  # over the shared variables
    n_variables: int  # with the floors
    n_blocks: int
    width: int  # the size of a block
    starts: Indices  # each block's first variable
    blocks: Floats
    diagonal: Floats
    arrows: tuple[Arrow, ...]  # which take the entries of their variables; see `_arrow_matrix.py`
    gram: Floats  # work space for a star's (count, count) matrix; only its upper triangle is used
    work: Floats


@linked
def star_curvature(matrix: StarMatrix, x: Floats, out: Floats) -> None:
    """Write P x."""
    width = matrix.width
    fill(matrix.n_variables, 0.0, out)
    for i in range(matrix.envelope.size):
        out[i] = matrix.diagonal[i] * x[i]
    for q in range(matrix.n_blocks):
        start, block = matrix.starts[q], matrix.blocks[q * width * width :]
        for i in range(width):
            out[start + i] += dot(width, block[i * width :], x[start:])


@linked
def _arm_gram(
    arm: Arm, height: int, weights: Floats, out: Floats, stride: int, work: Floats
) -> None:
    """Write  Σ d r rᵀ  over all of an arm's rows."""
    length, product, sums = arm.length, work, work[arm.length :]
    n_squares = arm.n_left * (arm.n_left + 1) // 2
    multiply(n_squares, length, height, 1.0, arm.left_squares, weights, sums)
    for f in range(arm.count):
        i, right, last = arm.left_picks[f], arm.right[arm.right_picks[f] * length :], -1
        for g in range(f, arm.count):
            other = arm.left_picks[g]
            if other != last:
                high, last = max(i, other), other
                pair_sums = sums[(high * (high + 1) // 2 + min(i, other)) * length :]
                for b in range(length):
                    product[b] = pair_sums[b] * right[b]
            out[f * stride + g] = dot(length, product, arm.right[arm.right_picks[g] * length :])


@linked
def _add_squares(
    height: int,
    count: int,
    sign: float,
    weights: Floats,
    rows: Floats,
    stride: int,
    out: Floats,
    work: Floats,
) -> None:
    """Add  sign · Σ weight · row rowᵀ  to the upper triangle of out. Both have this stride."""
    if not count:  # BLAS refuses a matrix without columns
        return
    for a in range(height):
        scale(count, math.sqrt(weights[a]), rows[a * stride :], work[a * count :])
    syrk((LOWER, PLAIN, count, height, sign, work, count, 1.0, out, stride))


@linked
def _star_gram(star: Star, copy: int, weights: Floats, gram: Floats, work: Floats) -> None:
    """Write a star's part of the reduced matrix on its y, and keep g, m and ω for the solves."""
    height, count, omega = star.height, star.count, star.series_weights[copy * star.height :]
    all_means = star.means[copy * height * count :]
    fill(count * count, 0.0, gram)
    for a in range(height):
        scale(star.n_top, 1.0, star.top[a * star.n_top :], all_means[a * count :])
        omega[a] = 1.0 / weights[a]
    first, row_weights = star.n_top, weights[height:]
    for k in range(star.n_arms):
        arm, arm_weights = star.arms[k], star.arm_weights[(copy * star.n_arms + k) * height :]
        means = all_means[first:]
        length, width, corner = arm.length, arm.n_right, gram[first * (count + 1) :]
        gemm(
            (
                TRANSPOSED,
                PLAIN,
                width,
                height,
                length,
                1.0,
                arm.right,
                length,
                row_weights,
                length,
                0.0,
                work,
                width,
            )
        )
        for a in range(height):
            arm_weights[a] = total(length, row_weights[a * length :])
            inverse, left = 1.0 / arm_weights[a], arm.left[a * arm.n_left :]
            right = work[a * width :]
            omega[a] += inverse
            for f in range(arm.count):
                means[a * count + f] = inverse * left[arm.left_picks[f]] * right[arm.right_picks[f]]
        _arm_gram(arm, height, row_weights, corner, count, work)
        _add_squares(height, arm.count, -1.0, arm_weights, means, count, corner, work)
        first, row_weights = first + arm.count, row_weights[height * length :]
    for a in range(height):
        omega[a] = 1.0 / omega[a]
    _add_squares(height, count, 1.0, omega, all_means, count, gram, work)


@linked
def scatter_gram(matrix: StarMatrix, mixture: Mixture, copy: int, arrow: int) -> None:
    """Add the matrix's `gram` on local variables to the upper triangle of that on all of them."""
    fan, values, origin = mixture.fan, matrix.envelope.values, matrix.envelope.origin
    sources, size = mixture.sources[copy * mixture.count * fan :], matrix.envelope.size
    for f in range(mixture.count):
        row = matrix.gram[f * mixture.count :]
        row[f] *= 0.5  # the matrix is now this triangle plus its transpose
        for entry in range(f * fan, (f + 1) * fan):
            i, factor = sources[entry], mixture.mixing[entry]
            for part in range(fan if factor else 0):
                for g in range(f, mixture.count):
                    j = sources[g * fan + part]
                    value = factor * mixture.mixing[g * fan + part] * row[g]
                    value = 2.0 * value if i == j else value
                    if max(i, j) < size:
                        values[origin[min(i, j)] + max(i, j)] += value
                    else:
                        add_to_arrow(matrix.arrows[arrow], min(i, j), max(i, j), value)


@linked
def form_stars(matrix: StarMatrix, weights: Floats) -> None:
    """Form the matrix, but for P's diagonal."""
    envelope, width = matrix.envelope, matrix.width
    values, origin = envelope.values, envelope.origin
    fill(envelope.n_values, 0.0, values)
    for q in range(matrix.n_blocks):
        for i in range(width):
            row, place = matrix.blocks[(q * width + i) * width + i :], matrix.starts[q] + i
            scale(width - i, 1.0, row, values[origin[place] + place :])
    for index in range(matrix.rows.count):
        star = matrix.rows.stars[index]
        for copy in range(star.copies):
            _star_gram(
                star, copy, weights[star.row + copy * star.n_rows :], matrix.gram, matrix.work
            )
            scatter_gram(matrix, star.variables, copy, star.arrow)
    for index in range(matrix.rows.n_grids):
        grid = matrix.rows.grids[index]
        grid.gram(grid, matrix.cones, matrix.gram, matrix.work)
        scatter_gram(matrix, grid.variables, 0, -1)


@linked
def finish_diagonal(matrix: StarMatrix, boost: float) -> None:
    """Add P's diagonal, and enlarge the sum by the share `boost`."""
    values, origin = matrix.envelope.values, matrix.envelope.origin
    for i in range(matrix.envelope.size):
        values[origin[i] + i] = (1.0 + boost) * (values[origin[i] + i] + matrix.diagonal[i])


@linked
def factorise_stars(matrix: StarMatrix, weights: Floats, boost: float) -> bool:
    """Form the matrix, with its diagonal enlarged by the share `boost`, and factorise it."""
    form_stars(matrix, weights)
    finish_diagonal(matrix, boost)
    return factorise(matrix.envelope)


@linked
def _substitute_copy(star: Star, copy: int, x: Floats, y: Floats, is_back: bool) -> None:
    """Pass the floors' right sides on to y; or, once y is solved for, solve for them.

    With ρ the floors' part of x and  h = Σ_k ρ_k / m_k,  y's part gains  Σ_k ρ_k r̄_k − ω h g.
    Afterwards,  t_k = r̄_k · y + (ρ_k − ω (h + g · y)) / m_k.
    """
    height, start = star.height, copy * star.n_arms * star.height
    if is_back:
        gather(star.variables, copy, x, y)
    else:
        fill(star.count, 0.0, y)
    for a in range(height):
        floors, arm_weights = x[star.floor + start + a :], star.arm_weights[start + a :]
        means, first = star.means[(copy * height + a) * star.count :], star.n_top
        top_multiplier = dot(star.count, means, y) if is_back else 0.0
        for k in range(star.n_arms):
            top_multiplier += floors[k * height] / arm_weights[k * height]
        top_multiplier *= star.series_weights[copy * height + a]
        if not is_back:
            accumulate(first, -top_multiplier, means, y)
        for k in range(star.n_arms):
            count, place = star.arms[k].count, k * height
            rest = floors[place] - top_multiplier
            if is_back:
                floors[place] = dot(count, means[first:], y[first:]) + rest / arm_weights[place]
            else:
                accumulate(count, rest, means[first:], y[first:])
            first += count
    if not is_back:
        scatter(star.variables, copy, y, x)


@linked
def substitute_floors(rows: Stars, x: Floats, is_back: bool) -> None:
    """Eliminate all floors from x; or, once the other variables are solved for, solve for them."""
    for index in range(rows.count):
        star = rows.stars[index]
        for copy in range(star.copies if star.n_arms else 0):
            _substitute_copy(star, copy, x, rows.local, is_back)


@linked
def substitute_stars(matrix: StarMatrix, x: Floats) -> None:
    """Overwrite x with the matrix's inverse times x."""
    substitute_floors(matrix.rows, x, False)
    substitute(matrix.envelope, x)
    substitute_floors(matrix.rows, x, True)
