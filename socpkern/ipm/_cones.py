"""The cone {0}^zero × R₊^nonneg × SOC × ..., its Nesterov–Todd scaling, and steps inside it.

Vectors are flat. With J = diag(1, −1, ..., −1), the scaling W of a second-order cone satisfies
W z = W⁻¹ s = λ and W² = β² (2 w wᵀ − J). On a linear row W² = s / z.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.ipm._jit import compiled, helper, larger


class Cones(NamedTuple):
    """The layout of the rows, and the current scaling."""

    zero: int
    starts: Indices  # cone k holds rows starts[k]:starts[k + 1]; linear rows end at starts[0]
    w: Floats  # W² on linear rows, the vector w on cones
    beta: Floats
    share: Floats  # the central path is s∘z = μ · share; zero on a cone's tail and on equalities


def make_cones(zero: int, nonneg: int, soc: Sequence[int] | Indices) -> Cones:
    """Lay out the cones, with identity scaling and equal shares."""
    starts = np.cumsum(np.concatenate([[zero + nonneg], soc])).astype(np.int64)
    identity = np.zeros(starts[-1])
    identity[zero : zero + nonneg] = 1.0
    identity[starts[:-1]] = 1.0
    return Cones(int(zero), starts, identity, np.ones(len(soc)), identity.copy())


def _tail_norms(cones: Cones, v: Floats) -> Floats:
    heads = cones.starts[:-1]
    squares = v**2
    squares[heads] = 0.0
    return np.sqrt(np.add.reduceat(squares, heads)) if len(heads) else np.zeros(0)


def margins(cones: Cones, v: Floats) -> Floats:
    """Return how far inside v lies, for each linear row and then for each cone."""
    linear, heads = v[cones.zero : cones.starts[0]], v[cones.starts[:-1]]
    return np.concatenate([linear, heads - _tail_norms(cones, v)])


def lift_into(cones: Cones, v: Floats) -> None:
    """Raise each linear row and each cone's head just enough to put v in the cone."""
    linear, heads = v[cones.zero : cones.starts[0]], cones.starts[:-1]
    np.maximum(linear, 0.0, out=linear)
    v[heads] = np.maximum(v[heads], _tail_norms(cones, v))


@helper
def _tail_dot(u: Floats, v: Floats) -> float:
    total = 0.0
    for i in range(1, len(u)):
        total += u[i] * v[i]
    return total


@helper
def _determinant(v: Floats) -> float:
    """Return vᵀJv as a product, against cancellation."""
    tail = math.sqrt(_tail_dot(v, v))
    return (v[0] - tail) * (v[0] + tail)


@helper
def scale_cone(w: Floats, factor: float, sign: float, v: Floats, out: Floats) -> None:
    """Set out = W v (factor β, sign 1) or W⁻¹ v (factor 1/β, sign −1); out may be v."""
    head, inner = v[0], sign * _tail_dot(w, v)
    along = sign * (head + inner / (1.0 + w[0]))
    out[0] = factor * (w[0] * head + inner)
    for i in range(1, len(w)):
        out[i] = factor * (v[i] + along * w[i])


@compiled
def unscale_rows(cones: Cones, matrix: Floats, width: int) -> None:
    """Overwrite a row-major matrix with W⁻¹ times it."""
    for i in range(cones.zero, cones.starts[0]):
        row, factor = matrix[i * width :], 1.0 / math.sqrt(cones.w[i])
        for j in range(width):
            row[j] *= factor
    for k in range(len(cones.beta)):
        top, end, factor = cones.starts[k], cones.starts[k + 1], 1.0 / cones.beta[k]
        w = cones.w
        for j in range(width):
            head, inner = matrix[top * width + j], 0.0
            for i in range(top + 1, end):
                inner += w[i] * matrix[i * width + j]
            along = inner / (1.0 + w[top]) - head
            matrix[top * width + j] = factor * (w[top] * head - inner)
            for i in range(top + 1, end):
                matrix[i * width + j] = factor * (matrix[i * width + j] + along * w[i])


@compiled
def add_weighted(cones: Cones, weights: Floats, v: Floats, out: Floats) -> None:
    """Add W⁻² v to out on the cones, and weights · v on the first linear rows."""
    for i in range(len(weights)):
        out[i] += weights[i] * v[i]
    for k in range(len(cones.beta)):
        a, b = cones.starts[k], cones.starts[k + 1]
        w, part, target = cones.w[a:b], v[a:b], out[a:b]
        factor = 1.0 / (cones.beta[k] * cones.beta[k])
        inner = 2.0 * (w[0] * part[0] - _tail_dot(w, part))
        target[0] += factor * (inner * w[0] - part[0])
        for i in range(1, len(w)):
            target[i] += factor * (part[i] - inner * w[i])


