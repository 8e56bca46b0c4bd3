"""The Poisson family of a hazard, on rows whose last input is the piece of time."""

from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats
from socpkern.families._likelihoods import LogLinear
from socpkern.families._links import LOG_HAZARD, Link
from socpkern.problem._losses import Loss
from socpkern.problem._samples import Samples
from socpkern.problem._smooth_losses import PoissonLoss

PRIOR_EVENTS = 0.5  # added to each piece, so that one without events has a finite logarithm


@dataclass(frozen=True)
class PiecewiseExponential(LogLinear):
    """y counts the event, and the offset is the logarithm of the time at risk.

    A hazard may change by orders of magnitude over time. The residuals of a constant would then
    pass for noise that drowns every effect. So the model is chosen from each piece's own rate on.
    """

    losses: tuple[Loss, ...] = (PoissonLoss(),)
    link: Link = LOG_HAZARD

    def start(self, samples: Samples) -> Floats:
        pieces = np.unique(samples.points[:, -1], return_inverse=True)[1][samples.places]
        events = samples.weights * samples.y[:, 0]
        one_event = np.min(events, where=events > 0.0, initial=1.0)
        exposures = np.bincount(pieces, samples.weights * np.exp(samples.known_part))
        rates = (np.bincount(pieces, events) + PRIOR_EVENTS * one_event) / exposures
        return np.asarray(np.log(rates)[pieces] + samples.known_part)

    def observed_noise(
        self, samples: Samples, count: float, predictions: Floats, freedom: float
    ) -> float:
        return super().observed_noise(samples, count, self.start(samples), 0.0)
