"""A stacked model taken apart: the terms of X's columns alone, and those with the axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from socpkern._types import Floats
from socpkern.coverings._regions import Box
from socpkern.kernels._base import Kernel
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.kernels.splines._table import Table
from socpkern.model._model import Model
from socpkern.model._shapes import Shape, inequalities_of
from socpkern.model._units import UserUnits
from socpkern.model.stacked._stacking import with_axis


def kernel_of_columns(kernel: Any, axis_name: str) -> Kernel:
    """Return a kernel that codes the columns of X as this kernel of the stacked table does."""
    if kernel.is_open and not kernel.is_standardised:
        return cast(Kernel, kernel)
    if axis_name not in (getattr(kernel, "labels", None) or ())[-1:]:
        raise ValueError(
            f"{kernel!r} does not apply to ordered grades or survival: leave out kernel, or give "
            "the kernel_ of such a fit"
        )
    return Table(kernel.columns[:-1], (), (), kernel.labels[:-1])


def units_of_columns(model: Model) -> UserUnits:
    """Return the units of the X that a user gives."""
    units = model.units
    return replace(
        units,
        x_shift=units.x_shift[:-1],
        x_scale=units.x_scale[:-1],
        domain=Box(units.domain.lower[:-1], units.domain.upper[:-1]),
        labels=(units.labels or ())[:-1] if model.has_names else None,
        known_columns=units.columns[:-1],
    )


def check_axis(model: Model) -> None:
    """Raise unless the steps rise, and lie in the domain, where the shapes are proven."""
    units, axis = model.units, model.axis
    if not (axis and model.reference and units.labels and units.n_inputs > 1):
        raise ValueError("it has no cuts or pieces of time")
    if not model.first_term.has_centred_effects or units.y_scale != 1.0:
        raise ValueError("its function is not a table's, on the scale of the link")
    is_inside = units.domain.lower[-1] <= axis[0] and axis[-1] <= units.domain.upper[-1]
    if not is_inside or (np.diff(axis) <= 0.0).any():
        raise ValueError("its cuts or times do not rise within the domain")


def check_lines(shapes: Sequence[Shape], units: UserUnits, extrapolation: str) -> None:
    """Refuse lines beyond the domain that a bound would stop at each step apart."""
    inequalities = inequalities_of(shapes, units) if extrapolation == "linear" else []
    if bounds := [bound.name for bound in inequalities if not bound.operator.order]:
        raise ValueError(
            f'for ordered grades and survival, extrapolation="linear" does not go with {bounds[0]}'
        )


class AxisSlices:
    """The link at T positions of the axis, as its value at the first plus the change from there.

    Only the terms with the axis change. So the others are evaluated once, and not T times.
    """

    def __init__(self, model: Model, positions: Floats, extrapolation: str) -> None:
        check_lines(model.shapes, model.units, extrapolation)
        self.model, self.positions, self.extrapolation = model, positions, extrapolation
        expansion, axis = cast(SplineExpansion, model.first_term), model.units.n_inputs - 1
        self.table = expansion.kernel
        #: The (T,) changes of the axis's term.
        self.constants = np.zeros(len(positions))
        #: For each column in a pair with the axis, the changes' (raw functions, T) coefficients.
        self.pairs: dict[int, Floats] = {}
        for group, block in zip(self.table.groups, expansion.blocks, strict=True):
            if axis in group:
                factor = self.table.factor(axis)
                by_axis = np.moveaxis(block[..., 0], group.index(axis), 0).reshape(factor.size, -1)
                values = factor.times(positions, 0, by_axis)
                if len(group) == 1:
                    self.constants = values[0] - values[0, 0]
                else:
                    self.pairs[sum(group) - axis] = values - values[:, :1]

    def links(self, codes: Floats) -> Floats:
        """Return the (n, T) links of some rows of X."""
        model, points = self.model, with_axis(codes, self.positions[0])
        links = model.evaluate(model.operator(0), points, self.extrapolation) + self.constants
        inside = model.place(points, self.extrapolation)
        for j, coefficients in self.pairs.items():
            # Not as a product of matrices, whose rounding could tell equal rows apart.
            first, local = self.table.factor(j).local(inside[:, j], 0)
            for k, weights in enumerate(local):
                links += weights[:, None] * coefficients[first + k]
        return links
