"""The design matrix: any features at the rows of the data, taken in slabs."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from socpkern._threads import parallel_map
from socpkern._types import Floats
from socpkern.kernels._ridge_system import CholeskySystem, RidgeSystem

SLAB = 1 << 21  # the most entries of the features that are made at a time
THREADED_WORK = 2e9  # threads pay for a pass of at least so many multiplications


class Slab(NamedTuple):
    """Some features at some points."""

    points: slice
    features: slice
    values: Floats  # (features, points)


class Design:
    """`make` turns points into (width, points) features. Vectors have a row for each function.

    Features that fit into `most_entries` are kept. Otherwise they are made again at every pass.
    """

    def __init__(
        self, make: Callable[[Floats], Floats], points: Floats, width: int, most_entries: float
    ) -> None:
        self.make, self.points, self.width = make, points, width
        self.is_kept = len(points) * width <= most_entries
        step = max(SLAB // max(width, 1), 1)
        self.cuts = [slice(top, top + step) for top in range(0, len(points), step)]

    @functools.cached_property
    def matrix(self) -> Floats:
        """All features at all points."""
        first = self.make(self.points[self.cuts[0]])
        if len(self.cuts) == 1:
            return first
        matrix = np.empty_like(first, shape=(self.width, len(self.points)))
        matrix[:, self.cuts[0]] = first
        for rows in self.cuts[1:]:
            matrix[:, rows] = self.make(self.points[rows])
        return matrix

    def slabs(self, which: slice = slice(None)) -> Iterator[Slab]:
        """Yield all slabs, or a slice of them."""
        for rows in self.cuts[which]:
            values = self.matrix[:, rows] if self.is_kept else self.make(self.points[rows])
            yield Slab(rows, slice(None), values)

    def predict(self, x: Floats) -> Floats:
        """Turn (Q, width) coordinates into (Q, points) values."""
        values = np.empty((len(x), len(self.points)))
        for slab in self.slabs():
            values[:, slab.points] = x[:, slab.features] @ slab.values
        return values

    def sums(self, values: Floats) -> Floats:
        """Turn (Q, points) values into their (Q, width) inner products with the features."""
        return self.moments(values[:0], values)[1]

    def grams(self, weights: Floats, since: int = 0, single: bool = False) -> Floats:
        """Return Σ weight · F Fᵀ for each row of the weights, from feature `since` down.

        `single` allows products in single precision, which a large design takes in half the time.
        """
        return self.moments(weights, weights[:0], since, single)[0]

    def system(self, weights: Floats, ridges: Floats, single: bool = False) -> RidgeSystem:
        """Return the Gram matrix of one vector of weights, plus a ridge for each feature."""
        return CholeskySystem(self.grams(weights[None], single=single)[0] + np.diag(ridges))

    def systems(self, weights: Floats, count: int | None = None) -> Callable[[Floats], RidgeSystem]:
        """Return `system` as a function of the ridges, which shares what it can between them.

        A large design may take a sample of about `count` points.
        """
        gram = self.grams(weights[None])[0]
        return lambda ridges: CholeskySystem(gram + np.diag(ridges))

    def moments(
        self, weights: Floats, values: Floats, since: int = 0, single: bool = False
    ) -> tuple[Floats, Floats]:
        """Return `grams` of the weights and `sums` of the values, from one pass."""

        def add_up(which: slice) -> tuple[Floats, Floats]:
            grams = np.zeros((len(weights), self.width - since, self.width))
            sums = np.zeros((len(values), self.width))
            for rows, columns, features in self.slabs(which):
                if len(values):
                    sums[:, columns] += values[:, rows] @ features.T
                for gram, weight in zip(grams, weights[:, rows], strict=True):
                    if since:
                        gram += (features[since:] * weight) @ features.T
                    else:
                        scaled = features * np.sqrt(weight)
                        gram[columns, columns] += scaled @ scaled.T
            return grams, sums

        if (weights.size * (self.width - since) + values.size) * self.width < THREADED_WORK:
            return add_up(slice(None))
        next(self.slabs())  # so that two threads do not both make a kept matrix
        # Always two halves, so that the rounding does not depend on the number of threads.
        even, odd = parallel_map(add_up, [slice(0, None, 2), slice(1, None, 2)])
        return even[0] + odd[0], even[1] + odd[1]
