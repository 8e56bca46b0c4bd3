"""Quantile curves as one central curve plus an additive deviation for each.

The curve nearest to the median is fitted first, alone and under its shapes. It is then a known part
of every curve, like the paper's f₀, and the deviations are fitted to what it leaves of y. So all
curves have its pairs, and follow it where rows run out. The gap refers to the best deviations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.kernels._operators import along
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.kernels.splines._table import Table, as_table
from socpkern.problem._requirements import Equation, Inequality
from socpkern.problem._samples import Samples
from socpkern.problem._statement import Statement
from socpkern.problem._stream import RowStream, Sums

Requirement = TypeVar("Requirement", Inequality, Equation)

DEVIATION_PENALTY = 2.0  # times λ_f, as a spread varies less than the centre does


def of_curves(statement: Statement, curves: Indices) -> Statement:
    """Return the statement of some curves, with the constraints that involve no other."""
    biases = np.flatnonzero(statement.intercepts[curves].any(axis=0))

    def on_them(constraints: list[Requirement]) -> list[Requirement]:
        alone = (
            requirement for requirement in constraints if not np.delete(requirement.W, curves).any()
        )
        return [
            replace(requirement, W=requirement.W[curves], U=requirement.U[biases])
            for requirement in alone
        ]

    return replace(
        statement,
        space=replace(statement.space, n_functions=len(curves), n_biases=len(biases)),
        losses=tuple(statement.losses[q] for q in curves),
        intercepts=statement.intercepts[np.ix_(curves, biases)],
        inequalities=on_them(statement.inequalities),
        equations=on_them(statement.equations),
    )


def central_statement(statement: Statement) -> Statement | None:
    """Return the statement of the curve nearest to the median, if the others deviate from it."""
    losses = statement.losses
    if len(losses) == 1 or not as_table(statement.space.kernel).shares_centre:
        return None
    # At a residual of ±1, the pinball loss of the level τ is τ and 1 − τ.
    skews = [abs(np.diff(loss.values(np.array([-1.0, 1.0]), 0.0))[0]) for loss in losses]
    return of_curves(statement, np.array([np.argmin(np.round(skews, 9))]))


class CentralCurve:
    """A fitted central curve, whose coordinates are `x`."""

    def __init__(self, table: Table, x: Floats) -> None:
        mains = [t for t, group in enumerate(table.groups) if len(group) == 1]
        groups, weights = zip(*((table.groups[t], table.weights[t]) for t in mains), strict=True)
        self.additive = Table(table.columns, groups, weights, table.labels)
        is_main = np.zeros(len(x), dtype=bool)
        for t in mains:
            is_main[table.terms[t].span] = True
        is_main[table.rank :] = True
        #: The places in the whole table of a deviation's coordinates, with the intercept.
        self.mains: Indices = np.flatnonzero(is_main)
        # Each curve has an intercept of its own, so the central curve's is left out.
        self.x = np.where(np.arange(len(x)) < table.rank, x, 0.0)
        self._function = SplineExpansion.of_features(table, x[: table.rank, None])

    def remainder(self, statement: Statement) -> Statement:
        """Return the statement of the deviations' objective. It has no constraints."""
        stream, ridge = statement.stream, DEVIATION_PENALTY * statement.regularizer.lambda_f
        if stream is not None:
            stream = RowStream(stream.n_rows, partial(_total, stream, self._function))
        return replace(
            statement,
            space=replace(statement.space, kernel=self.additive),
            samples=_less(self._function, statement.samples),
            regularizer=replace(statement.regularizer, lambda_f=ridge),
            inequalities=[],
            equations=[],
            stream=stream,
        )

    def plus(self, x: Floats) -> Floats:
        """Turn the deviations' coordinates into those of the whole curves."""
        whole = np.tile(self.x, (len(x), 1))
        whole[:, self.mains] += x
        return whole


def _less(function: SplineExpansion, samples: Samples) -> Samples:
    values = function.evaluate(along(samples.points.shape[1]), samples.points)
    return replace(samples, y=samples.y - values[samples.places])


def _visit_less(function: SplineExpansion, visit: Callable[[Samples], Sums], part: Samples) -> Sums:
    return visit(_less(function, part))


def _total(stream: RowStream, function: SplineExpansion, visit: Callable[[Samples], Sums]) -> Sums:
    return stream.total(partial(_visit_less, function, visit))
