"""Observations become a row for each of their steps along the axis."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.model._rows import Target
from socpkern.model._training import Training

# A table with more stacked entries than this keeps only a sample of each observation's steps.
MOST_ENTRIES = 5_000_000
FEWEST_STEPS = 4  # the least mean number of sampled steps; fewer would add noise that matters
GOLDEN_SECTION = 0.5 * (5.0**0.5 - 1.0)


class Responses(NamedTuple):
    """What the family fits at some stacked rows."""

    y: Floats
    offset: Floats | None
    multiples: Floats  # each row's weight, as a multiple of its observation's


class AxisSteps(ABC):
    """The steps along the axis, and the outcomes on them. An outcome is given by its index."""

    #: Whether each of several steps asks if the outcome lies beyond it. The link must then fall
    #: along the axis, and the scores of one observation's rows are correlated.
    is_cumulative: bool
    positions: Floats  # where the steps lie on the axis
    axis: Floats  # what the model keeps of the steps; its first and last entries span the axis
    typical_position: float  # about which half of the outcomes lie beyond

    @abstractmethod
    def ranges(self, outcomes: Indices) -> tuple[Indices, Indices, Indices]:
        """Return each outcome's first step, how many may be sampled, and how many then follow."""

    @abstractmethod
    def responses(self, outcomes: Indices, steps: Indices, chances: Floats) -> Responses:
        """Return the rows of these outcomes at these steps, which were drawn with these chances."""


class OutcomeReader(Protocol):
    """Reads the outcomes of one fit."""

    def target(self, y: Any, weights: Floats) -> Target:
        """Return the index of each row's outcome."""

    def steps(self, unstacked: Training) -> AxisSteps:
        """Return the steps for the rows that `target` has read, once they are merged."""


class StackedRows(NamedTuple):
    """A row for each observation and step, in that order."""

    observations: Indices
    steps: Indices
    y: Floats
    offset: Floats | None
    multiples: Floats


def stack(outcomes: Indices, weights: Floats, steps: AxisSteps, n_columns: int) -> StackedRows:
    """Return the rows of some observations: all, or in a long table an unbiased sample of them.

    The sample is systematic, so an observation's steps are spread evenly over its range. It takes
    no random number: observations with like outcomes start at evenly spread phases.
    """
    first, n_optional, n_certain = steps.ranges(outcomes)
    n = len(outcomes)
    budget = max(MOST_ENTRIES / (n_columns + 1), FEWEST_STEPS * n)
    chances, phases = np.ones(n), np.zeros(n)
    if n_optional.sum() > budget:
        sizes = weights + weights.mean()  # so that a light observation does not become a heavy one
        chances = np.minimum(sizes * budget / (sizes @ n_optional), 1.0)
        phases[np.argsort(outcomes, kind="stable")] = np.arange(n) * GOLDEN_SECTION % 1.0
    n_drawn = np.ceil(n_optional * chances - phases).astype(np.int64)
    owners, ranks = ranks_within(n_drawn + n_certain)
    is_drawn = ranks < n_drawn[owners]
    drawn = np.minimum((ranks + phases[owners]) // chances[owners], n_optional[owners] - 1)
    certain = (n_optional - n_drawn)[owners] + ranks
    taken = first[owners] + np.where(is_drawn, drawn.astype(np.int64), certain)
    responses = steps.responses(outcomes[owners], taken, np.where(is_drawn, chances[owners], 1.0))
    return StackedRows(owners, taken, *responses)


def ranks_within(counts: Indices) -> tuple[Indices, Indices]:
    """Return, for consecutive runs of these lengths, each entry's run and its place in that."""
    runs = np.repeat(np.arange(len(counts)), counts)
    return runs, np.arange(len(runs)) - (np.cumsum(counts) - counts)[runs]


def with_axis(points: Floats, positions: Floats | float) -> Floats:
    """Append the axis to (n, d) points: one position, or one for each."""
    return np.column_stack([points, np.broadcast_to(positions, len(points))])
