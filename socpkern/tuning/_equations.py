"""Equalities take part in the choice of a model, as observations without noise.

Otherwise a curve that has to rise steeply from its pin to the first row is chosen too stiff. Each
equality is written as a weighted sum of the curve's values, which any design can evaluate.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from socpkern._types import Floats
from socpkern.families._working import Chooser, Equations, KernelScores, Regression
from socpkern.model._equalities import Integral, PassesThrough
from socpkern.model._task import Task, constraints_of
from socpkern.model._units import UserUnits
from socpkern.problem._constraints import Equality, IntegralEquality
from socpkern.tuning._knots import Opposed


@dataclass(frozen=True)
class EquationRows:
    """How an equality becomes an observation. Lengths are shares of the domain's side."""

    # An equality's weight, where all rows together have 1. That is nearly exact, and yet the rows
    # are not lost in rounding.
    weight: float = 100.0
    run: float = 0.1  # a slope counts as the rise over this length
    step: float = 2e-4  # of a slope's difference quotient; a shorter one swamps the Gram matrix
    # An integral is the mean on Korobov's lattice, which is the midpoint rule along each input.
    nodes: int = 1021
    curve_nodes: int = 16381  # the nodes for one input, whose detail may crowd into a small part
    generator: int = 76  # of the lattice


ROWS = EquationRows()

ValueSum = tuple[Floats, Floats, float]  # points, their weights, and what the sum must be


def equations_of(
    task: Task, opposed: Sequence[Opposed], shift: float, scale: float
) -> Equations | None:
    """Return the task's equalities, if it has any, for a curve that is shifted and scaled."""
    shapes = tuple(shape for shape in task.shapes if isinstance(shape, PassesThrough | Integral))
    sums = list(_slopes(opposed, task.plain_units, scale))
    if shapes:
        units = replace(task.plain_units, y_shift=shift, y_scale=scale, n_curves=1)
        for equality in constraints_of(shapes, units):
            assert isinstance(equality, Equality | IntegralEquality)
            sums += _pins(equality) if isinstance(equality, Equality) else [_mean(equality)]
    if not sums:
        return None
    points, weights, values = zip(*sums, strict=True)
    root = math.sqrt(ROWS.weight)
    return Equations(np.vstack(points), root * block_diag(*weights), root * np.array(values))


def _pins(equality: Equality) -> list[ValueSum]:
    pairs = zip(np.asarray(equality.x), np.asarray(equality.value), strict=True)
    return [(point[None], np.ones(1), value) for point, value in pairs]


def _mean(integral: IntegralEquality) -> ValueSum:
    """Return an integral as the mean of the values on a lattice."""
    lower, upper = integral.on.bounds
    count, sides = ROWS.nodes if len(lower) > 1 else ROWS.curve_nodes, upper - lower
    steps = [pow(ROWS.generator, j, count) for j in range(len(sides))]
    shares = (np.outer(np.arange(count), steps) % count + 0.5) / count
    volume = float(np.prod(sides[sides > 0.0]))
    return lower + sides * shares, np.full(count, 1.0 / count), integral.value / volume


def _slopes(opposed: Sequence[Opposed], units: UserUnits, scale: float) -> Iterator[ValueSum]:
    """Yield the slope at the ends of each interval on which opposed shapes fix it."""
    for inequality, lower, upper in opposed:
        (index, factor), *others = inequality.operator.terms
        if sum(index) == 1 and not others and (lower <= upper).all():
            step = ROWS.step * np.ptp(units.domain.bounds, axis=0) * index
            weight = ROWS.run / (2.0 * ROWS.step)
            for end in np.unique([lower, np.where(index, upper, lower)], axis=0):
                points = np.clip([end - step, end + step], *units.domain.bounds)
                rise = inequality.bound / factor * np.ptp(points, axis=0).sum() / scale
                yield points, np.array([-weight, weight]), weight * rise


def with_equations(choose: Chooser, equations: Equations | None) -> Chooser:
    """Return the chooser that adds the equations to every regression that it scores."""
    if equations is None:
        return choose

    def choose_given(working: Regression, is_full: bool) -> KernelScores:
        values = equations.values - working.origin * equations.weights.sum(axis=1)
        return choose(working._replace(equations=equations._replace(values=values)), is_full)

    return choose_given
