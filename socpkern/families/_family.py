"""A family: the losses of an estimator's curves, with their link. This one is for any mean."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.families._links import IDENTITY, Link
from socpkern.families._working import Chooser, Regression, Smoother, WorkingModel, regression
from socpkern.problem._losses import Loss, SquaredLoss
from socpkern.problem._offsets import with_offset
from socpkern.problem._samples import Samples, winsorised
from socpkern.problem._smooth_losses import SmoothedLoss, SmoothLoss


@dataclass(frozen=True)
class Reweighting:
    """When iteratively reweighted least squares (IRLS) moves on, and how far it steps."""

    first_steps: int = 8  # the most steps before the full search for a kernel, which is dear
    last_steps: int = 2  # the most steps after the full search for a kernel
    settled: float = 3e-3  # a smaller relative gain would not change the choice of the kernel
    leverage: float = 2.0  # the rows that a fit follows have this multiple of the mean leverage
    # Noise is capped at this multiple of a constant fit's. Only too long a step gives more.
    noisiest: float = 4.0
    longest_step: float = 30.0  # caps a step of the link, which separable classes would not end
    overshoot: float = 1.02  # a larger ridge may rightly raise the loss, but not by this factor
    least_weight: float = 1e-9  # relative to the mean weight; keeps working responses finite
    # Pearson's dispersion is capped at this multiple of the sandwich's, as tiny means inflate it.
    pearson: float = 2.0
    unequal: float = 0.1  # weights that change Kish's size by less would not change the ridge


IRLS = Reweighting()


class SlopeNoise(NamedTuple):
    """One curve's slopes of the loss at a fit, and how they would vary between data sets."""

    slopes: Floats  # one for each sample
    curvatures: Floats  # their expected values, as in Fisher scoring
    variances: Floats  # the weight of one of a sample's rows, times its slope's variance
    is_estimated: bool  # whether their size comes from residuals, which a fit shrinks


class NoiseTools(NamedTuple):
    """What the fit's kernel can tell a family about the noise."""

    smooth: Smoother
    freedom: Callable[[Floats], float]  # the fit's degrees of freedom at given curvatures


