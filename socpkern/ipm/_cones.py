"""The cone {0}^zero × R₊^nonneg × SOC × ..., its Nesterov–Todd scaling, and steps inside it.

Vectors are flat. With J = diag(1, −1, ..., −1), the scaling W of a second-order cone satisfies
W z = W⁻¹ s = λ and W² = β² (2 w wᵀ − J). On a linear row W² = s / z.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.ipm.native._lanes import accumulate, dot, larger, scale
from socpkern.ipm.native._linking import Struct, linked


@dataclass(frozen=True, eq=False)
class Cones(Struct):
    """The layout of the rows, and the current scaling."""

    zero: int  # the linear rows are zero:linear_end
    linear_end: int
    count: int  # the number of second-order cones
    starts: Indices  # cone k holds rows starts[k]:starts[k + 1]
    w: Floats  # W² on linear rows, the vector w on cones
    beta: Floats
    share: Floats  # the central path is s∘z = μ · share; zero on a cone's tail and on equalities


def make_cones(zero: int, nonneg: int, soc: Sequence[int] | Indices) -> Cones:
    """Lay out the cones, with identity scaling and equal shares."""
    starts = np.append(zero + nonneg, soc).astype(np.int64).cumsum()
    identity = np.zeros(starts[-1])
    identity[zero : zero + nonneg] = 1.0
    identity[starts[:-1]] = 1.0
    sizes = int(zero), int(zero + nonneg), len(soc)
    return Cones(*sizes, starts, identity, np.ones(len(soc)), identity.copy())


def _tail_norms(cones: Cones, v: Floats) -> Floats:
    heads = cones.starts[:-1] - cones.linear_end
    squares = v[cones.linear_end :] ** 2
    squares[heads] = 0.0
    return np.sqrt(np.add.reduceat(squares, heads)) if len(heads) else np.zeros(0)


def margins(cones: Cones, v: Floats) -> Floats:
    """Return how far inside v lies, for each linear row and then for each cone."""
    linear, heads = v[cones.zero : cones.linear_end], v[cones.starts[:-1]]
    return np.concatenate([linear, heads - _tail_norms(cones, v)])


def central_multipliers(cones: Cones, s: Floats) -> Floats:
    """Return the z with  s∘z = share,  for cones without equalities."""
    linear, heads = slice(cones.linear_end), cones.starts[:-1]
    tails = _tail_norms(cones, s)
    factors = cones.share[heads] / ((s[heads] - tails) * (s[heads] + tails))
    z = np.append(cones.share[linear] / s[linear], s[cones.linear_end :])
    z[cones.linear_end :] *= -factors.repeat(np.diff(cones.starts))
    z[heads] *= -1.0
    return z


def lift_into(cones: Cones, v: Floats) -> None:
    """Raise each linear row and each cone's head just enough to put v in the cone."""
    linear, heads = v[cones.zero : cones.linear_end], cones.starts[:-1]
    np.maximum(linear, 0.0, out=linear)
    v[heads] = np.maximum(v[heads], _tail_norms(cones, v))


@linked
def _determinant(size: int, v: Floats) -> float:
    """Return vᵀJv as a product, against cancellation."""
    tail = math.sqrt(dot(size - 1, v[1:], v[1:]))
    return (v[0] - tail) * (v[0] + tail)


@linked
def _scale_cone(size: int, w: Floats, factor: float, sign: float, v: Floats, out: Floats) -> None:
    """Set out = W v (factor β, sign 1) or W⁻¹ v (factor 1/β, sign −1); out may be v."""
    head, inner = v[0], sign * dot(size - 1, w[1:], v[1:])
    scale(size, factor, v, out)
    accumulate(size, factor * sign * (head + inner / (1.0 + w[0])), w, out)
    out[0] = factor * (w[0] * head + inner)


@linked
def unscale_cone(size: int, w: Floats, beta: float, rows: Floats, width: int, work: Floats) -> None:
    """Overwrite one cone's rows with W⁻¹ times them. `work` must hold one row.

    With t = Σ wᵢ rowᵢ on the tail, β times the new head is w₀ head − t, and β times a new row of
    the tail is rowᵢ + wᵢ (t / (1 + w₀) − head).
    """
    scale(width, -1.0 - w[0], rows, work)
    for i in range(1, size):
        accumulate(width, w[i], rows[i * width :], work)
    for i in range(1, size):
        accumulate(width, w[i] / (1.0 + w[0]), work, rows[i * width :])
    accumulate(width, 1.0, work, rows)
    scale(width, -1.0 / beta, rows, rows)
    scale((size - 1) * width, 1.0 / beta, rows[width:], rows[width:])


@linked
def unscale_rows(cones: Cones, matrix: Floats, width: int, work: Floats) -> None:
    """Overwrite a row-major matrix with W⁻¹ times it. `work` must hold one row."""
    for i in range(cones.zero, cones.linear_end):
        scale(width, 1.0 / math.sqrt(cones.w[i]), matrix[i * width :], matrix[i * width :])
    for k in range(cones.count):
        top, size = cones.starts[k], cones.starts[k + 1] - cones.starts[k]
        unscale_cone(size, cones.w[top:], cones.beta[k], matrix[top * width :], width, work)


