"""From random curves to a band. Order statistics of monotone or bounded curves are so too."""

import math

import numpy as np

from socpkern._types import Floats
from socpkern.bands._draws import Curves, perturbations, refits
from socpkern.bands._rearrangement import Grid
from socpkern.kernels._operators import along
from socpkern.kernels.splines._spline import Spline
from socpkern.model._equalities import Integral, PassesThrough
from socpkern.model._model import Model
from socpkern.model._task import Task
from socpkern.problem._samples import thinned

CHUNK, PROBES = 2048, 1000  # rows at a time, and rows on which a curve's distance is judged
# The envelope of finitely many draws is too narrow, and a bias anywhere makes it miss. So only this
# share of the draws that the level would allow is left out.
MISSED_SHARE = 0.2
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
    """Return (n, Q, 2) limits, before any link is inverted."""
    units, rng, value = model.units, np.random.default_rng(seed), along(X.shape[1])
    inside, kernel = model.place(X, mode), model.setting.kernel
    is_pinned = any(isinstance(shape, PassesThrough | Integral) for shape in model.shapes)

    def limits_at(points: Floats, curves: Curves) -> Floats:
        found = _order_statistics(
            curves, units.points(points), units.n_curves, level, is_simultaneous
        )
        return found * units.y_scale + units.y_shift

    if model.splines is None:
        limits = limits_at(inside, refits(model, task, rng))
    elif is_pinned or not isinstance(kernel, Spline) or mode == "kernel":
        limits = limits_at(inside, perturbations(model, task, rng, has_shapes=True))
    else:
        grid = Grid(model, kernel.cubics.knots)
        held = limits_at(grid.x[:, None], perturbations(model, task, rng, has_shapes=False))
        limits = grid.interpolate(grid.shaped(held.reshape(len(held), -1)), inside[:, 0])
        limits = np.sort(limits.reshape(len(X), units.n_curves, 2), axis=1)
    fitted = model.evaluate(value, X, mode)
    for side, hold in enumerate((np.minimum, np.maximum)):
        limits[:, :, side] = hold(limits[:, :, side], fitted)
        model.round_to_shapes(value, inside, limits[:, :, side])
    return limits


def _order_statistics(
    curves: Curves, points: Floats, n_curves: int, level: float, is_simultaneous: bool
) -> Floats:
    limits = np.empty((len(points), n_curves, 2))
    central = (
        _central(curves(thinned(points, PROBES)), level)
        if is_simultaneous and len(points)
        else None
    )
    for top in range(0, len(points), CHUNK):
        values = curves(points[top : top + CHUNK])
        values = np.sort(values if central is None else values[:, central], axis=1)
        rank = (
            0 if is_simultaneous else max(round(0.5 * (1.0 - level) * (values.shape[1] + 1)) - 1, 0)
        )
        limits[top : top + CHUNK] = values[:, [rank, -1 - rank]].swapaxes(1, 2)
    return limits


def _central(values: Floats, level: float) -> Floats:
    """Return the draws that stray least."""
    spread = values.std(axis=1, keepdims=True)
    offsets = np.abs(values - values.mean(axis=1, keepdims=True))
    distances = (offsets / (spread + 1e-9 * (spread.max() or 1.0))).max(axis=(0, 2))
    return np.argsort(distances)[: math.ceil((1.0 - MISSED_SHARE * (1.0 - level)) * len(distances))]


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
