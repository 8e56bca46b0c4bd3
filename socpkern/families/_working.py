"""The Gaussian regression that stands in for a loss while a kernel and a penalty are chosen."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.kernels._base import Kernel
from socpkern.kernels._design import Design
from socpkern.problem._samples import Samples


class Equations(NamedTuple):
    """Noiseless observations of every target:  weights · (the curve at the points) = values."""

    points: Floats
    weights: Floats  # (equations, points)
    values: Floats

    def rows(self, design: Design) -> Floats:
        """Return their (equations, features) coefficients."""
        return self.weights @ design.make(self.points).T


class Regression(NamedTuple):
    """A regression of one or more targets on the distinct points."""

    weights: Floats
    means: Floats  # (targets, points)
    scatter: Floats  # each target's mean square about its means
    n: float
    noise: tuple[float, ...] = (1.0,)  # each target's variance over the first's
    variance: float | None = None  # the variance of the noise, if it is known
    origin: float = 0.0  # the prediction for which a target is zero
    equations: Equations | None = None

    def take(self, points: Indices) -> Regression:
        """Return the regression on some points."""
        share = float(self.weights[points].sum())
        weights, n = self.weights[points] / share, self.n * len(points) / len(self.weights)
        return self._replace(weights=weights, means=self.means[:, points], n=n)

    def misfit(self, residual: Floats, n_free: int) -> Floats:
        """Return the score's first term, for a penalised mean square."""
        if self.variance is not None:
            return self.n * residual / self.variance
        return max(self.n - n_free, 0.0) * np.log(residual)

    def precision(self, residual: Floats) -> Floats:
        """Return n / σ²."""
        return self.n / (residual if self.variance is None else self.variance + 0.0 * residual)


def regression(samples: Samples, count: float, targets: Floats, weights: Floats) -> Regression:
    """Collect (targets, rows) values at the distinct points."""
    weights = weights / weights.sum()
    if len(samples) == len(samples.points):
        return Regression(weights, targets, np.zeros(len(targets)), count)
    totals = samples.per_point(weights)
    means = np.add.reduceat(targets * weights, samples.starts[:-1], axis=1) / totals
    return Regression(totals, means, (targets - means[:, samples.places]) ** 2 @ weights, count)


class Smoothed(NamedTuple):
    """A regression's fitted values at the points, and their degrees of freedom."""

    values: Floats
    freedom: float


Smoother = Callable[[Regression], Smoothed]


class KernelScores(NamedTuple):
    """Kernels of one kind, widest first, with their scores and the best one's fit."""

    kernels: Sequence[Kernel]
    bandwidths: Floats
    ridges: Floats
    scores: Floats  # (kernels, ridges)
    fit: Smoothed
    smooth: Smoother  # fits other regressions by the best kernel

    def best(self) -> tuple[Kernel, Floats]:
        """Return the best kernel, and its ridge as an array of one."""
        row, column = divmod(int(self.scores.argmin()), len(self.ridges))
        return self.kernels[row], self.ridges[column : column + 1]


# The flag asks for a full search, rather than an update of the last one.
Chooser = Callable[[Regression, bool], KernelScores]


class WorkingModel(NamedTuple):
    """The last working regression, its scores, and how they carry over to the loss."""

    scored: KernelScores
    working: Regression
    penalty: float = 1.0  # λ_f over the ridge
    width: float = 0.0  # over which the loss's kink is to be smoothed
