"""Product coverings: a tensor spline in place of a Gaussian kernel's feature map, on a box.

Along each input, ψ is within a proven distance of its interpolating spline. So Dφ is within η‖φ‖
of a tensor spline, which is at least its least B-spline coefficient. Those coefficients are the
rows. There may be millions, but one matrix product gives them all. docs/method.md has the proof.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from socpkern._types import EPS, Floats, Indices
from socpkern.kernels._fitted import KERNEL_ULPS
from socpkern.kernels._operators import Operator
from socpkern.kernels._radial import bell_derivative
from socpkern.kernels._separable import GaussianPart, bell_norm

PROBES_PER_DEGREE = 3  # Chebyshev points on each piece, at which the spline's error is computed
UP = 1.0 + 1e-12  # outweighs the rounding of a bound that is a short sum or product of positives


def b_splines(pieces: int, degree: int, t: Floats) -> Floats:
    """Return the B-splines on the knots 0, 1, …, pieces at t, by Cox and de Boor's recurrence."""
    knots = np.arange(-degree, pieces + degree + 1.0).clip(0, pieces)
    piece = t.astype(np.int64).clip(0, pieces - 1)[:, None]
    values = np.ones((len(t), 1))
    for order in range(1, degree + 1):
        first = piece + np.arange(degree + 1 - order, degree + 1)
        low, high = knots[first], knots[first + order]
        shares = values / (high - low)
        values = np.zeros((len(t), order + 1))
        values[:, :-1] = shares * (high - t[:, None])
        values[:, 1:] += shares * (t[:, None] - low)
    matrix = np.zeros((len(t), pieces + degree))
    np.put_along_axis(matrix, piece + np.arange(degree + 1), values, axis=1)
    return matrix


@functools.lru_cache(maxsize=128)
def _interpolation(pieces: int, degree: int) -> tuple[Floats, Floats]:
    """Return the Greville sites on 0 to `pieces`, and the matrix from values to coefficients."""
    if not degree:
        return np.zeros(1), np.ones((1, 1))
    knots = np.arange(1 - degree, pieces + degree + 0.0).clip(0, pieces)
    sites = np.convolve(knots, np.ones(degree), "valid") / degree
    return sites, np.linalg.inv(b_splines(pieces, degree, sites))


def _gram(order: int, differences: Floats) -> Floats:
    """Return ⟨ψ⁽ʳ⁾(u), ψ⁽ʳ⁾(v)⟩ / ‖ψ⁽ʳ⁾‖² for these values of u − v."""
    return bell_derivative(2 * order, differences) * ((-1.0) ** order / bell_norm(order) ** 2)


class AxisBounds(NamedTuple):
    """Bounds for the spline of ψ⁽ʳ⁾ along one input, each relative to ‖ψ⁽ʳ⁾‖."""

    error: float  # of the spline, anywhere on the side
    size: float  # of its coefficients


@functools.lru_cache(maxsize=1024)
def _bounds(pieces: int, degree: int, step: float, order: int) -> AxisBounds:
    """Bound the spline of ψ⁽ʳ⁾ on pieces that are `step` bandwidths long, with exact sites.

    The stencil is taken as it was computed, so its own rounding needs no bound.
    """
    sites, stencil = _interpolation(pieces, degree)
    count = PROBES_PER_DEGREE * degree
    within = 0.5 - 0.5 * np.cos((np.arange(count) + 0.5) * (np.pi / count))
    probes = (np.arange(pieces)[:, None] + within).ravel()
    cardinal = b_splines(pieces, degree, probes) @ stencil

    among_sites = _gram(order, step * (sites[:, None] - sites))
    with_sites = _gram(order, step * (probes[:, None] - sites))
    noise = (2 * len(sites) + KERNEL_ULPS + 8) * EPS
    squares = 1.0 + (cardinal * (cardinal @ among_sites - 2.0 * with_sites)).sum(axis=1)
    squares += noise * (1.0 + np.abs(cardinal).sum(axis=1)) ** 2
    gain = float(np.abs(stencil).sum(axis=1).max())
    size = math.sqrt((stencil * (stencil @ among_sites)).sum(axis=1).max() + noise * gain**2)
    # The probes are rounded, and so are the B-splines there and their product with the stencil.
    slope = step * math.sqrt(2 * order + 1) + 2 * degree * size
    at_probes = math.sqrt(squares.max()) + (pieces + 8) * EPS * slope + 4.0 * noise * gain
    # A polynomial is within `remainder` of ψ⁽ʳ⁾ on a piece. Its difference from the spline is a
    # polynomial too, and so exceeds its largest norm at the probes by at most Ehlich and Zeller's
    # factor.
    remainder = 2.0 * (step / 4.0) ** (degree + 1) / math.factorial(degree + 1)
    remainder *= bell_norm(order + degree + 1) / bell_norm(order)
    between = 1.0 / math.cos(np.pi / (2 * PROBES_PER_DEGREE))
    return AxisBounds(UP * (remainder + between * (at_probes + remainder)), UP * size)


