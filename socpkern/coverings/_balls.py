"""Coverings by balls, and the proof that given balls cover a region."""

from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.coverings._cells import Cells, grid
from socpkern.coverings._regions import EDGE_WIDTH, ConvexRegion
from socpkern.kernels._base import Kernel
from socpkern.kernels._functionals import chunks
from socpkern.kernels._operators import Operator

MAX_TILES = 200_000  # boxes examined before the last slivers are covered by growing their balls


@dataclass(frozen=True, eq=False)
class BallCover:
    """The balls ‖(x − points[m]) / axes[m]‖ ≤ 1, in the given norm."""

    points: Floats
    axes: Floats
    norm: float

    def eta(self, kernel: Kernel, operator: Operator) -> Floats:
        """Return the paper's η for each ball."""
        return kernel.ball_eta(operator, self.points, self.axes, self.norm)

    def nearest(self, tiles: Cells) -> tuple[Indices, Floats]:
        """Return the ball that needs to grow least to hold each tile, and by what factor."""
        centres, half = tiles.centres[:, None], tiles.widths[:, None] / 2.0

        def search(rows: slice) -> tuple[Indices, Floats]:
            far = (np.abs(centres[rows] - self.points) + half[rows]) / self.axes
            factors = np.linalg.norm(far, self.norm, axis=2)
            return factors.argmin(axis=1), factors.min(axis=1)

        balls, factors = zip(*map(search, chunks(len(tiles), self.points.size)), strict=True)
        return np.concatenate(balls), np.concatenate(factors)


class UncoveredError(ValueError):
    """A point of the region lies in no ball."""

    def __init__(self, point: Floats) -> None:
        super().__init__(point)
        self.point = point


def proven_cover(balls: BallCover, region: ConvexRegion) -> BallCover:
    """Tile the region with boxes that each lie in one ball, or raise with a point that none holds.

    Where balls only just meet, tiling would never end, so those balls grow by the last sliver.
    """
    tiles, growth, examined = grid(*region.bounds, 1), np.zeros(len(balls.points)), 0
    while len(tiles):
        examined += len(tiles)
        probes = region.move_inside(tiles.centres)
        home, distance = balls.nearest(Cells(probes, probes))
        if distance.max() > 1.0 + 4.0 * EDGE_WIDTH:
            raise UncoveredError(probes[distance.argmax()])
        best, factors = balls.nearest(tiles)
        done = (factors <= 1.0 + 4.0 * EDGE_WIDTH) | (examined > MAX_TILES)
        np.maximum.at(growth, best[done], np.maximum(factors[done], 1.0))
        tiles, home = tiles[~done], home[~done]
        tiles = tiles.split(*_cuts(tiles, balls.points[home], balls.axes[home], balls.norm))
        tiles = tiles.within(region)
    used = growth > 0.0
    return BallCover(balls.points[used], (balls.axes * growth[:, None])[used], balls.norm)


def _cuts(tiles: Cells, centres: Floats, axes: Floats, norm: float) -> tuple[Indices, Floats]:
    """Cut along a ball's face where balls are boxes, and across the longest side otherwise."""
    rows, longest = np.arange(len(tiles)), (tiles.widths / axes).argmax(axis=1)
    middle, d = tiles.centres[rows, longest], centres.shape[1]
    if norm < np.inf and d > 1:
        return longest, middle
    faces = np.hstack([centres - axes, centres + axes])
    depth = np.minimum(faces - np.tile(tiles.lower, 2), np.tile(tiles.upper, 2) - faces)
    depth /= np.tile(axes, 2)
    face = depth.argmax(axis=1)
    crosses = depth[rows, face] > EDGE_WIDTH
    return np.where(crosses, face % d, longest), np.where(crosses, faces[rows, face], middle)
