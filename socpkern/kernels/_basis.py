"""The low-rank basis: pivots by a pivoted Cholesky, then RᵀR = G + εI on them.

With coefficients a = R⁻¹w, the function Σ a_p Φ_p has norm at most ‖w‖, and its values and
derivatives are exact linear forms in w. Rank costs optimality, never the guarantee.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from socpkern._blas import solve_lower
from socpkern._threads import parallel_map
from socpkern._types import EPS, Floats, Indices
from socpkern.kernels._base import Groups, Kernel
from socpkern.kernels._compiled_gaussian import compiled, inner_products
from socpkern.kernels._design import Design
from socpkern.kernels._fitted import KERNEL_ULPS
from socpkern.kernels._functionals import (
    Expansion,
    Functionals,
    chunks,
    distinct_values,
    gather,
)
from socpkern.kernels._operators import Operator, along

# Candidates are pivoted in batches. A batch has as many as the rank so far, within these limits.
LEAST_BATCH, MOST_BATCH = 80, 160
WHOLE_BATCH = 256  # up to so many candidates, one batch of all is cheaper than several
# While the Cholesky factor has at most so many entries, it stays in cache, and compiled code takes
# the pivots one by one.
SMALL_FACTOR = 1 << 17
THREADED_WORK = 1e8  # threads pay for a triangular solve of at least so many multiplications
POOL = 4096  # the most candidates of one operator whose Cholesky factor is held at a time
GREED = 1e-3  # a pivot's residual is at least this share of the largest residual outside its batch
# A batch with so many candidates for each of its pivots represents the pool well. Its pivots'
# residuals may then be as small as the share GREED² of the largest.
OVERSAMPLING = 3


def least_epsilon(rank: Any) -> Any:
    """Return the ε, for unit functionals, that outweighs all rounding in aᵀGa."""
    return (rank + KERNEL_ULPS) * (rank + (rank == 0)) * EPS


class Basis:
    """Coordinates w for the span of the pivots. `epsilon` is added to their unscaled G."""

    def __init__(self, kernel: Kernel, pivots: Functionals, epsilon: float = 0.0) -> None:
        self.kernel, self.pivots, self.rank = kernel, pivots, len(pivots)
        gram = (
            inner_products(kernel, pivots.groups, pivots.groups) if self.rank else np.zeros((0, 0))
        )
        diagonal = gram.diagonal()
        gram.flat[:: self.rank + 1] = diagonal + np.maximum(
            epsilon, least_epsilon(self.rank) * diagonal
        )
        self._factor: Floats  # R, in Fortran's order
        self._factor, failed = lapack.dpotrf(gram.T, overwrite_a=True) if self.rank else (gram, 0)
        if failed:
            raise np.linalg.LinAlgError("the pivots' Gram matrix is not positive definite")

    def whiten(self, gram: Floats) -> Floats:
        """Turn inner products with the pivots, (rank, n), into linear forms in w, (n, rank)."""
        if not gram.size:
            return gram.T
        if gram.size * self.rank < THREADED_WORK:
            return np.asarray(blas.dtrsm(1.0, self._factor, gram.T, side=1, overwrite_b=True))
        gram = np.ascontiguousarray(gram)
        parallel_map(
            functools.partial(solve_lower, self._factor.T), np.array_split(gram, 2, axis=1)
        )
        return gram.T

    def features_of(self, groups: Groups) -> Floats:
        """Return each functional as a linear form in w: (n, rank)."""
        return self.whiten(inner_products(self.kernel, self.pivots.groups, groups))

    def features(self, operator: Operator, points: Floats) -> Floats:
        """Return the matrix F for which F w is Df at the points."""
        if len(parts := chunks(len(points), self.rank)) == 1:
            return self.features_of([(operator, points)])
        features = np.empty((len(points), self.rank))
        for rows in parts:
            features[rows] = self.features_of([(operator, points[rows])])
        return features

    def residuals(self, operator: Operator, points: Floats) -> Floats:
        """Return ‖Φ(x)‖² − ‖F(x)‖², the part of each functional that the basis misses."""
        squares = self.kernel.norms(points, operator) ** 2
        missed = squares.copy()
        for rows in chunks(len(points), self.rank):
            features = self.features_of([(operator, points[rows])])
            missed[rows] -= np.einsum("ij,ij->i", features, features)
        return np.maximum(missed, 0.0) + KERNEL_ULPS * EPS * squares

    def project(self, expansion: Expansion) -> Floats:
        """Return the (rank, Q) matrix whose columns give ⟨f, g_q⟩ as linear forms in w."""
        inner = [expansion.evaluate(operator, points) for operator, points in self.pivots.groups]
        return self.whiten(np.concatenate([expansion.coefficients[:0], *inner])).T

    def expansion(self, w: Floats) -> Expansion:
        """Return the functions with these coordinates, one for each column."""
        coefficients = blas.dtrsm(1.0, self._factor, w) if w.size else w
        return Expansion(self.kernel, self.pivots, np.ascontiguousarray(coefficients))


def extend(basis: Basis, candidates: Functionals, tol: float, max_rank: int) -> Basis:
    """Add pivots until each candidate, scaled to unit norm, has a squared residual under tol."""
    while basis.rank < max_rank and len(candidates):
        pool, complete = _shortlist(basis, candidates, tol)
        chosen = np.sort(_pivot(basis, pool, tol, max_rank))
        if not len(chosen):
            break
        pivots = gather(basis.pivots.groups + pool.take(chosen).groups)
        basis = Basis(basis.kernel, pivots)
        if complete:
            break
    return basis


def _shortlist(basis: Basis, candidates: Functionals, tol: float) -> tuple[Functionals, bool]:
    """Thin out large groups; also say whether every candidate that may matter is kept."""
    if len(candidates) <= POOL:
        return candidates, True
    groups, complete = [], True
    for operator, points in candidates.groups:
        if len(points) > POOL and basis.rank:
            threshold = max(tol, 2.0 * least_epsilon(basis.rank))
            squares = basis.kernel.norms(points, operator) ** 2
            points = points[basis.residuals(operator, points) > threshold * squares]
        if len(points) > POOL:
            points, complete = points[spread(len(points), POOL)], False
        groups.append((operator, points))
    return gather(groups), complete


def basis_design(
    bases: Sequence[Basis],
    points: Floats,
    has_trend: bool,
    has_intercept: bool,
    most_entries: float,
) -> Design:
    """Return the design of the bases' features, then the inputs for a trend, then a constant."""
    value = along(points.shape[1])

    def make(slab: Floats) -> Floats:
        parts = [basis.features(value, slab) for basis in bases]
        return np.hstack([*parts, *[slab] * has_trend, np.ones((len(slab), int(has_intercept)))]).T

    width = sum(basis.rank for basis in bases) + has_trend * points.shape[1] + has_intercept
    return Design(make, points, width, most_entries)


