"""From a task to a proven model: the first candidate that can be certified."""

from dataclasses import replace
from typing import Any

import numpy as np

from socpkern._checks import non_negative
from socpkern._errors import InfeasibleError, SolverError
from socpkern.estimators._settings import Settings
from socpkern.model._model import Model
from socpkern.model._task import Setting, Task
from socpkern.model._training import Rows
from socpkern.problem._options import is_auto
from socpkern.problem._samples import thinned
from socpkern.problem._statement import Statement
from socpkern.solve._outcome import Outcome
from socpkern.splines._table import Table
from socpkern.tuning._candidates import Wishes, candidates
from socpkern.tuning._turning import with_turning_points
from socpkern.tuning.validation._folds import Folding, read_folds

PREVIEW_ROWS = 2000
TRIAL_POINTS = 4000
USABLE_GAP = 1e-2  # up to which a model is kept, with its warning, over a worse one that closes


def read_wishes(given: Settings, task: Task, X: Any, y: Any, groups: Any, rows: Rows) -> Wishes:
    """Return what an estimator's parameters fix, and what they leave open."""
    kernel, units, seed = given._given_kernel(), task.plain_units, given._seed()
    kernel = kernel.for_labels(units.labels) if isinstance(kernel, Table) else kernel
    is_open = isinstance(given.lambda_f, str) and given.norm_bound is None
    folds = read_folds(given.cv, X, y, groups, rows, seed)
    return Wishes(
        kernel and units.by_index(kernel),
        None if is_open else task.regularizer.lambda_f,
        None
        if is_auto(given.smoothing, "smoothing")
        else non_negative(given.smoothing, "smoothing"),
        given.interactions,
        given.extrapolation == "kernel",
        Folding(*folds, given.n_jobs, seed, task.options.verbose),
        given.cv is not None or groups is not None,
    )


def fit_model(task: Task, wishes: Wishes) -> tuple[Model, str | None]:
    """Return the model, and the text of a warning if its gap is open."""
    samples, errors, fits = task.training.samples, [], []
    rows = thinned(np.arange(len(samples)), PREVIEW_ROWS)
    preview = samples.points[samples.places[rows]], samples.y[rows, 0]
    for kernel, choice, is_trial in candidates(task, wishes):
        setting = Setting(kernel, choice.lambda_f, choice.smoothing)
        try:
            placed = with_turning_points(task, setting)
            solution, advice, freedom = (_try if is_trial else Task.solve)(
                placed, placed.state(setting)
            )
        except (InfeasibleError, SolverError) as error:
            errors.append(error)
            continue
        parts = task.units(kernel), solution, placed.curves.shapes, task.curves.quantiles, choice
        fits.append((Model(*parts, preview, freedom=freedom, task=placed), advice))
        if advice is None or (solution.report.gap <= USABLE_GAP and not is_trial):
            return fits[-1]
    if not fits:
        raise errors[0]
    return min(fits, key=lambda fit: fit[0].solution.report.gap)


def _try(task: Task, statement: Statement) -> Outcome:
    """Solve on a small budget of points, and on the whole one only if the gap then closes."""
    points = min(task.options.max_points, TRIAL_POINTS)
    outcome = replace(task, options=replace(task.options, max_points=points)).solve(statement)
    # Near the budget, it may have shaped the fit, and a refit would not give the same model.
    is_cramped = 2 * outcome.solution.report.n_points > points
    return task.solve(statement) if is_cramped and outcome.advice is None else outcome
