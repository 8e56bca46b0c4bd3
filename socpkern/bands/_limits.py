"""From random curves to a band. Order statistics of monotone or bounded curves are so too."""

import math
from dataclasses import replace

import numpy as np

from socpkern._types import Floats
from socpkern.bands._rearrangement import Grid
from socpkern.engines._engine import Draws, Sampling
from socpkern.families._family import SlopeNoise
from socpkern.kernels._design import Design
from socpkern.kernels._operators import along
from socpkern.model._clamps import Clamp
from socpkern.model._equalities import Integral, PassesThrough
from socpkern.model._model import Model
from socpkern.model._task import Task
from socpkern.problem._samples import thinned
from socpkern.tuning._evidence import smoother

CHUNK, PROBES = 2048, 1000  # rows at a time, and rows on which a curve's distance is judged
# The envelope of finitely many draws is too narrow, and a bias anywhere makes it miss. So only this
# share of the draws that the level would allow is left out.
MISSED_SHARE = 0.2
# Curves are drawn about a fit with this share of λ_f, as the fit's own would leave a bias as large
# as the noise. That fit needs no tight certificate.
LOWER_PENALTY, LEAST_PENALTY, DRAWS_GAP = 0.005, 1e-11, 1e-2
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
    inside, knots = model.place(X, mode), model.first_term.knots(0)
    is_pinned = any(isinstance(shape, PassesThrough | Integral) for shape in model.shapes)

    def limits_at(points: Floats, curves: Draws) -> Floats:
        found = _order_statistics(
            curves, units.points(points), units.n_curves, level, is_simultaneous
        )
        return found * units.y_scale + units.y_shift

    is_curve = units.n_inputs == 1 and units.columns[0].is_plain
    if knots is None or not is_curve or is_pinned or mode == "kernel":
        limits = limits_at(inside, _draws(model, task, rng, need_shapes=True))
    else:
        grid = Grid(model, knots)
        held = limits_at(grid.x[:, None], _draws(model, task, rng, need_shapes=False))
        limits = grid.interpolate(grid.shaped(held.reshape(len(held), -1)), inside[:, 0])
        limits = np.sort(limits.reshape(len(X), units.n_curves, 2), axis=1)
    fitted = model.evaluate(value, X, mode)
    for side, hold in enumerate((np.minimum, np.maximum)):
        limits[:, :, side] = hold(limits[:, :, side], fitted)
        _clip(limits[:, :, side], inside, model, model.contact_clamps)
        limits[:, :, side] = units.link.inverse(limits[:, :, side])
        _clip(limits[:, :, side], inside, model, model.mean_clamps)
    return limits


def _clip(limit: Floats, points: Floats, model: Model, clamps: list[Clamp]) -> None:
    """Bring a limit within bounds on values, from any distance: the true curve obeys them."""
    for clamp in clamps:
        if clamp.operator == along(points.shape[1]):
            clamp._replace(tolerance=math.inf).apply(limit, clamp.rows(points, model.units.domain))


def _draws(model: Model, task: Task, rng: np.random.Generator, need_shapes: bool) -> Draws:
    """Return random curves about an undersmoothed fit."""
    penalty, count = model.choice.lambda_f, task.training.count
    lower = max(LOWER_PENALTY * penalty, min(penalty, LEAST_PENALTY))
    statement = task.state(model.setting._replace(lambda_f=lower))
    options = replace(task.options, gap_tol=max(task.options.gap_tol, DRAWS_GAP), verbose=0)

    def noise(design: Design, predictions: Floats, freedom: float) -> SlopeNoise:
        smooth = smoother(design, int(task.has_intercept))
        return task.family.slope_noise(statement.samples, count, predictions, freedom, smooth)

    engine = replace(task, options=options).engine(statement)
    return engine.draws(statement, Sampling(count, noise, rng), need_shapes)


def _order_statistics(
    curves: Draws, points: Floats, n_curves: int, level: float, is_simultaneous: bool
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
