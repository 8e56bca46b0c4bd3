"""An undersmoothed linear estimate of each curve, with its sandwich covariance.

The estimate is one step of Fisher scoring from the fit, with a smaller ridge and no inequalities.
With H the penalised Gram matrix of the curvatures and V that of the slopes' variances, its
covariance is  H⁻¹ (V + prior) H⁻¹.  Equalities enter by conditioning.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from socpkern._types import EPS, Floats, Indices
from socpkern.bands._ridges import RidgeFits, smooth, systems_of
from socpkern.bands._settings import ERRORS, UNDERSMOOTHING
from socpkern.engines._engine import FeatureMap
from socpkern.families._family import Family, NoiseTools, SlopeNoise
from socpkern.kernels._design import Design
from socpkern.kernels._functionals import distinct_rows
from socpkern.problem._requirements import Equation
from socpkern.problem._samples import thinned
from socpkern.problem._statement import Statement


class Estimate(NamedTuple):
    """One curve's coordinates, whose covariance is  rootᵀ · root."""

    x: Floats
    root: Floats
    ridge: float  # for weights that add up to 1
    residual_freedom: float  # of Student's t; infinite if the noise's size is known


@dataclass(frozen=True, eq=False)
class Estimates:
    """For each curve, its estimates at one or more ridges, the largest first."""

    features: FeatureMap
    curves: list[list[Estimate]]

    def _values(self, rows: Floats, points: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield the (rows, points) values of some coordinates, a chunk of points at a time."""
        chunk = max(ERRORS.chunk, rows.shape[1])  # each chunk pays for all features, as of levels
        for top in range(0, len(points), chunk):
            own = points[top : top + chunk]
            first, places = distinct_rows(own)
            yield slice(top, top + len(own)), self.features(own[first]).predict(rows)[:, places]

    def limits(self, points: Floats, critical: Floats) -> tuple[Floats, Floats]:
        """Return the (points, Q, 2) limits that hold all estimates', and the (points, Q) errors."""
        limits = np.tile([np.inf, -np.inf], (len(points), len(self.curves), 1))
        errors = np.empty(limits.shape[:2])
        for q, estimates in enumerate(self.curves):
            for each in estimates:
                for span, values in self._values(np.vstack([each.x, each.root]), points):
                    errors[span, q] = np.linalg.norm(values[1:], axis=0)
                    reach = critical[q] * errors[span, q]
                    limits[span, q, 0] = np.minimum(limits[span, q, 0], values[0] - reach)
                    limits[span, q, 1] = np.maximum(limits[span, q, 1], values[0] + reach)
        return limits, errors

    def pointwise(self, level: float) -> Floats:
        """Return each curve's critical value for one point."""
        freedom = [min(own[0].residual_freedom, 1.0 / EPS) for own in self.curves]
        return np.asarray(stdtrit(freedom, 0.5 + 0.5 * level))

    def simultaneous(self, level: float, points: Floats, rng: np.random.Generator) -> Floats:
        """Return the critical values for all points and curves at once, by simulation.

        The curves are drawn independently, which can only raise the value (Šidák's inequality).
        """
        largest, points = np.zeros(ERRORS.draws), thinned(points, ERRORS.judged_rows)
        for *_, roughest in self.curves:
            normals = rng.standard_normal((ERRORS.draws, len(roughest.root)))
            for _, values in self._values(roughest.root, points):
                errors = np.linalg.norm(values, axis=0)
                values /= np.where(errors > 0.0, errors, 1.0)
                largest = np.maximum(largest, np.abs(normals @ values).max(axis=1))
        if math.isfinite(freedom := min(own[0].residual_freedom for own in self.curves)):
            largest /= np.sqrt(rng.chisquare(freedom, ERRORS.draws) / freedom)
        return np.maximum(np.quantile(largest, level), self.pointwise(level))


def estimate(
    statement: Statement,
    family: Family,
    count: float,
    features: FeatureMap,
    fitted: Floats,
    shares: Sequence[float],
    rng: np.random.Generator,
) -> Estimates:
    """Estimate each curve at these shares of its ridge, from the fit's (Q, samples) values.

    `count` is the number of independent observations.
    """
    samples, space = statement.samples, statement.space
    design = features(samples.points)
    n_free = bool(space.n_biases) + space.trend * space.n_inputs

    def freedom(curvatures: Floats) -> float:
        weights = samples.per_point(samples.weights * curvatures)
        fits = RidgeFits(design, n_free, weights, np.zeros_like(weights), 0.0)
        return fits.at(max(2.0 * statement.regularizer.lambda_f, UNDERSMOOTHING.least)).freedom

    tools = NoiseTools(functools.partial(smooth, design, n_free), freedom)
    noises = family.slope_noise(samples, count, fitted, tools)
    curves = []
    for q, noise in enumerate(noises):
        working = _WorkingProblem(statement, design, n_free, fitted[q], noise, count, rng)
        equations = [each for each in statement.equations if each.W[q]]
        rows, values = _equalities(equations, features, design.width)
        curves.append([working.estimate(share, rows, values, rng) for share in shares])
    return Estimates(features, curves)


def _equalities(
    equations: list[Equation], features: FeatureMap, width: int
) -> tuple[Floats, Floats]:
    """Return the rows and right sides of equations on one curve's values."""
    rows = np.empty((len(equations), width))
    for row, each in zip(rows, equations, strict=True):
        first, places = distinct_rows(each.points)
        row[:] = features(each.points[first]).sums(np.bincount(places, each.weights)[None])[0]
    return rows, np.array([each.value for each in equations])


def _probes(width: int, count: int | None, rng: np.random.Generator) -> Floats:
    """Return rows Z with ZᵀZ = I: exactly, or on average if there are to be `count` of them."""
    if count is None:
        return np.eye(width)
    return rng.choice([-1.0, 1.0], (count, width)) / math.sqrt(count)


class _WorkingProblem:
    """One curve's weighted least squares at the fit, with its noise and its band's ridge."""

    def __init__(
        self,
        statement: Statement,
        design: Design,
        n_free: int,
        fitted: Floats,
        noise: SlopeNoise,
        count: float,
        rng: np.random.Generator,
    ) -> None:
        samples = statement.samples
        scale = float(samples.weights @ noise.curvatures)
        weights = samples.per_point(samples.weights * noise.curvatures) / scale
        weighted = samples.per_point(samples.weights * (noise.curvatures * fitted - noise.slopes))
        #: Each point's part in the variance of the working responses' weighted mean.
        self.variances = samples.per_point(samples.weights * noise.variances) / scale**2
        self.variances += EPS**2 * weights  # data may have no noise at all
        self.fits = RidgeFits(design, n_free, weights, weighted / scale, self.variances.sum())

        own_ridge = 2.0 * statement.regularizer.lambda_f / scale
        own = self.fits.at(max(own_ridge, UNDERSMOOTHING.least))
        least_residual = max(min(ERRORS.least_residual, 0.5 * count), 1.0)
        most_freedom = count - least_residual
        start = self.fits.stiffened(own, most_freedom)
        inflation = count / max(count - start.freedom, 1.0) if noise.is_estimated else 1.0
        # A fit that all but interpolates has no residuals. What a stiffer one loses is noise.
        lost = max(float(self.fits.sums @ (own.x - start.x)), 0.0)
        self.variances += weights * lost / (count * inflation)
        variance = inflation * self.variances.sum()
        plausible = self.fits.least_plausible(start, variance, most_freedom)
        ridge = max(min(plausible, UNDERSMOOTHING.share * start.ridge), UNDERSMOOTHING.least)
        self.fit = self.fits.stiffened(self.fits.at(ridge), most_freedom)

        self.residual_freedom = math.inf
        if noise.is_estimated:
            self._allow_for_leverage(np.diff(samples.starts), rng)
            self.residual_freedom = max(count - self.fit.freedom - ERRORS.chosen, least_residual)
            self.variances *= count / self.residual_freedom
        self._middles = systems_of(design, self.variances)

    def _allow_for_leverage(self, repeats: Indices, rng: np.random.Generator) -> None:
        """Raise the variances of rows that the fit follows more than most towards the average.

        Their own residuals, as those of a rare level, are small whatever the noise.
        """
        weights, design = self.fits.weights, self.fits.design
        is_cheap = design.width**2 * len(weights) <= ERRORS.exact_leverages
        probes = _probes(design.width, None if is_cheap else ERRORS.leverage_probes, rng)
        values = design.predict(self.fit.system.draws(probes))
        leverages = weights * np.einsum("ij,ij->j", values, values) / repeats
        doubt = np.clip(ERRORS.leverage_rate * (leverages - leverages.mean()), 0.0, 1.0)
        self.variances += doubt * np.maximum(weights * self.variances.sum() - self.variances, 0.0)

    def estimate(
        self, share: float, rows: Floats, values: Floats, rng: np.random.Generator
    ) -> Estimate:
        """Return the estimate at a share of the band's ridge, given that  rows · x = values."""
        ridge, design = max(share * self.fit.ridge, UNDERSMOOTHING.least), self.fits.design
        fit = self.fit if ridge == self.fit.ridge else self.fits.at(ridge)
        prior = ERRORS.prior_share * ridge * self.variances.sum() * self.fits.penalised
        middle = self._middles(prior)
        probes = _probes(
            design.width, ERRORS.probes if design.width > ERRORS.exact_width else None, rng
        )
        x, root = fit.x, fit.system.solve(middle.times(middle.draws(probes)))
        if len(rows):
            responses = fit.system.solve(rows)
            gains = np.linalg.pinv(responses @ rows.T, hermitian=True) @ responses
            x = x + (values - rows @ x) @ gains
            root -= (root @ rows.T) @ gains
        return Estimate(x, root, ridge, self.residual_freedom)
