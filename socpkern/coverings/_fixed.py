"""The coverings that a user can ask for in place of the adaptive one."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from socpkern._checks import finite_array, per_input, point_array, store, whole
from socpkern._types import EPS, Floats
from socpkern.coverings._balls import BallCover, UncoveredError, proven_cover
from socpkern.coverings._cells import Cells, grid
from socpkern.coverings._regions import ConvexRegion
from socpkern.kernels._functionals import distinct_rows

Mesh = Cells | BallCover

TILES = 20_000  # the boxes that recycled samples share out among themselves


class Covering(ABC):
    """The base of the fixed coverings."""

    @abstractmethod
    def count_points(self, region: ConvexRegion, samples: Floats) -> int:
        """Bound the number of points, without making them."""

    @abstractmethod
    def mesh_for(self, region: ConvexRegion, samples: Floats) -> Mesh:
        """Cover the region."""

    def standardized(self, shift: Floats, scale: Floats) -> Covering:
        """Return the covering in the coordinates (x − shift) / scale."""
        return self


@dataclass(frozen=True)
class _Grid(Covering):
    cells: Any

    def __post_init__(self) -> None:
        counts = tuple(whole(count, "cells", 1) for count in np.atleast_1d(self.cells).tolist())
        if not counts:
            raise ValueError("cells is empty")
        store(self, cells=counts if len(counts) > 1 else counts[0])

    def _counts(self, region: ConvexRegion) -> list[int]:
        """Return the cells along each input, with 0 for a flat side."""
        lower, upper = region.bounds
        return [int(n) for n in per_input(self.cells, "cells", len(lower)) * (upper > lower)]

    def _grid(self, region: ConvexRegion) -> Cells:
        return grid(*region.bounds, self._counts(region)).within(region)


@dataclass(frozen=True)
class VertexGrid(_Grid):
    """Equal cells with a row at each corner. η shrinks like the square of the cell's width.

    Parameters
    ----------
    cells : int, or sequence with one int per input

    Examples
    --------
    >>> from socpkern import VertexGrid
    >>> VertexGrid([20, 10])
    VertexGrid(cells=(20, 10))
    """

    def count_points(self, region: ConvexRegion, samples: Floats) -> int:
        return math.prod(count + 1 for count in self._counts(region))

    def mesh_for(self, region: ConvexRegion, samples: Floats) -> Mesh:
        return self._grid(region)


@dataclass(frozen=True)
class BallGrid(_Grid):
    """The paper's covering: equal cells with a row at each centre. η shrinks like the width.

    Parameters
    ----------
    cells : int, or sequence with one int per input
    norm : {1, 2, inf}
        The ball around each cell. With ``inf`` it is the cell itself.
    recycle : bool
        Use the samples as centres, and add a cell's centre only where it holds no sample. Each
        ball is then as large as the part of the region that is nearest to its centre.

    Examples
    --------
    >>> from socpkern import BallGrid
    >>> BallGrid(15, norm=2, recycle=True)
    BallGrid(cells=15, norm=2.0, recycle=True)
    """

    norm: float = math.inf
    recycle: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        store(self, norm=_read_norm(self.norm), recycle=bool(self.recycle))

    def count_points(self, region: ConvexRegion, samples: Floats) -> int:
        return math.prod(max(n, 1) for n in self._counts(region)) + self.recycle * len(samples)

    def mesh_for(self, region: ConvexRegion, samples: Floats) -> Mesh:
        cells = self._grid(region)
        wide = cells.widths.any(axis=0)
        if self.recycle and wide.any():
            return self._recycled(region, cells, np.where(wide, samples, cells.lower[0]))
        half = cells.widths / 2.0 + wide * EPS * np.abs(cells.centres).max(axis=0)
        return BallCover(cells.centres, half * max(wide.sum(), 1) ** (1.0 / self.norm), self.norm)

    def _recycled(self, region: ConvexRegion, cells: Cells, samples: Floats) -> BallCover:
        from scipy.spatial import KDTree

        wide = cells.widths.any(axis=0)
        unit = np.where(wide, cells.widths.max(axis=0), 1.0)
        centres = samples[region.meets(samples, samples)]
        clearance = KDTree(centres / unit).query(cells.centres / unit, p=np.inf)[0]
        centres = np.vstack([centres, cells.centres[clearance > 0.5]])
        centres = centres[distinct_rows(centres)[0]]
        if wide.sum() == 1:  # the midpoints give each centre's share exactly
            (lower, upper), middles = region.bounds, (centres[1:] + centres[:-1]) / 2.0
            tiles = Cells(np.vstack([lower, middles]), np.vstack([middles, upper]))
            owner = np.arange(len(centres))
        else:
            finer = math.ceil((TILES / len(cells)) ** (1.0 / wide.sum()))
            tiles = grid(*region.bounds, finer * np.array(self._counts(region))).within(region)
            owner = KDTree(centres / unit).query(tiles.centres / unit, p=self.norm)[1]
        far = np.maximum(tiles.upper - centres[owner], centres[owner] - tiles.lower) / unit
        radii = np.zeros(len(centres))
        np.maximum.at(radii, owner, (1.0 + 8.0 * EPS) * np.linalg.norm(far, self.norm, axis=1))
        used = radii > 0.0
        return BallCover(centres[used], radii[used, None] * unit * wide, self.norm)


@dataclass(frozen=True)
class Balls(Covering):
    """Balls of your own. Fitting checks that they cover each shape's region.

    Parameters
    ----------
    centers : array of shape (M, d), or (M,) for one input
    radius : float or array of shape (M,)
        Centres and radii are in the user's units.
    norm : {1, 2, inf}

    Examples
    --------
    >>> from socpkern import Balls
    >>> Balls([0.25, 0.6, 0.85], radius=[0.25, 0.1, 0.15])
    Balls(3 centers, norm=2.0)
    """

    centers: Any
    radius: Any
    norm: float = 2.0
    _units: Any = field(default=None, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        centers, radius = point_array(self.centers, "centers"), finite_array(self.radius, "radius")
        if not centers.size:
            raise ValueError("centers is empty")
        if radius.shape not in ((), (len(centers),)) or (radius <= 0.0).any():
            raise ValueError("radius must be a positive number, or one for each of the centers")
        radii = tuple(np.broadcast_to(radius, len(centers)).tolist())
        store(self, centers=tuple(map(tuple, centers.tolist())), radius=radii)
        store(self, norm=_read_norm(self.norm))

    def __repr__(self) -> str:
        return f"Balls({len(self.centers)} centers, norm={self.norm})"

    def standardized(self, shift: Floats, scale: Floats) -> Covering:
        return replace(self, _units=(shift, scale))

    def count_points(self, region: ConvexRegion, samples: Floats) -> int:
        return len(self.centers)

    def mesh_for(self, region: ConvexRegion, samples: Floats) -> Mesh:
        centres = point_array(self.centers, "centers", samples.shape[1])
        shift, scale = self._units or (0.0, np.ones(samples.shape[1]))
        balls = BallCover((centres - shift) / scale, np.outer(self.radius, 1.0 / scale), self.norm)
        try:
            return proven_cover(balls, region)
        except UncoveredError as error:
            point = (shift + scale * error.point).tolist()
            raise ValueError(f"covering does not cover the region: no ball holds {point}") from None


def _read_norm(norm: Any) -> float:
    if norm not in (1, 2, math.inf):
        raise ValueError(f"norm must be 1, 2 or inf, got {norm!r}")
    return float(norm)