@dataclass(frozen=True)
class Family:
    """One curve, under a smooth loss or a robust one such as Huber's, chosen by IRLS."""

    losses: tuple[Loss, ...]  # one for each curve
    link: Link = IDENTITY
    # The share of a slope's variance that is taken from all rows, and not from its own residual.
    # The few residuals near an end may all be small by chance.
    pooling: ClassVar[float] = 0.3

    @property
    def quantiles(self) -> tuple[float, ...] | None:
        """The curves' levels, if they are quantiles."""
        return None

    @property
    def dispersion(self) -> float | None:
        """The variance of the loss's slope over its curvature, if that need not be estimated."""
        return None

    @property
    def is_robust(self) -> bool:
        """Whether wild values of y hardly move the fit."""
        return self.losses[0].is_robust

    def known_dispersion(self, samples: Samples) -> float | None:
        """Return the `dispersion`, or one that follows from the values that y takes."""
        return self.dispersion

    def smoothed(self, width: float) -> Sequence[Loss]:
        """Return the losses with any kink rounded over this width."""
        return self.losses

    def bulk(self, samples: Samples) -> Floats:
        """Return the (samples, 1) values that set the scale of y."""
        return (
            winsorised(samples.y[:, 0], samples.weights)[:, None] if self.is_robust else samples.y
        )

    def null_predictions(self, samples: Samples) -> Floats:
        """Return the best constant for each sample, plus its offset."""
        target = replace(samples, y=self.bulk(samples)).target(0)
        constant = with_offset(self.losses[0], samples).centre(target, samples.weights)
        return np.full(len(samples), constant) + samples.known_part

    def start(self, samples: Samples) -> Floats | None:
        """Return first predictions for IRLS, if any are better than a constant."""
        return None

    def scoring(self, y: Floats, predictions: Floats) -> tuple[Floats, Floats]:
        """Return the loss's slopes, and the weights of an IRLS step."""
        (loss,) = self.losses
        smooth = loss if isinstance(loss, SmoothLoss) else SmoothedLoss(loss, 1.0 / len(y))
        return smooth.model(y, predictions, None)

    def working_model(self, choose: Chooser, samples: Samples, count: float) -> WorkingModel:
        """Score kernels on samples whose y is of order 1, or under a link as it is.

        `count` is the number of independent observations.
        """
        (loss,), y, weights = self.losses, samples.y[:, 0], samples.weights
        predictions = centre = self.null_predictions(samples)
        value, freedom = float(weights @ loss.values(y, predictions)), 0.0
        null_noise = self.observed_noise(samples, count, centre, 0.0)
        known = self.known_dispersion(samples)
        if (start := self.start(samples)) is not None:
            predictions, value = start, np.inf

        def step(is_full: bool) -> tuple[WorkingModel, float]:
            nonlocal predictions, value, freedom
            slopes, curvatures = self.scoring(y, predictions)
            mean = float(weights @ curvatures)
            # Squared slopes far above the curvatures mean rows that are confidently wrong, as under
            # a misleading offset. Their working responses would be wild, and pass for signal.
            misfit = weights @ slopes**2 / known - 2.0 * mean if known else 0.0
            curvatures = np.maximum(curvatures, max(IRLS.least_weight * mean, misfit))
            responses = predictions - centre - slopes / curvatures
            # Where the dispersion is known, only the weights add noise, as a constant shows best.
            noise, dispersion, variance = null_noise, known, known and known / mean
            if dispersion is None:
                dispersion = float(weights @ (slopes**2 / curvatures))
                noise = min(
                    self.observed_noise(samples, count, predictions, freedom), IRLS.noisiest * noise
                )
                # A few events after very short exposures make Pearson's dispersion huge. They
                # hardly move a fit, so they must not set the noise of all rows.
                if dispersion > (most := IRLS.pearson * count * noise) > 0.0:
                    dispersion, variance = most, most / mean
            size = effective_size(count, freedom, dispersion, noise)
            working = regression(samples, size, responses[None], weights * curvatures)
            working = working._replace(variance=variance, origin=(centre - samples.known_part)[0])
            scored, before = choose(working, is_full), value
            change = centre + scored.fit.values[samples.places] - predictions
            change = np.clip(change, -IRLS.longest_step, IRLS.longest_step)
            trials, values = [], []
            for length in (1.0, 0.5, 0.25, 0.1):
                trials.append(predictions + length * change)
                values.append(float(weights @ loss.values(y, trials[-1])))
                if values[-1] > min(values):  # the loss is convex, so it would rise on
                    break
            best = next(
                i
                for i, loss_there in enumerate(values)
                if loss_there <= IRLS.overshoot * min(values)
            )
            predictions, value, freedom = trials[best], values[best], scored.fit.freedom
            return WorkingModel(scored, working, 0.5 * mean), abs(before - value) / (value or 1.0)

        for _ in range(IRLS.first_steps):
            if step(False)[1] < IRLS.settled:
                break
        model, gain = step(True)
        for _ in range(IRLS.last_steps):
            if gain >= IRLS.settled:
                model, gain = step(False)
        return model

    def observed_noise(
        self, samples: Samples, count: float, predictions: Floats, freedom: float
    ) -> float:
        """Return the dispersion over n, as the slopes at a fit show it.

        With weights w, slopes s and curvatures c, that is Σ (w s)² / Σ w c, as in a sandwich
        estimator. It holds whatever the weights mean, and however the variance of y grows. A fit
        shrinks the slopes of the rows that it follows, so each is taken as if it were left out.
        """
        y, shares = samples.y[:, 0], row_shares(samples, count)
        slopes, curvatures = self.scoring(y, predictions)
        mean, leverages = samples.weights @ curvatures, IRLS.leverage * freedom * shares
        shifts = np.clip(leverages * slopes / mean, -IRLS.longest_step, IRLS.longest_step)
        # On average, leaving out would only scale the slopes, for which the score allows already.
        left_out = self.scoring(y, predictions + shifts)[0] / (1.0 + samples.weights @ leverages)
        return float((samples.weights * shares) @ left_out**2 / mean)

    def slope_noise(
        self, samples: Samples, count: float, predictions: Floats, tools: NoiseTools
    ) -> list[SlopeNoise]:
        """Describe each curve's slopes at a fit's (Q, samples) predictions."""
        slopes, curvatures = self.scoring(samples.y[:, 0], predictions[0] + samples.known_part)
        if known := self.known_dispersion(samples):
            # The slopes vary more if the likelihood is wrong, as under a hazard that changes.
            shares = row_shares(samples, count)
            expected, observed = shares * curvatures, shares * slopes**2
            dispersion = max(known, samples.weights @ observed / (samples.weights @ expected))
            return [SlopeNoise(slopes, curvatures, dispersion * expected, dispersion > known)]
        by_row = row_shares(samples, count) * slopes**2
        pooled = curvatures * (samples.weights @ by_row) / (samples.weights @ curvatures)
        return [SlopeNoise(slopes, curvatures, by_row + self.pooling * (pooled - by_row), True)]


@dataclass(frozen=True)
class LeastSquares(Family):
    """The squared loss, which is its own working model."""

    losses: tuple[Loss, ...] = (SquaredLoss(),)

    def scoring(self, y: Floats, predictions: Floats) -> tuple[Floats, Floats]:
        return 2.0 * (predictions - y), np.full(len(y), 2.0)

    def working_model(self, choose: Chooser, samples: Samples, count: float) -> WorkingModel:
        shares = row_shares(samples, count)
        working = regression(samples, count, samples.y.T, samples.weights)

        def sized(predictions: Floats, freedom: float) -> Regression:
            dispersion = 2.0 * samples.weights @ (samples.y[:, 0] - predictions) ** 2
            noise = self.observed_noise(samples, count, predictions, freedom)
            # A square is sized once, so no feedback can shrink it, and it needs no allowance.
            return working._replace(n=effective_size(count, 0.0, dispersion, noise))

        if abs(count * (samples.weights @ shares) - 1.0) > IRLS.unequal:
            # Weights may be precisions, or a survey's. A first fit's residuals tell which.
            fit = choose(sized(self.null_predictions(samples), 0.0), False).fit
            working = sized(fit.values[samples.places], fit.freedom)
        return WorkingModel(choose(working, True), working)


def effective_size(count: float, freedom: float, dispersion: float, noise: float) -> float:
    """Return the n at which a fit's dispersion over n is this noise. No weights can add rows.

    Only the residuals' degrees of freedom shrink. Were the fit's own to shrink too, a few noisy
    rows would forbid it to follow a strong signal in all the others.
    """
    if min(dispersion, noise) <= 0.0:
        return count
    share = min(max(dispersion / noise, 2.0) / count, 1.0)
    return count - (1.0 - share) * max(count - freedom, 0.0)


def row_shares(samples: Samples, count: float) -> Floats:
    """Return the weight of one observation in each sample."""
    if samples.shares is not None:
        return samples.shares
    return samples.weights if count == len(samples) else np.full(len(samples), 1.0 / count)
