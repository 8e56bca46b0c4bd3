"""The estimate of each curve's coordinates with its covariance, and the limits of linear forms."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from socpkern._types import EPS, Floats
from socpkern.bands._forms import Forms
from socpkern.bands._settings import ERRORS


class Estimate(NamedTuple):
    """One curve's coordinates, whose covariance is  rootᵀ · root."""

    x: Floats
    root: Floats
    ridge: float  # on the scale of weights that add up to 1
    residual_freedom: float  # Student's degrees of freedom; infinite if the noise is known


@dataclass(frozen=True, eq=False)
class Estimates:
    """For each curve, its estimates at one or more ridges, the largest first."""

    curves: list[list[Estimate]]

    def limits(self, forms: Forms, critical: Floats) -> tuple[Floats, Floats]:
        """Return the (forms, Q, 2) limits that hold all estimates', and the (forms, Q) errors."""
        limits = np.tile([np.inf, -np.inf], (forms.size, len(self.curves), 1))
        errors = np.empty(limits.shape[:2])
        for q, estimates in enumerate(self.curves):
            for estimate in estimates:
                for span, results in forms.chunks(np.vstack([estimate.x, estimate.root])):
                    errors[span, q] = norms(results[1:])
                    reach = critical[q] * errors[span, q]
                    limits[span, q, 0] = np.minimum(limits[span, q, 0], results[0] - reach)
                    limits[span, q, 1] = np.maximum(limits[span, q, 1], results[0] + reach)
        return limits, errors

    def pointwise(self, level: float) -> Floats:
        """Return each curve's critical value for one form."""
        freedom = [min(first.residual_freedom, 1.0 / EPS) for first, *_ in self.curves]
        return np.asarray(stdtrit(freedom, 0.5 + 0.5 * level))

    def simultaneous(self, level: float, forms: Forms, rng: np.random.Generator) -> Floats:
        """Return the critical values for all forms and curves at once, by simulation.

        The curves are drawn independently, which can only raise the value (Šidák's inequality).
        """
        largest = np.zeros(ERRORS.draws)
        for *_, roughest in self.curves:
            normals = rng.standard_normal((ERRORS.draws, len(roughest.root)))
            for _, results in forms.chunks(roughest.root):
                errors = norms(results)
                results /= np.where(errors > 0.0, errors, 1.0)
                largest = np.maximum(largest, np.abs(normals @ results).max(axis=1))
        if math.isfinite(freedom := min(first.residual_freedom for first, *_ in self.curves)):
            largest /= np.sqrt(rng.chisquare(freedom, ERRORS.draws) / freedom)
        return np.maximum(np.quantile(largest, level), self.pointwise(level))


def norms(columns: Floats) -> Floats:
    """Return the length of each column. They are in the units of y, whose squares may overflow."""
    size = float(np.abs(columns).max(initial=0.0)) or 1.0
    return np.asarray(size * np.linalg.norm(columns / size, axis=0))


def probes(width: int, count: int | None, rng: np.random.Generator) -> Floats:
    """Return rows Z with ZᵀZ = I: exactly, or on average if there are to be `count` of them."""
    if count is None:
        return np.eye(width)
    return rng.choice([-1.0, 1.0], (count, width)) / math.sqrt(count)
