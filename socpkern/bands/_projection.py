"""Limits for several inputs, made monotone by a least-squares fit in the model's own space.

Each limit is then a proven function of the kernel, whichever rows are asked for.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from socpkern._types import TINY, Floats, Indices
from socpkern.bands._inference import Inference
from socpkern.bands._settings import SHAPING
from socpkern.kernels._operators import along
from socpkern.model._equalities import PassesThrough
from socpkern.model._model import Model
from socpkern.model._shapes import ShapeInequality
from socpkern.model._units import UserUnits
from socpkern.problem._constraints import AnyConstraint
from socpkern.problem._losses import SquaredLoss
from socpkern.problem._penalties import Regularizer
from socpkern.problem._samples import merge_samples
from socpkern.problem._statement import state


def is_monotone(inequality: ShapeInequality) -> bool:
    """Say whether an inequality keeps the curve from falling in some direction."""
    return inequality.bound >= 0.0 and all(
        sum(index) == 1 for index, _ in inequality.operator.terms
    )


def projected(
    inference: Inference, plain: Callable[[Floats], tuple[Floats, Floats]]
) -> Callable[[Floats], Floats]:
    """Return the function from rows within the domain to (n, Q, 2) limits, on the link's scale.

    `plain` gives such limits without regard to the shapes, and their standard errors.
    """
    model, task, rng = inference.model, inference.task, inference.rng("projection")
    units = replace(model.units, n_curves=1, has_intercept=True)
    width = len(inference.forms.terms)
    count = min(SHAPING.least_points + SHAPING.points_per_feature * width, SHAPING.most_points)
    points = _fitting_points(task.training.samples.points, units, count, rng)
    targets, errors = plain(points)
    targets, errors = (targets - units.y_shift) / units.y_scale, errors / units.y_scale
    constraints, kernel, solutions = _constraints(model, units), model.setting.kernel, []
    for q, side in np.ndindex(targets.shape[1:]):
        variance = max(float(np.median(errors[:, q])) ** 2, TINY)
        weights = variance / np.maximum(errors[:, q] ** 2, variance / SHAPING.most_weight)
        samples = merge_samples(units.points(points), targets[:, q, side, None], weights)
        penalty = Regularizer(SHAPING.ridge_share * inference.of_values.curves[q][0].ridge)
        parts = [SquaredLoss()], penalty, constraints, units.intercepts, task.trend
        statement = state(samples, kernel, *parts)
        # The objective is about a tenth of the variance, and gaps are relative to it.
        gap = SHAPING.accuracy * variance / (0.1 * variance + statement.small_cost)
        options = replace(task.options, gap_tol=max(gap, SHAPING.least_gap), verbose=0)
        solutions.append(replace(task, options=options).solve(statement).solution)

    def limits(X: Floats) -> Floats:
        value, points = along(units.n_inputs), units.points(X)
        values = np.hstack([solution.evaluate(value, points) for solution in solutions])
        return values.reshape(len(X), *targets.shape[1:]) * units.y_scale + units.y_shift

    return limits


def _constraints(model: Model, units: UserUnits) -> list[AnyConstraint]:
    """Return what a limit takes over from the fit. It is clipped to bounds that hold everywhere."""
    constraints: list[AnyConstraint] = []
    for shape in model.shapes:
        if isinstance(shape, PassesThrough):
            constraints += shape.constraints(units)
        for inequality in shape.inequalities(units):
            if is_monotone(inequality):
                constraints += units.at_least(*inequality._replace(bound=0.0))
            elif not inequality.operator.order and shape.on is not None:
                constraints += units.at_least(*inequality)
    return constraints


def _fitting_points(
    points: Floats, units: UserUnits, count: int, rng: np.random.Generator
) -> Floats:
    """Return about `count` rows like the data, and as many whose columns are independent."""
    points = points[rng.permutation(len(points))]
    kept = [np.arange(min(count, len(points)))]
    for j, column in enumerate(units.columns):
        if not column.is_plain:
            is_number = (points[:, j] < column.ceiling) & (not column.levels)
            kept.append(_first_of_each(np.where(is_number, -1.0, points[:, j])))
    rows = points[np.unique(np.concatenate(kept))]
    shuffled = rng.permuted(np.resize(rows, (count, units.n_inputs)), axis=0)
    is_uniform = rng.random(shuffled.shape) < SHAPING.uniform_share
    is_uniform &= [not column.levels for column in units.columns]
    uniform = rng.uniform(*units.domain.bounds, shuffled.shape)
    return np.vstack([rows, np.where(is_uniform, uniform, shuffled)])


def _first_of_each(codes: Floats) -> Indices:
    """Return the first few rows of each code, so that no rare level or extra state is missed."""
    order = np.argsort(codes, kind="stable")
    ranks = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return order[ranks < SHAPING.points_per_level]
