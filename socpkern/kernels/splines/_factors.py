"""The columns of a table's kernel. Each has a raw basis: B-splines, or indicators of levels."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from socpkern._checks import (
    distinct_numbers,
    non_negative,
    number_tuple,
    positive,
    real,
    store,
    whole,
)
from socpkern._types import Floats, Indices
from socpkern.kernels._coding import Coding, extra_places
from socpkern.kernels.splines._coarse import Flat, coarse_loadings
from socpkern.kernels.splines._cubics import DEGREE, Cubics
from socpkern.kernels.splines._spline import Spline

# The prior deviation of an extra state's effect, where a column's features have norm 1.
EXTRA_SIZE = 0.7
# A level's line is straight in the input if the input has at least this correlation with its warp,
# as a normal column does. A skewed column takes a line in the warp, so that a few far rows do not
# set the slope.
LIKE_ITS_WARP = 0.95
NEGLIGIBLE = 1e-9  # a component is dropped if no coefficient exceeds this; others are about 1

Loadings = Any  # a (raw functions, features) matrix: dense, or a sparse one of levels' indicators


class Components(NamedTuple):
    """Principal components of a column's features."""

    loadings: Floats
    deviations: Floats


class Factor(ABC):
    """An input. A missing value or an unseen level is infinity, and has the last raw function."""

    shares: tuple[float, ...] | None  # each raw function's mean over the data
    rank: int  # how many principal components enter its pairs
    is_straight: bool = False  # whether a line is its only feature, besides any extra states

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of raw functions."""

    @property
    @abstractmethod
    def coding(self) -> Coding:
        """What the input may hold."""

    @abstractmethod
    def local(self, x: Floats, order: int) -> tuple[Indices, Floats]:
        """Return each point's first raw function, and a derivative of those from it on: (k, n)."""

    @abstractmethod
    def times(self, x: Floats, order: int, matrix: Loadings) -> Floats:
        """Return a derivative of the functions whose coefficients are the columns: (columns, n)."""

    @abstractmethod
    def largest_norm(self, matrix: Loadings, order: int, lower: Floats, upper: Floats) -> Floats:
        """Bound the norm of `times` on each interval."""

    @abstractmethod
    def _uncentred(self) -> Floats:
        """Return the features' coefficients before centring."""

    def _check(self) -> None:
        if self.shares is not None:
            store(self, shares=number_tuple(self.shares, "shares"))
        if self.shares is not None and len(self.shares) != self.size:
            raise ValueError(f"a column has {self.size} functions, but {len(self.shares)} shares")
        if whole(self.rank, "rank", 0) > len(self.shares or ()):
            raise ValueError(f"a column's rank, {self.rank}, exceeds its size")

    def _centred(self, loadings: Floats) -> Floats:
        return loadings if self.shares is None else loadings - np.array(self.shares) @ loadings

    @functools.cached_property
    def loadings(self) -> Loadings:
        """The features' coefficients, a column for each. With shares, their means are zero."""
        return self._centred(self._uncentred())

    @property
    def identity(self) -> Loadings:
        """The loadings under which the features are the raw functions."""
        return np.eye(self.size)

    @property
    def line(self) -> int | None:
        """The place among its features of a straight line, if it has one."""
        return None

    @property
    def is_shaped(self) -> bool:
        """Whether it enters pairs through features that contain its shapes."""
        return False

    def _paired(self, rank: int) -> Floats:
        """Return the centred features whose principal components enter pairs."""
        return self._centred(self._uncentred())

    @functools.cached_property
    def _components(self) -> dict[int, Components]:
        return {}

    def principal_components(self, rank: int) -> Components:
        """Return so many leading principal components, or all those of a column with a shape."""
        if not rank:
            return Components(np.zeros((self.size, 0)), np.zeros(0))
        if rank not in self._components:
            self._components[rank] = self._leading(self._paired(rank), rank)
        return self._components[rank]

    def _leading(self, loadings: Floats, count: int) -> Components:
        weighted = np.sqrt(self.shares or 1.0).reshape(-1, 1) * loadings
        _, deviations, axes = np.linalg.svd(weighted, full_matrices=False)
        components = loadings @ axes.T
        if self.is_shaped or count > self.rank:  # all but those that centring has made zero
            sizes = np.abs(components).max(axis=0)
            kept = np.flatnonzero(sizes > NEGLIGIBLE)[: None if self.is_shaped else count]
            return Components(components[:, kept], deviations[kept])
        return Components(loadings @ axes[:count].T, deviations[:count])


