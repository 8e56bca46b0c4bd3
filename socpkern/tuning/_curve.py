"""The spline of one input: its knots, warp and bandwidth. All candidates share their knots."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from socpkern._types import Floats
from socpkern.families._working import KernelScores, Working
from socpkern.kernels.splines._design import table_design
from socpkern.kernels.splines._spline import Spline, Warp, matern_roots
from socpkern.kernels.splines._table import as_table
from socpkern.tuning._evidence import RIDGES, Moments, Spectra, smoother
from socpkern.tuning._knots import meshed, positions, quantile_knots, warps_of

KNOTS, MOST_KNOTS, GRADING = 28, 224, 4.0
CURVED_KNOTS = 56  # at most under convexity, which rules out the detail that more could show
WIDEST, PIECES_PER_BANDWIDTH = 4.0, 1.5  # the bandwidths halve from the one down to the other
FIRST_BANDWIDTHS = (1, 3)  # the places in that list at which every warp is tried
FINALISTS = 2  # warps that are tried at all the others
WARP_COST, HALVING_COST = 6.0, 0.5  # in the score
# More knots are tried when the fit uses this share of them, or leaves residuals in runs.
CROWDED, RUNS, WORTH_KNOTS = 0.6, 4.0, 10.0

Cell = tuple[int, int]  # a warp and a bandwidth


class _Mesh:
    """The candidates on one set of knots."""

    def __init__(self, chooser: CurveChooser, count: int) -> None:
        given, values = chooser.given, chooser.values
        self.count, self.n_free, self.nu = count, chooser.n_free, given.nu
        knots = given.knots or meshed(
            quantile_knots(values, count, chooser.warps.values()), chooser.landmarks, GRADING
        )
        self.spline, self.given_warp = Spline(knots, 1.0), given.warp
        self.design = table_design(
            as_table(self.spline).raw, chooser.points, bool(self.n_free), math.inf
        )
        sites = self.spline.cubics.sites
        self.names = list(chooser.warps)
        self.positions = np.array(
            [positions(warp, values, sites) for warp in chooser.warps.values()]
        )
        self.is_bare = bool(given.knots) or (knots[0], knots[-1]) == (values[0], values[-1])
        if given.knots:
            self.names, self.positions = self.names[:1], given.positions[None]
        halvings = math.log2(WIDEST * min(count, max(len(values), 4)) / PIECES_PER_BANDWIDTH)
        self.bandwidths = WIDEST * 0.5 ** np.arange(math.floor(halvings) + 1.0)
        if not isinstance(given.bandwidth, str):
            self.bandwidths = np.array([given.bandwidth])
        self.best: Cell | None = None

    def kernel(self, warp: int, bandwidth: int) -> Spline:
        own = self.given_warp
        if warp or not self.is_bare:
            own = Warp(self.names[warp], tuple(self.positions[warp].tolist()))
        return Spline(self.spline.knots, float(self.bandwidths[bandwidth]), self.nu, warp=own)

    def _loadings(self, cells: Sequence[Cell]) -> Floats:
        warps, bandwidths = np.transpose(cells)
        roots = matern_roots(self.positions[warps], self.bandwidths[bandwidths], self.nu or 2.5)
        return self.spline.cubics.interpolation @ roots

    def search(self, working: Working, is_full: bool) -> KernelScores:
        moments, n_widths = Moments(self.design, self.n_free, working), len(self.bandwidths)
        scores = np.full((len(self.names), n_widths, len(RIDGES)), np.inf)
        found: dict[Cell, tuple[Spectra, int]] = {}

        def score(wanted: Iterable[Cell]) -> None:
            if cells := [cell for cell in wanted if cell not in found and cell[1] < n_widths]:
                spectra = Spectra(moments, self._loadings(cells))
                for i, cell in enumerate(cells):
                    found[cell] = spectra, i
                    scores[cell] = (
                        spectra.scores[i] + WARP_COST * bool(cell[0]) + HALVING_COST * cell[1]
                    )

        finalists = [0] if self.best is None else [self.best[0]]
        if (is_full or self.best is None) and len(self.names) > 1:
            first = FIRST_BANDWIDTHS if n_widths > 1 else (0,)
            score((warp, width) for warp in range(len(self.names)) for width in first)
            finalists = np.argsort(scores.min(axis=(1, 2)))[:FINALISTS].tolist()
        score((warp, width) for warp in finalists for width in range(n_widths))
        warps = scores.min(axis=2).argmin(axis=0)
        rows = scores[warps, np.arange(n_widths)]
        width = int(rows.min(axis=1).argmin())
        self.best = int(warps[width]), width
        spectra, index = found[self.best]
        kernels = [self.kernel(int(warp), i) for i, warp in enumerate(warps)]
        smooth = smoother(self.design, self.n_free, spectra.axes[index][None])
        return KernelScores(kernels, self.bandwidths, RIDGES, rows, spectra.fit(index), smooth)


class CurveChooser:
    """Doubles the knots for as long as the data has detail that they miss."""

    def __init__(
        self,
        points: Floats,
        n_free: int,
        given: Spline,
        landmarks: Sequence[float],
        may_warp: bool,
        is_curved: bool,
    ) -> None:
        self.points, self.n_free, self.given, self.landmarks = points, n_free, given, landmarks
        self.values = (
            points[:, 0] if len(points) > 1 else np.array([min(landmarks), max(landmarks)])
        )
        self.warps = dict(list(warps_of(self.values).items())[: None if may_warp else 1])
        self.mesh, self.most = _Mesh(self, KNOTS), CURVED_KNOTS if is_curved else MOST_KNOTS

    def __call__(self, working: Working, is_full: bool) -> KernelScores:
        scored, mesh = self.mesh.search(working, is_full), self.mesh
        while is_full and not self.given.knots and mesh.count < min(self.most, len(self.values)):
            is_crowded = scored.fit.freedom > CROWDED * mesh.spline.cubics.size
            if not (is_crowded or _has_runs(working, scored)):
                break
            mesh = _Mesh(self, 2 * mesh.count)
            finer = mesh.search(working, True)
            if finer.scores.min() < scored.scores.min() - WORTH_KNOTS:
                scored, self.mesh = finer, mesh
            elif is_crowded:
                break
        return scored


def _has_runs(working: Working, scored: KernelScores) -> bool:
    """Say whether neighbouring residuals agree by more than chance would make them."""
    residuals = (working.means[0] - scored.fit.values) * np.sqrt(working.weights)
    products = residuals[1:] * residuals[:-1]
    return bool(products.sum() > RUNS * np.linalg.norm(products))
