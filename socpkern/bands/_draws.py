"""Random curves that vary about a fit as it varies about the truth.

For a spline, a curve is the fit plus Gaussian noise, which may then be projected on the shapes in
the metric of the objective's Hessian. Other kernels are refitted under random weights. Either way
λ_f is lowered, as the fit's own would leave a bias as large as the noise.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from socpkern._errors import SolverError
from socpkern._types import Floats
from socpkern.engines.spline._cuts import Pool
from socpkern.engines.spline._fit import SplineSearch, make_objective
from socpkern.engines.spline._projection import project, settle
from socpkern.kernels._operators import along
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.model._model import Model
from socpkern.model._task import Task
from socpkern.problem._samples import weighted_quantiles
from socpkern.problem._smooth_losses import LogisticLoss, SmoothLoss
from socpkern.problem._statement import Statement
from socpkern.tuning._evidence import smoother
from socpkern.tuning._working import NORMAL, information, spread_of

FREE_DRAWS, PROJECTED_DRAWS, REFITS = 2000, 200, 80
LOWER_PENALTY, LEAST_PENALTY = 0.005, 1e-11
PRIOR_SHARE = 0.2  # of the noise that the prior has: it stands for the bias that is left
REFIT_GAP = 1e-2

Curves = Callable[[Floats], Floats]  # from standardised points to (n, draws, Q) values


def _undersmoothed(model: Model, task: Task) -> Statement:
    penalty = model.choice.lambda_f
    lower = max(LOWER_PENALTY * penalty, min(penalty, LEAST_PENALTY))
    return task.state(model.setting._replace(lambda_f=lower))


def refits(model: Model, task: Task, rng: np.random.Generator) -> Curves:
    """Return proven fits under the weights of the Bayesian bootstrap."""
    statement, solutions = _undersmoothed(model, task), []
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


def perturbations(model: Model, task: Task, rng: np.random.Generator, has_shapes: bool) -> Curves:
    """Return a spline's fit plus noise; with `has_shapes`, each curve has them."""
    statement = _undersmoothed(model, task)
    options = replace(task.options, gap_tol=max(task.options.gap_tol, REFIT_GAP), verbose=0)
    search = SplineSearch(statement, options, objective := make_objective(statement, options))
    search.run()
    count, rank = task.training.count, search.table.rank
    curvatures, variances, dispersions, mixing = _noise(search, count)
    metric, draws = objective.metric(curvatures), PROJECTED_DRAWS if has_shapes else FREE_DRAWS
    values, axes = np.linalg.eigh(objective.design.grams(objective.per_point(variances[None]))[0])
    normals = rng.standard_normal((2, draws // 2, *search.x.shape))
    pulls = (mixing @ normals[0]) @ (axes * np.sqrt(np.maximum(values, 0.0))).T
    pulls += normals[1] * np.sqrt(
        np.outer(PRIOR_SHARE * dispersions, 2.0 * objective.ridge / count)
    )
    steps = (metric @ (metric.swapaxes(1, 2) @ pulls.transpose(1, 2, 0))).transpose(2, 0, 1)
    found = search.x + np.vstack([steps, -steps])
    pool = Pool(search.shapes, at_points=False)
    for x in found if has_shapes else ():
        nearest = project(pool, x, metric)
        if nearest.conflict is not None:
            raise SolverError("the band's curves could not be given the shapes")
        x[:] = settle(pool, nearest.x)
        pool.keep(nearest.cuts)
    x = found.reshape(-1, found.shape[2])
    expansion, biases = (
        SplineExpansion.of_features(search.table, x[:, :rank].T),
        x[:, rank:].sum(axis=1),
    )

    def curves(points: Floats) -> Floats:
        values = expansion.evaluate(along(points.shape[1]), points) + biases
        return values.reshape(len(points), draws, -1)

    return curves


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