@dataclass(frozen=True, repr=False)
class Numbers(Factor):
    """A numeric column. Its B-splines are followed by an indicator of each extra state."""

    spline: Spline
    has_gaps: bool = False
    shares: tuple[float, ...] | None = None
    rank: int = 0
    slope: float = 0.0  # if positive, the slope of one more feature: a line in the unwarped input
    special_values: tuple[float, ...] = ()
    extra_scale: float = 1.0  # a factor on the extra states' effects in the column's main effect
    # With landmarks, it enters pairs through all splines on a few of its knots, which include them.
    landmarks: tuple[float, ...] = ()
    flats: tuple[Flat, ...] = ()  # the intervals on which the splines that enter pairs are flat
    is_straight: bool = False

    def __post_init__(self) -> None:
        self.spline.check_inputs(1)
        store(self, slope=non_negative(self.slope, "slope"), is_straight=bool(self.is_straight))
        store(self, extra_scale=positive(self.extra_scale, "extra_scale"))
        store(self, special_values=distinct_numbers(self.special_values, "special_values"))
        store(self, landmarks=tuple(real(mark, "a landmark") for mark in self.landmarks))
        store(self, flats=tuple(map(_checked_flat, self.flats)))
        self._check()

    def __repr__(self) -> str:
        return repr(self.spline)

    @property
    def cubics(self) -> Cubics:
        """The B-splines."""
        return self.spline.cubics

    @property
    def size(self) -> int:
        return self.cubics.size + len(self.extras)

    @functools.cached_property
    def extras(self) -> Floats:
        """The places of the extra states."""
        return extra_places(len(self.special_values), self.has_gaps)

    @property
    def coding(self) -> Coding:
        span = float(self.cubics.knots[0]), float(self.cubics.knots[-1])
        return Coding((), bool(self.has_gaps), self.special_values, span)

    def local(self, x: Floats, order: int) -> tuple[Indices, Floats]:
        if not len(self.extras):
            return self.cubics.local(x, order)
        state = self.extras.searchsorted(x, side="right")  # 0 on the curve
        first, values = self.cubics.local(np.where(state, self.cubics.knots[-1], x), order)
        values[:, state > 0] = np.eye(DEGREE + 1)[:, -1:] * (not order)
        return first + state, values

    def times(self, x: Floats, order: int, matrix: Loadings) -> Floats:
        return matrix.T @ Cubics.spread(*self.local(x, order), self.size).T

    def largest_norm(self, matrix: Loadings, order: int, lower: Floats, upper: Floats) -> Floats:
        return self.cubics.largest_norm(matrix, order, lower, upper)

    @property
    def line(self) -> int | None:
        return self.cubics.size if self.slope and not self.is_straight else None

    @property
    def is_shaped(self) -> bool:
        return bool(self.landmarks)

    def _paired(self, rank: int) -> Floats:
        if self.is_shaped:  # less the constant, the splines on k pieces have k + 2 features
            coarse = coarse_loadings(self.spline, max(rank - 2, 1), self.landmarks, self.flats)
            return self._centred(self._with_extras(coarse, 1.0))
        # Pairs leave out the line and the extra states' scale, which are tuned for the main effect.
        loadings = np.array(self.loadings)
        loadings[:, loadings.shape[1] - len(self.extras) :] /= self.extra_scale
        return loadings if self.line is None else np.delete(loadings, self.line, axis=1)

    @functools.cached_property
    def _curves(self) -> dict[int, Floats]:
        return {}

    def level_curve(self, rank: int) -> Floats:
        """Return what a level's own curve is made of: a line, and then `rank` − 1 bends.

        The bends are the principal components of what the line leaves.
        """
        if rank not in self._curves:
            shares, paired = np.array(self.shares or np.ones(self.size)), self._paired(rank)
            line = self._level_line(shares)
            if self.is_shaped:  # take the nearest function that the paired features span
                roots = np.sqrt(shares)
                line = paired @ np.linalg.lstsq(roots[:, None] * paired, roots * line, 1e-8)[0]
                line /= np.sqrt(shares @ line**2) or 1.0
            bends = self._leading(paired - np.outer(line, (shares * line) @ paired), rank).loadings
            self._curves[rank] = np.column_stack([line, bends])[
                :, : None if self.is_shaped else rank
            ]
        return self._curves[rank]

    def _level_line(self, shares: Floats) -> Floats:
        """Return the input or its warp, with mean 0 and deviation 1."""

        def standardised(at_sites: Floats) -> Floats:
            coefficients, weights = self.cubics.interpolation @ at_sites, shares[: self.cubics.size]
            coefficients -= np.average(coefficients, weights=weights if weights.any() else None)
            coefficients = np.pad(coefficients, (0, len(self.extras)))
            return np.asarray(coefficients / (np.sqrt(shares @ coefficients**2) or 1.0))

        sites = self.cubics.sites
        line = standardised((sites - sites[0]) / np.ptp(sites))
        warped = standardised(self.spline.positions)
        return warped if shares @ (line * warped) < LIKE_ITS_WARP else line

    def _uncentred(self) -> Floats:
        loadings = self.spline.loadings[:, : 0 if self.is_straight else None]
        if self.slope:
            offsets = self.cubics.sites - self.cubics.knots[len(self.cubics.knots) // 2]
            line = self.cubics.interpolation @ (self.slope * offsets)
            loadings = np.column_stack([loadings, line])
        return self._with_extras(loadings, self.extra_scale)

    def _with_extras(self, loadings: Floats, scale: float) -> Floats:
        """Give each extra state the average of the curve, plus an effect of its own."""
        if not (count := len(self.extras)):
            return loadings
        padded, shares = np.pad(loadings, (0, count)), (self.shares or ())[:-count]
        padded[-count:] = np.average(padded[:-count], 0, shares if any(shares) else None)
        padded[-count:, -count:] = EXTRA_SIZE * scale * np.eye(count)
        return padded


def _checked_flat(flat: Flat) -> Flat:
    order, lower, upper = flat
    if order not in (1, 2) or real(lower, "a flat's end") > real(upper, "a flat's end"):
        raise ValueError(f"a flat is an order of 1 or 2 and an interval, got {flat!r}")
    return int(order), float(lower), float(upper)


@dataclass(frozen=True, repr=False)
class Levels(Factor):
    """A text column, coded by the position of each label. None labels a missing value.

    A centred feature is a level's indicator less its share, and so is non-zero in every row. Plain
    indicators give the same fit beside a free intercept, and their Gram matrix is diagonal. An
    unseen level has no feature either way: it is the levels' average, by their shares if they are
    centred, and otherwise with equal weights.
    """

    labels: tuple[str | None, ...]
    shares: tuple[float, ...]
    rank: int = 0
    is_centred: bool = True
    # If positive, a pair with a numeric column gives each level a curve of its own, which has at
    # most so many of that column's `level_curve`.
    curve_rank: int = 0

    def __post_init__(self) -> None:
        store(self, is_centred=bool(self.is_centred))
        store(self, curve_rank=whole(self.curve_rank, "curve_rank", 0))
        self._check()

    def __repr__(self) -> str:
        return f"Levels({len(self.labels)})"

    @property
    def size(self) -> int:
        return len(self.labels) + 1

    @property
    def coding(self) -> Coding:
        return Coding(self.labels)

    def local(self, x: Floats, order: int) -> tuple[Indices, Floats]:
        first = np.clip(x, 0, self.size - 1).astype(np.int64)
        return first, np.full((1, len(x)), float(not order))

    def times(self, x: Floats, order: int, matrix: Loadings) -> Floats:
        rows = matrix[self.local(x, 0)[0]]
        return np.asarray((rows.toarray() if sparse.issparse(rows) else rows).T * (not order))

    def largest_norm(self, matrix: Loadings, order: int, lower: Floats, upper: Floats) -> Floats:
        return np.full(len(lower), np.sqrt((matrix * matrix).sum(axis=1).max()) * (not order))

    @functools.cached_property
    def indicators(self) -> Loadings:
        """The loadings under which each seen level has a feature of its own.

        Centred levels are few, and cost least as dense features. An unseen one is their average.
        """
        if self.is_centred:
            return self._uncentred()
        return sparse.csr_array(sparse.eye(self.size, len(self.labels)))

    @functools.cached_property
    def loadings(self) -> Loadings:
        return self._centred(self._uncentred()) if self.is_centred else self.indicators

    @property
    def identity(self) -> Loadings:
        return super().identity if self.is_centred else sparse.csr_array(sparse.eye(self.size))

    def _uncentred(self) -> Floats:
        # An unseen level is the average of the others.
        return np.vstack([np.eye(len(self.labels)), self.shares[:-1]])
