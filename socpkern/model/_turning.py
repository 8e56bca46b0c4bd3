"""The shapes that change at a turning point."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from socpkern._checks import real, store
from socpkern._dates import note_missing_zone, without_dates
from socpkern.coverings._regions import Box
from socpkern.kernels._operators import along
from socpkern.model._shapes import Shape, ShapeInequality
from socpkern.model._units import UserUnits


@dataclass(frozen=True, repr=False)
class Turning(Shape):
    """A derivative has one sign up to a point, and the other sign after it."""

    feature: int | str | None = None
    at: Any = None
    order: ClassVar[int] = 1

    @property
    def sign(self) -> float:
        """The derivative's sign before the turning point."""
        return 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.at is not None:
            note_missing_zone(self, self.at)
            store(self, at=real(without_dates(self.at), "at"))

    def inputs(self, units: UserUnits) -> list[int]:
        inputs = [0] if units.n_inputs == 1 and self.feature is None else super().inputs(units)
        if len(inputs) != 1:
            raise ValueError(f"{self!r} needs one feature, but it has {len(inputs)}")
        return inputs

    def box(self, units: UserUnits) -> Box:
        """Return the shape's region."""
        if not isinstance(region := self.region(units), Box):
            raise TypeError(
                f"on must be a Box or Between for {type(self).__name__}, got {self.on!r}"
            )
        return Box(*region.convex_parts(units.n_inputs)[0].bounds)

    def inequalities(self, units: UserUnits) -> list[ShapeInequality]:
        """Until the point is known, the shape asks nothing that depends on it."""
        (j,), (lower, upper) = self.inputs(units), self.box(units).bounds
        if self.at is None:
            return []
        operator = self.sign * along(units.n_inputs, *[j] * self.order)
        end, start = upper.copy(), lower.copy()
        end[j] = start[j] = min(max(self.at, lower[j]), upper[j])
        sides = (operator, Box(lower, end)), (-operator, Box(start, upper))
        return [
            ShapeInequality(signed, 0.0, box, repr(self))
            for signed, box in sides
            if box.lower[j] < box.upper[j]
        ]


class Unimodal(Turning):
    """The prediction rises, then falls. All quantile curves turn at the same point.

    Parameters
    ----------
    feature : index or column name, optional
        Needed if there are several inputs.
    at : float or date, optional
        The turning point. Default: the fit estimates it, as ``turning_points_``.
    on : Box or Between, optional

    Examples
    --------
    >>> from socpkern import ShapeConstrainedRidge, Unimodal
    >>> model = ShapeConstrainedRidge([Unimodal()]).fit([0, 1, 2, 3, 4], [0, 3, 4, 3, 0])
    >>> round(model.turning_points_["x"], 1)
    2.0
    """


class UShaped(Turning):
    """The prediction falls, then rises. Parameters as for `Unimodal`.

    Examples
    --------
    >>> from socpkern import UShaped
    >>> UShaped("age", at=45)
    UShaped(feature='age', at=45.0)
    """

    @property
    def sign(self) -> float:
        return -1.0


@dataclass(frozen=True, repr=False)
class SShaped(Turning):
    """The prediction rises throughout, convex and then concave.

    Parameters
    ----------
    feature, at, on
        As for `Unimodal`.
    falling : bool
        It falls throughout instead, concave and then convex.

    Examples
    --------
    >>> from socpkern import SShaped
    >>> SShaped("dose"), SShaped("dose", falling=True)
    (SShaped(feature='dose'), SShaped(feature='dose', falling=True))
    """

    falling: bool = field(default=False, kw_only=True)
    order = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.falling, bool | np.bool_):
            raise TypeError(f"falling must be True or False, got {self.falling!r}")
        store(self, falling=bool(self.falling))

    @property
    def sign(self) -> float:
        return -1.0 if self.falling else 1.0

    def inequalities(self, units: UserUnits) -> list[ShapeInequality]:
        slope = self.sign * along(units.n_inputs, *self.inputs(units))
        name = f"the {'fall' if self.falling else 'rise'} of {self!r}"
        return [ShapeInequality(slope, 0.0, self.box(units), name), *super().inequalities(units)]
