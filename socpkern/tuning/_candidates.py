"""The settings to try, the best first: by marginal likelihood, or by cross-validation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.kernels._base import Kernel, needs_bandwidth
from socpkern.model._model import Choice
from socpkern.model._task import Setting, Task
from socpkern.tuning._defaults import Defaults, ScoredGrid
from socpkern.tuning.validation._cross_validation import (
    TIE,
    bandwidth_grid,
    choose,
    lambda_grid,
    lambdas_around,
)
from socpkern.tuning.validation._folds import Folding


class UserChoices(NamedTuple):
    """What the user gave. None stands for "auto"."""

    kernel: Kernel | None
    lambda_f: float | None
    smoothing: float | None
    interactions: Any
    extrapolates: bool  # whether the formula will be used outside the domain
    folding: Folding
    validates: bool  # whether cross-validation was asked for


class Candidate(NamedTuple):
    """A kernel, and what goes with it."""

    kernel: Kernel
    choice: Choice
    left_out: Sequence[Sequence[int]] = ()  # pairs that the data want, but that the shapes rule out


def candidates(task: Task, given: UserChoices) -> Iterator[Candidate]:
    """Yield kernels and penalties. Those after the first are for when a fit cannot be certified."""
    kernel = given.kernel
    if kernel is not None and not kernel.is_open:
        if not (isinstance(given.interactions, str) and given.interactions == "auto"):
            raise ValueError(
                "interactions belongs to the default model: leave out kernel, lambda_f, norm_bound "
                "and covering, or give kernel=Spline()"
            )
        if kernel.is_standardised or (given.lambda_f is not None and not needs_bandwidth(kernel)):
            yield _validated(task, given, kernel)
            return
    defaults = Defaults(task, kernel, given.interactions, given.extrapolates)
    grid = defaults.grid()
    yield _best(task, given, grid)
    if defaults.n_inputs == 1:
        # Knots that only a warp tells apart can be too close for doubles to prove a curvature.
        unwarped = defaults.grid(may_warp=False)
        if unwarped.kernels != grid.kernels:
            yield _best(task, given, unwarped)


def _best(task: Task, given: UserChoices, grid: ScoredGrid) -> Candidate:
    """Return a grid's best cell, by its own scores or by cross-validation."""
    lambdas, smoothing = grid.lambdas, grid.smoothing
    if given.smoothing is not None or given.lambda_f is not None:
        smoothing = given.smoothing or 0.0
    losses: Floats | None = grid.losses
    row, column = divmod(int(grid.losses.argmin()), len(lambdas))
    if given.lambda_f is not None:
        lambdas, column = np.array([given.lambda_f]), 0
        losses = grid.losses.min(axis=1, keepdims=True)
    elif given.validates:
        lambdas = lambdas_around(lambdas[grid.losses.argmin(axis=1)], row)
    if given.validates:
        # A tie is at most a unit of log-likelihood, or many rows would have clear effects shrunk.
        tie = min(TIE, 1.0 + 2.0 / task.training.count)
        row, column, losses = choose(task, grid.kernels, lambdas, smoothing, given.folding, tie)
    axes = {"bandwidth": grid.bandwidths, "lambda_f": lambdas}
    results = None if losses is None else {**axes, "loss": losses}
    choice = Choice(float(grid.bandwidths[row]), float(lambdas[column]), results, smoothing)
    return Candidate(grid.kernels[row], choice, grid.left_out)


def _validated(task: Task, given: UserChoices, kernel: Kernel) -> Candidate:
    """Choose what a given kernel leaves open, on grids."""
    smoothing, is_auto = given.smoothing or 0.0, needs_bandwidth(kernel)
    if given.lambda_f is not None and not is_auto:
        return Candidate(kernel, Choice(None, given.lambda_f, None, smoothing))
    statement = task.state(Setting(kernel.with_bandwidth(1.0), 1.0))
    widths = bandwidth_grid(kernel, statement) if is_auto else np.ones(1)
    lambdas = lambda_grid(statement) if given.lambda_f is None else np.array([given.lambda_f])
    kernels = [kernel.with_bandwidth(width) for width in widths.tolist()]
    row, column, losses = choose(task, kernels, lambdas, smoothing, given.folding)
    results = None if losses is None else {"lambda_f": lambdas, "loss": losses}
    if results and is_auto:
        results["bandwidth"] = widths
    bandwidth = float(widths[row]) if is_auto else None
    return Candidate(kernels[row], Choice(bandwidth, float(lambdas[column]), results, smoothing))
