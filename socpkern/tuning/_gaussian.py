"""A Gaussian kernel's bandwidth for each input, by halving and doubling them in turn."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from socpkern._types import Floats
from socpkern.families._working import KernelScores, Working
from socpkern.kernels._base import Kernel
from socpkern.kernels._basis import Basis, basis_design, extend
from socpkern.kernels._design import SLAB
from socpkern.kernels._functionals import Functionals
from socpkern.kernels._operators import along
from socpkern.problem._samples import thinned
from socpkern.tuning._evidence import RIDGES, Moments, Spectra, smoother

RANK, RANK_TOL, PIVOT_POINTS = 160, 1e-9, 1000
SEARCH_POINTS = 2000  # beyond which the bandwidths are sought on a subsample
WIDEST, START = 16.0, 2.0  # in the inputs' deviations
LEAST_RIDGE = 1e-8  # below it, rounding in the basis keeps the gap open
POINTS_PER_BANDWIDTH = 4.0  # that a covering needs along each input, at the least
UNEQUAL_COST = 1.0  # in the score, of each doubling between two inputs' bandwidths


def leading_basis(kernel: Kernel, points: Floats) -> Basis:
    """Return a basis that is good enough to score a kernel."""
    pool = Functionals(((along(points.shape[1]), thinned(points, PIVOT_POINTS)),))
    return extend(Basis(kernel, Functionals()), pool, RANK_TOL, RANK)


class GaussianChooser:
    """`make` turns bandwidths into a kernel. They are `scales` times powers of two.

    Bandwidths whose covering would need more than `most_points` are passed over. `free` says
    whether there is a trend, and whether there is an intercept.
    """

    def __init__(
        self,
        make: Callable[[Floats], Kernel],
        points: Floats,
        free: tuple[bool, bool],
        scales: Floats,
        narrowest: float,
        most_points: float = math.inf,
    ) -> None:
        self.most_points, self.n_free = most_points, free[0] * points.shape[1] + free[1]
        self.make, self.points, self.free, self.scales = make, points, free, scales
        self.lowest, self.highest = (
            math.ceil(math.log2(min(narrowest, START))),
            round(math.log2(WIDEST)),
        )
        self.best = (round(math.log2(START)),) * len(scales)

    def _spectra(self, powers: tuple[int, ...], working: Working, rows: slice) -> Spectra:
        kernel = self.make(self.scales * 2.0 ** np.array(powers))
        points = self.points[rows]
        design = basis_design([leading_basis(kernel, points)], points, *self.free, SLAB)
        spectra = Spectra(Moments(design, self.n_free, working))
        spectra.scores += np.where(RIDGES < LEAST_RIDGE, np.inf, UNEQUAL_COST * np.ptp(powers))
        return spectra

    def _least_points(self, powers: tuple[int, ...]) -> float:
        lengths = np.ptp(self.points, axis=0) / (self.scales * 2.0 ** np.array(powers))
        return float(np.prod(1.0 + POINTS_PER_BANDWIDTH * lengths))

    def __call__(self, working: Working, is_full: bool) -> KernelScores:
        rows = slice(None, None, -(-len(self.points) // SEARCH_POINTS))
        part, d = working.take(np.arange(len(self.points))[rows]), len(self.scales)
        seen: dict[tuple[int, ...], Spectra] = {}

        def score(powers: tuple[int, ...]) -> float:
            if min(powers) < self.lowest or max(powers) > self.highest:
                return math.inf
            if min(powers) < self.highest and self._least_points(powers) > self.most_points:
                return math.inf
            if powers not in seen:
                seen[powers] = self._spectra(powers, part, rows)
            return float(seen[powers].scores.min())

        def moved(step: Floats) -> tuple[int, ...]:
            return tuple((self.best + step).tolist())

        # Too wide a kernel sees only noise, and so no way down: all equal bandwidths are tried.
        self.best = min(
            [self.best, *((p,) * d for p in range(self.lowest, self.highest + 1))], key=score
        )
        for step in [
            sign * axis for axis in np.eye(d, dtype=np.int64) for sign in (1, -1)
        ] * is_full:
            while score(moved(step)) < score(self.best):
                self.best = moved(step)
        chosen = (
            [self.best]
            if rows.step > 1
            else [p for p in (moved(np.ones(d, dtype=int)), self.best) if score(p) < math.inf]
        )
        spectra = [
            seen[p] if rows.step == 1 else self._spectra(p, working, slice(None)) for p in chosen
        ]
        if spectra[0].scores.min() < spectra[-1].scores.min():
            chosen, spectra = chosen[:1], spectra[:1]
        widths = [self.scales * 2.0 ** np.array(p) for p in chosen]
        means, scores = (
            np.exp(np.log(widths).mean(axis=1)),
            np.vstack([own.scores for own in spectra]),
        )
        smooth = smoother(spectra[-1].moments.features, self.n_free)
        return KernelScores(
            list(map(self.make, widths)), means, RIDGES, scores, spectra[-1].fit(0), smooth
        )
