"""What all intervals and tests of one fit share. It is worked out once, and kept with the model."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from socpkern._types import Floats
from socpkern.bands._estimate import Estimate, Estimates
from socpkern.bands._forms import FormMaker
from socpkern.bands._ridges import RidgeFits, smooth
from socpkern.bands._scoring import ScoringStep
from socpkern.bands._settings import ERRORS, UNDERSMOOTHING
from socpkern.families._family import NoiseTools
from socpkern.kernels._functionals import distinct_rows
from socpkern.kernels._operators import along
from socpkern.model._model import Model
from socpkern.model._task import Task
from socpkern.model._terms import inputs_of
from socpkern.model._training import Training

Result = TypeVar("Result")

PURPOSE = "an interval or a test"  # how error messages name what needs the training rows
SAME_DATA = 1e-6  # the relative change in the objective that the fit's own rows may show
KEPT_RESULTS = 8  # `Inference.remembered` keeps this many results


class Inference:
    """A model with its training rows, and the estimate and covariance that they give.

    Attributes
    ----------
    forms : FormMaker
    fitted : ndarray of shape (Q, samples)
        The fit's standardised values.
    steps : list of ScoringStep
        One for each curve.
    of_values : Estimates
        The estimate and covariance, with an allowance for the bias that is left in a value.
    """

    def __init__(self, model: Model, task: Task, seed: int | None) -> None:
        self.model, self.given, self.seed = model, task.training, seed
        self.task = task = task.in_memory(PURPOSE)
        self.statement = statement = task.state(model.setting)
        self._entropy = np.random.SeedSequence(seed).generate_state(2).tolist()
        self._results: dict[Hashable, Any] = {}
        samples, space = statement.samples, statement.space
        self.forms = FormMaker(model, task.engine(statement).features(statement))
        design = self.forms.features.design(samples.points)
        n_free = bool(space.n_biases) + space.trend * space.n_inputs
        self.fitted = model.solution.evaluate(along(space.n_inputs), samples.points)[
            samples.places
        ].T

        def freedom(curvatures: Floats) -> float:
            weights = samples.per_point(samples.weights * curvatures)
            fits = RidgeFits(design, n_free, weights, np.zeros_like(weights), 0.0)
            return fits.at(max(2.0 * statement.regularizer.lambda_f, UNDERSMOOTHING.least)).freedom

        tools = NoiseTools(functools.partial(smooth, design, n_free), freedom)
        noises = task.family.slope_noise(samples, task.training.count, self.fitted, tools)
        rng, shares = self.rng("noise"), self._ridge_shares()
        self.steps = [
            ScoringStep(statement, task.training, design, n_free, fitted, noise, shares, rng)
            for fitted, noise in zip(self.fitted, noises, strict=True)
        ]
        self.of_values = Estimates([[first] for first in self._estimate(1.0, self._prior_shares)])

    @functools.cached_property
    def of_changes(self) -> Estimates:
        """The same for differences, derivatives and terms. Along one spline they have more bias."""
        if self.model.units.n_inputs > 1 or self.model.first_term.knots(0) is None:
            return self.of_values
        return Estimates([[first] for first in self._estimate(1.0, ERRORS.change_share)])

    @functools.cached_property
    def of_whole_bands(self) -> Estimates:
        """The estimates, each beside a rougher one, since a bias anywhere spoils a whole band."""
        rougher = self._estimate(UNDERSMOOTHING.further, self._prior_shares)
        pairs = zip(self.of_values.curves, rougher, strict=True)
        return Estimates([[*first, second] for first, second in pairs])

    def rng(self, purpose: str) -> np.random.Generator:
        """Return a new generator, so that no result depends on what was asked before."""
        return np.random.default_rng([*self._entropy, *purpose.encode()])

    def remembered(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Return a dear result that does not depend on the rows asked for. The latest are kept."""
        result = self._results.pop(key, None)
        result = compute() if result is None else result
        self._results = dict([*self._results.items(), (key, result)][-KEPT_RESULTS:])
        return result

    def _estimate(self, share: float, prior_shares: Floats | float) -> list[Estimate]:
        rng = self.rng("covariance")
        return [
            step.estimate(share, prior_shares, *self._equalities(q), rng)
            for q, step in enumerate(self.steps)
        ]

    def _ridge_shares(self) -> Floats:
        """Return each coordinate's share of the intervals' ridge. A table's flags get little.

        One number decides such a term's weight. If it is small by chance, a ridge would shrink both
        the estimate and its limits.
        """
        points, terms = self.task.training.samples.points, inputs_of(self.model)
        is_table = points.shape[1] > 1 and self.model.first_term.has_centred_effects
        flags = [
            term
            for term, (j, *others) in enumerate(terms)
            if is_table and not others and _has_two_values(points[:, j])
        ]
        return np.where(np.isin(self.forms.terms, flags), UNDERSMOOTHING.flags, 1.0)

    @functools.cached_property
    def _prior_shares(self) -> Floats | float:
        """The share of each coordinate's prior variance that is added for the bias."""
        model, columns = self.model, self.model.units.columns
        if len(columns) == 1 or not model.first_term.has_centred_effects:
            return ERRORS.prior_share
        has_levels = [any(columns[j].levels for j in inputs) for inputs in inputs_of(model)]
        is_of_levels = np.isin(self.forms.terms, np.flatnonzero(has_levels))
        return np.where(is_of_levels, ERRORS.prior_share, ERRORS.column_share)

    def _equalities(self, q: int) -> tuple[Floats, Floats]:
        """Return the rows and right sides of the equations on one curve's values."""
        equations = [equation for equation in self.statement.equations if equation.W[q]]
        rows = np.empty((len(equations), len(self.forms.terms)))
        for row, equation in zip(rows, equations, strict=True):
            first, places = distinct_rows(equation.points)
            design = self.forms.features.design(equation.points[first])
            row[:] = design.sums(np.bincount(places, equation.weights)[None])[0]
        return rows, np.array([equation.value for equation in equations])


