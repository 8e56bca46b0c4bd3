"""The loss as rows of a cone program."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from socpkern._types import EPS, Floats, Indices
from socpkern.ipm._program import Block, Program, VariableLink
from socpkern.kernels._basis import Basis, basis_design, least_epsilon
from socpkern.kernels._operators import along
from socpkern.problem._losses import Loss, LossPiece
from socpkern.problem._samples import Samples


@dataclass(frozen=True, eq=False)
class LossRows:
    """Rows that stand for the samples: one for each, or the mean of each cluster of them."""

    matrix: Floats
    repeats: Indices | None
    y: Floats
    weights: Floats
    labels: Indices | None = None  # each sample's cluster


class SampleMoments(NamedTuple):
    """Sums over the samples' features m, with their weights c."""

    gram: Floats  # Σ c m mᵀ
    root: Floats  # R with RᵀR = gram
    cross: Floats  # Σ c m (y, 1)ᵀ


def root_of(gram: Floats) -> Floats:
    """Return R with RᵀR = gram, which may be singular."""
    factor, order, rank, _ = lapack.dpstrf(gram, tol=EPS * gram.diagonal().max(initial=0.0))
    root = np.zeros_like(gram)
    root[:rank, order - 1] = np.triu(factor[:rank])
    return root


class SampleFeatures:
    """The samples, with [features | x, for a trend | 1] at their distinct inputs."""

    def __init__(
        self, samples: Samples, bases: Sequence[Basis], trend: bool, memory_budget: float
    ) -> None:
        self.samples, self.bases, self.trend = samples, bases, trend
        self.design = basis_design(bases, samples.points, trend, True, memory_budget)

    def subset(self, rows: Indices) -> SampleFeatures:
        """Return some of the samples, with no new kernel values."""
        samples, kept = self.samples.subset(rows)
        part = SampleFeatures(samples, self.bases, self.trend, np.inf)
        part.design.matrix = self.design.matrix.T[kept].T
        return part

    def predict(self, inputs: Floats) -> Floats:
        """Turn (width, Q) coordinates into (points, Q) values."""
        return self.design.predict(inputs.T).T

    @functools.cached_property
    def moments(self) -> SampleMoments:
        """What a squared loss needs of the samples."""
        samples = self.samples
        weights = samples.per_point(samples.weights)
        sums = np.array([*(samples.per_point(samples.weights * y) for y in samples.y.T), weights])
        (gram,), cross = self.design.moments(weights[None], sums)
        return SampleMoments(gram, root_of(gram), cross.T)

    def mean_square(self, inputs: Floats, q: int, shift: float) -> float:
        """Return the weighted mean of (y − shift − prediction q)², from the moments."""
        (_, root, cross), samples, v = self.moments, self.samples, inputs[:, q]
        inner = cross[:, min(q, samples.y.shape[1] - 1)] - shift * cross[:, -1]
        square = samples.weights @ (samples.target(q) - shift) ** 2
        return max(float(square - 2.0 * inner @ v + np.sum((root @ v) ** 2)), 0.0)

    def mean_residual(self, term: int) -> float:
        """Bound the weighted mean of a basis's residuals at the samples, from the moments."""
        basis, points = self.bases[term], self.samples.points
        start = sum(earlier.rank for earlier in self.bases[:term])
        squares = basis.kernel.norms(points, along(points.shape[1])) ** 2
        whole = float(self.samples.per_point(self.samples.weights) @ squares)
        kept = float(np.sum(self.moments.root[:, start : start + basis.rank] ** 2))
        return max(whole - kept, 0.0) + least_epsilon(self.design.width) * whole

    @functools.cached_property
    def rows(self) -> LossRows:
        """One row for each sample."""
        samples = self.samples
        repeats = samples.starts if len(samples) > len(samples.points) else None
        return LossRows(self.design.matrix.T, repeats, samples.y, samples.weights)

    def clustered(self, labels: Indices) -> LossRows:
        """Return one row for each cluster. By Jensen's inequality the loss can only fall."""
        from scipy.sparse import csc_array

        samples, weights = self.samples, np.bincount(labels, self.samples.weights)
        shares = samples.weights / weights[labels]
        means = csc_array(
            (shares, labels, samples.starts), shape=(len(weights), len(samples.points))
        )
        matrix = sum(means[:, slab.points] @ slab.values.T for slab in self.design.slabs())
        y = np.column_stack([np.bincount(labels, shares * column) for column in samples.y.T])
        return LossRows(np.asarray(matrix), None, y, weights, labels)


@dataclass(frozen=True, eq=False)
class LossTerm:
    """One piece of one function's loss, as it stands in a program."""

    function: int
    piece: LossPiece
    rows: LossRows | None = None  # with `block`, unless the piece is a square
    block: Block | None = None

    def multipliers(self, samples: Samples, z: Floats, predictions: Floats) -> Floats:
        """Return weight times dual variable u, summed over each distinct input."""
        if self.rows is None or self.block is None:
            y = samples.target(self.function) - self.piece.shift
            u = (y - predictions[samples.places, self.function]) / self.piece.kappa
        else:
            u = self.piece.lower + self.block.of(z) / self.rows.weights
            u = u if self.rows.labels is None else u[self.rows.labels]
        return samples.per_point(samples.weights * u)


def add_loss(
    program: Program,
    sampled: SampleFeatures,
    rows: LossRows | None,
    loss: Loss,
    q: int,
    links: list[VariableLink],
) -> list[LossTerm]:
    """Add function q's loss. `rows` may be None if every piece is a square."""
    column = min(q, sampled.samples.y.shape[1] - 1)
    y = (rows or sampled.samples).y[:, column]
    terms = []
    for piece in loss.pieces(y):
        if rows is None or piece.is_square:
            gram, root, cross = sampled.moments
            factor, samples = 1.0 / piece.kappa, sampled.samples
            program.add_square(
                root,
                [link._replace(coefficient=link.coefficient * factor**0.5) for link in links],
                gram,
            )
            program.add_slope(factor * (piece.shift * cross[:, -1] - cross[:, column]), links)
            program.constant += float(samples.weights @ piece.value(samples.target(q)))
            terms.append(LossTerm(q, piece))
            continue
        # With z = c (u − lower), the piece is a linear part plus a soft row.
        c, lower, kappa = rows.weights, piece.lower, piece.kappa
        slopes, offset, cap = -lower * c, piece.shift + kappa * lower - y, c * (piece.upper - lower)
        point_slopes = slopes if rows.repeats is None else sampled.samples.per_point(slopes)
        program.add_slope(point_slopes @ rows.matrix, links)
        program.constant += float(slopes @ (offset - 0.5 * kappa * lower if kappa else offset))
        block = Block(
            "soft", rows.matrix, links, offset, rows.repeats, cap, kappa / c if kappa else None
        )
        terms.append(LossTerm(q, piece, rows, program.add(block)))
    return terms
