"""Box cells, and the vertex rule that turns rows at their corners into a guarantee."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from socpkern._types import Floats, Indices, Mask
from socpkern.coverings._regions import Piece
from socpkern.kernels._base import Kernel
from socpkern.kernels._functionals import distinct_rows
from socpkern.kernels._operators import Operator, differentiate


@dataclass(frozen=True, eq=False)
class Cells:
    """Boxes, as (n, d) arrays of corners. They need not meet face to face."""

    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, which: Indices | Mask) -> Cells:
        return Cells(self.lower[which], self.upper[which])

    def __add__(self, other: Cells) -> Cells:
        return Cells(np.vstack([self.lower, other.lower]), np.vstack([self.upper, other.upper]))

    @property
    def centres(self) -> Floats:
        """The midpoint of each cell."""
        return 0.5 * (self.lower + self.upper)

    @property
    def widths(self) -> Floats:
        """The sides of each cell."""
        return self.upper - self.lower

    def within(self, region: Piece) -> Cells:
        """Return the cells that may meet the region."""
        return self[region._meets(self.lower, self.upper)]

    def split(self, axes: Indices, cuts: Floats | None = None) -> Cells:
        """Cut each cell across its own axis, by default in half. Lower parts come first."""
        rows = np.arange(len(self))
        below, above = self.upper.copy(), self.lower.copy()
        below[rows, axes] = above[rows, axes] = self.centres[rows, axes] if cuts is None else cuts
        return Cells(np.vstack([self.lower, above]), np.vstack([below, self.upper]))

    def corners(self) -> Floats:
        """Return the (n, 2^k, d) corners, where k counts the sides that are not flat."""
        sides = [(False, True) if wide else (False,) for wide in self.widths.any(axis=0)]
        high = np.array(list(itertools.product(*sides)))
        return np.where(high, self.upper[:, None, :], self.lower[:, None, :])

    @functools.cached_property
    def vertices(self) -> tuple[Floats, Indices]:
        """The distinct corners, and each cell's corners as indices into them."""
        corners = self.corners().reshape(-1, self.lower.shape[1])
        first, places = distinct_rows(corners)
        return corners[first], places.reshape(len(self), -1)

    @property
    def points(self) -> Floats:
        """The distinct corners."""
        return self.vertices[0]

    def eta(self, kernel: Kernel, operator: Operator) -> Floats:
        """Return the buffer of each vertex: the largest that any of its cells needs."""
        points, corners = self.vertices
        errors = interpolation_errors(kernel, operator, self).sum(axis=1)
        eta = np.zeros(len(points))
        np.maximum.at(eta, corners.ravel(), np.repeat(errors, corners.shape[1]))
        return eta


def grid(lower: Floats, upper: Floats, counts: Any) -> Cells:
    """Cut a box into equal cells; a flat side is not cut."""
    counts = np.where(upper > lower, counts, 1).astype(np.int64)
    cell = np.arange(counts.prod())
    low, high = np.empty((2, len(cell), len(counts)))
    for j in reversed(range(len(counts))):
        cell, place = np.divmod(cell, counts[j])
        ticks = np.linspace(lower[j], upper[j], counts[j] + 1)
        low[:, j], high[:, j] = ticks[place], ticks[place + 1]
    return Cells(low, high)


def interpolation_errors(kernel: Kernel, operator: Operator, cells: Cells) -> Floats:
    """Bound, for each cell and input, the distance from Φ to its linear interpolant along it.

    Their sum over the inputs bounds the distance to the multilinear interpolant of the corners.
    """
    lower, upper, widths = cells.lower, cells.upper, cells.widths
    errors, spare = np.zeros_like(widths), kernel._smoothness - operator.order
    for j in np.flatnonzero(widths.any(axis=0)).tolist():
        h = widths[:, j]
        if spare >= 2:
            errors[:, j] = (
                h**2 / 8.0 * kernel._sup_norm(differentiate(operator, j, j), lower, upper)
            )
            continue
        side = np.zeros_like(widths)
        side[:, j] = h
        if spare == 1:
            slope = differentiate(operator, j)
            errors[:, j] = h / 4.0 * kernel._modulus(slope, lower, upper, side, np.inf)
        else:
            errors[:, j] = kernel._modulus(operator, lower, upper, side / 2.0, np.inf)
    return errors
