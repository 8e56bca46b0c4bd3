"""The training rows as they were given, and the observations that they stand for."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from socpkern._types import Floats, Mask
from socpkern.families._links import Link
from socpkern.problem._samples import Samples, thinned

PREVIEW_ROWS = 2000


class Target(NamedTuple):
    """y, as an estimator reads it."""

    y: Floats
    classes: tuple[Any, ...] | None = None
    class_weights: Floats | None = None  # of each row. They do not count as observations
    are_proportions: bool = False  # whether y holds shares of as many trials as the weights say
    outcome_weights: tuple[float, float] = (1.0, 1.0)  # the class weights of a 0 and of a 1


class Rows(NamedTuple):
    """The rows as they were given."""

    points: Floats
    y: Floats
    weights: Floats
    kept: Mask  # which rows of X they are: those of weight zero are gone
    offset: Floats | None = None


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
