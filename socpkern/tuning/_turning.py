"""Turning points, as those whose fits have the least objective."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from socpkern._errors import InfeasibleError, SolverError
from socpkern.engines.spline._cuts import Pool
from socpkern.engines.spline._fit import SplineSearch, is_exact, make_objective
from socpkern.engines.spline._projection import ContradictionError
from socpkern.model._task import Setting, Task
from socpkern.model._turning import Turning

GRID, REFINEMENTS = 7, 9  # fits on a grid over the region, then around the best of those
TOLERANCE = 2e-4  # of the region


class _Profile:
    """The objective under any shapes. A spline's fits share their moments and start warm."""

    def __init__(self, task: Task, setting: Setting) -> None:
        self.setting, statement = setting, task.state(setting)
        exact = is_exact(statement, task.options)
        self.objective = make_objective(statement, task.options) if exact else None
        self.last: SplineSearch | None = None

    def __call__(self, task: Task) -> float:
        statement = task.state(self.setting)
        try:
            if self.objective is None:
                return task.solve(statement).solution.report.objective
            search = SplineSearch(statement, task.options, self.objective)
            if self.last is not None:
                search.x = self.last.x
            if search.tighten(Pool(search.shapes, at_points=False)).nearest.conflict is not None:
                return math.inf
        except (ContradictionError, InfeasibleError, SolverError):
            return math.inf
        self.last = search
        return search.value()


def with_turning_points(task: Task, setting: Setting) -> Task:
    """Estimate the turning points that are not given, one after the other."""
    unknown = [
        i for i, s in enumerate(task.curves.shapes) if isinstance(s, Turning) and s.at is None
    ]
    if unknown:
        profile = _Profile(task, setting)
        for index in unknown:
            task = _search(task, index, profile)
    return task


def _search(task: Task, index: int, profile: _Profile) -> Task:
    from scipy.optimize import minimize_scalar

    shapes, units = list(task.curves.shapes), task.plain_units
    shape = shapes[index]
    assert isinstance(shape, Turning)
    (j,), box = shape.inputs(units), shape.box(units)
    lower, upper, x = box.lower[j], box.upper[j], task.training.samples.points[:, j]
    # The search runs over the ranks of the data, so a skewed input is no harder.
    ticks = np.quantile(
        np.unique([lower, *x[(x > lower) & (x < upper)], upper]), np.linspace(0, 1, 17)
    )
    seen: dict[float, tuple[float, Task]] = {}

    def value(share: float) -> float:
        shapes[index] = replace(
            shape, at=float(np.interp(share, np.linspace(0, 1, len(ticks)), ticks))
        )
        placed = task.with_shapes(tuple(shapes))
        seen[share] = profile(placed), placed
        return min(seen[share][0], 1e100)

    grid = np.linspace(0.0, 1.0, GRID).tolist()
    best = int(np.argmin([value(share) for share in grid]))
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, GRID - 1)]
    options = {"maxiter": REFINEMENTS, "xatol": TOLERANCE}
    minimize_scalar(value, bounds=bracket, method="bounded", options=options)
    return min(seen.values(), key=lambda pair: pair[0])[1]
