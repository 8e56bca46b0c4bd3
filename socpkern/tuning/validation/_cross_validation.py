"""Choosing what is "auto", by seeded cross-validation on a grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from socpkern._progress import advance, stage
from socpkern._threads import serial_blas
from socpkern._types import Floats, Indices
from socpkern.engines._engine import Engine
from socpkern.kernels._additive import split_terms
from socpkern.kernels._base import Kernel
from socpkern.model._task import Setting, Task, standardized
from socpkern.model._units import moments
from socpkern.problem._statement import Statement
from socpkern.tuning.validation._folds import Folding, is_past_best, turns

# The candidate bandwidths, in units of √(inputs of a term) times the inputs' deviation.
BANDWIDTHS = 12.8 * 0.5 ** np.arange(0.0, 8.1, 0.5)
PENALTIES = 10.0 ** np.arange(1.0, -3.1, -0.5)  # N · λ_f in natural units, for a loss with kinks
SQUARED_PENALTIES = 10.0 ** np.arange(1.0, -5.1, -0.5)  # N · λ_f for a loss without kinks
MAX_ROWS = 1_000  # more rows are subsampled, where each is a variable of the cone program
SQUARED_MAX_ROWS = 20_000  # more rows are subsampled, where rows are cheap
FEWEST_ROWS = 3  # with fewer rows nothing can be held out, and the grid's middle is taken
TIE = 1.002  # scores within this factor of the least count as equal
CONTENDERS = 1.1  # only losses within this factor of the least can win
SMOOTHING = 0.25  # the weight of each neighbour in a candidate's score


def bandwidth_grid(kernel: Kernel, statement: Statement) -> Floats:
    """Return the candidates, widest first, leaving out those too narrow for the number of rows."""
    samples = statement.samples
    varying = np.ptp(samples.points, axis=0) > 0.0
    deviations = moments(samples.points, samples.per_point(samples.weights))[1][varying]
    spread = float(np.exp(np.log(deviations).mean())) if varying.any() else 1.0
    n_inputs = max(
        max(int(varying[list(of_term)].sum()), 1)
        for of_term, _ in split_terms(kernel, len(varying))
    )
    grid = spread * math.sqrt(n_inputs) * BANDWIDTHS
    spacing = 1.5 * spread * len(samples.points) ** (-1.0 / n_inputs)
    return grid[grid >= min(spacing, grid[6])]


def lambda_grid(statement: Statement) -> Floats:
    """Return the candidates, largest first."""
    penalties = PENALTIES if statement.has_kinks else SQUARED_PENALTIES
    natural = statement.cost_unit / statement.unit**2 / statement.space.n_functions
    return natural * penalties / len(statement.samples)


def lambdas_around(chosen: Floats, best: int) -> Floats:
    """Return candidates, largest first, around the likelihood's choice for each kernel.

    They reach further up than down: where rows depend on each other, it smooths too little.
    """
    powers = np.log10(chosen)
    return 10.0 ** np.arange(min(powers[best] + 5.0, 3.0), max(powers.min() - 2.0, -11.0), -0.5)


def choose(
    task: Task,
    kernels: Sequence[Kernel],
    lambdas: Floats,
    smoothing: float,
    folding: Folding,
    tie: float = TIE,
) -> tuple[int, int, Floats | None]:
    """Return the best kernel's and λ_f's places, and the losses. Both come smoothest first.

    Losses within the factor `tie` of the least count as equal.
    """
    if len(task.training.samples) < FEWEST_ROWS or len(kernels) * len(lambdas) == 1:
        return len(kernels) // 2, len(lambdas) // 2, None
    statement = task.state(Setting(kernels[0], lambdas[0], smoothing))
    engine = task.engine(statement)
    most = MAX_ROWS if task.family.is_robust and not engine.has_cheap_rows else SQUARED_MAX_ROWS
    samples, folds, thinning = folding.deal(task.training.samples, most)
    statement = replace(statement, samples=standardized(samples, task.units(kernels[0])))
    losses = np.full((len(kernels), len(lambdas)), np.nan)
    coarse_rows = range(0, len(kernels), 2)
    stage("cross-validation", 0.8, len(coarse_rows) + 3)

    def fill(rows: Sequence[int], columns: slice) -> Iterator[float]:
        """Score these cells, and yield each row's least loss."""
        spaces = [replace(statement.space, kernel=kernels[row]) for row in rows]
        # N · λ_f is what carries over from a subsample.
        jobs = [
            (engine, replace(statement, space=space), thinning * lambdas[columns], folds)
            for space in spaces
        ]
        for row, path in zip(rows, _run(jobs, folding.n_jobs), strict=True):
            losses[row, columns] = path
            advance()
            yield float(np.nanmin(path))

    # First every other row and column, then all cells around the best of those.
    least = []
    for row_loss in fill(coarse_rows, slice(None, None, 2)):
        least.append(row_loss)
        if is_past_best(least):
            break
    near = tuple(slice(max(i - 1, 0), i + 2) for i in _simplest(losses, tie))
    list(fill(range(len(kernels))[near[0]], near[1]))
    scores = np.full(losses.shape, np.nan)
    scores[near] = _smoothed(losses)[near]
    return *_simplest(scores, tie), losses


