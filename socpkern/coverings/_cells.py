"""Box cells, and the rules that turn finitely many rows on a cell into a guarantee.

On a cell, a function is within η‖f‖ of its interpolant, and the interpolant is at least its least
Bernstein coefficient. At degree 1 those coefficients are the corner values: the vertex rule, with
η of order h². At degree 2 they combine corners and midpoints, and η is of order h³.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from socpkern._types import EPS, Floats, Indices, Mask
from socpkern.coverings._regions import ConvexRegion
from socpkern.kernels._base import Kernel
from socpkern.kernels._functionals import distinct_rows
from socpkern.kernels._operators import Operator, differentiate

# The Bernstein coefficients of a parabola, from its values at 0, ½ and 1.
PARABOLA = np.array([[1.0, 0.0, 0.0], [-0.5, 2.0, -0.5], [0.0, 0.0, 1.0]])
PARABOLA_ERROR = math.sqrt(3.0) / 216.0  # max |t (t − ½) (t − 1)| / 3!
PARABOLA_GAIN = 1.25  # the Lebesgue constant: how much interpolation can enlarge an error


@dataclass(frozen=True, eq=False)
class Cells:
    """Boxes, as (n, d) arrays of corners. They need not meet face to face."""

    lower: Floats
    upper: Floats
    degree: int = 1

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, which: Indices | Mask) -> Cells:
        return Cells(self.lower[which], self.upper[which], self.degree)

    def __add__(self, other: Cells) -> Cells:
        lower, upper = np.vstack([self.lower, other.lower]), np.vstack([self.upper, other.upper])
        return Cells(lower, upper, self.degree)

    @property
    def centres(self) -> Floats:
        """The midpoint of each cell."""
        return 0.5 * (self.lower + self.upper)

    @property
    def widths(self) -> Floats:
        """The sides of each cell."""
        return self.upper - self.lower

    def within(self, region: ConvexRegion) -> Cells:
        """Return the cells that may meet the region."""
        return self[region.meets(self.lower, self.upper)]

    def split(self, axes: Indices, cuts: Floats | None = None) -> Cells:
        """Cut each cell across its own axis, by default in half. Lower parts come first."""
        rows = np.arange(len(self))
        below, above = self.upper.copy(), self.lower.copy()
        below[rows, axes] = above[rows, axes] = self.centres[rows, axes] if cuts is None else cuts
        return Cells(np.vstack([self.lower, above]), np.vstack([below, self.upper]), self.degree)

    @functools.cached_property
    def wide(self) -> list[int]:
        """The k inputs along which the cells are not flat."""
        return [j for j, side in enumerate(self.widths.T) if side.any()]

    def nodes(self) -> Floats:
        """Return each cell's (degree + 1)^k points of interpolation, as an (n, nodes, d) array."""
        d, ticks = (
            self.lower.shape[1],
            [self.lower, *[self.centres] * (self.degree - 1), self.upper],
        )
        choices = (range(len(ticks) if j in self.wide else 1) for j in range(d))
        return np.stack(ticks, axis=1)[:, np.array(list(itertools.product(*choices))), np.arange(d)]

    @functools.cached_property
    def vertices(self) -> tuple[Floats, Indices]:
        """The distinct nodes, and each cell's nodes as indices into them."""
        nodes = self.nodes().reshape(-1, self.lower.shape[1])
        first, places = distinct_rows(nodes)
        return nodes[first], places.reshape(len(self), -1)

    @property
    def points(self) -> Floats:
        """The distinct nodes."""
        return self.vertices[0]

    @functools.cached_property
    def _rows(self) -> tuple[Indices, Indices]:
        """One (cell, node) position for each distinct coefficient, and each position's row."""
        points, nodes = self.vertices
        if self.degree == 1:
            return np.arange(len(points)), nodes
        # Cells come from halving, so a coefficient is known by its node and the inputs along
        # which that node is a midpoint.
        k = len(self.wide)
        middles = (np.array(list(itertools.product(range(3), repeat=k))) == 1) @ 2 ** np.arange(k)
        _, first, rows = np.unique((nodes * 2**k + middles).ravel(), True, True)
        return first, rows.reshape(nodes.shape)

    def stencil(self) -> Any:
        """Return the sparse matrix from values at `points` to rows; None if it is the identity."""
        if self.degree == 1:
            return None
        from scipy.sparse import csr_array

        (points, nodes), first = self.vertices, self._rows[0]
        cell, node = np.divmod(first, nodes.shape[1])
        weights = functools.reduce(np.kron, [PARABOLA] * len(self.wide))[node]
        used = weights != 0.0
        starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
        return csr_array(
            (weights[used], nodes[cell][used], starts), shape=(len(first), len(points))
        )

    def eta(self, kernel: Kernel, operator: Operator) -> Floats:
        """Return the buffer of each row: the largest that any of its cells needs."""
        first, rows = self._rows
        errors = interpolation_errors(kernel, operator, self).sum(axis=1)
        eta = np.zeros(len(first))
        np.maximum.at(eta, rows.ravel(), np.repeat(errors, rows.shape[1]))
        return eta

    def sags(self, values: Floats) -> Floats:
        """Bound how far each input's curvature pulls a coefficient below its node's value.

        `values` has shape (n, nodes, m), and the result (n, d, m).
        """
        sags = np.zeros((*self.lower.shape, values.shape[2]))
        for axis, j in enumerate(self.wide if self.degree == 2 else ()):
            lines = values.reshape(len(self), 3**axis, 3, -1, values.shape[2])
            bend = 0.5 * (lines[:, :, 0] + lines[:, :, 2]) - lines[:, :, 1]
            sags[:, j] = bend.max(axis=(1, 2), initial=0.0)
        return sags

    def rises(self, values: Floats) -> Floats:
        """Return how far the values differ along each input, with shapes as for `sags`."""
        rises, side = np.zeros((*self.lower.shape, values.shape[2])), self.degree + 1
        for axis, j in enumerate(self.wide):
            lines = values.reshape(len(self), side**axis, side, -1, values.shape[2])
            rises[:, j] = np.ptp(lines, axis=2).max(axis=(1, 2))
        return rises


