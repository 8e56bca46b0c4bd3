"""The columns along which a fit is proven monotone, and whether the data agree."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from socpkern._threads import map_columns
from socpkern._types import TINY, Floats
from socpkern.coverings._regions import Box
from socpkern.families._family import Family, row_shares
from socpkern.kernels._operators import along
from socpkern.model._model import Model
from socpkern.model._shapes import inequalities_of
from socpkern.model._task import Task
from socpkern.problem._samples import Samples, thinned, weighted_quantiles
from socpkern.reading._raw import TEXT


@dataclass(frozen=True)
class DirectionTest:
    """When the data clearly go against a monotone shape, and what it may cost to find out."""

    chance: float = 1e-4  # the test's level: how often a flat column is taken to go the other way
    least_score: float = 3.7  # the normal quantile of `chance`; few rows need a higher score
    flat: float = 0.25  # a curve that moves by less than this share of the data's trend is flat
    least_trend: float = 1e-3  # a trend below this share of y's size may be the fit's own error
    # The test takes `rows` rows, or `row_share` of all if that is more, so that a rare outcome
    # still has some events.
    rows: int = 10_000
    row_share: float = 0.05
    products: float = 2e9  # the limit on rows × columns², which thins a wide table further
    probes: int = 200  # the number of rows on which the curve's movement is measured
    kink: float = 0.3  # the step of a robust loss's differences, relative to the mean residual


TEST = DirectionTest()


def proven_directions(model: Model) -> dict[int, list[float]]:
    """Return the inputs that shapes make monotone on all of the domain: 1 rising, −1 falling."""
    units, (lower, upper) = model.units, model.units.domain.bounds
    intervals: dict[tuple[int, float], list[tuple[float, float]]] = {}
    for inequality in inequalities_of(model.shapes, units):
        (index, factor), *others = inequality.operator.terms
        if others or sum(index) != 1 or inequality.bound < 0.0:
            continue
        j = index.index(1)
        for part in inequality.region.convex_parts(units.n_inputs):
            start, stop = part.bounds
            is_box = units.n_inputs == 1 or isinstance(part, Box)
            if is_box and np.delete((start <= lower) & (stop >= upper), j).all():
                key = j, math.copysign(1.0, factor)
                intervals.setdefault(key, []).append((start[j], stop[j]))
    directions: dict[int, list[float]] = {}
    for (j, sign), spans in sorted(intervals.items()):
        reached = lower[j]
        for start_j, stop_j in sorted(spans):
            reached = max(reached, stop_j) if start_j <= reached else reached
        if reached >= upper[j]:
            directions.setdefault(j, []).append(sign)
    return directions


def wrong_directions(model: Model, task: Task) -> str | None:
    """Return a warning if a monotone shape flattens a column whose data go the other way.

    This is a score test: one Newton step from the fit, along the ranks of all columns at once,
    with a sandwich variance. So a trend counts only if no other column can account for it.
    """
    signs = {j: proven[0] for j, proven in proven_directions(model).items() if len(proven) == 1}
    if not signs:
        return None
    samples, count = _some_rows(task)
    features, places = _ranks(model, samples)
    slopes, curvatures = _scores(model, task.family, samples)
    # Kish's effective sample size: a few rows may hold all the information, as rare events do.
    relative = curvatures / (samples.weights @ curvatures + TINY)
    size = 1.0 / ((samples.weights * row_shares(samples, count)) @ relative**2 + TINY)
    if (freedom := size - features.shape[1]) < 1.0:
        return None
    trends, errors = _trends(features, slopes, curvatures, samples, count)
    wrong = []
    for j in (j for j in signs if j in places):
        trend, error = -signs[j] * trends[places[j]], errors[places[j]]
        if trend > max(TEST.least_score * error, TEST.least_trend * model.units.y_scale):
            from scipy.special import stdtr

            is_clear = stdtr(freedom, -trend / max(error, TINY * trend)) < TEST.chance
            if is_clear and _movement(model, samples, j) < TEST.flat * trend:
                wrong.append(j)
    return _message(model, {j: signs[j] for j in wrong}) if wrong else None


def _some_rows(task: Task) -> tuple[Samples, float]:
    """Return at most as many samples as the test can afford, and their observations."""
    samples, count = task.training.samples, task.training.count
    most = max(TEST.rows, TEST.row_share * len(samples))
    most = min(most, TEST.products / samples.points.shape[1] ** 2)
    if len(samples) <= most:
        return samples, count
    rows = np.sort(np.random.default_rng(0).choice(len(samples), int(most), replace=False))
    return samples.subset(rows)[0], count * len(rows) / len(samples)


def _ranks(model: Model, samples: Samples) -> tuple[Floats, dict[int, int]]:
    """Return features of the samples, and the place of each ordered column's rank among them.

    Ranks run from −½ to ½. The other features are 1, and whether a column is off its curve.
    """
    point_weights, places = samples.per_point(samples.weights), {}
    columns = model.units.columns

    def features_of(j: int) -> list[Floats]:
        x = samples.points[:, j].copy()
        on_curve = x < columns[j].ceiling
        values, which = np.unique(x[on_curve], return_inverse=True)
        if len(values) < 2:
            return []
        totals, ranks = np.bincount(which, point_weights[on_curve]), np.zeros(len(x))
        ranks[on_curve] = ((np.cumsum(totals) - 0.5 * totals) / totals.sum() - 0.5)[which]
        return [ranks] if on_curve.all() else [ranks, on_curve.astype(np.float64)]

    features: list[Floats] = []
    ordered = [j for j, column in enumerate(columns) if column.kind != TEXT]
    for j, of_column in zip(
        ordered, map_columns(features_of, ordered, len(point_weights)), strict=True
    ):
        if of_column:
            places[j] = len(features)
            features += of_column
    return np.array([*features, np.ones(len(point_weights))]).T[samples.places], places


def _scores(model: Model, family: Family, samples: Samples) -> tuple[Floats, Floats]:
    """Return the slope and the curvature of each sample's loss at the fit, in the user's units."""
    y, value = samples.y[:, 0], along(model.units.n_inputs)
    predictions = model.evaluate(value, samples.points, "clip")[samples.places]
    if not family.is_robust:
        return family.scoring(y, predictions[:, 0] + samples.known_part)
    # Differences step over a kink, where rounding would decide the slope of a y that ties.
    residuals = np.abs(y - predictions[:, predictions.shape[1] // 2])
    bulk = np.minimum(residuals, weighted_quantiles(residuals, samples.weights, [0.9]))
    width = max(TEST.kink * (samples.weights @ bulk), TEST.least_trend * model.units.y_scale)
    slopes, density = np.zeros(len(y)), 0.0
    for loss, curve in zip(family.losses, predictions.T, strict=True):
        before, at, after = (loss.values(y, curve + step) for step in (-width, 0.0, width))
        slopes += (after - before) / (2.0 * width)
        density += float(samples.weights @ (after - 2.0 * at + before)) / width**2
    return slopes, np.full(len(y), max(density, TEST.least_trend / width))


def _trends(
    features: Floats, slopes: Floats, curvatures: Floats, samples: Samples, count: float
) -> tuple[Floats, Floats]:
    """Return a Newton step in the features, and its standard errors, by the HC3 sandwich."""
    weights, shares = samples.weights, row_shares(samples, count)
    hessian = (features.T * (weights * curvatures)) @ features
    hessian += np.diag(1e-6 * hessian.diagonal() + TINY)  # columns may repeat each other
    influences = features @ np.linalg.inv(hessian)
    step = -(weights * slopes) @ influences
    leverages = shares * curvatures * np.einsum("ij,ij->i", influences, features)
    left_out = (slopes + curvatures * (features @ step)) / np.maximum(1.0 - leverages, 1e-3)
    return step, np.sqrt((weights * shares * left_out**2) @ influences**2)


def _movement(model: Model, samples: Samples, j: int) -> float:
    """Return how far the curves move along an input, per unit of its rank."""
    x, point_weights = samples.points[:, j], samples.per_point(samples.weights)
    on_curve = x < model.units.ceilings[j]
    probes, means = thinned(samples.points, TEST.probes).copy(), []
    for end in weighted_quantiles(x[on_curve], point_weights[on_curve], [0.1, 0.9]):
        probes[:, j] = end
        means.append(model.evaluate(along(model.units.n_inputs), probes, "clip").mean())
    return float(abs(means[1] - means[0]) / 0.8)


def _message(model: Model, signs: dict[int, float]) -> str:
    subject = model.units.target or "y"
    if model.classes:
        subject = f"the probability of {model.classes[1]!r}"
    findings = [
        f"{subject} {'falls' if sign > 0 else 'rises'} as {model.units.name(j)!r} rises"
        for j, sign in signs.items()
    ]
    text = (
        f"the data clearly go the other way than the shapes ask: {', and '.join(findings)}. So the "
        "fit is flat there. Reverse the shape, or leave it out."
    )
    if model.classes:
        text += f" A classifier's shapes are about classes_[1], which is {model.classes[1]!r}."
    return text
