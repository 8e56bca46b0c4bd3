"""The training rows as they were given, and the observations that they stand for."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from socpkern._types import Floats, Indices, Mask
from socpkern.families._links import Link
from socpkern.kernels._functionals import distinct_rows
from socpkern.problem._samples import Samples, thinned
from socpkern.reading._input import read_labels, read_target

PREVIEW_ROWS = 2000
TIED_SHARE = 0.2  # y counts as discrete if one value has this share of the weight
# Weights are taken for counts if this share of the points has several values of y.
TABULATED_SHARE = 0.25
HEAVY = 2.0  # a mean weight from which it matters whether weights are counts


class Target(NamedTuple):
    """y, as an estimator reads it."""

    y: Floats
    classes: tuple[Any, ...] | None = None
    class_weights: Floats | None = None  # one for each row; they add no observations
    are_proportions: bool = False  # whether y holds shares of as many trials as the weights say
    outcome_weights: tuple[float, float] = (1.0, 1.0)  # the class weights of a 0 and of a 1
    is_discrete: bool = False  # whether y is known to repeat by chance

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


class Observations(NamedTuple):
    """The independent observations that some rows stand for."""

    number: float
    are_weights: bool = False  # whether a row's weight is its number of observations
    may_be_weights: bool = False  # whether "auto" took them for less, and could be far wrong


def count_observations(
    samples: Samples,
    weights: Floats,
    are_levels: bool,
    frequency_weights: bool | str,
    is_discrete: bool = False,
) -> Observations:
    """Count the observations in merged rows, whose positive `weights` are those that were given.

    Unless weights are said to be counts, a repeated row counts only where it can repeat by chance.
    That is where y is discrete, or where all inputs are levels and they determine y.
    """
    total, is_auto = float(weights.sum()), isinstance(frequency_weights, str)
    if frequency_weights and not is_auto:
        return Observations(max(total, 1.0), are_weights=True)
    merged, tied = len(samples), np.diff(samples.starts) > 1
    if not tied.any():
        return Observations(len(weights) if are_levels else merged)
    values, places = np.unique(samples.y, return_inverse=True)
    heaviest = np.bincount(places.ravel(), samples.weights).max()
    if 2 * len(values) > merged and heaviest < TIED_SHARE and not is_discrete:
        return Observations(merged)
    look_like_counts = is_auto and np.ptp(weights) > 0.0 and not (weights % 1.0).any()
    if look_like_counts and len(weights) == merged and tied.mean() >= TABULATED_SHARE:
        return Observations(total, are_weights=True)
    # A y with fractions is more likely a rate, and its weight an exposure in whole days.
    is_doubtful = look_like_counts and total >= HEAVY * len(weights) and not (values % 1.0).any()
    return Observations(len(weights), may_be_weights=bool(is_doubtful))


class Grouping(NamedTuple):
    """Groups of rows that may depend on each other. An entry is a row, or one outcome of it."""

    samples: Indices  # each entry's sample
    groups: Indices  # each entry's group, from 0 on
    weights: Floats  # each entry's part of its sample's weight
    copies: Floats  # for each group, the independent groups that it stands for

    @classmethod
    def of(
        cls,
        rows: Rows,
        groups: Indices,
        copies: Floats | None = None,
        are_proportions: bool = False,
    ) -> Grouping:
        """Return the grouping of the samples into which `merged` turns these rows.

        `groups` numbers the rows' groups from 0 on, and leaves no number out.
        """
        offset = [] if rows.offset is None else [rows.offset]
        keys = np.column_stack([distinct_rows(rows.points)[1], rows.y, *offset])
        samples, weights = distinct_rows(keys)[1], rows.weights / rows.weights.sum()
        copies = np.ones(groups.max() + 1) if copies is None else copies
        if are_proportions:
            parts = np.column_stack([1.0 - rows.y, rows.y]) * weights[:, None]
            row, outcome = np.nonzero(parts)
            samples = np.unique(2 * samples[row] + outcome, return_inverse=True)[1]
            groups, weights = groups[row], parts[row, outcome]
        return cls(samples, groups, weights, copies)


def read_groups(groups: Any, kept: Mask) -> Indices:
    """Return a number for the group of each row that is kept, in the order of the labels."""
    labels = np.asarray(groups)
    if labels.shape != kept.shape:
        raise ValueError(f"groups has shape {labels.shape}, but X has {len(kept)} rows")
    # As in the folds, a label is its text. So the rows that lack one are one group.
    labels = labels[kept] if labels.dtype.kind in "iub" else labels[kept].astype(str)
    return np.unique(labels, return_inverse=True)[1]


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
