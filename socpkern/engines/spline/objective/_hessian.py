"""The objective's Hessian: of all rows, or of a sample where that is much quicker.

It only steers Newton's method. Values, gradients and bounds always take all rows.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.engines.spline.objective._slabs import DataSlab, Held, Slabs
from socpkern.kernels._ridge_system import CholeskySystem, RidgeSystem
from socpkern.kernels.splines._design import CompiledDesign, TableDesign, dithered
from socpkern.problem._stream import Sums


@dataclass(frozen=True)
class HessianSampling:
    """How many points a Hessian takes, times the `effort` that Newton's method asks for."""

    # Each step then leaves about (degrees of freedom / points) of the distance to the optimum.
    points_per_feature: float = 10.0
    # A long table takes more, until they cost as much as a step: so many multiplications for each
    # of its points and terms.
    products: float = 1500.0
    most_points: int = 150_000  # further points would spare no step
    # Single precision errs by up to 3e-9 of the trace, so it needs a ridge of this share.
    single_ridge: float = 1.5e-8


SAMPLING = HessianSampling()


class Hessian:
    """A positive definite matrix for each function. Vectors are (Q, width)."""

    def __init__(self, parts: Sequence[RidgeSystem], is_exact: bool) -> None:
        self.parts, self.is_exact = parts, is_exact
        self._condensed: tuple[Indices, Floats] | None = None

    def times(self, v: Floats) -> Floats:
        """Return H v."""
        return np.array([part.times(row) for part, row in zip(self.parts, v, strict=True)])

    def solve(self, v: Floats) -> Floats:
        """Return H⁻¹v."""
        return np.array([part.solve(row) for part, row in zip(self.parts, v, strict=True)])

    def condensed(self, kept: Indices) -> Floats:
        """Return the (Q, k, k) Schur complements on some features. The last ones are kept."""
        if self._condensed is None or not np.array_equal(self._condensed[0], kept):
            self._condensed = kept, np.array([part.condensed(kept) for part in self.parts])
        return self._condensed[1]

    def inverse_diagonal(self) -> Floats:
        """Return the diagonals of the inverses."""
        return np.array([part.inverse_diagonal() for part in self.parts])


def sample_size(rows: Slabs, design: TableDesign, effort: float) -> int | None:
    """Return how many points to draw, or None for all."""
    if not isinstance(design, CompiledDesign):
        return None
    width = len(design.compiled.dense) + 1
    step_cost = SAMPLING.products * rows.n_points * len(design.table.groups)
    affordable = min(step_cost / width**2, SAMPLING.most_points)
    count = min(effort * max(SAMPLING.points_per_feature * width, affordable), rows.most_drawn)
    return round(count) if count < rows.n_points else None


def assemble(
    rows: Slabs, design: TableDesign, curvatures: Held, shifts: Floats, effort: float
) -> Hessian:
    """Return each function's Gram matrix under the curvatures, with `shifts` on its diagonal.

    An infinite effort takes all rows. What single precision then leaves is far below any gap, or
    is mended by the next round.
    """
    if not isinstance(design, CompiledDesign):
        (grams,) = rows.total(_grams, curvatures)
        np.einsum("qii->qi", grams)[:] += shifts
        return Hessian([CholeskySystem(gram) for gram in grams], is_exact=True)
    count = sample_size(rows, design, effort)
    raw_weights = None if count is None else rows.total(_raw_weights, curvatures)[0]
    drawn, *level_sums = rows.total(functools.partial(_draw, raw_weights, count), curvatures)
    parts = []
    for q, by_slab in enumerate(zip(*drawn, strict=True)):
        points, weights = map(np.concatenate, zip(*by_slab, strict=True))
        trace = weights.sum() * sum(design.table.weights)  # a term's features have a norm near 1
        single = shifts[0] >= SAMPLING.single_ridge * trace
        weights = dithered(weights) if single else weights
        parts.append(design.at(points).system(weights, shifts, single, level_sums[2 * q :][:2]))
    return Hessian(parts, is_exact=effort == math.inf)


def _grams(slab: DataSlab, curvatures: Floats) -> Sums:
    return (slab.design.grams(slab.per_point(curvatures)),)


def _raw_weights(slab: DataSlab, curvatures: Floats) -> Sums:
    assert isinstance(slab.design, CompiledDesign)
    return (slab.design.raw_sums(slab.per_point(curvatures)),)


def _draw(
    raw_weights: Floats | None, count: int | None, slab: DataSlab, curvatures: Floats
) -> Sums:
    """Return each function's drawn points with their weights, and then its `sparse_grams`."""
    design, drawn = slab.design, []
    level_sums: list[object] = []
    assert isinstance(design, CompiledDesign)
    for q, weights in enumerate(slab.per_point(curvatures)):
        if raw_weights is None or count is None:
            drawn.append((design.points, weights))
        else:
            chosen, sampled = design.draw(weights, raw_weights[q], count)
            drawn.append((design.points[chosen], sampled))
        if len(design.compiled.sparse):
            level_sums += design.sparse_grams(weights)
    return [drawn], *level_sums