def grid(lower: Floats, upper: Floats, counts: Any, degree: int = 1) -> Cells:
    """Cut a box into equal cells; a flat side is not cut."""
    counts = np.where(upper > lower, counts, 1).astype(np.int64)
    cell = np.arange(counts.prod())
    low, high = np.empty((2, len(cell), len(counts)))
    for j in reversed(range(len(counts))):
        cell, place = np.divmod(cell, counts[j])
        ticks = np.linspace(lower[j], upper[j], counts[j] + 1)
        low[:, j], high[:, j] = ticks[place], ticks[place + 1]
    return Cells(low, high, degree)


def interpolation_errors(kernel: Kernel, operator: Operator, cells: Cells) -> Floats:
    """Bound, for each cell and input, the distance from Φ to its interpolant along it.

    Their sum over the inputs bounds the distance to the interpolant in all of them.
    """
    lower, upper, widths = cells.lower, cells.upper, cells.widths
    errors, spare = np.zeros_like(widths), kernel.smoothness - operator.order
    for j in cells.wide:
        h = widths[:, j]
        if cells.degree == 2:
            first, third = (
                kernel.sup_norm(differentiate(operator, *[j] * n), lower, upper) for n in (1, 3)
            )
            misplaced = 2.0 * EPS * np.abs(lower[:, j] + upper[:, j]) * first  # a rounded midpoint
            gain = PARABOLA_GAIN ** (len(cells.wide) - 1)
            errors[:, j] = gain * (PARABOLA_ERROR * h**3 * third + misplaced)
            continue
        if spare >= 2:
            errors[:, j] = h**2 / 8.0 * kernel.sup_norm(differentiate(operator, j, j), lower, upper)
            continue
        side = np.zeros_like(widths)
        side[:, j] = h
        if spare == 1:
            slope = differentiate(operator, j)
            errors[:, j] = h / 4.0 * kernel.modulus(slope, lower, upper, side, np.inf)
        else:
            errors[:, j] = kernel.modulus(operator, lower, upper, side / 2.0, np.inf)
    return errors
