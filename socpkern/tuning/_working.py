"""Each loss as a Gaussian regression, which a chooser can score.

Squares are one already. A likelihood has its Newton step. Quantiles have a resistant fit of the
centre, and targets that move with the spread.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.problem._losses import Loss
from socpkern.problem._samples import Samples, tamed, weighted_quantiles
from socpkern.problem._smooth_losses import LogisticLoss, SmoothLoss, TweedieLoss
from socpkern.tuning._evidence import Chooser, Fit, Pilot, Working

NORMAL = NormalDist()
MEAN_SIZE, MEDIAN_SIZE = math.sqrt(2.0 / math.pi), NORMAL.inv_cdf(0.75)  # of |N(0, 1)|
FIRST_REACH = 3.0  # interdecile ranges at which y is clipped, until there are residuals
REACH = 3.5  # deviations at which residuals are clipped
LEAST_SPREAD, TINY_SPREAD = 0.2, 1e-5  # of the mean spread, and of y's own
STRENGTH = 0.7  # of the penalty that a normal noise would call for
KINK = 0.5  # the pinball's kink is smoothed over KINK · σ · (freedom / n)^⅓
MAX_STEPS, LAST_STEPS, SETTLED = 8, 2, 3e-3  # Newton steps, and the relative gain that ends them
LONGEST_STEP = 30.0  # of a working response, on the link's scale


class Reading(NamedTuple):
    """A pilot, and how its numbers carry over to the loss."""

    pilot: Pilot
    working: Working
    penalty: float = 1.0  # λ_f over the ridge
    width: float = 0.0  # of the pinball's smoothed kink


def regression(samples: Samples, count: float, targets: Floats, weights: Floats) -> Working:
    """Collect (targets, rows) values at the distinct points."""
    weights = weights / weights.sum()
    if len(samples) == len(samples.points):
        return Working(weights, targets, np.zeros(len(targets)), count)
    totals = samples.per_point(weights)
    means = np.add.reduceat(targets * weights, samples.starts[:-1], axis=1) / totals
    return Working(totals, means, (targets - means[:, samples.places]) ** 2 @ weights, count)


def read(
    choose: Chooser, samples: Samples, count: float, loss: Loss, levels: Sequence[float] | None
) -> Reading:
    """Run a chooser on samples whose y is of order 1, or under a link as it is."""
    if levels:
        return _read_quantiles(choose, samples, count, levels)
    if isinstance(loss, SmoothLoss):
        return _read_likelihood(choose, samples, count, loss)
    working = regression(samples, count, samples.y.T, samples.weights)
    return Reading(choose(working, True), working)


def spread_of(
    samples: Samples, count: float, residuals: Floats, smooth: Callable[[Working], Fit]
) -> Floats:
    """Return each row's deviation, as a smooth function of its inputs."""
    sizes, weights = np.abs(residuals), samples.weights
    sizes = np.minimum(sizes, 2.0 * REACH * weighted_quantiles(sizes, weights, [0.8])[0] or np.inf)
    fitted = smooth(regression(samples, count, sizes[None], weights)).values[samples.places]
    return np.maximum(fitted, LEAST_SPREAD * (weights @ sizes) + TINY_SPREAD) / MEAN_SIZE


def _read_quantiles(
    choose: Chooser, samples: Samples, count: float, levels: Sequence[float]
) -> Reading:
    y, weights = samples.y[:, 0], samples.weights
    first = choose(regression(samples, count, tamed(y, weights, FIRST_REACH)[None], weights), True)
    centre = first.fit.values[samples.places]
    spread = spread_of(samples, count, y - centre, first.smooth)
    residuals = np.clip(y - centre, -REACH * spread, REACH * spread)

    # The quantile at the normal score z is the mean of y + z |e| / MEAN_SIZE.
    scores = np.array([NORMAL.inv_cdf(level) for level in levels])
    ends = np.array([0.0, *{scores[0], scores[-1]} - {0.0}])
    targets = centre + residuals + np.outer(ends / MEAN_SIZE, np.abs(residuals))
    working = regression(samples, count, targets, weights / spread**2)
    working = working._replace(noise=tuple(1.0 + (MEAN_SIZE**-2 - 1.0) * ends**2))
    pilot = choose(working, True)

    # Near its optimum the pinball loss is a square of weight density / 2, with noise τ(1 − τ).
    freedom, typical = pilot.fit.freedom, math.exp(weights @ np.log(spread))
    standard = np.abs(y - pilot.fit.values[samples.places]) / spread
    scale = max(weighted_quantiles(standard, weights, [0.5])[0] / MEDIAN_SIZE, LEAST_SPREAD)
    scale *= math.sqrt(count / max(count - freedom, 1.0))
    tails = [level * (1.0 - level) for level in levels]
    strength = np.mean(
        [tail / (2.0 * NORMAL.pdf(z)) for tail, z in zip(tails, scores, strict=True)]
    )
    penalty = STRENGTH * strength * typical * (weights @ spread**-2) / scale
    narrowest = scale * weighted_quantiles(spread, weights, [0.1])[0]
    width = (
        KINK
        * narrowest
        * min(freedom / count, 1.0) ** (1 / 3)
        * min(4.0 * math.sqrt(min(tails)), 1.0)
    )
    return Reading(pilot, working, float(penalty), float(width))


def information(loss: SmoothLoss, predictions: Floats) -> Floats:
    """Return a likelihood's expected curvature."""
    means = np.exp(np.minimum(predictions, 300.0))
    return np.maximum(loss.derivatives(means, predictions)[1], 1e-300)


def _read_likelihood(choose: Chooser, samples: Samples, count: float, loss: SmoothLoss) -> Reading:
    y, weights = samples.y[:, 0], samples.weights
    centre = loss.centre(y, weights)
    predictions = np.full(len(y), centre)
    value = float(weights @ loss.values(y, predictions))
    if isinstance(loss, TweedieLoss) and y.min() > 0.0:  # a better start where y spans decades
        predictions, value = np.log(y), math.inf

    def step(is_full: bool) -> tuple[Reading, float]:
        nonlocal predictions, value
        slopes, curvatures = loss.derivatives(y, predictions)[0], information(loss, predictions)
        curvatures = np.maximum(curvatures, 1e-9 * (mean := float(weights @ curvatures)))
        responses = predictions - centre - slopes / curvatures
        working = regression(samples, count, responses[None], weights * curvatures)
        working = working._replace(variance=1.0 / mean if isinstance(loss, LogisticLoss) else None)
        pilot = choose(working, is_full)
        change = centre + pilot.fit.values[samples.places] - predictions
        change, before = np.clip(change, -LONGEST_STEP, LONGEST_STEP), value
        trials = [predictions + length * change for length in (1.0, 0.5, 0.25, 0.1)]
        values = [float(weights @ loss.values(y, trial)) for trial in trials]
        # A larger ridge may rightly raise the loss, so only an overshoot shortens the step.
        best = next(i for i, own in enumerate(values) if own <= 1.02 * min(values))
        predictions, value = trials[best], values[best]
        return Reading(pilot, working, 0.5 * mean), abs(before - value) / (value or 1.0)

    for _ in range(MAX_STEPS):
        if step(False)[1] < SETTLED:
            break
    reading, gain = step(True)
    for _ in range(LAST_STEPS):
        if gain >= SETTLED:
            reading, gain = step(False)
    return reading
