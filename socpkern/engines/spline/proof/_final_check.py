"""From coordinates to functions whose stored coefficients prove the shapes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.engines.spline._central_curve import CentralCurve
from socpkern.engines.spline.proof._prover import MAX_STATES, unproven
from socpkern.engines.spline.shapes._projection import project
from socpkern.engines.spline.shapes._shapes import Shapes
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Table, as_table
from socpkern.problem._functions import Functions


@dataclass(frozen=True)
class FinalCheck:
    """What is done so that rounding cannot undo a shape."""

    # A refused fit is projected again so often, with wider margins or more exactly.
    max_repairs: int = 3
    # The proof may examine so many cells for each combination of the solver's states.
    cells: int = 64
    # At a contact, neighbouring coefficients that are this close, in units, become equal.
    flat: float = 1e-12


CHECK = FinalCheck()


class Checked(NamedTuple):
    """A point on the rows, and its functions. They have the shapes unless any are `failing`."""

    x: Floats
    functions: Functions
    biases: Floats
    failing: list[str]


def final_check(shapes: Shapes, central: CentralCurve | None, x: Floats, cost: float) -> Checked:
    """Project x onto the rows, and prove the shapes. `cost` is a typical objective."""
    statement, margins, table = (
        shapes.statement,
        shapes.margins,
        as_table(shapes.statement.space.kernel),
    )
    # Subintervals much finer than the solver's own would decide no more.
    cells = min(CHECK.cells * shapes.n_points ** max(map(len, table.groups), default=1), MAX_STATES)
    for repairs in range(CHECK.max_repairs + 1):
        x = project(shapes, shapes.rows, x, cost, has_margins=True, repairs=repairs)
        whole = central.plus(x) if central else x
        expansion = SplineExpansion.of_features(table, whole[:, : table.rank].T)
        if margins.touching:
            expansion = _flattened(table, expansion, CHECK.flat * shapes.unit)
        slopes = np.zeros((statement.space.n_inputs, len(x)))
        functions = Functions(statement.space.kernel, (expansion,), slopes)
        biases, limits = whole[:, table.rank :].ravel(), (shapes.unit, cells, margins.touching)
        failing = unproven(statement, functions, biases, *limits, shapes.subintervals)
        if failing and margins.touching.isdisjoint(failing):
            margins.widen()
        if not failing or margins.is_too_wide:
            break
    return Checked(x, functions, biases, failing)


def _flattened(table: Table, expansion: SplineExpansion, rounding: float) -> SplineExpansion:
    """Make the pieces that are flat but for rounding, or by the shapes, exactly flat."""
    blocks = list(expansion.blocks)
    for t, group in enumerate(table.groups):
        if len(group) == 1 and isinstance(factor := table.factor(group[0]), Numbers):
            is_new = np.abs(np.diff(blocks[t], axis=0, prepend=np.inf)) > rounding
            for lower, upper in (flat[1:] for flat in factor.flats if flat[0] == 1):
                pieces = factor.cubics.subintervals(lower, upper).piece
                is_new[pieces[0] + 1 : pieces[-1] + DEGREE + 1] &= lower == upper
            source = np.maximum.accumulate(is_new * np.arange(len(is_new))[:, None])
            blocks[t] = np.take_along_axis(blocks[t], source, axis=0)
    return SplineExpansion.of(table, blocks, expansion.coefficients.shape[1])
