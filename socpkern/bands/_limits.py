"""From a fitted model to its band."""

import math

import numpy as np

from socpkern._types import Floats
from socpkern.bands._estimate import Estimates, estimate
from socpkern.bands._isotonic import Grid
from socpkern.bands._projection import is_monotone, projected
from socpkern.bands._settings import SHAPING, UNDERSMOOTHING
from socpkern.kernels._operators import along, constant_term
from socpkern.model._clamps import Clamp
from socpkern.model._model import Model
from socpkern.model._task import Task
from socpkern.problem._statement import Statement

SAME_DATA = 1e-6  # the relative change in the objective that the fit's own rows may show


def band(
    model: Model,
    task: Task,
    X: Floats,
    mode: str,
    level: float,
    is_simultaneous: bool,
    seed: int | None,
) -> Floats:
    """Return (n, Q, 2) limits, on the scale of the mean."""
    units, rng, value = model.units, np.random.default_rng(seed), along(X.shape[1])
    placed, statement = model.place(X, mode), task.state(model.setting)
    if not len(X):
        return np.empty((0, units.n_curves, 2))
    fitted = model.solution.evaluate(value, statement.samples.points)[statement.samples.places].T
    shares = (1.0, UNDERSMOOTHING.further) if is_simultaneous else (1.0,)
    features = task.engine(statement).features(statement)
    estimates = estimate(statement, task.family, task.training.count, features, fitted, shares, rng)
    if is_simultaneous:
        # A generator of its own, so that the rows asked for change nothing but this value.
        critical = estimates.simultaneous(level, units.points(placed), rng.spawn(1)[0])
    else:
        critical = estimates.pointwise(level)

    def plain(points: Floats) -> Floats:
        return estimates.limits(units.points(points), critical)[0] * units.y_scale + units.y_shift

    if not any(is_monotone(floor) for shape in model.shapes for floor in shape.floors(units)):
        limits = plain(placed)
    else:
        inside = model.place(X, "clip")
        if units.n_inputs == 1:
            on_curve = (inside < units.ceilings)[:, 0]
            limits = np.empty((len(X), units.n_curves, 2))
            limits[on_curve] = _on_grid(model, statement, estimates, critical, inside[on_curve, 0])
            limits[~on_curve] = plain(inside[~on_curve])
        else:
            limits = projected(model, task, estimates, critical, inside, rng)
        # No shape holds beyond the domain, so there the limits go on as they would without any.
        is_outside = (inside != placed).any(axis=1)
        limits[is_outside] += plain(placed[is_outside]) - plain(inside[is_outside])
    return _around_fit(model, limits, X, mode)


def _on_grid(
    model: Model, statement: Statement, estimates: Estimates, critical: Floats, x: Floats
) -> Floats:
    """Return monotone limits along one input."""
    units = model.units
    if (knots := model.first_term.knots(0)) is None:
        knots = np.linspace(*units.domain.bounds, SHAPING.least_steps // 2)[:, 0]
    pins = np.ravel([own.points for own in statement.equations if len(own.points) == 1])
    grid = Grid(model, knots, units.x_shift + units.x_scale * pins)
    limits, errors = estimates.limits(units.points(grid.x[:, None]), critical)
    limits = (limits * units.y_scale + units.y_shift).reshape(len(limits), -1)
    shaped = grid.shaped(limits, np.repeat(errors, 2, axis=1))
    return grid.interpolate(shaped, x).reshape(len(x), units.n_curves, 2)


def _around_fit(model: Model, limits: Floats, X: Floats, mode: str) -> Floats:
    """Order the curves' limits, make them hold the fit and keep its bounds, and invert the link.

    Each step keeps a monotone limit monotone.
    """
    units, placed, value = model.units, model.place(X, mode), along(X.shape[1])
    bounds = [
        Clamp(value, floor.region, math.copysign(1.0, factor), floor.bound / factor + 0.0, math.inf)
        for shape in model.shapes
        for floor in shape.floors(units)
        if not floor.operator.order and (factor := constant_term(floor.operator))
    ]
    limits, fitted = np.sort(limits, axis=1), model.evaluate(value, X, mode)
    for side, hold in enumerate((np.minimum, np.maximum)):
        limit = hold(limits[:, :, side], fitted)
        for clamp in bounds:
            clamp.apply(limit, clamp.rows(placed, units.domain))
        with np.errstate(over="ignore"):  # far from all data, an upper limit may be infinite
            limits[:, :, side] = model.means(limit, X, mode)
    return limits


def check_rows(model: Model, task: Task) -> None:
    """Raise unless these are the rows that the model was fitted on."""
    ours, theirs = task.units(model.setting.kernel), model.units
    if np.shape(ours.x_shift) == np.shape(theirs.x_shift):
        statement, report = task.state(model.setting), model.solution.report
        loss = statement.loss(
            model.solution.evaluate(along(ours.n_inputs), statement.samples.points)
        )
        shifts = [
            (ours.y_shift - theirs.y_shift) / ours.y_scale,
            math.log(ours.y_scale / theirs.y_scale),
        ]
        if (
            max(map(abs, shifts)) <= SAME_DATA
            and report.objective * (1.0 + SAME_DATA) + 1e-12 - loss >= 0.0
        ):
            return
    raise ValueError("data is not what the model was fitted on: give the same X, y and weights")