def _has_two_values(x: Floats) -> bool:
    return len(np.unique(x[:100])) <= 2 and len(np.unique(x)) == 2  # a few rows rule out most


def inference_of(model: Model, task: Task, seed: int | None) -> Inference:
    """Return the model's inference from these rows: the last one, if it was from the same."""
    last = vars(model).get("inference")
    if last is None or last.seed != seed or not _are_same(last.given, task.training):
        # As a cached property is kept: no copy, file or pickle of the model has it.
        last = vars(model)["inference"] = Inference(model, task, seed)
    return last


def _are_same(first: Training, second: Training) -> bool:
    def parts(training: Training) -> list[Any]:
        rows = training.samples
        numbers = training.count, training.total_weight, training.grouping is None
        arrays = rows.points, rows.places, rows.y, rows.weights, rows.offset, rows.shares
        return [numbers, *arrays, *(training.grouping or ())]

    return first is second or all(map(np.array_equal, parts(first), parts(second)))


def check_rows(model: Model, task: Task) -> None:
    """Raise unless these are the rows that the model was fitted on."""
    given, fitted = task.units(model.setting.kernel), model.units
    if np.shape(given.x_shift) == np.shape(fitted.x_shift):
        statement, report = task.state(model.setting), model.solution.report
        loss = statement.loss(
            model.solution.evaluate(along(given.n_inputs), statement.samples.points)
        )
        shifts = [
            (given.y_shift - fitted.y_shift) / given.y_scale,
            math.log(given.y_scale / fitted.y_scale),
        ]
        if (
            max(map(abs, shifts)) <= SAME_DATA
            and report.objective * (1.0 + SAME_DATA) + 1e-12 - loss >= 0.0
        ):
            return
    raise ValueError("data is not what the model was fitted on: give the same X, y and weights")
