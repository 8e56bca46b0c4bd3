"""Generalised linear models: classes under the logit link, counts and amounts under the log."""

from dataclasses import dataclass

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.families._family import Family, SlopeNoise, inflation
from socpkern.families._links import LOG, LOGIT, Link
from socpkern.families._working import Smoother
from socpkern.problem._losses import Loss
from socpkern.problem._samples import Samples
from socpkern.problem._smooth_losses import LARGEST_EXPONENT, LogisticLoss


class Likelihood(Family):
    """A half deviance, whose variance follows from the mean up to a dispersion."""

    def scoring(self, y: Floats, predictions: Floats) -> tuple[Floats, Floats]:
        """Return the slopes and the expected curvatures, as in Fisher scoring."""
        means = self.link.inverse(np.minimum(predictions, LARGEST_EXPONENT))
        information = super().scoring(means, predictions)[1]
        return super().scoring(y, predictions)[0], np.maximum(information, TINY)

    def slope_noise(
        self, samples: Samples, count: float, predictions: Floats, freedom: float, smooth: Smoother
    ) -> SlopeNoise:
        slopes, curvatures = self.scoring(samples.y[:, 0], predictions[0] + samples.known_part)
        pearson = inflation(count, freedom) * samples.weights @ (slopes**2 / curvatures)
        dispersion = self.dispersion or pearson
        variances = dispersion * curvatures / count
        return SlopeNoise(curvatures[None], variances, np.array([dispersion]), np.ones((1, 1)))


@dataclass(frozen=True)
class Binomial(Likelihood):
    """Two classes."""

    losses: tuple[Loss, ...] = (LogisticLoss(),)
    link: Link = LOGIT

    @property
    def dispersion(self) -> float:
        return 1.0


@dataclass(frozen=True)
class LogLinear(Likelihood):
    """The Poisson, gamma and Tweedie families."""

    link: Link = LOG

    def start(self, y: Floats) -> Floats | None:
        return np.log(y) if y.min() > 0.0 else None  # y may span decades
