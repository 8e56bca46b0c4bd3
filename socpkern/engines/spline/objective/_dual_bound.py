"""A lower bound of the optimum, by Fenchel duality.

Let every point that meets the shapes have  Σ normal · x ≥ offset. For any slopes s of the rows,

    optimum ≥ offset − Σ weight · loss*(s) − Σ_f r_f² / (4 λ_f),      r = Fᵀ(weight · s) − normal.

It holds whatever the slopes are. The Hessian only helps to find good ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.engines.spline.objective._hessian import Hessian
from socpkern.engines.spline.objective._objective import Objective, Quadratic
from socpkern.engines.spline.objective._slabs import DataSlab, Held
from socpkern.engines.spline.shapes._rows import Cut
from socpkern.problem._smooth_losses import SmoothLoss
from socpkern.problem._stream import Sums


@dataclass(frozen=True)
class DualSettings:
    """How the slopes are improved."""

    # An intercept without a ridge needs r = 0. What rounding leaves of it is charged as if the
    # intercept could be this many times its size.
    free_range: float = 1e3
    most_passes: int = 8  # of iterative refinement, after a sampled Hessian or clipped slopes
    least_gain: float = 1.5  # the factor by which a pass must shrink the loss, to be repeated
    overshoot: float = 2.0  # of the shift that rebalances bounded slopes, as some are clipped


DUAL = DualSettings()


def lower_bound(
    objective: Objective,
    losses: Sequence[SmoothLoss],
    quadratic: Quadratic,
    hessian: Hessian,
    cut: Cut,
    accuracy: float,
    goal: float,
) -> float:
    """Refine a model's slopes until they lose at most `accuracy`, or their bound reaches a goal."""
    rows, ridge, (normal, offset) = objective.rows, objective.ridge, cut
    is_free, best, last_loss = ridge == 0.0, -math.inf, math.inf
    x, slopes, excess = quadratic.position.x, quadratic.slopes, quadratic.gradient - normal
    for _ in range(DUAL.most_passes):
        step = -hessian.solve(excess)
        x, reach = x + step, DUAL.free_range * (1.0 + np.abs(x + step)[:, is_free])
        slopes = rows.hold(partial(_turn, losses, step), slopes, quadratic.curvatures)
        if is_free[-1] and objective.design.has_intercept:
            totals, total_curvatures = rows.total(_weighted, slopes, quadratic.curvatures)
            surplus = totals - normal[:, -1]
            if np.abs(surplus) @ reach[:, -1] > 0.1 * accuracy:
                slopes = _balanced(
                    objective, losses, slopes, quadratic.curvatures, surplus, total_curvatures
                )
        sums, conjugate = rows.total(partial(_dual, losses), slopes, quadratic.position.predictions)
        residual = sums - normal
        charge = float((np.abs(residual[:, is_free]) * reach).sum())
        penalty = float((residual[:, ~is_free] ** 2 / (4.0 * ridge[~is_free])).sum())
        if math.isfinite(bound := offset - conjugate - penalty - charge):
            best = max(best, bound)
        # The slopes belong to x if this is zero. Otherwise the bound loses about `loss`.
        excess = residual + 2.0 * ridge * x
        loss = charge + float((excess[:, ~is_free] ** 2 / (4.0 * ridge[~is_free])).sum())
        if best >= goal or not accuracy < loss < last_loss / DUAL.least_gain:
            break
        last_loss = loss
    return best


def _balanced(
    objective: Objective,
    losses: Sequence[SmoothLoss],
    slopes: Held,
    curvatures: Held,
    surplus: Floats,
    total_curvatures: Floats,
) -> Held:
    """Take a surplus off each function's weighted slopes, as a change of its intercept would.

    Slopes may be bounded. So they are shifted too far and clipped, and go a share of the way there.
    """
    rows, shifts = objective.rows, surplus / np.maximum(total_curvatures, TINY)
    if not losses[0].is_robust:  # no slope is clipped
        return rows.hold(partial(_subtract, losses, shifts), slopes, curvatures)
    differences = rows.hold(partial(_shift, losses, DUAL.overshoot * shifts), slopes, curvatures)
    (removed,) = rows.total(_weighted, differences)
    shares = np.minimum(np.abs(surplus) / np.maximum(np.abs(removed), TINY), 1.0)
    return rows.hold(partial(_subtract, losses, shares), slopes, differences)


def _attainable(losses: Sequence[SmoothLoss], slab: DataSlab, slopes: Floats) -> Floats:
    pairs = zip(losses, slopes, strict=True)
    return np.array([loss.attainable(slab.y, slope) for loss, slope in pairs])


def _turn(
    losses: Sequence[SmoothLoss], step: Floats, slab: DataSlab, slopes: Floats, curvatures: Floats
) -> Floats:
    return _attainable(losses, slab, slopes + curvatures * slab.predict(step))


def _weighted(slab: DataSlab, *arrays: Floats) -> Sums:
    return tuple(array @ slab.weights for array in arrays)


def _shift(
    losses: Sequence[SmoothLoss], shifts: Floats, slab: DataSlab, slopes: Floats, curvatures: Floats
) -> Floats:
    return slopes - _attainable(losses, slab, slopes - shifts[:, None] * curvatures)


def _subtract(
    losses: Sequence[SmoothLoss], shares: Floats, slab: DataSlab, slopes: Floats, parts: Floats
) -> Floats:
    return _attainable(losses, slab, slopes - shares[:, None] * parts)


def _dual(
    losses: Sequence[SmoothLoss], slab: DataSlab, slopes: Floats, predictions: Floats
) -> Sums:
    triples = zip(losses, slopes, predictions, strict=True)
    conjugates = (loss.conjugate(slab.y, slope, near) for loss, slope, near in triples)
    return slab.sums(slopes), sum(float(slab.weights @ values) for values in conjugates)
