"""The spline kernel of one input, and its warps."""

from __future__ import annotations

import functools
import math
import weakref
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from socpkern._checks import number_tuple, positive, real, store
from socpkern._types import Floats
from socpkern.kernels._base import Kernel
from socpkern.kernels._operators import MultiIndex, Operator
from socpkern.kernels.splines._cubics import DEGREE, Cubics

MAX_KNOTS = 1000
# The prior deviation of a change of slope beyond the data. Within the data it is about 1.
OUTER_SLOPE = 100.0
NUGGET = 1e-11  # added to the covariance's diagonal, so that every spline on the knots has a norm
# Splines on the same knots share their B-splines, as do the many that are tried for one input.
_CUBICS: weakref.WeakValueDictionary[tuple[float, ...], Cubics] = weakref.WeakValueDictionary()


class FeatureKernel(Kernel):
    """k(x, y) = F(x)·F(y) for finitely many features, which have two continuous derivatives."""

    @abstractmethod
    def features(self, operator: Operator, points: Floats) -> Floats:
        """Return D of each feature at the points, as a (features, n) array."""

    @property
    def smoothness(self) -> float:
        return DEGREE - 1

    @property
    def is_standardised(self) -> bool:
        return False

    def derivative(self, x: Floats, y: Floats, r: MultiIndex, s: MultiIndex) -> Floats:
        left, right = (
            self.features(Operator(((index, 1.0),)), points.reshape(len(points), -1).T)
            for index, points in ((r, x), (s, y))
        )
        return np.einsum(
            "f...,f...->...", left.reshape(-1, *x.shape[1:]), right.reshape(-1, *y.shape[1:])
        )

    def gram(self, X: Floats, left: Operator, Y: Floats, right: Operator) -> Floats:
        return self.features(left, X).T @ self.features(right, Y)


@dataclass(frozen=True, repr=False)
class Warp:
    """An increasing map of an input, at a spline's sites. The data span 1 on it."""

    name: str
    values: tuple[float, ...]

    def __post_init__(self) -> None:
        store(self, name=str(self.name), values=number_tuple(self.values, "a warp's values"))

    def __repr__(self) -> str:
        return repr(self.name)


def matern_roots(positions: Floats, bandwidths: Floats, nu: float) -> Floats:
    """Return a Cholesky factor of the covariance for each row of positions, with its bandwidth."""
    scaled = positions * (math.sqrt(2.0 * nu) / bandwidths[:, None])
    rho = np.abs(scaled[:, :, None] - scaled[:, None, :])
    covariance = (1.0 + rho * (1.0 + rho / 3.0) if nu == 2.5 else 1.0 + rho) * np.exp(-rho)
    return np.linalg.cholesky(covariance + NUGGET * np.eye(positions.shape[1]))


def with_outer_bends(loadings: Floats, cubics: Cubics, span: tuple[float, ...] | None) -> Floats:
    """Return square loadings under which a spline can also bend, at almost no cost, beyond a span.

    The prior within the span stays. Without this, the price of going on in shape where there are
    no data would bend the curve where there are.
    """
    if span is None:
        return loadings
    sites, knots = cubics.sites, cubics.knots
    # The first and the last B-spline that reach into the span.
    first, last = knots.searchsorted(span[0], "right") - 1, knots.searchsorted(span[1]) + DEGREE - 1
    offsets = sites[1 : max(int(first), 0) + 1] - sites[:, None], sites[:, None] - sites[last:-1]
    hinges = OUTER_SLOPE * np.maximum(np.hstack(offsets), 0.0) / (span[1] - span[0])
    return np.asarray(np.linalg.qr(np.hstack([loadings, hinges]).T, mode="r")).T


