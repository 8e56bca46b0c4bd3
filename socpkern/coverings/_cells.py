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
from socpkern.coverings._regions import Box, ConvexRegion
from socpkern.kernels._base import Kernel
from socpkern.kernels._functionals import distinct_rows, distinct_values
from socpkern.kernels._operators import Operator, differentiate

# The Bernstein coefficients of a parabola, from its values at 0, ½ and 1.
PARABOLA = np.array([[1.0, 0.0, 0.0], [-0.5, 2.0, -0.5], [0.0, 0.0, 1.0]])
PARABOLA_ERROR = math.sqrt(3.0) / 216.0  # max |t (t − ½) (t − 1)| / 3!
PARABOLA_GAIN = 1.25  # the Lebesgue constant: how much interpolation can enlarge an error
FEW_PRODUCTS = 10_000  # so many products take less time than setting up SciPy's sparse matrix


@dataclass(frozen=True, eq=False)
class Stencil:
    """A sparse matrix with no empty row. Row i has the entries starts[i]:starts[i + 1]."""

    weights: Floats
    columns: Indices
    starts: Indices
    width: int
    sites: Indices  # the column at whose point each row stands

    def __matmul__(self, values: Floats) -> Floats:
        if len(self.weights) * values[0].size <= FEW_PRODUCTS:
            products = values[self.columns].T * self.weights
            return np.add.reduceat(products.T, self.starts[:-1])
        from scipy.sparse import csr_array

        shape = len(self.starts) - 1, self.width
        return np.asarray(
            csr_array((self.weights, self.columns, self.starts), shape=shape) @ values
        )

    def at_sites(self, weights: Floats) -> Floats:
        """Move a (rows, m) array of weights from each row to its site."""
        return self._summed(self.sites, weights)

    def beside_sites(self, weights: Floats) -> Floats:
        """Return the weights that such an array puts on the columns, less `at_sites`."""
        spread = weights.repeat(self.starts[1:] - self.starts[:-1], axis=0) * self.weights[:, None]
        return self._summed(self.columns, spread) - self.at_sites(weights)

    def _summed(self, columns: Indices, weights: Floats) -> Floats:
        return np.array(
            [np.bincount(columns, column_weights, self.width) for column_weights in weights.T]
        ).T

    @property
    def longest_row(self) -> int:
        """The most entries in a row."""
        return int((self.starts[1:] - self.starts[:-1]).max())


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
        lower = np.concatenate([self.lower, other.lower])
        return Cells(lower, np.concatenate([self.upper, other.upper]), self.degree)

    @property
    def centres(self) -> Floats:
        """The midpoint of each cell."""
        return 0.5 * (self.lower + self.upper)

    @property
    def widths(self) -> Floats:
        """The sides of each cell."""
        return self.upper - self.lower

    def within(self, region: ConvexRegion) -> Cells:
        """Return the cells that may meet the region, if all lie within its bounds."""
        return self if isinstance(region, Box) else self[region.meets(self.lower, self.upper)]

    def split(self, axes: Indices, cuts: Floats | None = None) -> Cells:
        """Cut each cell across its own axis, by default in half. Lower parts come first."""
        rows = np.arange(len(self))
        below, above = self.upper.copy(), self.lower.copy()
        below[rows, axes] = above[rows, axes] = self.centres[rows, axes] if cuts is None else cuts
        return Cells(self.lower, below, self.degree) + Cells(above, self.upper, self.degree)

    @functools.cached_property
    def wide(self) -> tuple[int, ...]:
        """The k inputs along which the cells are not flat."""
        return tuple((self.upper != self.lower).any(axis=0).nonzero()[0].tolist())

    def nodes(self) -> Floats:
        """Return each cell's (degree + 1)^k points of interpolation, as an (n, nodes, d) array."""
        ticks = (
            [self.lower, self.centres, self.upper] if self.degree == 2 else [self.lower, self.upper]
        )
        places = _node_places(self.lower.shape[1], self.wide, self.degree)
        return np.concatenate(ticks, axis=1).take(places, axis=1)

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
        first, rows = distinct_values((nodes * 2**k + _parabolas(k)[1]).ravel())
        return first, rows.reshape(nodes.shape)

    def stencil(self) -> Stencil | None:
        """Return the sparse matrix from values at `points` to rows; None if it is the identity."""
        if self.degree == 1:
            return None
        (points, nodes), first = self.vertices, self._rows[0]
        cell, node = np.divmod(first, nodes.shape[1])
        weights = _parabolas(len(self.wide))[0][node]
        used = weights != 0.0
        starts = np.concatenate([[0], used.sum(axis=1).cumsum()])
        return Stencil(weights[used], nodes[cell][used], starts, len(points), nodes[cell, node])

    def eta(self, kernel: Kernel, operator: Operator) -> Floats:
        """Return the buffer of each row: the largest that any of its cells needs."""
        first, rows = self._rows
        errors = interpolation_errors(kernel, operator, self).sum(axis=1)
        eta = np.zeros(len(first))
        np.maximum.at(eta, rows.ravel(), errors.repeat(rows.shape[1]))
        return eta

    def sags(self, values: Floats) -> Floats:
        """Bound how far each input's curvature puts a coefficient below its node's value.

        `values` has shape (m, nodes, n), and the result (m, n, d).
        """
        sags = np.zeros((len(values), *self.lower.shape))
        for axis, j in enumerate(self.wide if self.degree == 2 else ()):
            lines = values.reshape(len(values), 3**axis, 3, -1, len(self))
            bend = 0.5 * (lines[:, :, 0] + lines[:, :, 2]) - lines[:, :, 1]
            sags[:, :, j] = bend.max(axis=(1, 2), initial=0.0)
        return sags

    def rises(self, values: Floats) -> Floats:
        """Return how far the values differ along each input, with shapes as for `sags`."""
        rises, side = np.zeros((len(values), *self.lower.shape)), self.degree + 1
        for axis, j in enumerate(self.wide):
            lines = values.reshape(len(values), side**axis, side, -1, len(self))
            rises[:, :, j] = np.ptp(lines, axis=2).max(axis=(1, 2))
        return rises


