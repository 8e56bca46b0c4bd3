"""Turning points, as those whose fits have the least objective: a grid, then Brent's method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from socpkern._progress import advance, stage
from socpkern.engines._engine import Profile
from socpkern.model._task import Setting, Task
from socpkern.model._turning import Turning

GRID = 7  # so many fits are spread over the region
REFINEMENTS = 9  # at most so many more fits lie around the best of the grid
TOLERANCE = 2e-4  # the search ends within this share of the ranks


def with_turning_points(task: Task, setting: Setting) -> Task:
    """Estimate the turning points that are not given, one after the other."""
    unknown = [i for i, s in enumerate(task.shapes) if isinstance(s, Turning) and s.at is None]
    if unknown:
        stage("turning points", 0.7, len(unknown) * (GRID + REFINEMENTS))
        statement = task.state(setting)
        for index in unknown:
            task = _search(task, setting, index, task.engine(statement).profile(statement))
    return task


def _search(task: Task, setting: Setting, index: int, profile: Profile) -> Task:
    """Return the task with the turning point of one shape placed."""
    from scipy.optimize import minimize_scalar

    shapes, units = list(task.shapes), task.plain_units
    shape = shapes[index]
    assert isinstance(shape, Turning)
    (j,), box = shape.inputs(units), shape.box(units)
    lower, upper, x = box.lower[j], box.upper[j], task.training.samples.points[:, j]
    # The search runs over the ranks of the data, so a skewed input is no harder.
    ticks = np.quantile(
        np.unique([lower, *x[(x > lower) & (x < upper)], upper]), np.linspace(0, 1, 17)
    )
    fits: dict[float, tuple[float, Task]] = {}

    def objective(share: float) -> float:
        shapes[index] = replace(
            shape, at=float(np.interp(share, np.linspace(0, 1, len(ticks)), ticks))
        )
        advance()
        placed = task.with_shapes(tuple(shapes))
        fits[share] = profile(placed.state(setting)), placed
        return min(fits[share][0], 1e100)

    grid = np.linspace(0.0, 1.0, GRID).tolist()
    best = int(np.argmin([objective(share) for share in grid]))
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, GRID - 1)]
    options = {"maxiter": REFINEMENTS, "xatol": TOLERANCE}
    minimize_scalar(objective, bounds=bracket, method="bounded", options=options)
    return min(fits.values(), key=lambda pair: pair[0])[1]