@dataclass(frozen=True)
class ProductAxis:
    """A spline on equal pieces of one side of a box. A flat side has degree 0, and one site."""

    lower: float
    upper: float
    pieces: int = 1
    degree: int = 0

    def __len__(self) -> int:
        return self.pieces + self.degree

    @property
    def step(self) -> float:
        """The length of a piece."""
        return (self.upper - self.lower) / self.pieces

    @functools.cached_property
    def sites(self) -> Floats:
        """The Greville sites: where the spline interpolates, and where its coefficients belong."""
        sites = self.lower + self.step * _interpolation(self.pieces, self.degree)[0]
        sites[-1] = self.upper
        return sites.clip(self.lower, self.upper)

    @property
    def stencil(self) -> Floats:
        """The matrix from values at the sites to B-spline coefficients."""
        return _interpolation(self.pieces, self.degree)[1]

    @functools.cached_property
    def gain(self) -> float:
        """How much the stencil can enlarge errors in the values."""
        return float(np.abs(self.stencil).sum(axis=1).max())

    def bounds(self, rate: float, order: int) -> AxisBounds:
        """Bound the spline of ψ⁽ʳ⁾, for r = order and a bandwidth of 1 / rate."""
        if not self.degree:
            return AxisBounds(0.0, 1.0)
        error, size = _bounds(self.pieces, self.degree, self.step * rate, order)
        # The sites and the step are rounded, and ψ⁽ʳ⁾ moves at the speed ‖ψ⁽ʳ⁺¹⁾‖.
        shift = 16.0 * EPS * max(abs(self.lower), abs(self.upper)) * rate
        misplaced = (1.0 + self.gain) * shift * math.sqrt(2 * order + 1)
        return AxisBounds(error + misplaced, size + misplaced)

    def leading_span(self, factors: Iterable[tuple[float, int]], error: float) -> Floats:
        """Return orthonormal columns that span the coefficients of each (rate, order), nearly."""
        differences = self.sites[:, None] - self.sites
        gram = sum(_gram(order, rate * differences) for rate, order in factors)
        values, vectors = np.linalg.eigh(self.stencil @ gram @ self.stencil.T)
        return np.asarray(vectors[:, values > max(error**2, EPS * values[-1])])

    def nearest(self, values: Floats) -> Indices:
        """Return the site that is nearest to each value."""
        return np.searchsorted(0.5 * (self.sites[1:] + self.sites[:-1]), values)


def buffer_of(
    axes: Sequence[ProductAxis], parts: Sequence[GaussianPart], operator: Operator
) -> float:
    """Return η: a bound, on the whole box, of the distance from Φ to its tensor spline."""
    eta = 0.0
    for index, factor in operator.terms:
        squares = 0.0
        for part in parts:
            sides = zip(axes, part.rates, index, strict=True)
            errors = [axis.bounds(rate, order).error for axis, rate, order in sides]
            norm = part.chain_factor(index) * math.prod(map(bell_norm, index))
            squares += part.weight * (norm * math.expm1(sum(map(math.log1p, errors)))) ** 2
        eta += abs(factor) * math.sqrt(squares)
    return UP * eta


def rounding_rate(
    axes: Sequence[ProductAxis], parts: Sequence[GaussianPart], operator: Operator, n_columns: int
) -> float:
    """Bound the error of a computed coefficient, relative to `Separable.rounding_scale`."""
    size, error = 1.0, (n_columns + 8 * len(axes) + 8) * EPS
    for j, axis in enumerate(axes):
        axis_error = (len(axis) + KERNEL_ULPS) * EPS * axis.gain
        sizes = [axis.bounds(p.rates[j], r[j]).size for p in parts for r, _ in operator.terms]
        size *= max(1.0, *sizes) + axis_error
        error += axis_error
    return UP * size * error


@dataclass(frozen=True, eq=False)
class Product:
    """A tensor spline's coefficients, of which a program holds only some as rows."""

    axes: tuple[ProductAxis, ...]
    held: Indices  # increasing positions in the flattened tensor
    cushion: float = 0.0  # added to η in the held rows, relative to ‖Φ‖, so that the others follow
    # What has been computed for the held rows, or for those held before on the same axes.
    known: dict[object, tuple[Indices, Floats]] = field(default_factory=dict, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of coefficients along each input."""
        return tuple(map(len, self.axes))

    @functools.cached_property
    def places(self) -> tuple[Indices, ...]:
        """The held rows' positions along each input."""
        return np.unravel_index(self.held, self.shape)

    @functools.cached_property
    def points(self) -> Floats:
        """The held rows' sites."""
        return np.column_stack([a.sites[i] for a, i in zip(self.axes, self.places, strict=True)])


def product_near(axes: Sequence[ProductAxis], points: Floats) -> Product:
    """Return the product that holds the rows whose sites are nearest to the points."""
    places = tuple(axis.nearest(values) for axis, values in zip(axes, points.T, strict=True))
    return Product(tuple(axes), np.unique(np.ravel_multi_index(places, tuple(map(len, axes)))))