@linked
def add_weighted(cones: Cones, count: int, weights: Floats, v: Floats, out: Floats) -> None:
    """Add W⁻² v to out on the cones, and weights · v on the first `count` rows."""
    for i in range(count):
        out[i] += weights[i] * v[i]
    for k in range(cones.count):
        top, factor = cones.starts[k], 1.0 / (cones.beta[k] * cones.beta[k])
        tail, w, part = cones.starts[k + 1] - top - 1, cones.w[top + 1 :], v[top + 1 :]
        inner = 2.0 * (cones.w[top] * v[top] - dot(tail, w, part))
        out[top] += factor * (inner * cones.w[top] - v[top])
        accumulate(tail, factor, part, out[top + 1 :])
        accumulate(tail, -factor * inner, w, out[top + 1 :])


@linked
def update_scaling(cones: Cones, s: Floats, z: Floats) -> bool:
    """Compute the scaling at (s, z); return False if rounding has put one on the boundary."""
    for i in range(cones.zero, cones.linear_end):
        cones.w[i] = s[i] / z[i]
    for k in range(cones.count):
        top = cones.starts[k]
        size, w, slack, dual = cones.starts[k + 1] - top, cones.w[top:], s[top:], z[top:]
        s_det, z_det = _determinant(size, slack), _determinant(size, dual)
        if s_det <= 0.0 or z_det <= 0.0:
            return False
        s_norm, z_norm = math.sqrt(s_det), math.sqrt(z_det)
        cosine = dot(size, slack, dual) / (s_norm * z_norm)
        twice_gamma = math.sqrt(2.0 + 2.0 * larger(cosine, 1.0))
        scale(size, 1.0 / (s_norm * twice_gamma), slack, w)
        accumulate(size, -1.0 / (z_norm * twice_gamma), dual, w)
        w[0] = math.sqrt(1.0 + dot(size - 1, w[1:], w[1:]))
        cones.beta[k] = math.sqrt(s_norm / z_norm)
    return True


@linked
def _cone_rate(size: int, v: Floats, dv: Floats) -> float:
    """Return 1/α for the step α from v to the boundary; at most 0 if there is none.

    A hyperbolic rotation takes v to the cone's axis, where the answer is ‖tail‖ − head of the
    rotated direction. Unlike the roots of a quadratic, this has no special cases.
    """
    inverse = 1.0 / math.sqrt(_determinant(size, v))
    head = (v[0] * dv[0] - dot(size - 1, v[1:], dv[1:])) * inverse
    along = (head + dv[0]) / (v[0] * inverse + 1.0) * inverse
    tail = 0.0
    for i in range(1, size):
        entry = dv[i] - along * v[i]
        tail += entry * entry
    return (math.sqrt(tail) - head) * inverse


@linked
def boundary_rate(cones: Cones, s: Floats, ds: Floats, z: Floats, dz: Floats) -> float:
    """Return 1/α for the largest α that keeps s + α ds and z + α dz in the cone (0 if all do)."""
    rate = 0.0
    for i in range(cones.zero, cones.linear_end):
        rate = larger(rate, larger(-ds[i] / s[i], -dz[i] / z[i]))
    for k in range(cones.count):
        top = cones.starts[k]
        size = cones.starts[k + 1] - top
        rate = larger(rate, _cone_rate(size, s[top:], ds[top:]))
        rate = larger(rate, _cone_rate(size, z[top:], dz[top:]))
    return rate


@linked
def correction(
    cones: Cones, z: Floats, ds: Floats, dz: Floats, target: float, weight: float, out: Floats
) -> None:
    """Set out = W (λ ⧵ (weight · W⁻¹ds ∘ W dz − target · share)), Mehrotra's term.

    The predictor's ds and dz are used as work space.
    """
    for i in range(cones.zero, cones.linear_end):
        out[i] = (weight * ds[i] * dz[i] - target * cones.share[i]) / z[i]
    for k in range(cones.count):
        top, beta = cones.starts[k], cones.beta[k]
        size, w, u = cones.starts[k + 1] - top, cones.w[top:], ds[top:]
        v, term = dz[top:], out[top:]
        _scale_cone(size, w, weight / beta, -1.0, u, u)
        _scale_cone(size, w, beta, 1.0, v, v)
        head = dot(size, u, v) - target * cones.share[top]
        scale(size, u[0], v, term)
        accumulate(size, v[0], u, term)
        lam = u
        _scale_cone(size, w, beta, 1.0, z[top:], lam)
        head = (lam[0] * head - dot(size - 1, lam[1:], term[1:])) / _determinant(size, lam)
        accumulate(size, -head, lam, term)
        term[0] = head * lam[0]
        _scale_cone(size, w, beta / lam[0], 1.0, term, term)
