"""Ordered grades: a row for each observation and cut, whose y says if the grade is above it."""

from __future__ import annotations

from typing import Any

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.model._rows import Target
from socpkern.model._training import Training
from socpkern.model.stacked._stacking import AxisSteps, Responses
from socpkern.reading._input import read_inputs, read_labels
from socpkern.reading._labels import label_of
from socpkern.reading._raw import NUMBER, WORDS
from socpkern.reading._sources import library_of

MOST_GRADES = 100
UNSEEN_COUNT = 0.5  # the grades without rows share this many observations
LEAST_SHARE = 1e-9  # a grade has at least this share, so that the cuts differ as doubles


class GradeReader:
    """An outcome's index is the grade's position in the order."""

    def target(self, y: Any, weights: Floats) -> Target:
        labels = read_labels(y, weights)
        classes = _grades_of(y, labels)
        positions = positions_among(classes, labels, "y")
        if not np.ptp(positions):
            raise ValueError(
                f"y has only one grade, {classes[positions[0]]!r}, and one class has no order: at "
                "least two grades need rows"
            )
        return Target(positions.astype(np.float64), classes, is_discrete=True)

    def steps(self, unstacked: Training) -> Cuts:
        samples, n_grades = unstacked.samples, len(unstacked.classes or ())
        return Cuts(samples.y[:, 0].astype(np.int64), samples.weights, n_grades, unstacked.count)


def _grades_of(y: Any, labels: Any) -> tuple[Any, ...]:
    """Return the levels of an ordered category, used or not, or else the distinct numbers."""
    (raw,), _ = read_inputs(labels if library_of(y) == "numpy" else y)
    if not (grades := raw.source.order()):
        if raw.kind != NUMBER:
            raise ValueError(
                f"y holds {WORDS[raw.kind]} without an order of grades: make it an ordered "
                "category, as pandas.Categorical(y, [lowest, ..., highest], ordered=True) does, or "
                "give numbers"
            )
        grades = np.unique(labels).tolist()
    if len(grades) > MOST_GRADES:
        raise ValueError(
            f"y has {len(grades):,} grades, above the limit of {MOST_GRADES}: merge some, or fit a "
            "continuous y with JointQuantileRegressor"
        )
    return tuple(grade if isinstance(grade, int | float) else label_of(grade) for grade in grades)


def positions_among(classes: tuple[Any, ...], labels: Any, name: str) -> Indices:
    """Return the position of each label among the grades."""
    places = {label_of(grade): k for k, grade in enumerate(classes)}
    entries = labels.tolist()
    distinct = {entry: places.get(label_of(entry), -1) for entry in dict.fromkeys(entries)}
    if unknown := [entry for entry, place in distinct.items() if place < 0]:
        raise ValueError(f"{name} holds {unknown[0]!r}, but the grades are {list(classes)}")
    return np.fromiter(map(distinct.__getitem__, entries), np.int64, len(entries))


class Cuts(AxisSteps):
    """Cut k lies between grades k and k + 1, at the log-odds of a grade up to k in all the data.

    The fitted log-odds are then nearly a line along the axis, however unequal the grades' shares
    are. So the smoothness of a spline costs no accuracy in the probability of a rare grade.
    """

    def __init__(self, grades: Indices, weights: Floats, n_grades: int, count: float) -> None:
        shares = np.bincount(grades, weights / weights.sum(), n_grades)
        is_unseen = shares == 0.0
        shares[is_unseen] = UNSEEN_COUNT / count / max(is_unseen.sum(), 1)
        shares = np.maximum(shares, LEAST_SHARE)
        below, above = np.cumsum(shares)[:-1], np.cumsum(shares[::-1])[-2::-1]
        self.axis = self.positions = np.log(below / above)
        self.is_cumulative = n_grades > 2
        self.typical_position = float(self.axis[np.abs(self.axis).argmin()])

    def ranges(self, outcomes: Indices) -> tuple[Indices, Indices, Indices]:
        zeros = np.zeros_like(outcomes)
        return zeros, zeros + len(self.positions), zeros

    def responses(self, outcomes: Indices, steps: Indices, chances: Floats) -> Responses:
        return Responses((outcomes > steps).astype(np.float64), None, 1.0 / chances)
