"""Ridge regressions of one target on one design, and the marginal likelihood along their path."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.bands._settings import GRAMS, UNDERSMOOTHING
from socpkern.families._working import Regression, Smoothed
from socpkern.kernels._design import Design
from socpkern.kernels._ridge_system import RidgeSystem
from socpkern.kernels.splines._conjugate_gradients import conjugate_gradients


class RidgeFit(NamedTuple):
    """The minimiser x of  Σ weight · (target − F·x)² + ridge · ‖penalised part of x‖²."""

    ridge: float
    system: RidgeSystem
    x: Floats
    freedom: float  # the effective degrees of freedom, the free features included


def systems_of(design: Design, weights: Floats) -> Callable[[Floats], RidgeSystem]:
    """Return the Gram matrix as a function of its ridges. That of a large table is sampled."""
    return design.systems(weights, _sample_size(design))


def _sample_size(design: Design) -> int:
    return int(np.clip(GRAMS.points_per_feature * design.width, *GRAMS.points))


class RidgeFits:
    """The design's last `n_free` features have no penalty. `weighted` is weight · target.

    `variance` is that of the weighted mean of the noise.
    """

    def __init__(
        self, design: Design, n_free: int, weights: Floats, weighted: Floats, variance: float
    ) -> None:
        self.design, self.n_free, self.weights = design, n_free, weights
        self.penalised = (np.arange(design.width) < design.width - n_free).astype(float)
        self.sums = design.sums(weighted[None])[0]
        self._systems = systems_of(design, weights)
        self._tolerance = GRAMS.accuracy * variance

    def at(self, ridge: float, shares: Floats | float = 1.0) -> RidgeFit:
        """Return the fit at one ridge, of which each feature may take only a share."""
        ridges = np.maximum(ridge * shares, min(ridge, UNDERSMOOTHING.least)) * self.penalised
        system = self._systems(ridges)
        freedom = self.design.width - float(ridges @ system.inverse_diagonal())
        is_exact = len(self.weights) <= _sample_size(self.design)
        x = system.solve(self.sums) if is_exact else self._solve_iteratively(system, ridges)
        return RidgeFit(ridge, system, x, max(freedom, self.n_free))

    def _solve_iteratively(self, sampled: RidgeSystem, ridges: Floats) -> Floats:
        """Solve the equations of all points, with those of a sample as the preconditioner."""

        def times(x: Floats) -> Floats:
            return self.design.sums(self.weights * self.design.predict(x[None]))[0] + ridges * x

        for step in conjugate_gradients(times, sampled.solve, self.sums, GRAMS.most_steps):
            if step.squared_error <= self._tolerance:
                break
        return step.x

    def stiffened(self, fit: RidgeFit, most_freedom: float) -> RidgeFit:
        """Raise a fit's ridge until it has at most these degrees of freedom."""
        while fit.freedom > most_freedom and fit.ridge < UNDERSMOOTHING.smoothest:
            fit = self.at(fit.ridge * UNDERSMOOTHING.step)
        return fit

    def path(self, fit: RidgeFit, variance: float) -> Iterator[tuple[RidgeFit, float]]:
        """Yield ever smaller ridges from a fit on, with −2 log of their marginal likelihoods.

        The log determinant in it is the integral of the degrees of freedom over log(ridge).
        """
        score, step = 0.0, UNDERSMOOTHING.step
        yield fit, score
        while fit.ridge > UNDERSMOOTHING.least:
            last, fit = fit, self.at(fit.ridge / step)
            score += (0.5 * (last.freedom + fit.freedom) - self.n_free) * math.log(step)
            score -= float(self.sums @ (fit.x - last.x)) / variance
            yield fit, score

    def least_plausible(self, start: RidgeFit, variance: float, most_freedom: float) -> float:
        """Return the least ridge that the marginal likelihood does not reject."""
        best, last, last_score = math.inf, start, 0.0
        for fit, score in self.path(start, variance):
            best = min(best, score)
            if (excess := score - best - UNDERSMOOTHING.plausible) > 0.0:
                return float(fit.ridge * UNDERSMOOTHING.step ** (excess / (score - last_score)))
            if fit.freedom > most_freedom:
                break
            last, last_score = fit, score
        return last.ridge


def smooth(design: Design, n_free: int, working: Regression) -> Smoothed:
    """Fit a regression in which noise far outweighs the signal, at its likeliest ridge."""
    weights, target = working.weights, working.means[0]
    scatter = weights @ (target - weights @ target) ** 2 + working.scatter[0]
    variance = max(float(scatter) / working.n, TINY)
    fits = RidgeFits(design, n_free, weights, weights * target, variance)
    best, least = fits.at(UNDERSMOOTHING.smoothest), 0.0
    for fit, score in fits.path(best, variance):
        if score > least + UNDERSMOOTHING.plausible:
            break
        if score < least:
            best, least = fit, score
    return Smoothed(design.predict(best.x[None])[0], best.freedom)
