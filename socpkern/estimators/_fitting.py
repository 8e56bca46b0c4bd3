"""From a task to a proven model: the first candidate that can be certified."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from socpkern._errors import GapWarning, InfeasibleError, InteractionWarning, SolverError
from socpkern._progress import progress_bar, stage
from socpkern.estimators._empty_columns import FilledColumns
from socpkern.model._model import Model
from socpkern.model._task import Setting, Task
from socpkern.tuning._candidates import Candidate, UserChoices, candidates
from socpkern.tuning._turning import with_turning_points
from socpkern.tuning.pairs._lost import bent_pairs, left_out_pairs

# A fit with so small an open gap is kept, with its warning, rather than the next candidate.
USABLE_GAP = 1e-2


class Fitted(NamedTuple):
    """A model, and what its user should be warned of."""

    model: Model
    warnings: list[Warning]


def fit_model(task: Task, given: UserChoices) -> Fitted:
    """Return the first candidate's fit that is certified, or else the one with the least gap."""
    errors, fits = [], []
    with progress_bar(bool(task.options.verbose)):
        for candidate in _candidates(task, given):
            try:
                fits.append(_fit(task, candidate))
            except (InfeasibleError, SolverError) as error:
                errors.append(error)
                continue
            report = fits[-1].model.solution.report
            if report.status == "optimal" or report.gap <= USABLE_GAP:
                return fits[-1]
    if not fits:
        raise errors[0]
    return min(fits, key=lambda fit: fit.model.solution.report.gap)


def _fit(task: Task, candidate: Candidate) -> Fitted:
    kernel, choice, left_out = candidate
    setting = Setting(kernel, choice.lambda_f, choice.smoothing)
    task = with_turning_points(task.solvable(setting), setting)
    stage("fit", 0.95, 4)
    try:
        solution, advice, freedom = task.solve(task.state(setting))
    except SolverError:
        # Where shapes touch, a central curve's pairs can leave the other curves no slack at all.
        if not getattr(kernel, "shares_centre", False):
            raise
        apart: Any = kernel
        return _fit(task, candidate._replace(kernel=replace(apart, shares_centre=False)))
    parts = task.units(kernel), solution, task.shapes, task.family.quantiles, choice
    model = Model(*parts, task.training.preview, freedom=freedom, task=task)
    lost_pairs = *left_out_pairs(task, left_out), *bent_pairs(model, task)
    warnings: list[Warning] = [GapWarning(advice)] if advice else []
    return Fitted(model, warnings + list(map(InteractionWarning, lost_pairs)))


def _candidates(task: Task, given: UserChoices) -> Iterator[Candidate]:
    """Yield the candidates. Empty columns take no part in the choice of the default model."""
    columns = FilledColumns(task)
    if not ((given.kernel is None or given.kernel.is_open) and columns.can_narrow()):
        yield from candidates(task, given)
        return
    given = given._replace(interactions=columns.narrow_pairs(given.interactions))
    if given.folding.given is not None:
        rows, folds = given.folding.given
        dealt = rows._replace(points=rows.points[:, columns.filled]), folds
        given = given._replace(folding=replace(given.folding, given=dealt))
    for candidate in candidates(columns.narrow_task(), given):
        left_out = columns.widen_groups(candidate.left_out)
        yield candidate._replace(kernel=columns.widen(candidate.kernel), left_out=left_out)
