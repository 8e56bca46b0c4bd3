"""Choosing what is "auto", by seeded cross-validation on a grid."""

import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from socpkern._types import Floats, Indices
from socpkern.kernels._additive import split_terms
from socpkern.kernels._base import Kernel
from socpkern.model._model import Choice
from socpkern.model._units import moments
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement
from socpkern.tuning._held_out import held_out_losses, is_past_best

# These are multiplied by √(inputs of a term) and by the inputs' deviation.
BANDWIDTHS = 12.8 * 0.5 ** np.arange(0.0, 8.1, 0.5)
PENALTIES = 10.0 ** np.arange(1.0, -3.1, -0.5)  # N · λ_f in natural units, for a loss with kinks
SQUARED_PENALTIES = 10.0 ** np.arange(1.0, -5.1, -0.5)
MAX_ROWS, SQUARED_MAX_ROWS = 1_000, 20_000  # more rows than this are subsampled
FEWEST_ROWS = 3  # with fewer there is nothing to hold out, and the middle of the grid is taken
HELD_OUT, MAX_REPEATS = 150, 4  # few rows are dealt again, to hold out about so many in all
TIE = 1.002  # scores within this factor of the least count as equal
CONTENDERS = 1.1  # only losses within this factor of the least can win
SMOOTHING = 0.25  # the weight of each neighbour in a candidate's score


@dataclass(frozen=True)
class Folding:
    """How the search runs."""

    n_folds: int
    n_jobs: int | None
    seed: int | None
    verbose: int


def bandwidth_grid(kernel: Kernel, statement: Statement) -> Floats:
    """Return the candidates, widest first, leaving out those too narrow for the number of rows."""
    samples = statement.samples
    varying = np.ptp(samples.points, axis=0) > 0.0
    deviations = moments(samples.points, samples.per_point(samples.weights))[1][varying]
    spread = float(np.exp(np.log(deviations).mean())) if varying.any() else 1.0
    inputs = max(
        max(int(varying[list(own)].sum()), 1) for own, _ in split_terms(kernel, len(varying))
    )
    grid = spread * math.sqrt(inputs) * BANDWIDTHS
    spacing = 1.5 * spread * len(samples.points) ** (-1.0 / inputs)
    return grid[grid >= min(spacing, grid[6])]


def lambda_grid(statement: Statement) -> Floats:
    """Return the candidates, largest first."""
    penalties = PENALTIES if statement.has_kinks else SQUARED_PENALTIES
    natural = statement.cost_unit / statement.unit**2 / statement.space.n_functions
    return natural * penalties / len(statement.samples)