@functools.lru_cache(maxsize=256)
def _node_places(n_inputs: int, wide: tuple[int, ...], degree: int) -> Indices:
    """Return where each node has its coordinates, among a cell's ticks side by side."""
    choices = (range(degree + 1 if j in wide else 1) for j in range(n_inputs))
    return n_inputs * np.array(list(itertools.product(*choices))) + np.arange(n_inputs)


@functools.cache
def _parabolas(k: int) -> tuple[Floats, Indices]:
    """Return `PARABOLA` for k inputs, and as bits the inputs along which a node is a midpoint."""
    middles = (np.array(list(itertools.product(range(3), repeat=k))) == 1) @ 2 ** np.arange(k)
    return functools.reduce(np.kron, [PARABOLA] * k, np.ones((1, 1))), middles


def grid(lower: Floats, upper: Floats, counts: Any, degree: int = 1) -> Cells:
    """Cut a box into equal cells; a flat side is not cut."""
    counts = np.where(upper > lower, counts, 1).astype(np.int64).tolist()
    cell = np.arange(math.prod(counts))
    low, high = np.empty((2, len(cell), len(counts)))
    for j in reversed(range(len(counts))):
        cell, place = np.divmod(cell, counts[j])
        ticks = np.arange(counts[j] + 1.0) * ((upper[j] - lower[j]) / counts[j]) + lower[j]
        ticks[-1] = upper[j]
        low[:, j], high[:, j] = ticks[place], ticks[1:][place]
    return Cells(low, high, degree)


def interpolation_errors(kernel: Kernel, operator: Operator, cells: Cells) -> Floats:
    """Bound, for each cell and input, the distance from Φ to its interpolant along it.

    Their sum over the inputs bounds the distance to the interpolant in all of them.
    """
    lower, upper, widths = cells.lower, cells.upper, cells.widths
    errors, spare = np.zeros(widths.shape), kernel.smoothness - operator.order
    for j in cells.wide:
        h = widths[:, j]
        if cells.degree == 2:
            first = kernel.sup_norm(differentiate(operator, j), lower, upper)
            third = kernel.sup_norm(differentiate(operator, j, j, j), lower, upper)
            misplaced = 2.0 * EPS * np.abs(lower[:, j] + upper[:, j]) * first  # a rounded midpoint
            gain = PARABOLA_GAIN ** (len(cells.wide) - 1)
            errors[:, j] = gain * (PARABOLA_ERROR * h * h * h * third + misplaced)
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
