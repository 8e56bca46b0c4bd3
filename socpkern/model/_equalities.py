"""The shapes that fix a value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from socpkern._checks import finite_array, point_array, real, store
from socpkern._dates import without_dates
from socpkern.coverings._regions import Box, Region
from socpkern.model._shapes import Shape
from socpkern.model._units import UserUnits
from socpkern.problem._constraints import AnyConstraint, Equality, IntegralEquality


@dataclass(frozen=True, repr=False)
class PassesThrough(Shape):
    """The prediction at x is y, to the solver's tolerance. The domain is widened to hold x.

    Parameters
    ----------
    x : one point, or an array of points
    y : float, or one for each point
        A probability or a mean, under a link.

    Examples
    --------
    >>> from socpkern import PassesThrough
    >>> PassesThrough(0, 0)
    PassesThrough(x=0.0, y=0.0)
    """

    x: Any
    y: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        store(
            self,
            x=finite_array(without_dates(self.x), "x").tolist(),
            y=finite_array(self.y, "y").tolist(),
        )

    def _points(self, n_inputs: int) -> np.ndarray:
        return point_array(np.atleast_2d(self.x) if n_inputs > 1 else self.x, "x", n_inputs)

    def regions(self, units: UserUnits) -> list[Region]:
        if any(column.levels for column in units.columns):
            raise ValueError(f"{self!r} needs numbers or dates in every column of X")
        points = self._points(units.n_inputs)
        return [*super().regions(units), Box(points.min(axis=0), points.max(axis=0))]

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        x, y = units.points(self._points(units.n_inputs)), np.vectorize(units.linked)(self.y)
        if not np.isfinite(y).all():
            raise ValueError(f"{self!r} asks for a mean that a {units.link} link cannot reach")
        return [
            Equality(0, x, (y - units.y_shift) / units.y_scale, W=W, U=U, name=repr(self))
            for W, U in zip(np.eye(units.n_curves), units.intercepts, strict=True)
        ]


@dataclass(frozen=True, repr=False)
class Integral(Shape):
    """The prediction's integral over a box has this value, to the solver's tolerance.

    Parameters
    ----------
    value : float
        In the units of y times those of the inputs.
    on : Box, optional

    Examples
    --------
    >>> from socpkern import Integral, NonNegative
    >>> density = [NonNegative(), Integral(1.0)]
    """

    value: float

    def __post_init__(self) -> None:
        super().__post_init__()
        store(self, value=real(self.value, "value"))
        if not isinstance(self.on, Box | None):
            raise TypeError(f"on must be a Box for Integral, got {self.on!r}")

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        if units.link != "identity":
            raise ValueError(f"{self!r} is not linear under a {units.link} link")
        box = Box(*units.region(self.region(units)).convex_parts(units.n_inputs)[0].bounds)
        sides = np.subtract(box.upper, box.lower)
        mean = self.value / np.prod((sides * units.x_scale)[sides > 0.0])
        value = float((mean - units.y_shift) / units.y_scale * np.prod(sides[sides > 0.0]))
        return [
            IntegralEquality(box, value, W=W, U=U, name=repr(self))
            for W, U in zip(np.eye(units.n_curves), units.intercepts, strict=True)
        ]
