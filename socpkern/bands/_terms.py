"""The limits of a single term, and the test that it is zero."""

from collections.abc import Callable

import numpy as np
from scipy.special import fdtrc

from socpkern._types import EPS, TINY, Floats
from socpkern.bands._bounds import bounds_on
from socpkern.bands._contrasts import beside
from socpkern.bands._estimate import Estimate
from socpkern.bands._inference import Inference
from socpkern.bands._isotonic import isotonic, precisions
from socpkern.bands._limits import band
from socpkern.bands._settings import ERRORS, TESTS
from socpkern.kernels._operators import along
from socpkern.model._model import Model
from socpkern.model._plots import PlottedLimits
from socpkern.model._terms import inputs_of, term_values
from socpkern.reading._raw import TEXT


def term_effects(
    inference: Inference, term: int, X: Floats, reference: Floats, shares: Floats, level: float
) -> tuple[Floats, Floats]:
    """Return a term at X less its mean at reference rows: (n, Q, 3) with limits, and the errors."""
    model, estimates, which = inference.model, inference.of_changes, range(term, term + 1)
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
            limits = _as_monotone(model, j, X, limits, errors)
        mean = shares @ term_values(model, points, range(term, term + 1))[:, 0]
        return beside(effects[:, :, 0], limits)[:, :, 1:] + mean[:, None]

    return PlottedLimits(lambda X: band(inference, X, "clip", level), of_term)


def _as_monotone(model: Model, j: int, X: Floats, limits: Floats, errors: Floats) -> Floats:
    """Make a column's limits monotone on each stretch where the shapes make the model so."""
    units, limits = model.units, limits.copy()
    corners = at_corners(model, j, X)
    for bound in bounds_on(model, along(units.n_inputs, j)):
        is_monotone = bound.sign * (bound.bound or 0.0) >= 0.0
        for part in bound.region.convex_parts(units.n_inputs) if is_monotone else ():
            within = bound._replace(region=part)
            run = np.all([within.rows(corner, units.domain) for corner in corners], axis=0)
            for q, side in np.ndindex(limits.shape[1:]) if run.any() else ():
                rising = isotonic(bound.sign * limits[run, q, side], precisions(errors[run, q]))
                limits[run, q, side] = bound.sign * rising
    return limits


def at_corners(model: Model, j: int, X: Floats) -> list[Floats]:
    """Return X with its other columns at their least, and at their largest.

    Beside pairs, a column's term is a mean over the other columns. So it has only the shapes that
    hold at both.
    """
    is_kept = np.arange(model.units.n_inputs) == j
    return [np.where(is_kept, X, corner) for corner in model.units.domain.bounds]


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
    return inference.remembered("p-values", lambda: _p_values(inference)).copy()


def _p_values(inference: Inference) -> Floats:
    (points, shares), rng = some_points(inference), inference.rng("tests")
    forms, n_terms = inference.forms.at(points), len(inputs_of(inference.model))

    def centred(x: Floats) -> Floats:
        """Return rows whose squared lengths are the variances of functions over the points."""
        values = forms.results(x) / inference.model.units.y_scale
        return (values - (values @ shares)[:, None]) * np.sqrt(shares)

    estimates = [first for first, *_ in inference.of_changes.curves]
    stacks = [
        np.vstack(
            [estimate.x, estimate.root, step.inverse_root(step.undersmoothed, ERRORS.probes, rng)]
        )
        for estimate, step in zip(estimates, inference.steps, strict=True)
    ]
    chances = np.empty((n_terms, len(estimates)))
    for term in range(n_terms):
        components = _components(inference, term, centred, stacks)
        for q, (scores, estimate) in enumerate(zip(components, estimates, strict=True)):
            scores, inverse_root = np.split(scores, [1 + len(estimate.root)])
            chances[term, q] = _tail(_evened(scores, inverse_root), estimate)
    ranks = np.arange(1.0, len(estimates) + 1)
    return np.asarray((np.sort(chances, axis=1) * ranks[-1] / ranks).min(axis=1))


def _components(
    inference: Inference,
    term: int,
    centred: Callable[[Floats], Floats],
    stacks: list[Floats],
) -> list[Floats]:
    """Turn each curve's rows of coordinates into scores of one term, whose length is its size.

    As in Wood's test (Biometrika, 2013), the smooth directions that the fit keeps count most: each
    principal component of the term's features has the weight that the fit's penalty leaves it.
    The curves of a text column's levels are not centred, and can stand in for their number's own
    term. So what they have in common counts for that term.
    """
    model, terms = inference.model, inference.forms.terms
    inputs, is_member = inputs_of(model), terms == term
    if (members := np.flatnonzero(is_member)).size > TESTS.most_features:
        return [centred(stack * is_member) for stack in stacks]
    features = centred((members[:, None] == np.arange(len(terms))).astype(float))
    variances, axes = np.linalg.eigh(features @ features.T)
    axes[:, variances <= TESTS.rounding * variances.max(initial=0.0)] = 0.0
    with_levels = [
        pair
        for pair, columns in enumerate(inputs)
        if set(inputs[term]) < set(columns)
        and all(model.units.columns[j].kind == TEXT for j in set(columns) - set(inputs[term]))
    ]
    components = []
    for stack, step in zip(stacks, inference.steps, strict=True):
        scores = stack[:, members] @ axes * variances
        if with_levels:
            scores += centred(stack * np.isin(terms, with_levels)) @ (features.T @ axes)
        components.append(scores / np.sqrt(np.abs(variances) + step.at_penalty.ridge))
    return components


def _evened(scores: Floats, inverse_root: Floats) -> Floats:
    """Scale down the directions that other terms can mimic, lest their noise drown the rest.

    `inverse_root` has the scores of a root of H⁻¹. For a term alone, no singular value exceeds 1.
    """
    _, sizes, axes = np.linalg.svd(inverse_root, full_matrices=False)
    return scores - (scores @ axes.T * (1.0 - 1.0 / np.maximum(sizes, 1.0))) @ axes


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
    mean *= 1.0 + TESTS.selection * (1.0 - second)  # one direction leaves nothing to choose
    statistic = freedom + (observed / mean - 1.0) * second / third
    residual_freedom = min(estimate.residual_freedom, EPS**-0.5)
    return float(fdtrc(freedom, residual_freedom, max(statistic, 0.0) / freedom))
