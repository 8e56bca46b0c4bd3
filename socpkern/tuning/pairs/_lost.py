"""Pairs that the data clearly want, but that a shape leaves out or bends."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from socpkern._errors import SolverError
from socpkern._types import TINY
from socpkern.model._model import Model
from socpkern.model._shapes import Concave, Convex, Shape
from socpkern.model._task import Task
from socpkern.model._terms import inputs_of, names_of, term_values
from socpkern.model._turning import Turning
from socpkern.problem._samples import thinned
from socpkern.tuning._shape_structure import is_clear_loss, shapes_on_all_terms

PROBES = 1000  # two fits are compared on so many training points


def left_out_pairs(task: Task, pairs: Sequence[Sequence[int]]) -> Iterator[str]:
    """Yield a warning if pairs were left out because they would close a circle."""
    if pairs and (shapes := shapes_on_all_terms(task)):
        units = task.plain_units
        names = ", ".join(" × ".join(map(units.name, pair)) for pair in pairs)
        yield (
            f"the data clearly want {names}, but under {' and '.join(shapes)} the pairs may close "
            "no circle, so the fit does without. Drop that shape. A range can come from a link "
            "instead, as in ShapeConstrainedGLM."
        )


def bent_pairs(model: Model, task: Task) -> Iterator[str]:
    """Yield a warning for each shape that asks more of the pairs than its name says, if it binds.

    A turning point is the same at all values of the other columns. A function that is convex in
    three or more columns is a sum of convex functions of two.
    """
    units, groups, names = model.units, inputs_of(model), names_of(model)
    for index, shape in enumerate(task.shapes if model.freedom else ()):
        if isinstance(shape, Turning):
            (j,), unturned = shape.inputs(units), [replace(shape, at=None)]
            terms = [t for t, inputs in enumerate(groups) if j in inputs]
            bent = _most_bent(model, task, index, unturned, terms)
            if bent is not None and len(groups[bent]) == 2:
                other = units.name(sum(groups[bent]) - j)
                yield (
                    f"{shape!r} has one turning point for all values of {other}, but the data "
                    f"clearly want it to move, so {names[bent]} is bent. Fit the values of {other} "
                    "apart, or ask only for a shape without a turning point."
                )
        elif isinstance(shape, Convex | Concave):
            joint, kind = shape.inputs(units), type(shape).__name__
            pairs = [t for t, inputs in enumerate(groups) if len({*inputs} & {*joint}) == 2]
            along_each = [replace(shape, feature=j) for j in joint]
            if (bent := _most_bent(model, task, index, along_each, pairs)) is not None:
                yield (
                    f"{shape!r} is fitted as a sum of {kind.lower()} functions of two columns, but "
                    f"the data clearly want {names[bent]} stronger than "
                    f"such a sum allows. The truth is then not jointly {kind.lower()}, or is no "
                    f"such sum: ask for {kind} along each column alone."
                )


def _most_bent(
    model: Model, task: Task, index: int, weaker: Sequence[Shape], terms: list[int]
) -> int | None:
    """Refit with a shape made `weaker`. If that is clearly better, name the most changed term."""
    if len(terms) < 2:
        return None
    task = task.with_shapes((*task.shapes[:index], *weaker, *task.shapes[index + 1 :]))
    try:
        solution = task.solve(task.state(model.setting))[0]
    except SolverError:
        return None
    # The two fits of quantiles have different central curves. Each objective still holds the loss
    # of the whole curves. It lacks only the central curve's penalty, which is small beside that.
    ratio = model.solution.report.objective / (solution.report.objective + TINY)
    count, freedom = task.training.count, float(np.take(model.freedom or (), terms).sum())
    if not is_clear_loss(count * math.log(max(ratio, 1.0)) - freedom, count):
        return None
    points = thinned(task.training.samples.points, PROBES)
    changes = term_values(replace(model, solution=solution), points) - term_values(model, points)
    sizes = (changes / model.units.y_scale).var(axis=0).sum(axis=1)
    return max(terms, key=sizes.__getitem__)
