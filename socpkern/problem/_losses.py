"""Piecewise linear-quadratic losses, each stated through its conjugate."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import finite_array, non_negative, positive, real, store
from socpkern._types import Floats
from socpkern.problem._samples import weighted_quantiles


class LossPiece(NamedTuple):
    """max {u (y − prediction − shift) − κu²/2 : lower ≤ u ≤ upper}.

    The bounds are both finite, or both infinite for a square.
    """

    lower: float | Floats
    upper: float | Floats
    shift: float = 0.0
    kappa: float = 0.0

    @property
    def is_square(self) -> bool:
        """Whether u is free."""
        return isinstance(self.upper, float) and self.upper == math.inf

    @property
    def middle(self) -> float | Floats:
        """The centre of u's range."""
        return 0.5 * (self.lower + self.upper)

    @property
    def radius(self) -> float | Floats:
        """Half of u's range."""
        return 0.5 * (self.upper - self.lower)

    def value(self, residuals: Floats) -> Floats:
        """Return the piece at y − prediction."""
        e = residuals - self.shift if self.shift else residuals
        if not self.kappa:
            return np.maximum(self.lower * e, self.upper * e)
        u = np.clip(e / self.kappa, self.lower, self.upper)
        return u * (e - 0.5 * self.kappa * u)


class Loss(ABC):
    """The base of all losses. Its internal protocol is the named members below.

    Examples
    --------
    >>> from socpkern import AbsoluteLoss, Loss
    >>> isinstance(AbsoluteLoss(), Loss)
    True
    """

    @abstractmethod
    def pieces(self, y: Floats) -> list[LossPiece]:
        """Return the pieces that add up to the loss at these targets."""

    @property
    def description(self) -> str:
        """The loss as a report names it."""
        return repr(self)

    def check(self, y: Floats) -> None:
        """Raise if the loss cannot take these targets."""
        self.pieces(y)

    @property
    def is_robust(self) -> bool:
        """Whether its slope is bounded, so that a wild y has no more influence than others."""
        return not any(piece.is_square for piece in self.pieces(np.ones(1)))

    def unit(self, y: Floats, weights: Floats) -> float:
        """Return the natural size of a prediction."""
        return float(np.sqrt(weights @ y**2))

    def centre(self, y: Floats, weights: Floats) -> float:
        """Return the prediction of the mean of y."""
        return float(weights @ y)

    def start(self, y: Floats, weights: Floats) -> float:
        """Return a constant prediction from which to descend."""
        return self.centre(y, weights)

    def values(self, y: Floats, predictions: Floats | float) -> Floats:
        """Return the loss of each prediction, for checked arrays."""
        residuals = y - predictions
        first, *others = [piece.value(residuals) for piece in self.pieces(y)]
        return np.asarray(sum(others, first))

    def __call__(self, y: ArrayLike, predictions: ArrayLike) -> Floats:
        """Return the loss of each prediction."""
        self.check(targets := finite_array(y, "y"))
        return self.values(targets, finite_array(predictions, "predictions"))


@dataclass(frozen=True)
class SquaredLoss(Loss):
    """e², with e = y − prediction.

    Examples
    --------
    >>> from socpkern import SquaredLoss
    >>> SquaredLoss()([3.0], [1.0])
    array([4.])
    """

    def pieces(self, y: Floats) -> list[LossPiece]:
        return [LossPiece(-np.inf, np.inf, kappa=0.5)]


@dataclass(frozen=True)
class PinballLoss(Loss):
    """max(τe, (τ − 1)e), with e = y − prediction.

    Parameters
    ----------
    quantile : float
        The level τ, strictly between 0 and 1.

    Examples
    --------
    >>> from socpkern import PinballLoss
    >>> PinballLoss(0.9)([1.0, -1.0], [0.0, 0.0])
    array([0.9, 0.1])
    """

    quantile: float

    def __post_init__(self) -> None:
        store(self, quantile=real(self.quantile, "quantile"))
        if not 0.0 < self.quantile < 1.0:
            raise ValueError(f"quantile must lie strictly between 0 and 1, got {self.quantile}")

    @property
    def description(self) -> str:
        return "pinball"

    def start(self, y: Floats, weights: Floats) -> float:
        return float(weighted_quantiles(y, weights, [self.quantile])[0])

    def pieces(self, y: Floats) -> list[LossPiece]:
        return [LossPiece(self.quantile - 1.0, self.quantile)]


@dataclass(frozen=True)
class AbsoluteLoss(Loss):
    """|e|, with e = y − prediction.

    Examples
    --------
    >>> from socpkern import AbsoluteLoss
    >>> AbsoluteLoss()([1.0], [3.0])
    array([2.])
    """

    def pieces(self, y: Floats) -> list[LossPiece]:
        return [LossPiece(-1.0, 1.0)]


@dataclass(frozen=True)
class HuberLoss(Loss):
    """e²/2 up to |e| = δ and δ(|e| − δ/2) beyond, with e = y − prediction.

    Parameters
    ----------
    delta : float

    Examples
    --------
    >>> from socpkern import HuberLoss
    >>> HuberLoss(1.0)([0.5, 3.0], [0.0, 0.0])
    array([0.125, 2.5  ])
    """

    delta: float = 1.0

    def __post_init__(self) -> None:
        store(self, delta=positive(self.delta, "delta"))

    def pieces(self, y: Floats) -> list[LossPiece]:
        return [LossPiece(-self.delta, self.delta, kappa=1.0)]


@dataclass(frozen=True)
class EpsilonInsensitiveLoss(Loss):
    """max(|e| − ε, 0), with e = y − prediction.

    Parameters
    ----------
    epsilon : float

    Examples
    --------
    >>> from socpkern import EpsilonInsensitiveLoss
    >>> EpsilonInsensitiveLoss(1.0)([0.5, 3.0], [0.0, 0.0])
    array([0., 2.])
    """

    epsilon: float = 0.1

    def __post_init__(self) -> None:
        store(self, epsilon=non_negative(self.epsilon, "epsilon"))

    def pieces(self, y: Floats) -> list[LossPiece]:
        return [LossPiece(0.0, 1.0, self.epsilon), LossPiece(-1.0, 0.0, -self.epsilon)]


@dataclass(frozen=True)
class HingeLoss(Loss):
    """max(1 − y · prediction, 0), for labels y of −1 and 1.

    Examples
    --------
    >>> from socpkern import HingeLoss
    >>> HingeLoss()([1.0, -1.0], [0.25, 0.25])
    array([0.75, 1.25])
    """

    def pieces(self, y: Floats) -> list[LossPiece]:
        if (np.abs(np.abs(y) - 1.0) > 1e-9).any():
            raise ValueError("y must be −1 or 1 for HingeLoss")
        return [LossPiece(np.minimum(y, 0.0), np.maximum(y, 0.0))]
