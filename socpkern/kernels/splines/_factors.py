"""The columns of a table's kernel. Each has a raw basis: B-splines, or indicators of levels."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from socpkern._checks import non_negative, number_tuple, store, whole
from socpkern._types import Floats, Indices
from socpkern.kernels.splines._cubics import DEGREE, Cubics
from socpkern.kernels.splines._spline import Spline

MISSING_SIZE = 0.7  # of a missing value's own effect, beside a column's features of norm 1


class Factor(ABC):
    """An input. A missing value or an unseen level is infinity, and has the last raw function."""

    shares: tuple[float, ...] | None  # each raw function's mean over the data
    rank: int  # how many principal components enter its pairs

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of raw functions."""

    @abstractmethod
    def local(self, x: Floats, order: int) -> tuple[Indices, Floats]:
        """Return each point's first raw function, and a derivative of those from it on: (k, n)."""

    @abstractmethod
    def times(self, x: Floats, order: int, matrix: Floats) -> Floats:
        """Return a derivative of the functions whose coefficients are the columns: (columns, n)."""

    @abstractmethod
    def largest_norm(self, matrix: Floats, order: int, lower: Floats, upper: Floats) -> Floats:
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

    @functools.cached_property
    def loadings(self) -> Floats:
        """The features' coefficients, a column for each. With shares, their means are zero."""
        loadings = self._uncentred()
        return loadings if self.shares is None else loadings - np.array(self.shares) @ loadings

    def _paired(self) -> Floats:
        """Return the features that enter pairs."""
        return self.loadings

    @functools.cached_property
    def components(self) -> tuple[Floats, Floats]:
        """The leading principal components' coefficients, and their deviations."""
        loadings = self._paired()
        weighted = np.sqrt(self.shares or 1.0).reshape(-1, 1) * loadings
        _, deviations, axes = np.linalg.svd(weighted, full_matrices=False)
        return loadings @ axes[: self.rank].T, deviations[: self.rank]


@dataclass(frozen=True, repr=False)
class Numbers(Factor):
    """A numeric column."""

    spline: Spline
    has_gaps: bool = False
    shares: tuple[float, ...] | None = None
    rank: int = 0
    slope: float = 0.0  # of one more feature, a straight line, which the warp would bend

    def __post_init__(self) -> None:
        self.spline.check_inputs(1)
        store(self, slope=non_negative(self.slope, "slope"))
        self._check()

    def __repr__(self) -> str:
        return repr(self.spline)

    @property
    def cubics(self) -> Cubics:
        """The B-splines."""
        return self.spline.cubics

    @property
    def size(self) -> int:
        return self.cubics.size + bool(self.has_gaps)

    def local(self, x: Floats, order: int) -> tuple[Indices, Floats]:
        if not self.has_gaps:
            return self.cubics.local(x, order)
        missing = np.isinf(x)
        first, values = self.cubics.local(np.where(missing, self.cubics.knots[-1], x), order)
        values[:, missing] = np.eye(DEGREE + 1)[:, -1:] * (not order)
        return first + missing, values

    def times(self, x: Floats, order: int, matrix: Floats) -> Floats:
        return matrix.T @ Cubics.spread(*self.local(x, order), self.size).T

    def largest_norm(self, matrix: Floats, order: int, lower: Floats, upper: Floats) -> Floats:
        return self.cubics.largest_norm(matrix, order, lower, upper)

    def _paired(self) -> Floats:
        # Without the line, so that its weight is its own.
        return np.delete(self.loadings, self.cubics.size, axis=1) if self.slope else self.loadings

    def _uncentred(self) -> Floats:
        loadings = self.spline.loadings
        if self.slope:
            offsets = self.cubics.sites - self.cubics.knots[len(self.cubics.knots) // 2]
            line = self.cubics.interpolation @ (self.slope * offsets)
            loadings = np.column_stack([loadings, line])
        if not self.has_gaps:
            return loadings
        # A missing value is the average of the known values, plus an effect of its own.
        padded = np.pad(loadings, (0, 1))
        padded[-1] = np.average(padded[:-1], axis=0, weights=self.shares and self.shares[:-1])
        padded[-1, -1] = MISSING_SIZE
        return padded


@dataclass(frozen=True, repr=False)
class Levels(Factor):
    """A text column, coded by the position of each label. None labels a missing value."""

    labels: tuple[str | None, ...]
    shares: tuple[float, ...]
    rank: int = 0

    def __post_init__(self) -> None:
        self._check()

    def __repr__(self) -> str:
        return f"Levels({len(self.labels)})"

    @property
    def size(self) -> int:
        return len(self.labels) + 1

    def local(self, x: Floats, order: int) -> tuple[Indices, Floats]:
        first = np.clip(x, 0, self.size - 1).astype(np.int64)
        return first, np.full((1, len(x)), float(not order))

    def times(self, x: Floats, order: int, matrix: Floats) -> Floats:
        return matrix.T.take(self.local(x, 0)[0], axis=1) * (not order)

    def largest_norm(self, matrix: Floats, order: int, lower: Floats, upper: Floats) -> Floats:
        return np.full(len(lower), np.linalg.norm(matrix, axis=1).max() * (not order))

    def _uncentred(self) -> Floats:
        # An unseen level is the average of the others.
        return np.vstack([np.eye(len(self.labels)), self.shares[:-1]])
