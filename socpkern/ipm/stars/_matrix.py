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
from socpkern.ipm.stars._cone_grids import grid_gram
from socpkern.ipm.stars._rows import Star, Stars


@dataclass(frozen=True, eq=False)
class StarMatrix(Struct):
    """P is a diagonal plus dense blocks of one size, and is zero on the floors."""

    rows: Stars
    cones: Cones
    envelope: Envelope  # over the shared variables
    n_variables: int  # with the floors
    n_blocks: int
    width: int  # of a block
    starts: Indices  # each block's first variable
    blocks: Floats
    diagonal: Floats
    gram: Floats  # for a star's (count, count) matrix, of which the upper triangle is used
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
                own = sums[(high * (high + 1) // 2 + min(i, other)) * length :]
                for b in range(length):
                    product[b] = own[b] * right[b]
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
    for a in range(height):
        scale(count, math.sqrt(weights[a]), rows[a * stride :], work[a * count :])
    syrk((LOWER, PLAIN, count, height, sign, work, count, 1.0, out, stride))


@linked
def _star_gram(star: Star, weights: Floats, gram: Floats, work: Floats) -> None:
    """Write what a star leaves on its y, and keep g, m and ω."""
    height, count, series = star.height, star.count, star.series
    fill(count * count, 0.0, gram)
    for a in range(height):
        scale(star.n_top, 1.0, star.top[a * star.n_top :], star.means[a * count :])
        series[a] = 1.0 / weights[a]
    first, own = star.n_top, weights[height:]
    for k in range(star.n_arms):
        arm, masses, means = star.arms[k], star.masses[k * height :], star.means[first:]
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
                own,
                length,
                0.0,
                work,
                width,
            )
        )
        for a in range(height):
            masses[a] = total(length, own[a * length :])
            inverse, left, right = 1.0 / masses[a], arm.left[a * arm.n_left :], work[a * width :]
            series[a] += inverse
            for f in range(arm.count):
                means[a * count + f] = inverse * left[arm.left_picks[f]] * right[arm.right_picks[f]]
        _arm_gram(arm, height, own, corner, count, work)
        _add_squares(height, arm.count, -1.0, masses, means, count, corner, work)
        first, own = first + arm.count, own[height * length :]
    for a in range(height):
        series[a] = 1.0 / series[a]
    _add_squares(height, count, 1.0, series, star.means, count, gram, work)


@linked
def _scatter_gram(mixture: Mixture, gram: Floats, envelope: Envelope) -> None:
    """Add a matrix on local variables to the upper triangle of that on the shared variables."""
    fan, values, origin = mixture.fan, envelope.values, envelope.origin
    for f in range(mixture.count):
        row = gram[f * mixture.count :]
        row[f] *= 0.5  # the matrix is now this triangle plus its transpose
        for entry in range(f * fan, (f + 1) * fan):
            i, factor = mixture.sources[entry], mixture.mixing[entry]
            for part in range(fan if factor else 0):
                for g in range(f, mixture.count):
                    j = mixture.sources[g * fan + part]
                    value = factor * mixture.mixing[g * fan + part] * row[g]
                    values[origin[min(i, j)] + max(i, j)] += 2.0 * value if i == j else value


@linked
def factorise_stars(matrix: StarMatrix, weights: Floats, boost: float) -> bool:
    """Form the matrix, with its diagonal enlarged by the share `boost`, and factorise it."""
    envelope, width = matrix.envelope, matrix.width
    values, origin = envelope.values, envelope.origin
    fill(envelope.n_values, 0.0, values)
    for q in range(matrix.n_blocks):
        for i in range(width):
            own, place = matrix.blocks[(q * width + i) * width + i :], matrix.starts[q] + i
            scale(width - i, 1.0, own, values[origin[place] + place :])
    for index in range(matrix.rows.count):
        star = matrix.rows.stars[index]
        _star_gram(star, weights[star.row :], matrix.gram, matrix.work)
        _scatter_gram(star.variables, matrix.gram, envelope)
    for index in range(matrix.rows.n_grids):
        grid = matrix.rows.grids[index]
        grid_gram(grid, matrix.cones, matrix.gram, matrix.work)
        _scatter_gram(grid.variables, matrix.gram, envelope)
    for i in range(envelope.size):
        values[origin[i] + i] = (1.0 + boost) * (values[origin[i] + i] + matrix.diagonal[i])
    return factorise(envelope)


@linked
def substitute_stars(matrix: StarMatrix, x: Floats) -> None:
    """Overwrite x with the matrix's inverse times x.

    With ρ the floors' part of x and  h = Σ_k ρ_k / m_k,  y's part gains  Σ_k ρ_k r̄_k − ω h g.
    Once y is solved for,  t_k = r̄_k · y + (ρ_k − ω (h + g · y)) / m_k.
    """
    y = matrix.rows.local
    for is_back in range(2):
        if is_back:
            substitute(matrix.envelope, x)
        for index in range(matrix.rows.count):
            star = matrix.rows.stars[index]
            if not star.n_arms:
                continue
            if is_back:
                gather(star.variables, x, y)
            else:
                fill(star.count, 0.0, y)
            for a in range(star.height):
                floors, masses = x[star.floor + a :], star.masses[a:]
                means, first = star.means[a * star.count :], star.n_top
                force = dot(star.count, means, y) if is_back else 0.0
                for k in range(star.n_arms):
                    force += floors[k * star.height] / masses[k * star.height]
                force *= star.series[a]
                if not is_back:
                    accumulate(first, -force, means, y)
                for k in range(star.n_arms):
                    count, place = star.arms[k].count, k * star.height
                    rest = floors[place] - force
                    if is_back:
                        floors[place] = dot(count, means[first:], y[first:]) + rest / masses[place]
                    else:
                        accumulate(count, rest, means[first:], y[first:])
                    first += count
            if not is_back:
                scatter(star.variables, y, x)
