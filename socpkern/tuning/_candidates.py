"""The settings to try, the best first: by marginal likelihood, or by cross-validation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.kernels._base import Kernel, needs_bandwidth
from socpkern.model._model import Choice
from socpkern.model._task import Setting, Task
from socpkern.tuning._defaults import Defaults, ScoredGrid
from socpkern.tuning.validation._cross_validation import bandwidth_grid, choose, lambda_grid
from socpkern.tuning.validation._folds import Folding

# Cross-validation is asked for where rows depend on each other, and the marginal likelihood then
# smooths too little. So its grid reaches further above that choice than below: in powers of ten.
ABOVE, BELOW, STEP = 5.0, 2.0, 0.5


class Wishes(NamedTuple):
    """What the user gave. None stands for "auto"."""

    kernel: Kernel | None
    lambda_f: float | None
    smoothing: float | None
    interactions: Any
    pads: bool  # whether the formula will be used outside the domain
    folding: Folding
    validates: bool  # whether cross-validation was asked for


class Candidate(NamedTuple):
    """A kernel, and what goes with it."""

    kernel: Kernel
    choice: Choice
    lead: float | None = (
        None  # as in `ScoredGrid`; a spline stands ready if the covering is too dear
    )


def candidates(task: Task, wishes: Wishes) -> Iterator[Candidate]:
    """Yield kernels and penalties. Those after the first are for when a fit cannot be certified."""
    kernel = wishes.kernel
    is_default = kernel is None or kernel.is_open
    if not is_default and not (
        isinstance(wishes.interactions, str) and wishes.interactions == "auto"
    ):
        raise ValueError(
            "interactions belongs to the default model: leave out kernel, lambda_f, norm_bound and "
            "covering, or give kernel=Spline()"
        )
    if kernel is not None and not is_default:
        is_complete = wishes.lambda_f is not None and not needs_bandwidth(kernel)
        if is_complete or kernel.is_standardised:
            yield _validated(task, wishes, kernel)
            return
    defaults, tried = Defaults(task, kernel, wishes.interactions, wishes.pads), []
    for family in defaults.families():
        tried.append(_of_family(task, wishes, family))
        yield tried[-1]
    if is_default and task.plain_units.n_inputs == 1:
        # Knots that only a warp tells apart can be too close for doubles to prove a curvature.
        unwarped = _of_family(task, wishes, defaults.families(may_warp=False)[0])
        if unwarped.kernel != tried[0].kernel:
            yield unwarped


def _of_family(task: Task, wishes: Wishes, family: ScoredGrid) -> Candidate:
    kernels, bandwidths, lambdas, scores, smoothing, lead = family
    if wishes.smoothing is not None or wishes.lambda_f is not None:
        smoothing = wishes.smoothing or 0.0
    losses: Floats | None = scores
    row, column = map(int, np.unravel_index(scores.argmin(), scores.shape))
    if wishes.lambda_f is not None:
        lambdas, column, losses = np.array([wishes.lambda_f]), 0, scores.min(axis=1, keepdims=True)
    elif wishes.validates:
        powers = np.log10(lambdas[scores.argmin(axis=1)])
        lambdas = 10.0 ** np.arange(
            min(powers[row] + ABOVE, 3.0), max(powers.min() - BELOW, -11.0), -STEP
        )
    if wishes.validates:
        row, column, losses = choose(task, kernels, lambdas, smoothing, wishes.folding)
    results = (
        None if losses is None else {"bandwidth": bandwidths, "lambda_f": lambdas, "loss": losses}
    )
    choice = Choice(float(bandwidths[row]), float(lambdas[column]), results, smoothing)
    return Candidate(kernels[row], choice, lead)


def _validated(task: Task, wishes: Wishes, kernel: Kernel) -> Candidate:
    """Choose what a given kernel leaves open, on grids."""
    smoothing, is_auto = wishes.smoothing or 0.0, needs_bandwidth(kernel)
    if wishes.lambda_f is not None and not is_auto:
        return Candidate(kernel, Choice(None, wishes.lambda_f, None, smoothing))
    statement = task.state(Setting(kernel.with_bandwidth(1.0), 1.0))
    widths = bandwidth_grid(kernel, statement) if is_auto else np.ones(1)
    lambdas = lambda_grid(statement) if wishes.lambda_f is None else np.array([wishes.lambda_f])
    kernels = [kernel.with_bandwidth(width) for width in widths.tolist()]
    row, column, losses = choose(task, kernels, lambdas, smoothing, wishes.folding)
    results = None if losses is None else {"lambda_f": lambdas, "loss": losses}
    if results and is_auto:
        results["bandwidth"] = widths
    bandwidth = float(widths[row]) if is_auto else None
    return Candidate(kernels[row], Choice(bandwidth, float(lambdas[column]), results, smoothing))
