"""The spline of one input: its knots, warp and bandwidth. All candidates share their knots."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import Floats
from socpkern.families._working import KernelScores, Regression
from socpkern.kernels.splines._design import table_design
from socpkern.kernels.splines._spline import Spline, Warp, matern_roots
from socpkern.kernels.splines._table import as_table
from socpkern.tuning._evidence import RIDGES, Moments, Spectra, smoother
from socpkern.tuning._knots import BOTH_ENDS, meshed, positions, quantile_knots, warps_of


@dataclass(frozen=True)
class CurveSearch:
    """Which splines of one input are tried. Costs and gains are in the score, −2 log likelihood."""

    knots: int = 28  # the first mesh has so many: enough for most curves, and quick
    most_knots: int = 224  # three doublings of the first mesh
    most_curved_knots: int = 56  # under convexity, which rules out the detail that more could show
    grading: float = 4.0  # the largest ratio of neighbouring pieces' widths
    widest: float = 4.0  # the widest bandwidth over the range: such a spline is nearly a parabola
    pieces_per_bandwidth: float = 1.5  # at the narrowest bandwidth, as the knots can show no more
    first_bandwidths: tuple[int, ...] = (1, 3)  # every warp is tried at so many halvings
    finalists: int = 2  # so many of the best warps are tried at every bandwidth
    warp_cost: float = 6.0  # for each bend of a warp, as one of several would often win by chance
    halving_cost: float = 0.5  # for each halving of the bandwidth, so that ties go to the wider
    crowded: float = 0.6  # more knots are tried from so many degrees of freedom per B-spline
    runs: float = 4.0  # more knots are tried if residuals autocorrelate by so many standard errors
    knots_gain: float = 10.0  # twice the knots must gain this much, as they slow the fit


CURVE = CurveSearch()

Cell = tuple[int, int]  # the places of a warp and of a bandwidth among the candidates


class _Mesh:
    """The warps and bandwidths to choose from, on one set of about `count` knots."""

    def __init__(self, chooser: CurveChooser, count: int) -> None:
        given, values = chooser.given, chooser.values
        self.count, self.n_free, self.nu = count, chooser.n_free, given.nu
        knots = given.knots or meshed(
            quantile_knots(values, count, chooser.warps.values()), chooser.landmarks, CURVE.grading
        )
        self.spline, self.given = Spline(knots, 1.0), given
        self.design = table_design(
            as_table(self.spline).raw, chooser.points, bool(self.n_free), math.inf
        )
        sites = self.spline.cubics.sites
        self.names = list(chooser.warps)
        self.positions = np.array(
            [positions(warp, values, sites) for warp in chooser.warps.values()]
        )
        self.spans_data = bool(given.knots) or (knots[0], knots[-1]) == (values[0], values[-1])
        if given.knots:
            self.names, self.positions = self.names[:1], given.positions[None]
        halvings = math.log2(
            CURVE.widest * min(count, max(len(values), 4)) / CURVE.pieces_per_bandwidth
        )
        self.bandwidths = CURVE.widest * 0.5 ** np.arange(math.floor(halvings) + 1.0)
        if not isinstance(given.bandwidth, str):
            self.bandwidths = np.array([given.bandwidth])
        self.best: Cell | None = None

    def kernel(self, warp: int, bandwidth: int) -> Spline:
        """Return the spline of a cell."""
        chosen_warp = self.given.warp
        if warp or not self.spans_data:
            chosen_warp = Warp(self.names[warp], tuple(self.positions[warp].tolist()))
        width = float(self.bandwidths[bandwidth])
        return replace(self.given, knots=self.spline.knots, bandwidth=width, warp=chosen_warp)

    def _loadings(self, cells: Sequence[Cell]) -> Floats:
        """Return, for each cell, the matrix that turns B-splines into its kernel's features."""
        warps, bandwidths = np.transpose(cells)
        roots = matern_roots(self.positions[warps], self.bandwidths[bandwidths], self.nu or 2.5)
        return self.spline.cubics.interpolation @ roots

    def search(self, working: Regression, is_full: bool) -> KernelScores:
        """Return the best warp for each bandwidth. Only a full search drops the last best warp."""
        moments, n_widths = Moments(self.design, self.n_free, working), len(self.bandwidths)
        scores = np.full((len(self.names), n_widths, len(RIDGES)), np.inf)
        spectra_of: dict[Cell, tuple[Spectra, int]] = {}

        def score(wanted: Iterable[Cell]) -> None:
            if cells := [cell for cell in wanted if cell not in spectra_of and cell[1] < n_widths]:
                spectra = Spectra(moments, self._loadings(cells))
                for i, cell in enumerate(cells):
                    spectra_of[cell] = spectra, i
                    bends = bool(cell[0]) + (self.names[cell[0]] == BOTH_ENDS)
                    cost = CURVE.warp_cost * bends + CURVE.halving_cost * cell[1]
                    scores[cell] = spectra.scores[i] + cost

        finalists = [0] if self.best is None else [self.best[0]]
        if (is_full or self.best is None) and len(self.names) > 1:
            first = CURVE.first_bandwidths if n_widths > 1 else (0,)
            score((warp, width) for warp in range(len(self.names)) for width in first)
            finalists = np.argsort(scores.min(axis=(1, 2)))[: CURVE.finalists].tolist()
        score((warp, width) for warp in finalists for width in range(n_widths))
        warps = scores.min(axis=2).argmin(axis=0)
        by_bandwidth = scores[warps, np.arange(n_widths)]
        width = int(by_bandwidth.min(axis=1).argmin())
        self.best = int(warps[width]), width
        spectra, index = spectra_of[self.best]
        kernels = [self.kernel(int(warp), i) for i, warp in enumerate(warps)]
        smooth = smoother(self.design, self.n_free, spectra.axes[index][None])
        return KernelScores(
            kernels, self.bandwidths, RIDGES, by_bandwidth, spectra.fit(index), smooth
        )