@compiled
def update_scaling(cones: Cones, s: Floats, z: Floats) -> bool:
    """Compute the scaling at (s, z); return False if rounding has put one on the boundary."""
    a, b = cones.zero, cones.starts[0]
    w, slack, dual = cones.w[a:b], s[a:b], z[a:b]
    for i in range(len(w)):
        w[i] = slack[i] / dual[i]
    for k in range(len(cones.beta)):
        a, b = cones.starts[k], cones.starts[k + 1]
        w, slack, dual = cones.w[a:b], s[a:b], z[a:b]
        s_det, z_det = _determinant(slack), _determinant(dual)
        if s_det <= 0.0 or z_det <= 0.0:
            return False
        s_norm, z_norm = math.sqrt(s_det), math.sqrt(z_det)
        cosine = (slack[0] * dual[0] + _tail_dot(slack, dual)) / (s_norm * z_norm)
        twice_gamma = math.sqrt(2.0 + 2.0 * max(cosine, 1.0))
        s_factor, z_factor = 1.0 / (s_norm * twice_gamma), 1.0 / (z_norm * twice_gamma)
        for i in range(1, len(w)):
            w[i] = s_factor * slack[i] - z_factor * dual[i]
        w[0] = math.sqrt(1.0 + _tail_dot(w, w))
        cones.beta[k] = math.sqrt(s_norm / z_norm)
    return True


@helper
def _cone_rate(v: Floats, dv: Floats) -> float:
    """Return 1/α for the step α from v to the boundary; at most 0 if there is none.

    A hyperbolic rotation takes v to the cone's axis, where the answer is ‖tail‖ − head of the
    rotated direction. Unlike the roots of a quadratic, this has no special cases.
    """
    inverse = 1.0 / math.sqrt(_determinant(v))
    head = (v[0] * dv[0] - _tail_dot(v, dv)) * inverse
    along = (head + dv[0]) / (v[0] * inverse + 1.0) * inverse
    tail = 0.0
    for i in range(1, len(v)):
        entry = dv[i] - along * v[i]
        tail += entry * entry
    return (math.sqrt(tail) - head) * inverse


@compiled
def boundary_rate(cones: Cones, s: Floats, ds: Floats, z: Floats, dz: Floats) -> float:
    """Return 1/α for the largest α that keeps s + α ds and z + α dz in the cone (0 if all do)."""
    a, b = cones.zero, cones.starts[0]
    slack, slack_step, dual, dual_step = s[a:b], ds[a:b], z[a:b], dz[a:b]
    rate = 0.0
    for i in range(len(slack)):
        rate = larger(rate, larger(-slack_step[i] / slack[i], -dual_step[i] / dual[i]))
    for k in range(len(cones.beta)):
        a, b = cones.starts[k], cones.starts[k + 1]
        rate = max(rate, _cone_rate(s[a:b], ds[a:b]), _cone_rate(z[a:b], dz[a:b]))
    return rate


@compiled
def correction(
    cones: Cones, z: Floats, ds: Floats, dz: Floats, target: float, weight: float, out: Floats
) -> None:
    """Set out = W (λ ⧵ (weight · W⁻¹ds ∘ W dz − target · share)), Mehrotra's term.

    The predictor's ds and dz are used as work space.
    """
    for i in range(cones.zero):
        out[i] = 0.0
    a, b = cones.zero, cones.starts[0]
    u, v, dual, share, term = ds[a:b], dz[a:b], z[a:b], cones.share[a:b], out[a:b]
    for i in range(len(u)):
        term[i] = (weight * u[i] * v[i] - target * share[i]) / dual[i]
    for k in range(len(cones.beta)):
        a, b = cones.starts[k], cones.starts[k + 1]
        w, beta, u, v, term = cones.w[a:b], cones.beta[k], ds[a:b], dz[a:b], out[a:b]
        scale_cone(w, weight / beta, -1.0, u, u)
        scale_cone(w, beta, 1.0, v, v)
        head = u[0] * v[0] + _tail_dot(u, v) - target * cones.share[a]
        for i in range(1, len(w)):
            term[i] = u[0] * v[i] + v[0] * u[i]
        lam = u
        scale_cone(w, beta, 1.0, z[a:b], lam)
        term[0] = (lam[0] * head - _tail_dot(lam, term)) / _determinant(lam)
        for i in range(1, len(w)):
            term[i] = (term[i] - term[0] * lam[i]) / lam[0]
        scale_cone(w, beta, 1.0, term, term)
