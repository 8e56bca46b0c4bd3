"""Twice differentiable losses, which Newton's method minimises as a sequence of squares.

The likelihoods are half deviances, so each is zero at a perfect prediction.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from socpkern._checks import real, store
from socpkern._types import TINY, Floats
from socpkern.problem._losses import Loss, LossPiece

LARGEST_EXPONENT = 300.0  # exponents are cut here, so that a long trial step does not overflow
RAREST = 1e-9  # the mean that stands in for a mean of zero
# A robust loss's model keeps this share of the curvature of reweighted least squares. Without it,
# a curve that lies far from all rows would have its model's minimum beyond what rounding resolves.
LEAST_BEND = 1e-6


class SmoothLoss(Loss):
    """A loss that is stated through its derivatives and its conjugate. It has no `pieces`."""

    def pieces(self, y: Floats) -> list[LossPiece]:
        return []

    @property
    def is_robust(self) -> bool:
        return False

    @abstractmethod
    def derivatives(self, y: Floats, predictions: Floats) -> tuple[Floats, Floats]:
        """Return the first and second derivatives in the prediction."""

    def model(self, y: Floats, predictions: Floats, duals: Floats | None) -> tuple[Floats, Floats]:
        """Return the slope and a curvature for a Newton step; `duals` are the slopes expected."""
        return self.derivatives(y, predictions)

    def attainable(self, y: Floats, slopes: Floats) -> Floats:
        """Return the nearest slopes that the loss can have, if its slopes are bounded."""
        return slopes

    @abstractmethod
    def conjugate(self, y: Floats, slopes: Floats, near: Floats) -> Floats:
        """Bound sup_p (slope · p − loss) from above; inf where there is no bound.

        The bound is tight for slopes close to the derivatives at the predictions `near`.
        """


def _entropy(u: Floats) -> Floats:
    """Return u log u, which is 0 at 0 and inf below."""
    return np.where(u < 0.0, np.inf, u * np.log(np.maximum(u, TINY)))


def _exp(exponent: Floats | float) -> Floats:
    return np.exp(np.minimum(exponent, LARGEST_EXPONENT))


def probability(log_odds: Floats) -> Floats:
    """Return 1 / (1 + exp(−log_odds)), by steps that each keep order."""
    return 1.0 / (1.0 + _exp(-log_odds))


@dataclass(frozen=True)
class LogisticLoss(SmoothLoss):
    """log(1 + exp(p)) − y p for log-odds p and labels y of 0 and 1.

    A y in between is a proportion, and its entropy is then subtracted.

    Examples
    --------
    >>> from socpkern import LogisticLoss
    >>> LogisticLoss()([1.0, 0.0], [0.0, -2.0]).round(3)
    array([0.693, 0.127])
    """

    def check(self, y: Floats) -> None:
        if y.min() < 0.0 or y.max() > 1.0:
            raise ValueError("y must lie between 0 and 1 for LogisticLoss")

    def unit(self, y: Floats, weights: Floats) -> float:
        return 1.0

    def centre(self, y: Floats, weights: Floats) -> float:
        mean = np.clip(weights @ y, RAREST, 1.0 - RAREST)
        return float(np.log(mean / (1.0 - mean)))

    def values(self, y: Floats, predictions: Floats | float) -> Floats:
        softplus = np.maximum(predictions, 0.0) + np.log1p(np.exp(-np.abs(predictions)))
        return np.asarray(softplus - y * predictions + _entropy(y) + _entropy(1.0 - y))

    def derivatives(self, y: Floats, predictions: Floats) -> tuple[Floats, Floats]:
        yes, no = probability(predictions), probability(-predictions)
        return (1.0 - y) * yes - y * no, yes * no

    def conjugate(self, y: Floats, slopes: Floats, near: Floats) -> Floats:
        at_slopes = _entropy(y + slopes) + _entropy(1.0 - y - slopes)
        return at_slopes - _entropy(y) - _entropy(1.0 - y)


@dataclass(frozen=True)
class TweedieLoss(SmoothLoss):
    """Half the deviance of a mean exp(p), when the variance grows like the mean to a power.

    Parameters
    ----------
    power : float
        From 1 (Poisson) to 2 (gamma). y must not be negative, and at 2 it must be positive.

    Examples
    --------
    >>> from socpkern import TweedieLoss
    >>> TweedieLoss(1.5)([0.0, 1.0], [0.0, 0.0])
    array([2., 0.])
    """

    power: float = 1.5

    def __post_init__(self) -> None:
        store(self, power=real(self.power, "power"))
        if not 1.0 <= self.power <= 2.0:
            raise ValueError(f"power must lie between 1 (Poisson) and 2 (gamma), got {self.power}")

    def check(self, y: Floats) -> None:
        if y.min() < 0.0 or (self.power == 2.0 and y.min() == 0.0):
            wanted = "be positive" if self.power == 2.0 else "not be negative"
            raise ValueError(f"y must {wanted} for {self!r}, but its least value is {y.min():g}")

    def unit(self, y: Floats, weights: Floats) -> float:
        return 1.0

    def centre(self, y: Floats, weights: Floats) -> float:
        return float(np.log(weights @ y or RAREST))

    def _exponentials(self, y: Floats, predictions: Floats | float) -> tuple[Floats, Floats]:
        """Return y μ^(1 − power) and μ^(2 − power). Their difference is the derivative."""
        return y * _exp((1.0 - self.power) * predictions), _exp((2.0 - self.power) * predictions)

    def values(self, y: Floats, predictions: Floats | float) -> Floats:
        def rise(rate: float, step: Floats) -> Floats:
            return np.expm1(np.minimum(rate * step, LARGEST_EXPONENT)) / rate if rate else step

        low, high = 1.0 - self.power, 2.0 - self.power
        y, predictions = np.broadcast_arrays(y, predictions)
        values, is_positive = np.asarray(_exp(high * predictions) / (high or 1.0)), y > 0.0
        y = y[is_positive]  # of counts and claims, these are often few
        step = predictions[is_positive] - np.log(y)
        values[is_positive] = y**high * (rise(high, step) - rise(low, step))
        return values

    def derivatives(self, y: Floats, predictions: Floats) -> tuple[Floats, Floats]:
        falling, rising = self._exponentials(y, predictions)
        return rising - falling, (self.power - 1.0) * falling + (2.0 - self.power) * rising

    def conjugate(self, y: Floats, slopes: Floats, near: Floats) -> Floats:
        # The loss is a sum of two exponentials, and any way to share the slope between them gives
        # a bound. They share the change of slope as they share the curvature.
        first, second = self.derivatives(y, near)
        step, total = (slopes - first) / np.maximum(second, TINY), slopes * near
        rates = self.power - 1.0, 2.0 - self.power
        for sign, rate, size in zip((-1, 1), rates, self._exponentials(y, near), strict=True):
            if rate:
                change = sign * rate * step
                excess = np.where(size > 0.0, _entropy(1.0 + change) - change, 0.0)
                total = total + size / rate * excess
        return total - self.values(y, near)


@dataclass(frozen=True)
class PoissonLoss(TweedieLoss):
    """μ − y + y log(y / μ) for a mean μ = exp(p), and y that is not negative.

    Examples
    --------
    >>> from socpkern import PoissonLoss
    >>> PoissonLoss()([0.0, 1.0], [0.0, 0.0])
    array([1., 0.])
    """

    power: float = field(default=1.0, init=False, repr=False)


@dataclass(frozen=True)
class GammaLoss(TweedieLoss):
    """y / μ − 1 − log(y / μ) for a mean μ = exp(p), and positive y.

    Examples
    --------
    >>> from socpkern import GammaLoss
    >>> GammaLoss()([2.0, 1.0], [0.0, 0.0]).round(3)
    array([0.307, 0.   ])
    """

    power: float = field(default=2.0, init=False, repr=False)


@dataclass(frozen=True)
class SmoothedLoss(SmoothLoss):
    """A robust loss of one piece, with any kink rounded over `width`.

    With e = y − prediction, the pinball loss becomes (τ − ½) e + ½ √(e² + width²). A piece with
    κ > 0, such as Huber's, has no kink and stays as it is.
    """

    loss: Loss
    width: float

    @property
    def description(self) -> str:
        return f"{self.loss.description}, its kink smoothed over {self.width:.2g}"

    @property
    def is_robust(self) -> bool:
        return True

    def start(self, y: Floats, weights: Floats) -> float:
        return self.loss.start(y, weights)

    def values(self, y: Floats, predictions: Floats | float) -> Floats:
        (piece,) = self.loss.pieces(y)
        if piece.kappa:
            return piece.value(y - predictions)
        e = y - predictions - piece.shift
        return piece.middle * e + piece.radius * np.sqrt(e * e + self.width**2)

    def _signs(self, y: Floats, predictions: Floats) -> tuple[LossPiece, Floats, Floats, Floats]:
        """Return the piece, the smoothed sign of e, that over e, and e times its log-derivative."""
        (piece,) = self.loss.pieces(y)
        e = y - predictions - (piece.shift + piece.kappa * piece.middle)
        if piece.kappa:
            inverse = 1.0 / np.maximum(np.abs(e), piece.kappa * piece.radius)
            return piece, e * inverse, inverse, 1.0 * (np.abs(e) < piece.kappa * piece.radius)
        inverse = 1.0 / np.sqrt(e * e + self.width**2)
        return piece, e * inverse, inverse, (self.width * inverse) ** 2

    def derivatives(self, y: Floats, predictions: Floats) -> tuple[Floats, Floats]:
        piece, signs, inverse, bend = self._signs(y, predictions)
        return -piece.middle - piece.radius * signs, piece.radius * bend * inverse

    def model(self, y: Floats, predictions: Floats, duals: Floats | None) -> tuple[Floats, Floats]:
        # Primal-dual Newton, on the prediction and the slope together. Far from the kink the second
        # derivative is next to zero, and this keeps some curvature there until the slope and the
        # dual agree. Without duals, that curvature is the weight of IRLS.
        piece, signs, inverse, bend = self._signs(y, predictions)
        expected = 0.0 if duals is None else np.clip((piece.middle + duals) / -piece.radius, -1, 1)
        least = np.maximum(bend if piece.kappa else 0.5 * bend, LEAST_BEND)
        bend = np.maximum(1.0 - expected * signs, least)
        return -piece.middle - piece.radius * signs, piece.radius * bend * inverse

    def attainable(self, y: Floats, slopes: Floats) -> Floats:
        (piece,) = self.loss.pieces(y)
        return np.clip(slopes, -piece.upper, -piece.lower)

    def conjugate(self, y: Floats, slopes: Floats, near: Floats) -> Floats:
        (piece,) = self.loss.pieces(y)
        slack = (slopes + piece.upper) * (-piece.lower - slopes)
        bend = (
            0.5 * piece.kappa * slopes**2 if piece.kappa else -self.width * np.sqrt(np.abs(slack))
        )
        return np.where(slack < 0.0, np.inf, slopes * (y - piece.shift) + bend)

    def excess(self, y: Floats, predictions: Floats) -> Floats:
        """Return what the exact loss exceeds its tangents by, if they have the smoothed slopes."""
        slopes = self.attainable(y, self.derivatives(y, predictions)[0])
        tangents = slopes * predictions - replace(self, width=0.0).conjugate(y, slopes, predictions)
        return np.asarray(self.loss.values(y, predictions) - tangents)