def choose(
    statement: Statement,
    options: Options,
    kernel: Kernel,
    bandwidths: Floats | None,
    lambdas: Floats,
    folding: Folding,
) -> Choice:
    """Return the best pair. `kernel` is the one that still says "auto", if any does."""
    widths = [None] if bandwidths is None else bandwidths.tolist()
    samples, rng = statement.samples, np.random.default_rng(folding.seed)
    if len(samples) < FEWEST_ROWS or len(widths) * len(lambdas) == 1:
        return Choice(widths[len(widths) // 2], float(lambdas[len(lambdas) // 2]), None)
    most = MAX_ROWS if statement.has_kinks else SQUARED_MAX_ROWS
    thinning = max(len(samples) / most, 1.0)
    if thinning > 1.0:
        samples = samples.subset(np.sort(rng.choice(len(samples), most, replace=False)))[0]
    folds = _deal(len(samples), folding.n_folds, rng)

    statement = replace(statement, samples=samples)
    losses = np.full((len(widths), len(lambdas)), np.nan)
    coarse_rows = range(0, len(widths), 2)
    progress = _Progress(len(coarse_rows) + 3, bool(folding.verbose))

    def fill(rows: Sequence[int], columns: slice) -> Iterator[float]:
        """Score these cells, and yield each row's least loss."""
        kernels = [kernel.with_bandwidth(widths[row] or 1.0) for row in rows]
        statements = [replace(statement, space=replace(statement.space, kernel=k)) for k in kernels]
        # N · λ_f is what carries over from a subsample.
        tasks = [(each, options, thinning * lambdas[columns], folds) for each in statements]
        for row, own in zip(rows, _run(tasks, folding.n_jobs), strict=True):
            losses[row, columns] = own
            progress.step()
            yield float(np.nanmin(own))

    # First every other row and column, then all cells around the best of those.
    least = []
    for value in fill(coarse_rows, slice(None, None, 2)):
        least.append(value)
        if is_past_best(least):
            break
    near = tuple(slice(max(i - 1, 0), i + 2) for i in _simplest(losses))
    list(fill(range(len(widths))[near[0]], near[1]))
    progress.finish()
    scores = np.full(losses.shape, np.nan)
    scores[near] = _smoothed(losses)[near]
    row, column = _simplest(scores)
    results = {"lambda_f": lambdas, "loss": losses}
    if bandwidths is not None:
        results["bandwidth"] = bandwidths
    return Choice(widths[row], float(lambdas[column]), results)


def _deal(n_rows: int, n_folds: int, rng: np.random.Generator) -> Indices:
    """Return each row's fold, as a (repeats, rows) array.

    Rows are sorted by their first input. Dealing each run of them to the folds in a random order
    spreads every fold over its range.
    """
    n_folds = min(n_folds, n_rows)
    repeats = 1 if n_folds == n_rows else min(max(HELD_OUT // n_rows, 1), MAX_REPEATS)
    runs = np.tile(np.arange(n_folds), (repeats, -(-n_rows // n_folds), 1))
    return rng.permuted(runs, axis=2).reshape(repeats, -1)[:, :n_rows]


def _simplest(scores: Floats) -> tuple[int, int]:
    """Return the widest and most penalised cell among those that tie for the least score."""
    row, column = np.unravel_index(np.argmax(scores <= TIE * np.nanmin(scores)), scores.shape)
    return int(row), int(column)


def _smoothed(losses: Floats) -> Floats:
    """Average each loss with its known neighbours, against the noise of cross-validation."""
    known = np.isfinite(losses)
    line = np.array([SMOOTHING, 1.0 - 2.0 * SMOOTHING, SMOOTHING])
    kernel = np.outer(line, line)
    sums, weights = (
        np.einsum("ijab,ab->ij", sliding_window_view(np.pad(each, 1, mode="edge"), (3, 3)), kernel)
        for each in (np.where(known, losses, 0.0), known)
    )
    # Where the loss falls by orders of magnitude, neighbours say nothing about a cell's noise.
    contends = known & (losses <= CONTENDERS * np.nanmin(losses))
    return np.divide(sums, weights, out=np.full(losses.shape, np.inf), where=contends)


def _run(tasks: list[Any], n_jobs: int | None) -> Iterator[Floats]:
    """Yield each task's losses in order, working ahead only as far as there are workers."""
    if n_jobs in (None, 1):
        yield from (held_out_losses(*task) for task in tasks)
        return
    try:
        import joblib
    except ImportError:
        raise ImportError("n_jobs needs joblib: install socpkern's 'parallel' extra") from None
    step = 2 * joblib.effective_n_jobs(n_jobs)
    for start in range(0, len(tasks), step):
        batch = (joblib.delayed(held_out_losses)(*task) for task in tasks[start : start + step])
        yield from joblib.Parallel(n_jobs=n_jobs)(batch)


@dataclass
class _Progress:
    """A bar on standard error."""

    total: int
    visible: bool
    done: int = 0

    def step(self) -> None:
        self.done += 1
        self._draw(self.done / self.total, "")

    def finish(self) -> None:
        self._draw(1.0, "\n")

    def _draw(self, share: float, end: str) -> None:
        if self.visible:
            line = f"\rcross-validation [{'#' * round(24 * share):<24}] {share:4.0%}"
            print(line, end=end, file=sys.stderr, flush=True)
