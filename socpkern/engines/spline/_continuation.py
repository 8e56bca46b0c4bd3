"""A start for a loss whose kink is rounded narrowly, by continuation from wider roundings.

Where the shapes hold the curves far from the data, that spares most of Newton's steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from socpkern._types import Floats
from socpkern.engines.spline._newton import Newton
from socpkern.engines.spline._solver import ShapeSolver
from socpkern.engines.spline.objective._slabs import Held
from socpkern.problem._smooth_losses import SmoothedLoss

RATIO = 10.0  # of each width to the next, at the least


def continued(
    newton: Newton, solver: ShapeSolver, x: Floats, widest: Callable[[Floats], float]
) -> tuple[Floats, Held | None]:
    """Return a point and the losses' slopes. `widest` gives a width that suits a point's misfit."""
    losses = [own for own in newton.objective.statement.losses if isinstance(own, SmoothedLoss)]
    if not (losses and losses[0].width):
        return x, None
    width, duals = widest(x), None
    may_refine, solver.may_refine = solver.may_refine, False
    try:
        while width > RATIO * losses[0].width:
            wider = [replace(own, width=width) for own in losses]
            descent = newton.minimise(wider, solver, x, width, duals)
            x, duals = descent.x, descent.duals
            width = min(width, widest(x)) / RATIO
    finally:
        solver.may_refine = may_refine
    return x, duals