def spread(size: int, count: int) -> Indices:
    """Return `count` positions spread over range(size), off any period that a grid may have."""
    if size <= count:
        return np.arange(size)
    places = ((np.arange(count) + _jitter(count)) * (size / count)).astype(np.int64)
    return places[distinct_values(places)[0]]


def _jitter(count: int) -> Floats:
    """Return numbers that spread evenly over [0, 1): multiples of the golden ratio, modulo 1."""
    multiples = np.arange(count) * 0.6180339887498949
    return multiples - np.floor(multiples)


def _pivot(basis: Basis, pool: Functionals, tol: float, max_rank: int) -> Indices:
    """Run a pivoted Cholesky on the pool's residuals, a batch at a time, never forming G."""
    kernel, chosen = basis.kernel, np.zeros(0, dtype=np.int64)
    norms = pool.norms(kernel)
    # Slightly unequal scales break the ties of a symmetric grid, which rounding would otherwise
    # break differently for data that differs only in its units.
    scales = (1.0 - 1e-3 * _jitter(len(pool))) / np.where(norms > 0.0, norms, np.inf)
    residuals, alive = (norms * scales) ** 2, np.arange(len(pool))
    factor = np.zeros((len(pool), 0))
    if basis.rank:
        factor = basis.features_of(pool.groups) * scales[:, None]
        residuals -= np.einsum("ij,ij->i", factor, factor)
    if (fast := compiled(kernel, pool.groups)) and basis.rank < (most := SMALL_FACTOR // len(pool)):
        ranks = np.arange(min(most, max_rank, basis.rank + len(pool)))
        thresholds = np.maximum(tol, 2.0 * least_epsilon(ranks))
        chosen, factor = fast.pivot(pool, scales, factor, residuals, thresholds)
    while (rank := factor.shape[1]) < max_rank:
        threshold = max(tol, 2.0 * least_epsilon(rank))
        if not len(keep := (residuals > threshold).nonzero()[0]):
            break
        alive, factor, residuals = alive[keep], factor[keep], residuals[keep]
        batch = _batch(residuals, min(max(rank, LEAST_BATCH), MOST_BATCH))
        members, scale = pool.take(alive[batch]), scales[alive[batch]]
        gram = inner_products(kernel, members.groups, members.groups)
        gram *= scale
        gram *= scale[:, None]
        if rank:
            gram -= (known := factor[batch]) @ known.T
        greedy_threshold = GREED * residuals.max() if len(batch) < len(alive) else 0.0
        lower, order, count, _ = lapack.dpstrf(
            gram.T, tol=max(threshold, GREED * greedy_threshold), lower=True, overwrite_a=True
        )
        if greedy_threshold and count * OVERSAMPLING > len(batch):
            count = np.count_nonzero(lower.diagonal()[:count] ** 2 > greedy_threshold)
        count = min(count, max_rank - rank)
        new = batch[order[:count] - 1]
        chosen = np.concatenate([chosen, alive[new]])
        if not count or len(batch) == len(alive):
            break
        rising = new.argsort()
        pivots = pool.take(alive[new[rising]]).groups
        columns = inner_products(kernel, pivots, pool.take(alive).groups)[rising.argsort()].T
        columns *= scales[alive[new]]
        columns *= scales[alive, None]
        if rank:
            columns -= (factor[new] @ factor.T).T
        columns = blas.dtrsm(
            1.0, lower[:count, :count], columns, side=1, lower=True, trans_a=True, overwrite_b=True
        )
        residuals -= np.einsum("ij,ij->i", columns, columns)
        residuals[new] = 0.0
        factor = np.concatenate([factor, columns], axis=1)
    return chosen


def _batch(residuals: Floats, size: int) -> Indices:
    """Return the increasing positions of the worst candidate, and a spread of those near it."""
    if len(residuals) <= WHOLE_BATCH:
        return np.arange(len(residuals))
    taken, worst = np.zeros(len(residuals), dtype=bool), residuals.argmax()
    near = (residuals >= GREED * residuals[worst]).nonzero()[0]
    taken[near[spread(len(near), size)]] = taken[worst] = True
    return taken.nonzero()[0]