@dataclass(frozen=True, repr=False)
class Spline(FeatureKernel):
    """Cubic splines, penalised like a Matérn kernel on a warp of the input. It is the default.

    Its shapes need no buffer, so they may touch, and it can be flat on an interval. Given to an
    estimator of several inputs, it stands for the model with a term for each column.

    Parameters
    ----------
    knots : increasing sequence, optional
        In the input's own units. Default: the estimator places them, and chooses a warp.
    bandwidth : float or "auto"
        As a share of the input's range, after the warp.
    nu : {1.5, 2.5}, optional
        Default: 2.5 for one input, and 1.5 for a table's columns.
    warp, span, shares_centre
        Set by the estimators.

    Examples
    --------
    >>> from socpkern import Spline
    >>> Spline([0, 1, 2], bandwidth=1.0)([0.0], [0.0, 2.0]).round(3)
    array([[1.   , 0.524]])
    """

    knots: Any = None
    bandwidth: float | str = "auto"
    nu: float | None = None
    _: KW_ONLY
    warp: Warp | None = None
    span: tuple[float, ...] | None = None  # the least and the largest value, if knots lie beyond
    shares_centre: bool = False  # whether quantiles are the central one plus deviations

    def __post_init__(self) -> None:
        if not (isinstance(self.bandwidth, str) and self.bandwidth == "auto"):
            store(self, bandwidth=positive(self.bandwidth, "bandwidth"))
        if self.nu is not None and real(self.nu, "nu") not in (1.5, 2.5):
            raise ValueError(f"nu must be 1.5 or 2.5, got {self.nu!r}")
        if self.knots is not None:
            store(self, knots=number_tuple(self.knots, "knots"))
            is_rising = all(map(float.__lt__, self.knots, self.knots[1:]))
            if not (is_rising and 2 <= len(self.knots) <= MAX_KNOTS):
                raise ValueError(f"knots must be 2 to {MAX_KNOTS} strictly increasing numbers")
        sites = len(self.knots or ()) + DEGREE - 1
        if self.warp is not None and len(getattr(self.warp, "values", ())) != sites:
            raise ValueError("warp belongs to other knots: leave it out")
        store(self, shares_centre=bool(self.shares_centre))
        if self.span is not None:
            store(self, span=number_tuple(self.span, "span"))
            if len(self.span) != 2 or self.span[0] >= self.span[1]:
                raise ValueError(f"span must be two increasing numbers, got {self.span!r}")

    def __repr__(self) -> str:
        parts = [f"{len(self.knots)} knots"] if self.knots else []
        parts += [f"bandwidth={self.bandwidth!r}"] * (self.bandwidth != "auto")
        return f"Spline({', '.join(parts + [f'warp={self.warp!r}'] * bool(self.warp))})"

    @property
    def is_open(self) -> bool:
        return self.knots is None

    @functools.cached_property
    def cubics(self) -> Cubics:
        """The B-splines."""
        if (cubics := _CUBICS.get(self.knots)) is None:
            cubics = _CUBICS[self.knots] = Cubics(np.array(self.knots))
        return cubics

    @functools.cached_property
    def positions(self) -> Floats:
        """The warp at the B-splines' sites."""
        sites = self.cubics.sites
        return np.array(self.warp.values) if self.warp else (sites - sites[0]) / np.ptp(sites)

    @functools.cached_property
    def loadings(self) -> Floats:
        """The features' B-spline coefficients, a column for each."""
        root = matern_roots(self.positions[None], np.array([self.bandwidth]), self.nu or 2.5)[0]
        return with_outer_bends(self.cubics.interpolation @ root, self.cubics, self.span)

    def check_inputs(self, n_inputs: int) -> None:
        if self.knots is None:
            raise ValueError(f"{self!r} needs knots: only an estimator's own kernel may lack them")
        if n_inputs != 1:
            raise ValueError(f"{self!r} takes one input, but there are {n_inputs}")

    def features(self, operator: Operator, points: Floats) -> Floats:
        cubics, rows = self.cubics, np.zeros((len(points), self.cubics.size))
        for (order,), factor in operator.terms:
            rows += factor * cubics.spread(*cubics.local(points[:, 0], order), cubics.size)
        return self.loadings.T @ rows.T

    def sup_norm(self, operator: Operator, lower: Floats, upper: Floats) -> Floats:
        bounds = (
            abs(factor) * self.cubics.largest_norm(self.loadings, order, lower[:, 0], upper[:, 0])
            for (order,), factor in operator.terms
        )
        return sum(bounds, np.zeros(len(lower)))
