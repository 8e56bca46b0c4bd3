"""Each column's part in the difference between two predictions: Shapley values against one row.

A path from the reference to a row changes one column at a time. Its steps add up to the whole
difference, and each is along one column alone, so a monotone column's step has a known sign. A
Shapley value is a column's mean step over all paths.
"""

import collections
import functools
import itertools
import math

import numpy as np

from socpkern._types import Floats
from socpkern.estimators._directions import proven_directions
from socpkern.kernels._operators import along
from socpkern.model._model import Model
from socpkern.model._terms import inputs_of

# With d ≤ EXACT_COLUMNS columns, all paths are taken, through 2^d mixed rows. With more,
# SAMPLED_PATHS random paths are taken, both forwards and backwards.
EXACT_COLUMNS, SAMPLED_PATHS = 8, 16
KEPT_ENTRIES = 1 << 23  # the most predictions at mixed rows that are held at once

Steps = dict[tuple[frozenset[int], int], float]  # the columns changed before, the next, its weight


def contributions(model: Model, X: Floats, reference: Floats, mode: str) -> Floats:
    """Return (n, d, Q) parts of p(X) − p(reference). One reference row serves for all."""
    for given in (X, reference):
        model.place(given, mode)  # so that an error names the user's row, and no mixed one
    (X, reference), (n, d) = np.broadcast_arrays(X, reference), X.shape
    steps = _steps(d, max(map(len, inputs_of(model)), default=1))
    parts = np.zeros((n, d, model.units.n_curves))
    chunk = max(KEPT_ENTRIES // (len(steps) * model.units.n_curves), 1)
    for rows in (slice(top, top + chunk) for top in range(0, n, chunk)):
        parts[rows] = _mean_steps(model, X[rows], reference[rows], mode, steps)
    _mend_rounding(model, X, reference, mode, parts)
    return parts


def _steps(n_columns: int, largest_term: int) -> Steps:
    """Return the steps that are averaged."""
    columns = range(n_columns)
    if largest_term <= 2:  # either of a pair comes first on one of two opposite paths
        paths = [list(columns)]
    elif n_columns > EXACT_COLUMNS:
        rng = np.random.default_rng(0)
        paths = [rng.permutation(n_columns).tolist() for _ in range(SAMPLED_PATHS)]
    else:
        return {
            (frozenset(before), j): 1.0 / (n_columns * math.comb(n_columns - 1, size))
            for size in columns
            for before in itertools.combinations(columns, size)
            for j in columns
            if j not in before
        }
    paths += [path[::-1] for path in paths]
    counts = collections.Counter((frozenset(path[:i]), path[i]) for path in paths for i in columns)
    return {step: count / len(paths) for step, count in counts.items()}


def _mean_steps(model: Model, X: Floats, reference: Floats, mode: str, steps: Steps) -> Floats:
    @functools.cache
    def prediction(changed: frozenset[int]) -> Floats:
        mixed = np.where([j in changed for j in range(X.shape[1])], X, reference)
        return model.evaluate(along(X.shape[1]), mixed, mode)

    parts = np.zeros((*X.shape, model.units.n_curves))
    for (before, j), weight in steps.items():
        parts[:, j] += weight * (prediction(before | {j}) - prediction(before))
    return parts


def _mend_rounding(model: Model, X: Floats, reference: Floats, mode: str, parts: Floats) -> None:
    """Where a monotone column is flat, rounding may give its part the wrong sign. Make it zero."""
    units = model.units
    is_proven = np.ones(len(X), dtype=bool)
    for rows in (X, reference) if mode == "kernel" else ():
        is_proven &= ~model.lines.is_beyond(rows).any(axis=1)
    for j, signs in proven_directions(model).items():
        is_ordered = is_proven & (np.maximum(X[:, j], reference[:, j]) < units.ceilings[j])
        moves = np.where(X[:, j] > reference[:, j], 1.0, -1.0)
        for sign in signs:
            parts[:, j][is_ordered[:, None] & (sign * moves[:, None] * parts[:, j] < 0.0)] = 0.0