def held_out_losses(
    engine: Engine, statement: Statement, lambdas: Sequence[float], folds: Indices
) -> Floats:
    """Return the mean held-out loss for each λ_f, largest first; NaN once past the best."""
    splits, losses = turns(folds), []
    weights = [float(statement.samples.weights[held].sum()) for _, held in splits]
    with serial_blas():
        refits = engine.folds(statement, splits)
        for ridge in lambdas:
            losses.append(float(np.average([refit(ridge) for refit in refits], weights=weights)))
            if is_past_best(losses):
                break
    return np.pad(losses, (0, len(lambdas) - len(losses)), constant_values=np.nan)


def _simplest(scores: Floats, tie: float) -> tuple[int, int]:
    """Return the widest and most penalised cell among those that tie for the least score."""
    row, column = np.unravel_index(np.argmax(scores <= tie * np.nanmin(scores)), scores.shape)
    return int(row), int(column)


def _smoothed(losses: Floats) -> Floats:
    """Average each loss with its known neighbours, against the noise of cross-validation."""
    known = np.isfinite(losses)
    line = np.array([SMOOTHING, 1.0 - 2.0 * SMOOTHING, SMOOTHING])
    kernel = np.outer(line, line)
    sums, weights = (
        np.einsum("ijab,ab->ij", sliding_window_view(np.pad(grid, 1, mode="edge"), (3, 3)), kernel)
        for grid in (np.where(known, losses, 0.0), known)
    )
    # Where the loss falls by orders of magnitude, neighbours say nothing about a cell's noise.
    contends = known & (losses <= CONTENDERS * np.nanmin(losses))
    return np.divide(sums, weights, out=np.full(losses.shape, np.inf), where=contends)


def _run(jobs: list[Any], n_jobs: int | None) -> Iterator[Floats]:
    """Yield each job's losses in order, working ahead only as far as there are workers."""
    if n_jobs not in (None, 1):
        try:
            import joblib
        except ImportError:
            raise ImportError("n_jobs needs joblib: install socpkern's 'parallel' extra") from None
        # Small solves hold the GIL much of the time, so threads would only hinder each other.
        if not getattr(joblib.parallel.get_active_backend()[0], "uses_threads", False):
            step = 2 * joblib.effective_n_jobs(n_jobs)
            for start in range(0, len(jobs), step):
                batch = (
                    joblib.delayed(held_out_losses)(*job) for job in jobs[start : start + step]
                )
                yield from joblib.Parallel(n_jobs=n_jobs)(batch)
            return
    yield from (held_out_losses(*job) for job in jobs)
