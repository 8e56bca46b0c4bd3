"""What an estimator asks of its data: all but the kernel and the penalty."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from socpkern._threads import map_blocks
from socpkern._types import Floats
from socpkern.coverings._regions import Box
from socpkern.engines._choice import engine_for
from socpkern.engines._engine import Engine
from socpkern.families._family import Family
from socpkern.kernels._base import Kernel
from socpkern.model._shapes import Shape
from socpkern.model._training import Training
from socpkern.model._units import UserUnits, moments
from socpkern.problem._constraints import AnyConstraint
from socpkern.problem._options import Options
from socpkern.problem._penalties import Regularizer
from socpkern.problem._samples import Samples
from socpkern.problem._statement import Statement, state
from socpkern.solve._outcome import Outcome, solve_with

BEYOND_SPLINES = (
    "a fit with trend, norm_bound, bias_bound, covering, fit_intercept=False, Integral, "
    "derivatives above the second, or regions other than boxes"
)


class Setting(NamedTuple):
    """What is chosen when it is "auto"."""

    kernel: Kernel
    lambda_f: float
    smoothing: float = 0.0  # the width of the pinball loss's rounded kink, in the units of y


def constraints_of(shapes: tuple[Shape, ...], units: UserUnits) -> list[AnyConstraint]:
    """Return the shapes as constraints of the standardised problem."""
    return [constraint for shape in shapes for constraint in shape.constraints(units)]


def standardized(samples: Samples, units: UserUnits) -> Samples:
    """Return the samples in the problem's units."""
    y = (samples.y - units.y_shift) / units.y_scale
    if not units.x_shift.any() and (units.x_scale == 1.0).all():  # this spares a large copy
        return replace(samples, y=y)
    return replace(samples, points=units.points(samples.points), y=y)


@dataclass(frozen=True, eq=False)
class Task:
    """The regulariser's λ_f is replaced by a setting's."""

    training: Training
    family: Family
    shapes: tuple[Shape, ...]
    regularizer: Regularizer
    has_intercept: bool
    trend: str | None
    standardize: bool
    domain: Box | None
    options: Options

    def with_shapes(self, shapes: tuple[Shape, ...]) -> Task:
        """Return the task for other shapes on the same regions."""
        task = replace(self, shapes=shapes)
        vars(task).update({k: v for k, v in vars(self).items() if k.endswith("_units")})
        return task

    @functools.cached_property
    def plain_units(self) -> UserUnits:
        """The units that rescale nothing. The domain is the least box around data and regions."""
        training, points = self.training, self.training.samples.points
        d, ceilings = points.shape[1], np.array([column.ceiling for column in training.columns])

        def ends(rows: slice) -> tuple[Floats, Floats]:
            block = points[rows]
            return block.min(axis=0), block.max(axis=0, where=block < ceilings, initial=-np.inf)

        lows, highs = zip(*map_blocks(ends, *points.shape), strict=True)
        lower = np.min(lows, axis=0)
        lower[lower >= ceilings] = 0.0  # no value is on the column's curve
        upper = np.max([*highs, lower], axis=0)
        for j, column in enumerate(training.columns):
            if column.levels:
                lower[j], upper[j] = 0.0, len(column.levels) - 1.0
        scales, box = (np.zeros(d), np.ones(d), 0.0, 1.0), Box(lower, upper)
        curves = len(self.family.losses), self.has_intercept
        units = UserUnits(*scales, box, training.labels, *curves, training.columns)
        units = replace(units, link=self.family.link, target=training.target)
        regions = [region for shape in self.shapes for region in shape.regions(units)]
        regions += [] if self.domain is None else [units.resolve(self.domain)]
        sides = [
            side for region in regions for part in region.convex_parts(d) for side in part.bounds
        ]
        return _holding(units, sides)

    def _scaled(self, y: Floats) -> UserUnits:
        if not self.standardize or not self.family.link.is_linear:
            return self.plain_units
        if self.training.all_rows is None:
            shift, scale = (
                float(moment[0]) for moment in moments(y, self.training.samples.weights)
            )
        else:
            shift, scale = self.training.all_rows.y_moments
        # Centring y would bring an intercept back.
        return replace(self.plain_units, y_shift=shift * self.has_intercept + 0.0, y_scale=scale)

    @functools.cached_property
    def spline_units(self) -> UserUnits:
        """Knots are in the inputs' units. Only the bulk of y sets its scale."""
        return self._scaled(self.family.bulk(self.training.samples))

    @functools.cached_property
    def standard_units(self) -> UserUnits:
        """The units of every other kernel."""
        samples, units = self.training.samples, self._scaled(self.training.samples.y)
        if not self.standardize:
            return units
        shift, scale = moments(samples.points, samples.per_point(samples.weights))
        return replace(units, x_shift=shift, x_scale=scale)

    def units(self, kernel: Kernel) -> UserUnits:
        """Return the units that a kernel works in."""
        if kernel.is_standardised:
            return self.standard_units
        return _holding(self.spline_units, [*kernel.widened(*self.spline_units.domain.bounds)])

    def state(self, setting: Setting) -> Statement:
        """State the standardised problem."""
        units = self.units(setting.kernel)
        return state(
            standardized(self.training.samples, units),
            setting.kernel,
            self.family.smoothed(setting.smoothing / units.y_scale),
            replace(self.regularizer, lambda_f=setting.lambda_f),
            constraints_of(self.shapes, units),
            units.intercepts,
            self.trend,
        )

    def engine(self, statement: Statement) -> Engine:
        """Return the engine for a statement, with any covering in the kernel's units."""
        options = self.options
        if options.covering is not None:
            units = self.units(statement.space.kernel)
            covering = options.covering.standardized(units.x_shift, units.x_scale)
            options = replace(options, covering=covering)
        return engine_for(statement, options)

    def in_memory(self, reason: str) -> Task:
        """Return the task with all its rows as samples, for a purpose that needs them."""
        if self.training.all_rows is None:
            return self
        return replace(self, training=self.training.all_rows.gathered(reason)[1])

    def solvable(self, setting: Setting) -> Task:
        """Return the task with its rows where the setting's engine can take them."""
        if self.training.all_rows is None or self.engine(self.state(setting)).takes_streams:
            return self
        return self.in_memory(BEYOND_SPLINES)

    def solve(self, statement: Statement) -> Outcome:
        """Return a proven solution, for all rows."""
        if self.training.all_rows is not None:
            units = self.units(statement.space.kernel)
            stream = self.training.all_rows.stream(units.y_shift, units.y_scale)
            statement = replace(statement, stream=stream)
        return solve_with(self.engine(statement), statement)


def _holding(units: UserUnits, corners: list[Floats]) -> UserUnits:
    corners = [*units.domain.bounds, *corners]
    sides = [tuple(extreme(corners, axis=0).tolist()) for extreme in (np.min, np.max)]
    is_held = sides == [units.domain.lower, units.domain.upper]
    return units if is_held else replace(units, domain=Box(*sides))
