"""Confidence bands, as order statistics of random curves that each have the shapes.

For a spline, a curve is the fit plus Gaussian noise, projected on the shapes in the metric of the
objective's Hessian. The noise has a part from the data, and one from the prior that allows for the
bias of smoothing. Other kernels are refitted under random weights.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from socpkern._errors import SolverError
from socpkern._types import Floats
from socpkern.kernels._operators import along
from socpkern.model._model import Model
from socpkern.model._task import Task
from socpkern.problem._samples import thinned, weighted_quantiles
from socpkern.problem._smooth_losses import LogisticLoss, SmoothLoss
from socpkern.splines._cuts import Pool
from socpkern.splines._expansion import SplineExpansion
from socpkern.splines._fit import SplineSearch, make_objective
from socpkern.splines._projection import project, settle
from socpkern.tuning._evidence import smoother
from socpkern.tuning._working import NORMAL, information, spread_of

DRAWS, TABLE_DRAWS, REFITS = 400, 200, 80
REFIT_PENALTY, REFIT_GAP = 0.25, 1e-2  # a lower λ_f stands in for the prior's part
CHUNK, PROBES = 2048, 1000  # rows at a time, and rows on which a curve's distance is judged
SAME_DATA = 1e-6  # the relative change in the objective that the fit's own rows may show

Curves = Callable[[Floats], Floats]  # from standardised points to (n, draws, Q) values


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
    curves = (_refits if model.splines is None else _projections)(model, task, rng)
    inside, fitted = model.place(X, mode), model.evaluate(value, X, mode)
    points, limits = units.points(inside), np.empty((len(X), units.n_curves, 2))
    central = (
        _central(curves(thinned(points, PROBES)), level) if is_simultaneous and len(X) else None
    )
    for top in range(0, len(X), CHUNK):
        values = curves(points[top : top + CHUNK])
        values = np.sort(values if central is None else values[:, central], axis=1)
        rank = (
            0 if is_simultaneous else max(round(0.5 * (1.0 - level) * (values.shape[1] + 1)) - 1, 0)
        )
        limits[top : top + CHUNK] = values[:, [rank, -1 - rank]].swapaxes(1, 2)
    limits = limits * units.y_scale + units.y_shift
    for side, hold in enumerate((np.minimum, np.maximum)):
        limits[:, :, side] = hold(limits[:, :, side], fitted)
        model.round_to_shapes(value, inside, limits[:, :, side])
    return limits


def _central(values: Floats, level: float) -> Floats:
    """Return the draws that stray least, so many that a new one lies among them at this level."""
    spread = values.std(axis=1, keepdims=True)
    offsets = np.abs(values - values.mean(axis=1, keepdims=True))
    distances = (offsets / (spread + 1e-9 * (spread.max() or 1.0))).max(axis=(0, 2))
    return np.argsort(distances)[: math.ceil((0.5 + 0.5 * level) * len(distances))]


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


def _refits(model: Model, task: Task, rng: np.random.Generator) -> Curves:
    setting = model.setting._replace(lambda_f=REFIT_PENALTY * model.choice.lambda_f)
    statement, solutions = task.state(setting), []
    loose = replace(
        task, options=replace(task.options, gap_tol=max(task.options.gap_tol, REFIT_GAP), verbose=0)
    )
    samples, count = statement.samples, task.training.count
    for _ in range(REFITS):
        shapes = np.ones(len(samples)) if count == len(samples) else count * samples.weights
        weights = samples.weights * np.maximum(rng.gamma(shapes) / shapes, 1e-9)
        drawn = replace(statement, samples=replace(samples, weights=weights / weights.sum()))
        solutions.append(loose.solve(drawn).solution)
    return lambda points: np.stack(
        [each.evaluate(along(points.shape[1]), points) for each in solutions], axis=1
    )


def _projections(model: Model, task: Task, rng: np.random.Generator) -> Curves:
    statement, options = task.state(model.setting), replace(task.options, verbose=0)
    search = SplineSearch(statement, options, objective := make_objective(statement, options))
    search.run()
    count, rank = task.training.count, search.table.rank
    curvatures, variances, dispersions, mixing = _noise(search, count)
    metric, draws = (
        objective.metric(curvatures),
        DRAWS if len(search.table.groups) < 2 else TABLE_DRAWS,
    )
    values, axes = np.linalg.eigh(objective.design.grams(objective.per_point(variances[None]))[0])
    normals = rng.standard_normal((2, draws // 2, *search.x.shape))
    pulls = (mixing @ normals[0]) @ (axes * np.sqrt(np.maximum(values, 0.0))).T
    pulls += normals[1] * np.sqrt(np.outer(dispersions, 2.0 * objective.ridge / count))
    steps = (metric @ (metric.swapaxes(1, 2) @ pulls.transpose(1, 2, 0))).transpose(2, 0, 1)
    pool, found = Pool(search.shapes, at_points=False), []
    for step in (*steps, *-steps):
        nearest = project(pool, search.x + step, metric)
        if nearest.conflict is not None:
            raise SolverError("the band's curves could not be given the shapes")
        found.append(settle(pool, nearest.x))
        pool.keep(nearest.cuts)
    x = np.vstack(found)
    expansion, biases = (
        SplineExpansion.of_features(search.table, x[:, :rank].T),
        x[:, rank:].sum(axis=1),
    )
    return lambda points: (expansion.evaluate(along(points.shape[1]), points) + biases).reshape(
        len(points), draws, -1
    )


def _noise(search: SplineSearch, count: float) -> tuple[Floats, Floats, Floats, Floats]:
    """Describe the loss's slopes at the fit.

    Returns each curve's expected curvatures, each row's weight times its slope's variance, each
    curve's variance over its curvature, and a root of the slopes' covariance between the curves.
    """
    objective, loss = search.objective, search.statement.losses[0]
    samples, predictions = objective.samples, objective.predict(search.x)
    y, weights, one = objective.y, samples.weights, np.ones((1, 1))
    shares = weights if count == len(samples) else np.full(len(y), 1.0 / count)
    inflation = count / max(count - sum(search.freedom()) - 1.0, 1.0)
    if search.levels:
        levels = np.array(search.levels)
        densities = np.array(
            [
                _density(search, count, y - own, level)
                for own, level in zip(predictions, levels, strict=True)
            ]
        )
        covariance = np.minimum.outer(levels, levels) - np.outer(levels, levels)
        return (
            densities,
            shares,
            covariance.diagonal() / (densities @ weights),
            np.linalg.cholesky(covariance),
        )
    if isinstance(loss, SmoothLoss):
        curvatures = information(loss, predictions[0])
        pearson = inflation * weights @ (loss.derivatives(y, predictions[0])[0] ** 2 / curvatures)
        dispersion = 1.0 if isinstance(loss, LogisticLoss) else pearson
        return curvatures[None], dispersion * curvatures / count, np.array([dispersion]), one
    squares = inflation * 4.0 * (y - predictions[0]) ** 2
    return np.full((1, len(y)), 2.0), shares * squares, np.array([0.5 * weights @ squares]), one


def _density(search: SplineSearch, count: float, residuals: Floats, level: float) -> Floats:
    """Estimate y's density on a quantile curve: one difference quotient, over a smooth spread."""
    objective, score = search.objective, NORMAL.inv_cdf(level)
    samples, design = objective.samples, objective.design
    spread = spread_of(
        samples, count, residuals, smoother(design, design.width - design.table.rank)
    )
    # Hall and Sheather's bandwidth, for a level of 0.95.
    half = (1.5 * NORMAL.pdf(score) ** 2 / (2.0 * score**2 + 1.0) * 1.96**2 / count) ** (1 / 3)
    ends = np.clip([level - half, level + half], 0.2 * level, 0.8 + 0.2 * level)
    low, high = weighted_quantiles(residuals / spread, samples.weights, ends)
    return (ends[1] - ends[0]) / max(high - low, 1e-3) / spread
