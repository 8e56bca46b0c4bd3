"""An estimator's score, from tallies that add up over the partitions of a Dask DataFrame."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import weight_array
from socpkern._types import Floats
from socpkern.estimators._state import Stateful
from socpkern.reading._input import read_offset, read_target
from socpkern.reading._order import check_row_order
from socpkern.reading._partitions import Partition, Partitions, is_partitioned


class Tally(NamedTuple):
    """Weighted averages over some rows. Only the tally of a deviance has the last two."""

    score: float  # the mean deviance of a row, or whatever else the estimator averages
    mean: float | None = None  # the mean of y
    null: float = 0.0  # the deviance about that mean


class Scoring(Stateful):
    """The part of an estimator that scores it. Unless it says otherwise, that is by a deviance."""

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> float:
        """Return how well the model predicts y; more is better.

        - `ShapeConstrainedRidge`: R², the share of y's variance that the predictions explain.
        - `ShapeConstrainedGLM`: D², the share of the deviance.
        - `JointQuantileRegressor`: minus the mean pinball loss of rows and levels, in y's units.
        - `ShapeConstrainedClassifier`: the share of the rows, or trials, that is classed rightly.
        """
        if self._fitted().has_offset and offset is None:
            warnings.warn(
                "the fit had an offset, but score was given none, and takes 0. Inside "
                "scikit-learn, enable metadata routing and call set_score_request(offset=True).",
                stacklevel=2,
            )
        if is_partitioned(X):
            partitions = Partitions(X, y, sample_weight, offset, self.max_memory)
            weighed = partitions.reduce(partial(_tally_partition, self), operator.add)
        else:
            check_row_order(X, y=y, sample_weight=sample_weight, offset=offset)
            weighed = [self._weighed_tally(X, y, sample_weight, offset)]
        if not weighed:
            raise ValueError("X has no row of positive weight")
        totals, tallies = zip(*weighed, strict=True)
        return self._score_of(np.divide(totals, sum(totals)), tallies)

    def _weighed_tally(self, X: Any, y: Any, weights: Any, offset: Any) -> tuple[float, Tally]:
        model = self._fitted()
        links = model.evaluate(model.operator(0), self._read(X), self.extrapolation)
        weights = weight_array(weights, len(links))
        links += read_offset(0.0 if offset is None else offset, weights)[:, None]
        return weights.sum(), self._tally(links, y, weights / weights.sum())

    def _tally(self, links: Floats, y: Any, weights: Floats) -> Tally:
        """Tally some rows, given their (n, Q) links and weights that add up to 1."""
        target, (loss,) = read_target(y, weights), self._family().losses
        residual = float(weights @ loss(target, links[:, 0]))
        if not np.ptp(target):
            return Tally(residual, target[0])
        null = weights @ loss(target, loss.centre(target, weights))
        return Tally(residual, float(weights @ target), float(null))

    def _score_of(self, shares: Floats, tallies: Sequence[Tally]) -> float:
        """Return the score of all rows. A deviance is that within the parts plus that between."""
        if tallies[0].mean is None:
            return float(np.average([tally.score for tally in tallies], weights=shares))
        family, (residual, means, within) = self._family(), np.array(tallies).T
        null, (loss,) = shares @ within, family.losses
        if np.ptp(means):
            null += shares @ loss(means, loss.centre(means, shares))
        if null:
            return float(1.0 - shares @ residual / null)
        return float(shares @ residual <= (0.0 if family.link.is_linear else 1e-12))


def _tally_partition(estimator: Scoring, partition: Partition) -> list[tuple[float, Tally]]:
    if (weights := partition.weights()) is None:
        return []
    return [estimator._weighed_tally(partition.X, partition.y, weights, partition.offset)]
