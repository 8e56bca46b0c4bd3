"""The training rows as they were given, and the observations that they stand for."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from socpkern._types import Floats, Mask
from socpkern.families._links import Link
from socpkern.problem._samples import Samples, thinned
from socpkern.reading._input import read_labels, read_target

PREVIEW_ROWS = 2000


class Target(NamedTuple):
    """y, as an estimator reads it."""

    y: Floats
    classes: tuple[Any, ...] | None = None
    class_weights: Floats | None = None  # of each row. They do not count as observations
    are_proportions: bool = False  # whether y holds shares of as many trials as the weights say
    outcome_weights: tuple[float, float] = (1.0, 1.0)  # the class weights of a 0 and of a 1

    def weighted(self, first: float, second: float) -> Target:
        """Return the classes with these class weights."""
        factors = first * (1.0 - self.y) + second * self.y
        y = second * self.y / factors
        return self._replace(y=y, class_weights=factors, outcome_weights=(first, second))

    def read_like(self, y: Any, weights: Floats) -> Target:
        """Read more rows of y, whose classes and class weights are known."""
        if self.classes is None:
            return Target(read_target(y, weights))
        labels = read_labels(y, weights)
        shares = labels if self.are_proportions else labels == self.classes[1]
        target = self._replace(y=shares.astype(np.float64))
        return target if self.class_weights is None else target.weighted(*self.outcome_weights)


class Rows(NamedTuple):
    """The rows as they were given."""

    points: Floats
    y: Floats
    weights: Floats
    kept: Mask  # which rows of X they are: those of weight zero are gone
    offset: Floats | None = None

    def as_samples(self) -> Samples:
        """Return the rows as they are: neither merged, nor sorted, nor with weights of sum 1."""
        places = np.arange(len(self.y))
        return Samples(self.points, places, self.y[:, None], self.weights, self.offset)


def as_outcomes(samples: Samples) -> Samples:
    """Return proportions as weighted rows of 0 and of 1, which have the same likelihood."""
    shares = np.column_stack([1.0 - samples.y, samples.y]) * samples.weights[:, None]
    rows, outcomes = np.nonzero(shares)
    offset = None if samples.offset is None else samples.offset[rows]
    y = outcomes[:, None].astype(np.float64)
    return Samples(samples.points, samples.places[rows], y, shares[rows, outcomes], offset)


def preview_of(samples: Samples, link: Link) -> tuple[Floats, Floats]:
    """Return some inputs for plots, and their y as it would be without an offset."""
    rows = thinned(np.arange(len(samples)), PREVIEW_ROWS)
    y = samples.y[rows, 0]
    if samples.offset is not None:
        y = link.shifted(y, -samples.offset[rows])
    return samples.points[samples.places[rows]], y
