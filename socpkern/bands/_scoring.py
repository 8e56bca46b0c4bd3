"""An undersmoothed linear estimate of one curve, with its sandwich covariance.

The estimate is one step of Fisher scoring from the fit, with a smaller ridge and no inequalities.
With H the penalised Gram matrix of the curvatures and V that of the slopes' variances, its
covariance is  H⁻¹ (V + prior) H⁻¹.  Equalities enter by conditioning.
"""

import math

import numpy as np

from socpkern._types import EPS, Floats, Indices
from socpkern.bands._estimate import Estimate, probes
from socpkern.bands._groups import GroupedScores
from socpkern.bands._ridges import RidgeFit, RidgeFits, systems_of
from socpkern.bands._settings import ERRORS, JACKKNIFE, UNDERSMOOTHING
from socpkern.families._family import SlopeNoise
from socpkern.kernels._design import Design
from socpkern.model._training import Training
from socpkern.problem._statement import Statement


class ScoringStep:
    """One curve's weighted least squares at the fit, with its noise and the intervals' ridge.

    Attributes
    ----------
    at_penalty, undersmoothed : RidgeFit
        The regression at the fit's ridge, and at that of the intervals.
    variances : ndarray
        Each point's part in the variance of the working responses' weighted mean.
    design_effect : float
        The variance of the curve under the groups, over that of independent rows.
    """

    def __init__(
        self,
        statement: Statement,
        training: Training,
        design: Design,
        n_free: int,
        fitted: Floats,
        noise: SlopeNoise,
        ridge_shares: Floats,
        rng: np.random.Generator,
    ) -> None:
        samples, count, self.noise = statement.samples, training.count, noise
        self.mean_curvature = scale = float(samples.weights @ noise.curvatures)
        weights = samples.per_point(samples.weights * noise.curvatures) / scale
        weighted_responses = (noise.curvatures * fitted - noise.slopes) / scale
        weighted = samples.per_point(samples.weights * weighted_responses)
        self.variances = samples.per_point(samples.weights * noise.variances) / scale**2
        self.variances += EPS**2 * weights  # data may have no noise at all
        self.fits = RidgeFits(design, n_free, weights, weighted, self.variances.sum())

        ridge = 2.0 * statement.regularizer.lambda_f / scale
        self.at_penalty = self.fits.at(max(ridge, UNDERSMOOTHING.least))
        least_residual = max(min(ERRORS.least_residual, 0.5 * count), 1.0)
        most_freedom = count - least_residual
        start = self.fits.stiffened(self.at_penalty, most_freedom)
        inflation = count / max(count - start.freedom, 1.0) if noise.is_estimated else 1.0
        # A fit that all but interpolates has no residuals. What a stiffer one loses is noise.
        lost = max(float(self.fits.sums @ (self.at_penalty.x - start.x)), 0.0)
        self.variances += weights * lost / (count * inflation)
        variance = inflation * self.variances.sum()

        self.groups, self.design_effect = None, 1.0
        if training.grouping is not None:
            working = noise.curvatures / scale, weighted_responses
            self.groups = GroupedScores(training.grouping, samples.places, design, *working)
            self.design_effect = self.groups.design_effect(start, self.fits, variance, rng)
        plausible = self.fits.least_plausible(start, self.design_effect * variance, most_freedom)
        ridge = max(min(plausible, UNDERSMOOTHING.share * start.ridge), UNDERSMOOTHING.least)
        fit, self.ridge_shares = self.fits.at(ridge, ridge_shares), ridge_shares
        if fit.freedom > most_freedom:
            fit = self.fits.stiffened(self.fits.at(ridge), most_freedom)
            self.ridge_shares = np.ones_like(ridge_shares)
        self.undersmoothed = fit

        self.residual_freedom = math.inf
        if noise.is_estimated:
            self._allow_for_leverage(np.diff(samples.starts), rng)
            self.residual_freedom = max(count - fit.freedom - ERRORS.chosen, least_residual)
            self.variances *= count / self.residual_freedom
        if self.groups is not None:
            # Where the inputs vary between groups, each part of a curve rests on only some of them.
            parts = np.clip(min(self.design_effect, fit.freedom - 1.0), 1.0, JACKKNIFE.most_parts)
            freedom = max(self.groups.freedom / float(parts), 1.0)
            self.residual_freedom = min(self.residual_freedom, freedom)

    def inverse_root(self, fit: RidgeFit, count: int, rng: np.random.Generator) -> Floats:
        """Return rows whose Gram matrix is H⁻¹: exactly if that is cheap, or else `count` draws."""
        width = self.fits.design.width
        is_cheap = width**2 * len(self.fits.weights) <= ERRORS.exact_leverages
        return fit.system.draws(probes(width, None if is_cheap else count, rng))

    def _allow_for_leverage(self, repeats: Indices, rng: np.random.Generator) -> None:
        """Raise the variances of rows that the fit follows more than most towards the average.

        Their own residuals, as those of a rare level, are small whatever the noise.
        """
        root = self.inverse_root(self.undersmoothed, ERRORS.leverage_probes, rng)
        weights, values = self.fits.weights, self.fits.design.predict(root)
        leverages = weights * np.einsum("ij,ij->j", values, values) / repeats
        doubt = np.clip(ERRORS.leverage_rate * (leverages - leverages.mean()), 0.0, 1.0)
        self.variances += doubt * np.maximum(weights * self.variances.sum() - self.variances, 0.0)

    def estimate(
        self,
        share: float,
        prior_shares: Floats | float,
        rows: Floats,
        values: Floats,
        rng: np.random.Generator,
    ) -> Estimate:
        """Return the estimate at a share of the intervals' ridge, given that  rows · x = values.

        `prior_shares` say how much of each coordinate's prior variance stands for the bias.
        """
        fit, design, variance = self.undersmoothed, self.fits.design, self.variances.sum()
        if (ridge := max(share * fit.ridge, UNDERSMOOTHING.least)) != fit.ridge:
            fit = self.fits.at(ridge, self.ridge_shares)
        prior = prior_shares * ridge * self.design_effect * variance * self.fits.penalised
        prior *= self.ridge_shares
        count = ERRORS.probes if design.width > ERRORS.exact_width else None
        if self.groups is None:
            middle = systems_of(design, self.variances)(prior)
            scores = middle.times(middle.draws(probes(design.width, count, rng)))
        else:
            from_prior = np.sqrt(prior) * probes(design.width, count, rng)
            scores = np.vstack([self.groups.scores(fit, variance, rng), from_prior])
            if len(scores) > design.width:
                scores = np.asarray(np.linalg.qr(scores, mode="r"))
        x, root = fit.x, fit.system.solve(scores)
        if len(rows):
            responses = fit.system.solve(rows)
            gains = np.linalg.pinv(responses @ rows.T, hermitian=True) @ responses
            x = x + (values - rows @ x) @ gains
            root -= (root @ rows.T) @ gains
        return Estimate(x, root, ridge, self.residual_freedom)
