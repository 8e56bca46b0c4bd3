"""The training rows of the stacked table, and how much independent information they hold."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import TINY, Floats, Indices
from socpkern.families._family import row_shares
from socpkern.families._links import Link
from socpkern.kernels._functionals import distinct_rows
from socpkern.model._rows import PREVIEW_ROWS, Grouping, Rows, preview_of
from socpkern.model._training import Training
from socpkern.model.stacked._stacking import AxisSteps, ranks_within, stack, with_axis
from socpkern.problem._samples import merge_samples
from socpkern.reading._columns import Column


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedTraining(Training):
    """Tables list the weight of observations, and not of stacked rows."""

    # Each point's share of the total weight. An observation's is spread evenly over its steps.
    point_shares: Floats

    def given_weights(self) -> Floats:
        return self.total_weight * self.point_shares


class StackedTable:
    """Stacks the merged observations of a table, whose y is the index of each one's outcome."""

    def __init__(self, unstacked: Training, steps: AxisSteps, axis_name: str) -> None:
        self.unstacked, self.steps, d = unstacked, steps, len(unstacked.columns)
        names = unstacked.labels or ([f"x{j}" for j in range(d)] if d > 1 else ["x"])
        self.labels = (*names, axis_name)
        observations = unstacked.samples
        outcomes = observations.y[:, 0].astype(np.int64)
        self.rows = stack(outcomes, observations.weights, steps, d)
        #: For each observation, the number of independent ones that were merged into it.
        self.copies = observations.weights / row_shares(observations, unstacked.count)

    def training(self, link: Link, design_effect: float = 1.0) -> Training:
        """Return the stacked samples, with `design_effect` times the noise of independent rows.

        Intervals do not rest on that one number: an observation's rows are a group, unless it
        belongs to a larger one.
        """
        unstacked, rows = self.unstacked, self.rows
        weights = unstacked.samples.weights[rows.observations] * rows.multiples
        copies = self.copies[rows.observations]
        shares = design_effect * weights / copies
        keys = self._keys(slice(None))
        samples = merge_samples(keys, rows.y[:, None], weights, rows.offset, shares)
        samples = replace(samples, points=self._points(samples.points))
        # Evenly spaced rows could all lie at one step.
        shown = np.random.default_rng(0).permutation(len(samples))[:PREVIEW_ROWS]
        n_steps = np.bincount(rows.observations, rows.multiples)[rows.observations]
        return StackedTraining(
            samples,
            count=max(float(copies.sum()) / design_effect, 1.0),
            labels=self.labels,
            columns=(*unstacked.columns, Column()),
            target=unstacked.target,
            classes=None,
            preview=preview_of(samples.subset(np.sort(shown))[0], link),
            has_offset=rows.offset is not None,
            has_proportions=False,
            grouping=self._grouping(),
            total_weight=unstacked.total_weight,
            point_shares=np.bincount(distinct_rows(keys)[1], weights / n_steps),
        )

    def _keys(self, rows: Indices | slice) -> Floats:
        """Return two columns that sort like the points of these stacked rows, at less cost."""
        places = self.unstacked.samples.places[self.rows.observations[rows]]
        return np.column_stack([places, self.rows.steps[rows]]).astype(np.float64)

    def _points(self, keys: Floats) -> Floats:
        places, steps = keys.T.astype(np.int64)
        return with_axis(self.unstacked.samples.points[places], self.steps.positions[steps])

    def _rows_of(self, observations: Indices, weights: Floats) -> tuple[Rows, Indices]:
        """Stack some observations, which may repeat. Also return each row's place among them.

        The rows have keys for their points.
        """
        counts = np.bincount(self.rows.observations, minlength=len(self.copies))
        owners, ranks = ranks_within(counts[observations])
        rows = (np.cumsum(counts) - counts)[observations[owners]] + ranks
        y, multiples, offset = self.rows.y[rows], self.rows.multiples[rows], self.rows.offset
        offset, kept = None if offset is None else offset[rows], np.ones(len(rows), bool)
        return Rows(self._keys(rows), y, weights[owners] * multiples, kept, offset), owners

    def _grouping(self) -> Grouping:
        singletons = np.arange(len(self.copies))
        given = self.unstacked.grouping or Grouping(
            singletons, singletons, self.unstacked.samples.weights, self.copies
        )
        rows, owners = self._rows_of(given.samples, given.weights)
        present, groups = np.unique(given.groups[owners], return_inverse=True)
        return Grouping.of(rows, groups, given.copies[present])

    def folds(self, given: Rows, folds: Indices) -> tuple[Rows, Indices]:
        """Stack the rows as they were given, and keep each one's steps in its folds."""
        observations = Grouping.of(given, np.zeros(len(given.y), np.int64)).samples
        rows, owners = self._rows_of(observations, given.weights)
        return rows._replace(points=self._points(rows.points)), folds[:, owners]

    def thinned(self, most_rows: int) -> StackedTable:
        """Return a table of evenly spaced observations, with about so many stacked rows at most."""
        unstacked, stride = self.unstacked, -(-len(self.rows.y) // most_rows)
        samples = replace(unstacked.samples, shares=unstacked.samples.weights / self.copies)
        # In the order of the outcomes, so that each keeps its share.
        kept = np.sort(np.argsort(samples.y[:, 0], kind="stable")[::stride])
        fewer = replace(unstacked, samples=samples.subset(kept)[0], grouping=None)
        return StackedTable(fewer, self.steps, str(self.labels[-1]))

    def points(self) -> Floats:
        """Return the point of each stacked row."""
        return self._points(self._keys(slice(None)))

    def design_effect(self, slopes: Floats) -> float:
        """Return the variance of the observations' scores, over that of independent rows.

        `slopes` are those of the loss in each stacked row, at a fit.
        """
        observations, scores = self.rows.observations, slopes * self.rows.multiples
        sums, squares = (
            np.bincount(observations, values, len(self.copies)) for values in (scores, scores**2)
        )
        factors = self.unstacked.samples.weights**2 / self.copies
        return max(float(factors @ sums**2 / (factors @ squares + TINY)), 1.0)
