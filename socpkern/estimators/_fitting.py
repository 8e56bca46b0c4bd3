"""From a task to a proven model: the first candidate that can be certified."""

from collections.abc import Iterator

import numpy as np

from socpkern._errors import InfeasibleError, SolverError
from socpkern.estimators._empty_columns import FilledColumns
from socpkern.model._model import Model
from socpkern.model._task import Setting, Task
from socpkern.problem._samples import thinned
from socpkern.tuning._candidates import Candidate, Wishes, candidates
from socpkern.tuning._turning import with_turning_points

PREVIEW_ROWS = 2000
SURE = 0.25  # of a Gaussian kernel's lead over the splines: what its gap may cost it
USABLE_GAP = 1e-2  # up to which a model is kept, with its warning, over a worse one that closes


def fit_model(task: Task, wishes: Wishes) -> tuple[Model, str | None]:
    """Return the model, and the text of a warning if its gap is open."""
    samples, errors, fits = task.training.samples, [], []
    rows = thinned(np.arange(len(samples)), PREVIEW_ROWS)
    preview = samples.points[samples.places[rows]], samples.y[rows, 0]
    for kernel, choice, lead in _candidates(task, wishes):
        setting = Setting(kernel, choice.lambda_f, choice.smoothing)
        try:
            placed = with_turning_points(task, setting)
            solution, advice, freedom = placed.solve(placed.state(setting))
        except (InfeasibleError, SolverError) as error:
            errors.append(error)
            continue
        parts = task.units(kernel), solution, placed.shapes, task.family.quantiles, choice
        fits.append((Model(*parts, preview, freedom=freedom, task=placed), advice))
        if advice is None or solution.report.gap <= (USABLE_GAP if lead is None else SURE * lead):
            return fits[-1]
    if not fits:
        raise errors[0]
    return min(fits, key=lambda fit: fit[0].solution.report.gap)


def _candidates(task: Task, wishes: Wishes) -> Iterator[Candidate]:
    """Yield the candidates. Empty columns take no part in the choice of the default model."""
    columns = FilledColumns(task)
    if not ((wishes.kernel is None or wishes.kernel.is_open) and columns.can_narrow()):
        yield from candidates(task, wishes)
        return
    wishes = wishes._replace(interactions=columns.narrow_pairs(wishes.interactions))
    for candidate in candidates(columns.narrow_task(), wishes):
        yield candidate._replace(kernel=columns.widen(candidate.kernel))
