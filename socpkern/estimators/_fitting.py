"""From a task to a proven model: the first candidate that can be certified."""

from dataclasses import replace

import numpy as np

from socpkern._errors import InfeasibleError, SolverError
from socpkern.model._model import Model
from socpkern.model._task import Setting, Task
from socpkern.problem._samples import thinned
from socpkern.problem._statement import Statement
from socpkern.solve._outcome import Outcome
from socpkern.tuning._candidates import Wishes, candidates
from socpkern.tuning._turning import with_turning_points

PREVIEW_ROWS = 2000
TRIAL_POINTS = 4000
USABLE_GAP = 1e-2  # up to which a model is kept, with its warning, over a worse one that closes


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
