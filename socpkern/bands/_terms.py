"""The limits of a single term, and the test that it is zero."""

import numpy as np
from scipy.special import fdtrc

from socpkern._types import EPS, TINY, Floats
from socpkern.bands._contrasts import beside
from socpkern.bands._estimate import Estimate
from socpkern.bands._inference import Inference
from socpkern.bands._isotonic import isotonic, precisions
from socpkern.bands._limits import band, bounds_on
from socpkern.bands._settings import TESTS
from socpkern.kernels._operators import along
from socpkern.model._model import Model
from socpkern.model._plots import PlottedLimits
from socpkern.model._terms import inputs_of, term_values


def term_effects(
    inference: Inference, term: int, X: Floats, reference: Floats, shares: Floats, level: float
) -> tuple[Floats, Floats]:
    """Return a term at X less its mean at reference rows: (n, Q, 3) with limits, and the errors."""
    model, estimates, which = inference.model, inference.estimates, range(term, term + 1)
    forms = inference.forms.of_term(term, X, reference, shares)
    limits, errors = estimates.limits(forms, estimates.pointwise(level))
    values = term_values(model, np.vstack([X, reference]), which)[:, 0]
    return beside(values[: len(X)] - shares @ values[len(X) :], limits), errors


def plotted_limits(inference: Inference, level: float) -> PlottedLimits:
    """Return the limits of the prediction, and those of each term about its mean over the rows."""
    model, (points, shares) = inference.model, some_points(inference)

    def of_term(term: int, X: Floats) -> Floats:
        effects, errors = term_effects(inference, term, X, points, shares, level)
        (j, *others), limits = inputs_of(model)[term], effects[:, :, 1:]
        if not others:  # X runs along the column
            on_curve = X[:, j] < model.units.ceilings[j]
            limits[on_curve] = _as_monotone(model, j, effects[on_curve], errors[on_curve])
        mean = shares @ term_values(model, points, range(term, term + 1))[:, 0]
        return beside(effects[:, :, 0], limits)[:, :, 1:] + mean[:, None]

    return PlottedLimits(lambda X: band(inference, X, "clip", level), of_term)


def _as_monotone(model: Model, j: int, effects: Floats, errors: Floats) -> Floats:
    """Return the limits along an input, as monotone as the shapes are on the whole domain."""
    limits, domain = effects[:, :, 1:].copy(), model.units.domain
    corners = np.array(domain.bounds)
    for bound in bounds_on(model, along(model.units.n_inputs, j)):
        parts = (
            bound._replace(region=part) for part in bound.region.convex_parts(len(domain.lower))
        )
        if bound.sign * (bound.bound or 0.0) >= 0.0 and any(
            p.rows(corners, domain).all() for p in parts
        ):
            for q, side in np.ndindex(limits.shape[1:]):
                rising = isotonic(bound.sign * limits[:, q, side], precisions(errors[:, q]))
                limits[:, q, side] = bound.sign * rising
    return limits


def some_points(inference: Inference) -> tuple[Floats, Floats]:
    """Return a bounded number of training points, and shares under which they stand for all."""
    samples = inference.task.training.samples
    shares = samples.per_point(samples.weights)
    if len(shares) <= TESTS.points:
        return samples.points, shares
    drawn = inference.rng("points").choice(len(shares), TESTS.points, p=shares / shares.sum())
    drawn, counts = np.unique(drawn, return_counts=True)
    return samples.points[drawn], counts / TESTS.points


def term_freedoms(inference: Inference) -> Floats:
    """Return each term's effective degrees of freedom at the fit's penalty, per curve."""
    terms, freedoms = inference.forms.terms, []
    for step in inference.steps:
        fit = step.at_penalty
        freedoms.append(1.0 - fit.ridge * step.fits.penalised * fit.system.inverse_diagonal())
    shares = np.maximum(np.mean(freedoms, axis=0), 0.0)
    return np.bincount(terms[terms >= 0], shares[terms >= 0], len(inputs_of(inference.model)))


def p_values(inference: Inference) -> Floats:
    """Test each term against a constant. Several curves are combined by Simes' rule."""

    def compute() -> Floats:
        points, shares = some_points(inference)
        terms = range(len(inputs_of(inference.model)))
        by_curve = np.reshape(
            [_test(inference, term, points, shares) for term in terms], (-1, len(inference.steps))
        )
        ranks = np.arange(1.0, by_curve.shape[1] + 1)
        return np.asarray((np.sort(by_curve, axis=1) * ranks[-1] / ranks).min(axis=1))

    return inference.remembered("p-values", compute).copy()


def _test(inference: Inference, term: int, points: Floats, shares: Floats) -> list[float]:
    """Return each curve's p-value for the variance of its term over the points.

    As in Wood's test (Biometrika, 2013), the smooth directions that the fit keeps count most: each
    principal component of the term's features has the weight that the fit's penalty leaves it.
    """
    forms, roots = inference.forms.at(points), np.sqrt(shares)
    is_member = inference.forms.terms == term

    def centred(x: Floats) -> Floats:
        values = forms.results(x) / inference.model.units.y_scale
        return (values - (values @ shares)[:, None]) * roots

    estimates = [first for first, *_ in inference.estimates.curves]
    stacks = [np.vstack([estimate.x, estimate.root]) for estimate in estimates]
    if (members := np.flatnonzero(is_member)).size > TESTS.most_features:
        scores = [centred(stack * is_member) for stack in stacks]
    else:
        features = centred((members[:, None] == np.arange(len(is_member))).astype(float))
        variances, axes = np.linalg.eigh(features @ features.T)
        variances = np.where(
            variances > TESTS.rounding * variances.max(initial=0.0), variances, 0.0
        )
        scores = [
            stack[:, members] @ axes * variances / np.sqrt(variances + step.at_penalty.ridge)
            for stack, step in zip(stacks, inference.steps, strict=True)
        ]
    return list(map(_tail, scores, estimates))


def _tail(scores: Floats, estimate: Estimate) -> float:
    """Return the chance of a longer first row, whose covariance has the other rows as a root.

    Its squared length is a weighted sum of χ² variables. That is matched in three moments by one
    χ² (Pearson), which becomes an F where the size of the noise is estimated.
    """
    observed, root = float(scores[0] @ scores[0]), scores[1:]
    covariance = root @ root.T if len(root) < root.shape[1] else root.T @ root
    if (mean := float(np.trace(covariance))) <= TINY:
        return float(observed <= TINY)
    covariance /= mean
    second, third = np.sum(covariance**2), np.sum(covariance @ covariance * covariance)
    freedom = second**3 / third**2
    statistic = freedom + (observed / mean - 1.0) * second / third
    residual_freedom = min(estimate.residual_freedom, EPS**-0.5)
    return float(fdtrc(freedom, residual_freedom, max(statistic, 0.0) / freedom))
