"""Limits for a new y: conformal prediction on leave-one-out residuals, over a smooth spread.

With h a row's leverage, its residual as if it were left out has 1 / (1 − h) times the variance of
the noise. That of a new row has 1 + v times it, where v is the variance of the fit there. Over
those factors and the spread, old and new residuals are about exchangeable, so the ranks of the old
ones give the limits. Both factors are those of the intervals' smaller ridge, since between sparse
rows a fit's bias outweighs its variance.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from socpkern._types import EPS, Floats, Indices
from socpkern.bands._bounds import bounds_on
from socpkern.bands._inference import Inference
from socpkern.bands._lines import along_lines
from socpkern.estimators._fitting import fit_model
from socpkern.families._family import row_shares
from socpkern.families._likelihoods import LogLinear
from socpkern.kernels._operators import along
from socpkern.model._model import Model
from socpkern.model._task import Task
from socpkern.problem._options import Options
from socpkern.problem._penalties import Regularizer
from socpkern.problem._samples import Samples, winsorised
from socpkern.problem._smooth_losses import GammaLoss
from socpkern.tuning._candidates import UserChoices
from socpkern.tuning.validation._folds import N_FOLDS, Folding


@dataclass(frozen=True)
class CalibrationSettings:
    """How held-out residuals and their spread are estimated."""

    fewest_rows: int = 5
    least_freedom: float = 3.0  # the residual degrees of freedom of a fit that all but interpolates
    chosen: float = 3.0  # degrees of freedom that go to the warp, the bandwidth and the penalty
    most_leverage: float = 0.95  # a row that alone decides its fit has no residual to scale
    probes: int = 64  # random rows that estimate the leverages of a large table
    rows: int = 20_000  # the most rows whose residuals are ranked
    spread_rows: int = 5_000  # the most rows on which the spread is fitted
    reach: float = 10.0  # the residuals' sizes are winsorised at this many interdecile ranges
    least_size: float = 1e-3  # a residual's least size over the mean, as gamma takes no zero
    gap: float = 0.05  # the optimality gap of the spread's fit, which need not be the best


CALIBRATION = CalibrationSettings()


def prediction_band(inference: Inference, X: Floats, mode: str, level: float) -> Floats:
    """Return (n, 2) limits that hold a new y at this rate."""
    model, value = inference.model, along(X.shape[1])
    residuals = inference.remembered("held-out residuals", lambda: HeldOutResiduals(inference))
    placed, centre = model.place(X, mode), model.evaluate(value, X, mode)[:, [residuals.curve]]
    limits = centre + residuals.scales(placed)[:, None] * residuals.quantiles(level)
    critical = inference.of_values.pointwise(level)
    lines = along_lines(inference, X, None, mode, critical)[:, residuals.curve]
    limits += np.diff(lines) * [-0.5, 0.5]
    # A bound on the curve is taken for one on y, unless some training row is beyond it.
    samples = inference.task.training.samples
    for bound in bounds_on(model, value):
        is_inside = bound.rows(samples.points, model.units.domain)[samples.places]
        if (bound.sign * (samples.y[is_inside] - bound.bound) >= 0.0).all():
            bound.apply(limits, bound.rows(placed, model.units.domain))
    return limits


class HeldOutResiduals:
    """The standardised residuals about the mean, or about the quantile nearest to the median."""

    def __init__(self, inference: Inference) -> None:
        self.inference, training = inference, inference.task.training
        if training.count < CALIBRATION.fewest_rows:
            raise ValueError(
                f"prediction_band needs at least {CALIBRATION.fewest_rows} distinct rows, but the "
                f"fit had {training.count:g}"
            )
        self.curve = int(np.abs(np.subtract(inference.model.quantiles or [0.5], 0.5)).argmin())
        step, shares = inference.steps[self.curve], row_shares(training.samples, training.count)
        self.mean_share = float(training.samples.weights @ shares)
        self.freedom = max(training.count - step.at_penalty.freedom, CALIBRATION.least_freedom)
        residual_share = min(self.freedom / training.count, 1.0)
        # Leaving a row out does not undo its part in the choice of the kernel and the penalty.
        self.optimism = math.sqrt(1.0 + CALIBRATION.chosen / self.freedom)
        if step.groups is not None:
            self.freedom = min(self.freedom, step.groups.freedom)
        # A new row comes from a new group, so a row's whole group counts as left out.
        rng, scale = inference.rng("leverages"), math.sqrt(max(step.design_effect, 1.0))
        self.fit_root, self.root = (
            scale * step.inverse_root(fit, CALIBRATION.probes, rng)
            for fit in (step.at_penalty, step.undersmoothed)
        )

        rows = _some_rows(inference, len(shares), CALIBRATION.rows)
        samples = replace(training.samples, shares=shares).subset(rows)[0]
        residuals = self._held_out(rows, shares[rows], samples)
        sizes = winsorised(np.abs(residuals), samples.weights, CALIBRATION.reach)
        sizes = np.maximum(sizes, max(CALIBRATION.least_size * (samples.weights @ sizes), EPS))
        self.spread = _fit_spread(
            inference, rows, replace(samples, y=sizes[:, None]), residual_share
        )

        shares = row_shares(samples, training.count)
        self.size = 1.0 / float(samples.weights @ shares)  # Kish's
        # The spread follows each row too. One Newton step leaves that row out.
        spreads = self._spreads(samples.points)[samples.places]
        leverage = min((1.0 + sum(self.spread.freedom or ())) / self.size, 0.5)
        influences = np.minimum(sizes / spreads - 1.0, CALIBRATION.reach)
        scores = residuals / (spreads * np.exp(-leverage / (1.0 - leverage) * influences))
        # A sample may stand for many rows. It has the ranks from its first to its last.
        order = np.argsort(scores)
        weights, half = samples.weights[order], 0.5 * np.minimum(shares, samples.weights)[order]
        ranks = np.cumsum(weights)[:, None] - np.column_stack([weights - half, half])
        self.levels = (self.size * ranks.ravel() + 0.5) / (self.size + 1.0)
        self.scores = np.repeat(scores[order], 2)

    def _held_out(self, rows: Indices, shares: Floats, samples: Samples) -> Floats:
        """Return some samples' residuals as if each were left out, scaled to the noise's size."""
        inference, step = self.inference, self.inference.steps[self.curve]
        slopes, curvatures = step.noise.slopes[rows], step.noise.curvatures[rows]

        def leverages(root: Floats) -> Floats:
            variances = self._variances(samples.points, root)[samples.places]
            relative = shares * curvatures / step.mean_curvature
            return np.minimum(relative * variances, CALIBRATION.most_leverage)

        residuals = inference.statement.samples.y[rows, 0] - inference.fitted[self.curve, rows]
        residuals -= (1.0 / (1.0 - leverages(self.fit_root)) - 1.0) * slopes / curvatures
        return residuals * np.sqrt(1.0 - leverages(self.root))

    def _variances(self, X: Floats, root: Floats) -> Floats:
        """Return a fit's variance at each point, over that of the mean of all rows."""
        y_scale, variances = self.inference.model.units.y_scale, np.empty(len(X))
        for span, results in self.inference.forms.at(X).chunks(root):
            variances[span] = np.sum((results / y_scale) ** 2, axis=0)
        return variances

    def _spreads(self, X: Floats) -> Floats:
        return np.exp(self.spread.evaluate(along(X.shape[1]), X, "clip")[:, 0])

    def scales(self, X: Floats) -> Floats:
        """Return the size of a new row's residual, in the units of y."""
        spreads = self.inference.model.units.y_scale * self._spreads(X)
        return spreads * np.sqrt(1.0 + self.mean_share * self._variances(X, self.root))

    def quantiles(self, level: float) -> Floats:
        """Return the two scores that hold a new one at this rate.

        Student's t widens them beyond the ranks that few rows have, and for few residual degrees of
        freedom or few groups.
        """
        wanted = np.array([0.5 - 0.5 * level, 0.5 + 0.5 * level])
        reached = np.clip(wanted, min(self.levels[0], 0.25), max(self.levels[-1], 0.75))
        middle, *ends = np.interp([0.5, *reached], self.levels, self.scores)
        freedom = max(self.size - 1.0, 1.0)
        widening = stdtrit(min(freedom, self.freedom), wanted) / stdtrit(freedom, reached)
        return np.asarray(middle + self.optimism * widening * (ends - middle))


