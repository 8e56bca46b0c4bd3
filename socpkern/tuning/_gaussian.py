"""A Gaussian kernel's bandwidth for each input, by halving and doubling them in turn."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats
from socpkern.families._working import KernelScores, Regression
from socpkern.kernels._additive import Additive
from socpkern.kernels._base import Kernel
from socpkern.kernels._basis import Basis, basis_design, extend
from socpkern.kernels._design import SLAB
from socpkern.kernels._functionals import Functionals
from socpkern.kernels._operators import along
from socpkern.kernels._radial import Gaussian
from socpkern.kernels.splines._table import Inputs
from socpkern.model._task import Task
from socpkern.model._units import moments
from socpkern.problem._samples import Samples, thinned
from socpkern.tuning._evidence import RIDGES, Moments, Spectra, smoother


@dataclass(frozen=True)
class GaussianSearch:
    """Which Gaussian kernels are tried. Lengths are in the inputs' deviations."""

    most_inputs: int = 3  # for a full kernel; a covering of more inputs would be too coarse
    # The narrowest bandwidth that a covering can afford in one, two and three inputs.
    narrowest: tuple[float, ...] = (0.05, 0.25, 0.5)
    widest: int = 4  # log₂ of the widest bandwidth, at which the kernel is nearly linear
    start: int = 1  # log₂ of the first bandwidth
    rank: int = 160  # a basis of this size is good enough for a score
    rank_tol: float = 1e-9  # the squared residual at which that basis's pivoted Cholesky stops
    pivot_points: int = 1000  # the pivots are sought among so many points
    search_points: int = 2000  # with more points, the bandwidths are sought on a subsample
    points_per_bandwidth: float = 4.0  # a covering needs at least so many along each input


GAUSSIAN = GaussianSearch()


def leading_basis(kernel: Kernel, points: Floats) -> Basis:
    """Return a basis that is good enough to score a kernel."""
    pool = Functionals(((along(points.shape[1]), thinned(points, GAUSSIAN.pivot_points)),))
    return extend(Basis(kernel, Functionals()), pool, GAUSSIAN.rank_tol, GAUSSIAN.rank)


class GaussianChooser:
    """Chooses a full kernel or, given `groups`, an additive one with a common bandwidth.

    Bandwidths are powers of two times the inputs' deviations. Those of a full kernel whose covering
    would need more than `max_points` are passed over.
    """

    def __init__(self, task: Task, samples: Samples, groups: Sequence[Inputs] | None) -> None:
        self.points = task.standard_units.points(samples.points)
        self.deviations = moments(self.points, samples.per_point(samples.weights))[1]
        self.task, self.groups = task, groups
        self.most_points = task.options.max_points if task.shapes and not groups else math.inf
        d = self.points.shape[1]
        self.n_free = bool(task.trend) * d + task.has_intercept
        self.scales = np.ones(1) if groups else self.deviations
        # An additive kernel's terms have up to two inputs.
        self.lowest = math.ceil(math.log2(GAUSSIAN.narrowest[1 if groups else d - 1]))
        self.best = (GAUSSIAN.start,) * len(self.scales)

    def make(self, bandwidths: Floats) -> Kernel:
        """Return the kernel of these bandwidths."""
        if not self.groups:
            return _full(bandwidths)
        terms = (_full(bandwidths * self.deviations[list(inputs)]) for inputs in self.groups)
        return Additive(tuple(terms), tuple(self.groups))

    def _spectra(self, powers: tuple[int, ...], working: Regression, rows: slice) -> Spectra:
        kernel = self.make(self.scales * 2.0 ** np.array(powers))
        points = self.points[rows]
        bases, task = [leading_basis(kernel, points)], self.task
        design = basis_design(bases, points, bool(task.trend), task.has_intercept, SLAB)
        return Spectra(Moments(design, self.n_free, working))

    def _least_points(self, powers: tuple[int, ...]) -> float:
        """Return about how many points a covering needs at these bandwidths."""
        lengths = np.ptp(self.points, axis=0) / (self.scales * 2.0 ** np.array(powers))
        return float(np.prod(1.0 + GAUSSIAN.points_per_bandwidth * lengths))

    def __call__(self, working: Regression, is_full: bool) -> KernelScores:
        if (equations := working.equations) is not None:
            points = self.task.standard_units.points(equations.points)
            working = working._replace(equations=equations._replace(points=points))
        rows = slice(None, None, -(-len(self.points) // GAUSSIAN.search_points))
        subsample, d = working.take(np.arange(len(self.points))[rows]), len(self.scales)
        spectra_of: dict[tuple[int, ...], Spectra] = {}

        def score(powers: tuple[int, ...]) -> float:
            if min(powers) < self.lowest or max(powers) > GAUSSIAN.widest:
                return math.inf
            if min(powers) < GAUSSIAN.widest and self._least_points(powers) > self.most_points:
                return math.inf
            if powers not in spectra_of:
                spectra_of[powers] = self._spectra(powers, subsample, rows)
            return float(spectra_of[powers].scores.min())

        def moved(step: Floats) -> tuple[int, ...]:
            return tuple((self.best + step).tolist())

        # Around too wide a kernel the score is flat, and a descent would not start. So it starts
        # from the best of all equal bandwidths.
        equal = [(power,) * d for power in range(self.lowest, GAUSSIAN.widest + 1)]
        self.best = min([self.best, *equal], key=score)
        axes = np.eye(d, dtype=np.int64) if is_full else ()
        for step in (sign * axis for axis in axes for sign in (1, -1)):
            while score(moved(step)) < score(self.best):
                self.best = moved(step)
        if rows.step > 1:
            spectra_of = {self.best: self._spectra(self.best, working, slice(None))}
        # The next wider kernel is offered too, for cross-validation to choose from.
        wider = moved(np.ones(d, dtype=np.int64))
        chosen = [wider, self.best] if rows.step == 1 and score(wider) < math.inf else [self.best]
        if score(chosen[0]) < score(self.best):
            chosen = [wider]
        widths = self.scales * 2.0 ** np.array(chosen)
        kernels, means = list(map(self.make, widths)), np.exp(np.log(widths).mean(axis=1))
        scores, best = (
            np.vstack([spectra_of[powers].scores for powers in chosen]),
            spectra_of[chosen[-1]],
        )
        smooth = smoother(best.moments.features, self.n_free)
        return KernelScores(kernels, means, RIDGES, scores, best.fit(0), smooth)


def _full(bandwidths: Floats) -> Kernel:
    return Gaussian(tuple(bandwidths.tolist()) if len(bandwidths) > 1 else float(bandwidths[0]))
