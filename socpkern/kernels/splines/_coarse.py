"""The splines on a subset of a column's knots, through which a column with a shape enters pairs.

A few principal components span hardly any convex function, and none that is flat on an interval.
The splines on a few knots span good ones, and they are splines on all the knots too.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.kernels.splines._cubics import DEGREE, Cubics
from socpkern.kernels.splines._spline import Spline, matern_roots, with_outer_bends

NEGLIGIBLE = 1e-10  # a singular value below this share of the largest counts as zero

Flat = tuple[int, float, float]  # an order of derivative, and an interval on which it is zero


def coarse_loadings(
    spline: Spline, n_pieces: int, landmarks: Sequence[float], flats: Sequence[Flat]
) -> Floats:
    """Return features on about so many pieces, as coefficients of the spline's own B-splines.

    The coarse B-splines' coefficients have the spline's Matérn prior, given that they are flat.
    """
    fine = spline.cubics
    coarse = Cubics(fine.knots[_kept_knots(spline, n_pieces, landmarks, flats)])
    positions = np.interp(coarse.sites, fine.sites, spline.positions)
    root = matern_roots(positions[None], np.array([spline.bandwidth]), spline.nu or 2.5)[0]
    root = with_outer_bends(root, coarse, spline.span)
    if len(rows := _flat_rows(coarse, flats)):
        _, sizes, axes = np.linalg.svd(rows)
        free = axes[np.count_nonzero(sizes > NEGLIGIBLE * sizes[0]) :].T
        whitened = np.linalg.solve(root, free)
        root = free @ np.linalg.inv(np.linalg.qr(whitened, mode="r"))
    return _refinement(coarse, fine) @ root


def _kept_knots(
    spline: Spline, n_pieces: int, landmarks: Sequence[float], flats: Sequence[Flat]
) -> Indices:
    """Return the places of the landmarks, and of knots in even steps between them.

    Beyond the data, a short piece in which to straighten and a long one are enough.
    """
    knots = spline.cubics.knots
    start, stop = spline.span or knots[[0, -1]]
    marks = np.abs(knots[:, None] - np.array([start, stop, *landmarks])).argmin(axis=0)
    marks = np.union1d(
        marks, np.clip([0, marks[0] - 1, marks[1] + 1, len(knots)], 0, len(knots) - 1)
    )
    counts, middles = np.diff(marks), 0.5 * (knots[marks[:-1]] + knots[marks[1:]])
    counts[(middles < start) | (middles > stop)] = 0
    for _, lower, upper in flats:  # a flat interval needs no knots inside
        counts[(lower < middles) & (middles < upper)] = 0
    parts = np.maximum(np.round(n_pieces * counts / max(counts.sum(), 1)), 1).astype(np.int64)
    steps = map(np.linspace, marks[:-1], marks[1:], parts + 1)
    return np.unique(np.concatenate(list(steps)).round().astype(np.int64))


def _flat_rows(cubics: Cubics, flats: Sequence[Flat]) -> Floats:
    """Return the Bernstein coefficients that are to be zero, as rows of norm 1."""
    rows = [np.zeros((0, cubics.size))]
    for order, lower, upper in flats:
        piece, arguments = cubics.subintervals(lower, upper).arguments(DEGREE - order)
        rows.append(Cubics.spread(piece, cubics.blossom(piece, arguments, order)[0], cubics.size))
    stacked = np.vstack(rows)
    return np.asarray(stacked / np.linalg.norm(stacked, axis=1, keepdims=True))


def _refinement(coarse: Cubics, fine: Cubics) -> Floats:
    """Return the coarse B-splines' coefficients on the fine ones, by inserting knots.

    A coefficient is the blossom at its B-spline's three inner knots, of any piece that it covers.
    """
    inner = fine.knots.take(np.arange(fine.size)[:, None] + np.arange(-2, 1), mode="clip")
    piece = coarse.locate(fine.sites)[0]
    arguments = (inner - coarse.knots[piece, None]) / coarse.widths[piece, None]
    return Cubics.spread(piece, coarse.blossom(piece, arguments, 0)[0], coarse.size)
