"""Generalised linear models: classes under the logit link, counts and amounts under the log."""

from dataclasses import dataclass

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.families._family import Family, NoiseTools, SlopeNoise, row_shares
from socpkern.families._links import LOG, LOGIT, Link
from socpkern.problem._losses import Loss
from socpkern.problem._samples import Samples
from socpkern.problem._smooth_losses import LARGEST_EXPONENT, LogisticLoss


class Likelihood(Family):
    """A half deviance, whose variance follows from the mean up to a dispersion."""

    pooling = 1.0

    def scoring(self, y: Floats, predictions: Floats) -> tuple[Floats, Floats]:
        """Return the slopes and the expected curvatures, as in Fisher scoring."""
        means = self.link.inverse(np.minimum(predictions, LARGEST_EXPONENT))
        information = super().scoring(means, predictions)[1]
        return super().scoring(y, predictions)[0], np.maximum(information, TINY)


@dataclass(frozen=True)
class Binomial(Likelihood):
    """Two classes."""

    losses: tuple[Loss, ...] = (LogisticLoss(),)
    link: Link = LOGIT

    @property
    def dispersion(self) -> float:
        return 1.0

    def slope_noise(
        self, samples: Samples, count: float, predictions: Floats, tools: NoiseTools
    ) -> list[SlopeNoise]:
        """Return the binomial variance, for rows whose weight may depend on their class."""
        y, log_odds = samples.y[:, 0], predictions[0] + samples.known_part
        slopes, curvatures = self.scoring(y, log_odds)
        shares, chances = row_shares(samples, count), self.link.inverse(log_odds)
        no, yes = (
            np.average(shares, weights=samples.weights * outcome + TINY) for outcome in (1 - y, y)
        )
        # The slope is large where the outcome is the unlikely one, so that class's weight counts.
        factors = (yes + chances * (no - yes)) / (no + y * (yes - no))
        return [SlopeNoise(slopes, curvatures, shares * factors * curvatures, False)]


@dataclass(frozen=True)
class LogLinear(Likelihood):
    """The Poisson, gamma and Tweedie families."""

    link: Link = LOG

    def known_dispersion(self, samples: Samples) -> float | None:
        """Return 1 for at most one event in each exposure, which cannot be overdispersed."""
        is_poisson = getattr(self.losses[0], "power", None) == 1.0
        if is_poisson and samples.offset is not None and np.isin(samples.y, (0.0, 1.0)).all():
            return 1.0
        return None

    def start(self, samples: Samples) -> Floats | None:
        y = samples.y[:, 0]
        return np.log(y) if y.min() > 0.0 else None  # y may span decades
