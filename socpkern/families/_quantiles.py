"""Quantile curves, under the pinball loss."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from socpkern._types import Floats
from socpkern.families._family import Family, NoiseTools, SlopeNoise, row_shares
from socpkern.families._working import Chooser, Smoother, WorkingModel, regression
from socpkern.problem._losses import Loss, PinballLoss
from socpkern.problem._samples import Samples, weighted_quantiles, winsorised
from socpkern.problem._smooth_losses import SmoothedLoss

NORMAL = NormalDist()
# The mean and the median of |N(0, 1)|.
MEAN_SIZE, MEDIAN_SIZE = math.sqrt(2.0 / math.pi), NORMAL.inv_cdf(0.75)


@dataclass(frozen=True)
class QuantileScoring:
    """How a resistant regression stands in for the pinball loss."""

    first_reach: float = 3.0  # interdecile ranges at which y is winsorised, for want of residuals
    reach: float = 3.5  # deviations at which residuals are winsorised; normal ones stay within
    least_spread: float = 0.2  # relative to the mean spread, lest a few rows get all the weight
    tiny_spread: float = 1e-5  # the spread of data without noise, relative to y's deviation
    strength: float = 0.7  # scales the penalty that suits normal noise, as real noise is peaked
    kink: float = 0.5  # the kink is smoothed over kink · σ · (freedom / n)^⅓, to lower variance
    window: float = 2.0  # a band rounds the kink over window · τ(1 − τ) / n^⅓ of the rows


QUANTILES = QuantileScoring()


class Quantiles(Family):
    """A curve for each level. Its targets are a resistant centre, and move with the spread."""

    @classmethod
    def at(cls, levels: Sequence[float]) -> "Quantiles":
        """Return the family of these levels."""
        return cls(tuple(map(PinballLoss, levels)))

    @property
    def quantiles(self) -> tuple[float, ...]:
        return tuple(loss.quantile for loss in self.losses if isinstance(loss, PinballLoss))

    def smoothed(self, width: float) -> Sequence[Loss]:
        return [SmoothedLoss(loss, width) for loss in self.losses] if width else self.losses

    def working_model(self, choose: Chooser, samples: Samples, count: float) -> WorkingModel:
        y, weights, levels = samples.y[:, 0], samples.weights, self.quantiles
        count = 1.0 / (weights @ row_shares(samples, count))  # Kish's effective size
        first = choose(
            regression(
                samples, count, winsorised(y, weights, QUANTILES.first_reach)[None], weights
            ),
            True,
        )
        centre = first.fit.values[samples.places]
        spread = _spread(samples, count, y - centre, first.smooth)
        residuals = np.clip(y - centre, -QUANTILES.reach * spread, QUANTILES.reach * spread)

        # The quantile at the normal score z is the mean of y + z |e| / MEAN_SIZE.
        scores = np.array([NORMAL.inv_cdf(level) for level in levels])
        ends = np.array([0.0, *{scores[0], scores[-1]} - {0.0}])
        targets = centre + residuals + np.outer(ends / MEAN_SIZE, np.abs(residuals))
        working = regression(samples, count, targets, weights / spread**2)
        working = working._replace(noise=tuple(1.0 + (MEAN_SIZE**-2 - 1.0) * ends**2))
        scored = choose(working, True)

        # Near its optimum the pinball loss is a square of weight density / 2, with noise τ(1 − τ).
        freedom, typical = scored.fit.freedom, math.exp(weights @ np.log(spread))
        standard = np.abs(y - scored.fit.values[samples.places]) / spread
        scale = max(
            weighted_quantiles(standard, weights, [0.5])[0] / MEDIAN_SIZE, QUANTILES.least_spread
        )
        scale *= math.sqrt(count / max(count - freedom, 1.0))
        tails = [level * (1.0 - level) for level in levels]
        strength = np.mean(
            [tail / (2.0 * NORMAL.pdf(z)) for tail, z in zip(tails, scores, strict=True)]
        )
        penalty = QUANTILES.strength * strength * typical * (weights @ spread**-2) / scale
        narrowest = scale * weighted_quantiles(spread, weights, [0.1])[0]
        width = (
            QUANTILES.kink
            * narrowest
            * min(freedom / count, 1.0) ** (1 / 3)
            * min(4.0 * math.sqrt(min(tails)), 1.0)
        )
        return WorkingModel(scored, working, float(penalty), float(width))

    def slope_noise(
        self, samples: Samples, count: float, predictions: Floats, tools: NoiseTools
    ) -> list[SlopeNoise]:
        """Round each kink over a window, since a fit passes through some of its rows."""
        noises, shares = [], row_shares(samples, count)
        for residuals, level in zip(samples.y[:, 0] - predictions, self.quantiles, strict=True):
            densities = _density(samples, count, residuals, level, tools)
            tails = level * (1.0 - level)
            window = QUANTILES.window * tails * count ** (-1 / 3)  # the share of the rows in it
            slopes = np.clip(0.5 - residuals * densities / window, 0.0, 1.0) - level
            noises.append(SlopeNoise(slopes, densities, shares * (tails - window / 6.0), False))
        return noises


def _spread(samples: Samples, count: float, residuals: Floats, smooth: Smoother) -> Floats:
    """Return each row's deviation, as a smooth function of its inputs."""
    sizes, weights = np.abs(residuals), samples.weights
    largest = 2.0 * QUANTILES.reach * weighted_quantiles(sizes, weights, [0.8])[0]
    sizes = np.minimum(sizes, largest or np.inf)
    fitted = smooth(regression(samples, count, sizes[None], weights)).values[samples.places]
    least = QUANTILES.least_spread * (weights @ sizes) + QUANTILES.tiny_spread
    return np.maximum(fitted, least) / MEAN_SIZE


def _density(
    samples: Samples, count: float, residuals: Floats, level: float, tools: NoiseTools
) -> Floats:
    """Estimate y's density on a quantile curve: one difference quotient, over a smooth spread."""
    score, spread = NORMAL.inv_cdf(level), _spread(samples, count, residuals, tools.smooth)
    standard = residuals / spread

    def quotient(weights: Floats, half: float) -> Floats:
        ends = np.clip([level - half, level + half], 0.2 * level, 0.8 + 0.2 * level)
        low, high = weighted_quantiles(standard, weights, ends)
        # It is taken against normal scores, so that it has no bias for normal noise.
        rise = NORMAL.pdf(score) * (NORMAL.inv_cdf(ends[1]) - NORMAL.inv_cdf(ends[0]))
        return np.asarray(rise / max(high - low, 1e-3) / spread)

    # Hall and Sheather's bandwidth, for a level of 0.95.
    half = (1.5 * NORMAL.pdf(score) ** 2 / (2.0 * score**2 + 1.0) * 1.96**2 / count) ** (1 / 3)
    # The fit draws as many rows onto itself as it has degrees of freedom. They are left out, and
    # the quotient reaches well beyond them.
    drawn = min(tools.freedom(quotient(samples.weights, half)) / count, 0.5)
    order, weights = np.argsort(np.abs(standard)), samples.weights.copy()
    weights[order] = np.clip(np.cumsum(weights[order]) - drawn, 0.0, weights[order])
    return quotient(weights, max(half, 2.0 * drawn))