def _some_rows(inference: Inference, count: int, most: int) -> Indices:
    return np.sort(inference.rng("rows").choice(count, min(count, most), replace=False))


def _fit_spread(
    inference: Inference, rows: Indices, samples: Samples, residual_share: float
) -> Model:
    """Fit the default additive model to the residuals' sizes, under the gamma family.

    It is a second model, as the spread may vary with a column that the mean does not. `samples`
    are these `rows` of the training samples, with the sizes for y. They are worth only
    `residual_share` of as many independent ones.
    """
    training, options = inference.task.training, inference.task.options
    effect = 1.0  # sizes that go together within a group are fewer observations
    if (grouping := training.grouping) is not None:
        centred = np.zeros(len(training.samples))
        centred[rows] = samples.y[:, 0] - samples.weights @ samples.y[:, 0]
        sums = np.bincount(grouping.groups, grouping.weights * centred[grouping.samples])
        squares = training.samples.weights * row_shares(training.samples, training.count)
        effect = float(sums**2 @ (1.0 / grouping.copies)) / (float(squares @ centred**2) or 1.0)
        effect = max(effect, 1.0)
    effect /= residual_share
    samples = samples.subset(_some_rows(inference, len(samples), CALIBRATION.spread_rows))[0]
    count = training.count * len(samples) / len(training.samples) / effect
    samples = replace(samples, shares=effect * row_shares(samples, count))
    task = Task(
        replace(training, samples=samples, count=max(count, 2.0), grouping=None),
        LogLinear((GammaLoss(),)),
        shapes=(),
        regularizer=Regularizer(1.0),
        has_intercept=True,
        trend=None,
        standardize=True,
        domain=None,
        options=Options(gap_tol=CALIBRATION.gap, max_memory=options.max_memory),
    )
    choices = UserChoices(None, None, None, 0, False, Folding(N_FOLDS, None, None, 0), False)
    return replace(fit_model(task, choices).model, task=None)
