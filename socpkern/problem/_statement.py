"""A checked problem, with its samples merged and its natural scales."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import Floats
from socpkern.kernels._base import Kernel, check_kernel
from socpkern.problem._constraints import AnyConstraint
from socpkern.problem._losses import Loss
from socpkern.problem._offsets import with_offset
from socpkern.problem._penalties import BiasSet, Regularizer
from socpkern.problem._requirements import Equation, Inequality, Space
from socpkern.problem._samples import Samples, winsorised
from socpkern.problem._smooth_losses import SmoothLoss
from socpkern.problem._stream import RowStream

SMALL_OBJECTIVE = 1e-3  # the gap's denominator is at least this share of the best constant's loss
MANY_POINTS = 30_000  # with more points, no exact Gram matrix of the samples is formed
LEAST_INLIER_SHARE = 1e-4  # a smaller `inlier_share` would ask too much of the solvers


@dataclass(frozen=True, eq=False)
class Statement:
    """The paper's (𝒫). Function q predicts f_q(x) + intercepts[q] · b."""

    space: Space
    samples: Samples
    losses: tuple[Loss, ...]
    intercepts: Floats
    regularizer: Regularizer
    bias_set: tuple[Floats, Floats, Floats, Floats]  # lower, upper, A, c
    inequalities: list[Inequality]
    equations: list[Equation]
    stream: RowStream | None = None  # with one, the samples only set scales and a starting point

    def loss(self, predictions: Floats) -> float:
        """Return the loss of an (n_points, Q) array of predictions."""
        samples, by_row = self.samples, predictions.T.take(self.samples.places, axis=1)
        return sum(
            float(samples.weights @ loss.values(samples.target(q), by_row[q]))
            for q, loss in enumerate(self.losses)
        )

    def _constant_loss(self, samples: Samples, centred: bool) -> float:
        """Return the loss of the best constant, or if not `centred` of one that is a unit off."""
        weights, total = samples.weights, 0.0
        for q, loss in enumerate(self.losses):
            column = samples.target(q)
            guess = loss.centre(column, weights) if centred else 0.0
            if isinstance(loss, SmoothLoss) and not centred:  # on a log scale, zero is anywhere
                guess = loss.centre(column, weights) + loss.unit(column, weights)
            total += float(weights @ loss.values(column, guess))
        return total

    @functools.cached_property
    def opposed_pairs(self) -> list[tuple[Inequality, Inequality]]:
        """The pairs of inequalities that bound one derivative from both sides, somewhere."""
        pairs: list[tuple[Inequality, Inequality]] = []
        by_row: dict[tuple[float, ...], list[Inequality]] = {}
        for inequality in self.inequalities:
            row = inequality.W.tolist() + inequality.U.tolist()
            others = (
                by_row.get(tuple([-coefficient for coefficient in row]), []) if any(row) else []
            )
            pairs += [(other, inequality) for other in others if inequality.opposes(other)]
            by_row.setdefault(tuple(row), []).append(inequality)
        return pairs

    @property
    def opposed(self) -> list[Inequality]:
        """The members of `opposed_pairs`. They leave no slack for a buffer, so their φ is zero."""
        return list(dict.fromkeys(inequality for pair in self.opposed_pairs for inequality in pair))

    @functools.cached_property
    def has_kinks(self) -> bool:
        """Whether a loss or its slope has a kink, so that it is neither a square nor smooth."""
        by_loss = (loss.pieces(self.samples.target(q)[:1]) for q, loss in enumerate(self.losses))
        return not all(piece.is_square for pieces in by_loss for piece in pieces)

    @property
    def is_squared(self) -> bool:
        """Whether the loss is nothing but squares."""
        return not (self.has_kinks or any(isinstance(loss, SmoothLoss) for loss in self.losses))

    @property
    def is_summarised(self) -> bool:
        """Whether one pass over the samples, for their moments, has to serve for everything."""
        return self.is_squared and len(self.samples.points) > MANY_POINTS

    @functools.cached_property
    def unit(self) -> float:
        """The natural size of a function's values."""
        samples, losses = self.samples, enumerate(self.losses)
        return max(loss.unit(samples.target(q), samples.weights) for q, loss in losses) or 1.0

    @functools.cached_property
    def cost_unit(self) -> float:
        """The natural size of the objective: the loss of a constant that is one unit off."""
        return self._constant_loss(self.samples, centred=False) or 1.0

    @functools.cached_property
    def small_cost(self) -> float:
        """The objective below which the gap is no longer relative to the objective."""
        spread = self._constant_loss(self.samples, centred=True)
        return SMALL_OBJECTIVE * (spread if spread > 1e-14 * self.cost_unit else self.cost_unit)

    @functools.cached_property
    def inlier_share(self) -> float:
        """The share of the loss that is not due to wild outliers.

        They add a large constant to a robust loss, beside which a poor fit of the rest would pass
        any relative tolerance. So tolerances are multiplied by this.
        """
        if not any(loss.is_robust for loss in self.losses):
            return 1.0
        bulk = np.column_stack([winsorised(y, self.samples.weights) for y in self.samples.y.T])
        if (bulk == self.samples.y).all():
            return 1.0
        spread = self._constant_loss(replace(self.samples, y=bulk), centred=True)
        share = spread * SMALL_OBJECTIVE / self.small_cost
        return float(np.clip(share, LEAST_INLIER_SHARE, 1.0))


def state(
    samples: Samples,
    kernel: Kernel,
    losses: Sequence[Loss],
    regularizer: Regularizer,
    constraints: Iterable[AnyConstraint],
    intercepts: Floats,
    trend: str | None,
    bias_set: BiasSet | None = None,
) -> Statement:
    """Return the statement of a problem, after checking its parts against each other."""
    check_kernel(kernel, samples.points.shape[1])
    if trend is not None and not (isinstance(trend, str) and trend == "linear"):
        raise ValueError(f'trend must be None or "linear", got {trend!r}')
    space = Space(kernel, samples.points.shape[1], len(losses), intercepts.shape[1], bool(trend))
    losses = [with_offset(loss, samples) for loss in losses]
    for q, loss in enumerate(losses):
        loss.check(samples.target(q))
    limits, required = (bias_set or BiasSet()).limits(space.n_biases), space.read(constraints)
    return Statement(space, samples, tuple(losses), intercepts, regularizer, limits, *required)
