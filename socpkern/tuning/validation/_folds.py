"""Which rows are held out.

Each row of a matrix of folds deals the samples. A sample with the number i ≥ 0 is held out in
turn i, and trains in the others; `TRAINS` always trains, and `RESTS` takes no part.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from socpkern._checks import whole
from socpkern._types import Indices, Mask
from socpkern.kernels._functionals import distinct_rows
from socpkern.model._rows import Rows
from socpkern.problem._samples import Samples

TRAINS, RESTS = -1, -2
N_FOLDS = 5
WORSE = 1.03  # a loss is past the best if it exceeds that by this factor
PATIENCE = 2  # a path ends when so many losses in a row are past the best


class Deal(NamedTuple):
    """Samples, their folds, and how many rows each of them stands for."""

    samples: Samples
    folds: Indices
    thinning: float


def is_past_best(losses: Sequence[float]) -> bool:
    """Say whether the last few losses along a path are all clearly worse than an earlier one."""
    return min(losses[-PATIENCE:]) > WORSE * min(losses)


def turns(folds: Indices) -> list[tuple[Mask, Mask]]:
    """Return the training rows and the held-out rows of each turn."""
    pairs = [
        ((deal != i) & (deal != RESTS), deal == i) for deal in folds for i in range(deal.max() + 1)
    ]
    return [(training, held) for training, held in pairs if training.any() and held.any()]


@dataclass(frozen=True, eq=False)
class Folding:
    """How cross-validation runs. `given` deals the rows as they came, if the user has."""

    n_folds: int
    given: tuple[Rows, Indices] | None
    n_jobs: int | None
    seed: int | None

    def deal(self, samples: Samples, most: int) -> Deal:
        """Deal at most so many rows."""
        rng, folds = np.random.default_rng(self.seed), None
        if self.given is not None:  # equal rows may have different parts, so none are merged
            (points, y, weights, _, offset), folds = self.given
            first, places = distinct_rows(points)
            order = np.argsort(places, kind="stable")
            weights = weights[order] / weights.sum()
            offset = None if offset is None else offset[order]
            samples = Samples(points[first], places[order], y[order, None], weights, offset)
            folds = folds[:, order]
        thinning = max(len(samples) / most, 1.0)
        if thinning > 1.0:
            kept = np.sort(rng.choice(len(samples), most, replace=False))
            samples, folds = samples.subset(kept)[0], None if folds is None else folds[:, kept]
        if folds is None:
            folds = _deal(len(samples), self.n_folds, rng)
        elif not turns(folds):
            raise ValueError("cv has no split with both training rows and test rows")
        return Deal(samples, folds, thinning)


def _deal(n_rows: int, n_folds: int, rng: np.random.Generator) -> Indices:
    """Deal each run of the sorted rows in a random order, which spreads every fold over them."""
    n_folds = min(n_folds, n_rows)
    runs = np.tile(np.arange(n_folds), (-(-n_rows // n_folds), 1))
    return rng.permuted(runs, axis=1).reshape(1, -1)[:, :n_rows]


def read_folds(
    cv: Any, X: Any, y: Any, groups: Any, rows: Rows, seed: int | None
) -> tuple[int, tuple[Rows, Indices] | None]:
    """Return the number of folds, and any that a splitter or the groups dictate."""
    n_rows = len(rows.kept)
    if groups is not None and np.shape(groups) != (n_rows,):
        raise ValueError(f"groups has shape {np.shape(groups)}, but X has {n_rows} rows")
    if isinstance(cv, str):
        raise TypeError(f"cv must be a number of folds, a splitter or a list of splits, got {cv!r}")
    if not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        n_folds = N_FOLDS if cv is None else whole(cv, "cv", 2)
        if groups is None:
            return n_folds, None
        names, members = np.unique(np.asarray(groups).astype(str), return_inverse=True)
        deal = np.random.default_rng(seed).permutation(len(names))[members] % n_folds
        return n_folds, (rows, deal[None, rows.kept])
    folds = []
    for training, held in cv.split(X, y, groups) if hasattr(cv, "split") else cv:
        folds.append(deal := np.full(n_rows, RESTS, dtype=np.int8))
        try:
            deal[training], deal[held] = TRAINS, 0
        except IndexError as error:
            raise ValueError(f"cv has a split that is not of X's {n_rows} rows: {error}") from None
    return len(folds), (rows, np.reshape(folds, (-1, n_rows))[:, rows.kept])
