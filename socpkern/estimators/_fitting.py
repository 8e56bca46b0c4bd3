"""From a task to a proven model: the first candidate that can be certified."""

from collections.abc import Iterator

from socpkern._errors import InfeasibleError, SolverError
from socpkern._progress import progress_bar, stage
from socpkern.estimators._empty_columns import FilledColumns
from socpkern.model._model import Model
from socpkern.model._task import Setting, Task
from socpkern.tuning._candidates import Candidate, UserChoices, candidates
from socpkern.tuning._turning import with_turning_points

# A fit with so small an open gap is kept, with its warning, rather than the next candidate.
USABLE_GAP = 1e-2


def fit_model(task: Task, given: UserChoices) -> tuple[Model, str | None]:
    """Return the model, and the text of a warning if its gap is open."""
    with progress_bar(bool(task.options.verbose)):
        return _first_certified(task, given)


def _first_certified(task: Task, given: UserChoices) -> tuple[Model, str | None]:
    errors, fits = [], []
    for kernel, choice in _candidates(task, given):
        setting = Setting(kernel, choice.lambda_f, choice.smoothing)
        try:
            task = task.solvable(setting)
            placed = with_turning_points(task, setting)
            stage("fit", 0.95, 4)
            solution, advice, freedom = placed.solve(placed.state(setting))
        except (InfeasibleError, SolverError) as error:
            errors.append(error)
            continue
        parts = task.units(kernel), solution, placed.shapes, task.family.quantiles, choice
        fits.append((Model(*parts, task.training.preview, freedom=freedom, task=placed), advice))
        if advice is None or solution.report.gap <= USABLE_GAP:
            return fits[-1]
    if not fits:
        raise errors[0]
    return min(fits, key=lambda fit: fit[0].solution.report.gap)


def _candidates(task: Task, given: UserChoices) -> Iterator[Candidate]:
    """Yield the candidates. Empty columns take no part in the choice of the default model."""
    columns = FilledColumns(task)
    if not ((given.kernel is None or given.kernel.is_open) and columns.can_narrow()):
        yield from candidates(task, given)
        return
    given = given._replace(interactions=columns.narrow_pairs(given.interactions))
    for candidate in candidates(columns.narrow_task(), given):
        yield candidate._replace(kernel=columns.widen(candidate.kernel))
