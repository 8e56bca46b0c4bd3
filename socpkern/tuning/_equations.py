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

    weight: float = (
        100.0  # beside all rows' 1: nearly exact, and far from drowning them in rounding
    )
    run: float = 0.1  # a slope counts as the rise over this length
    step: float = 2e-4  # of its difference quotient; a shorter one would swamp the Gram matrix
    # An integral is the mean on Korobov's lattice, which is the midpoint rule along each input.
    nodes: int = 1021
    curve_nodes: int = 16381  # for one input, whose detail may crowd into a small part
    generator: int = 76


ROWS = EquationRows()

ValueSum = tuple[Floats, Floats, float]  # points, their weights, and what the sum must be


def equations_of(
    task: Task, opposed: Sequence[Opposed], shift: float, scale: float
) -> Equations | None:
    """Return the task's equalities, if it has any, for a curve that is shifted and scaled."""
    shapes = tuple(own for own in task.shapes if isinstance(own, PassesThrough | Integral))
    sums = list(_slopes(opposed, task.plain_units, scale))
    if shapes:
        units = replace(task.plain_units, y_shift=shift, y_scale=scale, n_curves=1)
        for each in constraints_of(shapes, units):
            assert isinstance(each, Equality | IntegralEquality)
            sums += _pins(each) if isinstance(each, Equality) else [_mean(each)]
    if not sums:
        return None
    points, weights, values = zip(*sums, strict=True)
    root = math.sqrt(ROWS.weight)
    return Equations(np.vstack(points), root * block_diag(*weights), root * np.array(values))


def _pins(equality: Equality) -> list[ValueSum]:
    pairs = zip(np.asarray(equality.x), np.asarray(equality.value), strict=True)
    return [(point[None], np.ones(1), value) for point, value in pairs]


def _mean(integral: IntegralEquality) -> ValueSum:
    lower, upper = integral.on.bounds
    count, sides = ROWS.nodes if len(lower) > 1 else ROWS.curve_nodes, upper - lower
    steps = [pow(ROWS.generator, j, count) for j in range(len(sides))]
    shares = (np.outer(np.arange(count), steps) % count + 0.5) / count
    volume = float(np.prod(sides[sides > 0.0]))
    return lower + sides * shares, np.full(count, 1.0 / count), integral.value / volume


def _slopes(opposed: Sequence[Opposed], units: UserUnits, scale: float) -> Iterator[ValueSum]:
    """Yield the slope at the ends of each stretch on which opposed shapes fix it."""
    for floor, lower, upper in opposed:
        (index, factor), *others = floor.operator.terms
        if sum(index) == 1 and not others and (lower <= upper).all():
            step = ROWS.step * np.ptp(units.domain.bounds, axis=0) * index
            weight = ROWS.run / (2.0 * ROWS.step)
            for end in np.unique([lower, np.where(index, upper, lower)], axis=0):
                points = np.clip([end - step, end + step], *units.domain.bounds)
                rise = floor.bound / factor * np.ptp(points, axis=0).sum() / scale
                yield points, np.array([-weight, weight]), weight * rise


def with_equations(choose: Chooser, equations: Equations | None) -> Chooser:
    """Return the chooser that adds the equations to every regression that it scores."""
    if equations is None:
        return choose

    def choose_given(working: Regression, is_full: bool) -> KernelScores:
        values = equations.values - working.origin * equations.weights.sum(axis=1)
        return choose(working._replace(equations=equations._replace(values=values)), is_full)

    return choose_given