class CurveChooser:
    """Doubles the knots for as long as the data has detail that they miss.

    Knots and warps are made for the sorted `values`: the points, and any pins. The `landmarks` must
    be knots. `is_curved` says that a shape bounds the curvature on nearly all of the domain.
    """

    def __init__(
        self,
        points: Floats,
        values: Floats,
        n_free: int,
        given: Spline,
        landmarks: Sequence[float],
        may_warp: bool,
        is_curved: bool,
    ) -> None:
        self.points, self.n_free, self.given, self.landmarks = points, n_free, given, landmarks
        self.values = values if len(values) > 1 else np.array(landmarks)[[0, -1]]
        self.warps = dict(list(warps_of(self.values).items())[: None if may_warp else 1])
        self.mesh = _Mesh(self, CURVE.knots)
        self.most_knots = CURVE.most_curved_knots if is_curved else CURVE.most_knots

    def __call__(self, working: Regression, is_full: bool) -> KernelScores:
        scored, mesh = self.mesh.search(working, is_full), self.mesh
        most = min(self.most_knots, len(self.values))
        while is_full and not self.given.knots and mesh.count < most:
            is_crowded = scored.fit.freedom > CURVE.crowded * mesh.spline.cubics.size
            if not (is_crowded or _is_autocorrelated(working, scored)):
                break
            mesh = _Mesh(self, 2 * mesh.count)
            finer = mesh.search(working, True)
            if finer.scores.min() < scored.scores.min() - CURVE.knots_gain:
                scored, self.mesh = finer, mesh
        return scored


def _is_autocorrelated(working: Regression, scored: KernelScores) -> bool:
    """Say whether neighbouring residuals agree by more than chance would make them."""
    residuals = (working.means[0] - scored.fit.values) * np.sqrt(working.weights)
    products = residuals[1:] * residuals[:-1]
    return bool(products.sum() > CURVE.runs * np.linalg.norm(products))
