"""Quantile curves that share their pairs.

The central curve is fitted first, alone and under its shapes. Its pairs are then a known part of
every curve, like the paper's f₀, and each curve's additive part is fitted to what they leave of y.
So the curves' differences are additive, and the gap refers to the best fit with these pairs.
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


def of_curves(statement: Statement, curves: Indices) -> Statement:
    """Return the statement of some curves, with the constraints that involve no other."""
    biases = np.flatnonzero(statement.intercepts[curves].any(axis=0))

    def on_them(constraints: list[Requirement]) -> list[Requirement]:
        alone = (each for each in constraints if not np.delete(each.W, curves).any())
        return [replace(each, W=each.W[curves], U=each.U[biases]) for each in alone]

    return replace(
        statement,
        space=replace(statement.space, n_functions=len(curves), n_biases=len(biases)),
        losses=tuple(statement.losses[q] for q in curves),
        intercepts=statement.intercepts[np.ix_(curves, biases)],
        inequalities=on_them(statement.inequalities),
        equations=on_them(statement.equations),
    )


def central_curve(statement: Statement) -> Statement | None:
    """Return the statement of the curve nearest to the median, if the curves share its pairs."""
    losses = statement.losses
    if len(losses) == 1 or not as_table(statement.space.kernel).shares_pairs:
        return None
    # At a residual of ±1, the pinball loss of the level τ is τ and 1 − τ.
    skews = [abs(np.diff(loss.values(np.array([-1.0, 1.0]), 0.0))[0]) for loss in losses]
    return of_curves(statement, np.array([np.argmin(np.round(skews, 9))]))


class SharedPairs:
    """The pairs of a central curve, whose coordinates are `x`."""

    def __init__(self, table: Table, x: Floats) -> None:
        mains = [t for t, group in enumerate(table.groups) if len(group) == 1]
        groups, weights = zip(*((table.groups[t], table.weights[t]) for t in mains), strict=True)
        self.additive = Table(table.columns, groups, weights, table.labels)
        is_main = np.zeros(len(x), dtype=bool)
        for t in mains:
            is_main[table.terms[t].span] = True
        is_main[table.rank :] = True
        #: The places in the whole table of the additive part's coordinates, with the intercept.
        self.mains: Indices = np.flatnonzero(is_main)
        #: The central curve's coordinates: of its pairs in the whole table, and of the rest.
        self.pairs, self.centre = np.where(is_main, 0.0, x), x[is_main]
        self._function = SplineExpansion.of_features(table, self.pairs[: table.rank, None])

    def remainder(self, statement: Statement) -> Statement:
        """Return the statement of the additive parts' objective. It has no constraints."""
        stream = statement.stream
        if stream is not None:
            stream = RowStream(stream.n_rows, partial(_total, stream, self._function))
        return replace(
            statement,
            space=replace(statement.space, kernel=self.additive),
            samples=_less(self._function, statement.samples),
            inequalities=[],
            equations=[],
            stream=stream,
        )

    def with_pairs(self, x: Floats) -> Floats:
        """Turn the additive parts' coordinates into those of the whole curves."""
        whole = np.tile(self.pairs, (len(x), 1))
        whole[:, self.mains] = x
        return whole


def _less(function: SplineExpansion, samples: Samples) -> Samples:
    values = function.evaluate(along(samples.points.shape[1]), samples.points)
    return replace(samples, y=samples.y - values[samples.places])


def _visit_less(function: SplineExpansion, visit: Callable[[Samples], Sums], part: Samples) -> Sums:
    return visit(_less(function, part))


def _total(stream: RowStream, function: SplineExpansion, visit: Callable[[Samples], Sums]) -> Sums:
    return stream.total(partial(_visit_less, function, visit))
