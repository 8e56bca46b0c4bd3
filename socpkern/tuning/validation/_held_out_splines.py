"""Held-out losses of a spline kernel along a path of λ_f, each fit starting from the last."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from socpkern._threads import serial_blas
from socpkern._types import Floats, Indices, Mask
from socpkern.engines.spline._cuts import Pool
from socpkern.engines.spline._fit import SplineSearch, make_objective
from socpkern.engines.spline._newton import Objective
from socpkern.engines.spline._projection import ContradictionError
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement
from socpkern.tuning.validation._folds import is_past_best, turns

LOOSE_GAP = 0.03  # these fits are scored, and never returned


def held_out_losses(
    statement: Statement, options: Options, lambdas: Sequence[float], folds: Indices
) -> Floats:
    """Return the mean held-out loss for each λ_f, largest first; NaN once past the best."""
    losses: list[float] = []
    with serial_blas():
        parts = [
            _Fold(statement, replace(options, gap_tol=LOOSE_GAP), *masks) for masks in turns(folds)
        ]
        for ridge in lambdas:
            losses.append(
                sum(part.loss(ridge) for part in parts) / sum(part.weight for part in parts)
            )
            if is_past_best(losses):
                break
    return np.pad(losses, (0, len(lambdas) - len(losses)), constant_values=np.nan)


class _Fold:
    def __init__(self, statement: Statement, options: Options, kept: Mask, held: Mask) -> None:
        self.options, self.weight = options, float(statement.samples.weights[held].sum())
        self.training, self.held_out = (
            make_objective(
                replace(statement, samples=statement.samples.subset(np.flatnonzero(rows))[0]),
                options,
            )
            for rows in (kept, held)
        )
        self.x: Floats | None = None

    def loss(self, ridge: float) -> float:
        statement = self.training.statement
        statement = replace(statement, regularizer=replace(statement.regularizer, lambda_f=ridge))
        search = SplineSearch(statement, self.options, Objective(statement, self.training.design))
        search.x = search.x if self.x is None else self.x
        try:
            self.x = search.tighten(Pool(search.shapes, at_points=False)).x
        except ContradictionError:
            return math.inf
        return self.weight * self.held_out.statement.loss(self.held_out.design.predict(self.x).T)
