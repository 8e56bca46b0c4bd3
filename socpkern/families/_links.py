"""Links, which map a mean to the scale on which the curves are fitted and have their shapes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats
from socpkern.problem._smooth_losses import probability


@dataclass(frozen=True, eq=False)
class Link:
    """An increasing map from the means between `lowest` and `highest` onto all numbers."""

    name: str  # the name in saved files and in messages
    scale: str  # what its values are called; empty if they are in the units of y
    function: Callable[[float], float]
    inverse: Callable[[Floats], Floats]
    lowest: float = -math.inf
    highest: float = math.inf

    @property
    def is_linear(self) -> bool:
        """Whether the curves are in the units of y, so that y may be shifted and scaled."""
        return not self.scale

    def __call__(self, mean: float) -> float:
        """Return the link of a mean. It is infinite at the ends of the means' range, and beyond."""
        if self.lowest < mean < self.highest:
            return self.function(mean)
        return -math.inf if mean <= self.lowest else math.inf

    def shifted(self, means: Floats, offset: Floats) -> Floats:
        """Return the means whose links are larger by an offset."""
        moved = self.inverse(np.vectorize(self, otypes=[float])(means) + offset)
        return np.where((self.lowest < means) & (means < self.highest), moved, means)

    def __reduce__(self) -> str:
        return self.name.upper()  # there is one of each, also after pickling or copying


IDENTITY = Link("identity", "", float, np.asarray)
LOGIT = Link("logit", "log-odds", lambda p: math.log(p) - math.log1p(-p), probability, 0.0, 1.0)
LOG = Link("log", "the log of the mean", math.log, np.exp, 0.0)
LOG_HAZARD = Link("log_hazard", "the log hazard", math.log, np.exp, 0.0)
LINKS = {link.name: link for link in (IDENTITY, LOGIT, LOG, LOG_HAZARD)}
