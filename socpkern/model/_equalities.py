"""The shapes that fix a value."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from socpkern._checks import finite_array, point_array, real, store
from socpkern._dates import note_missing_zone, without_dates
from socpkern._types import Floats
from socpkern.coverings._regions import Box, Region
from socpkern.model._shapes import Shape
from socpkern.model._units import UserUnits
from socpkern.problem._constraints import AnyConstraint, Equality, IntegralEquality
from socpkern.reading._labels import EXACT_INTEGERS, label_of
from socpkern.reading._raw import EMPTY, ORDERED


def _coordinates(x: Any) -> Any:
    """Return points as nested lists: of floats, of labels, and of integers that no float holds."""
    if isinstance(x, list | tuple | range | np.ndarray) and np.iterable(x):
        return [_coordinates(entry) for entry in x]
    if isinstance(x, str) or type(x).__name__ == "Interval":
        return label_of(x)
    is_long = isinstance(x, int | np.integer) and abs(int(x)) > EXACT_INTEGERS
    return int(x) if is_long else finite_array(x, "x").tolist()


@dataclass(frozen=True, repr=False)
class PassesThrough(Shape):
    """The prediction at x is y, to the solver's tolerance. The domain is widened to hold x.

    Parameters
    ----------
    x : one point, or an array of points
        A point has a number, a date or a level for each column.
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
        note_missing_zone(self, self.x)
        store(self, x=_coordinates(without_dates(self.x)), y=finite_array(self.y, "y").tolist())
        if any(isinstance(entry, list) for entry in np.array(self.x, dtype=object).flat):
            raise ValueError("x must be a rectangular array")

    def _points(self, units: UserUnits) -> Floats:
        """Return x as codes."""
        given = np.array(self.x, dtype=object, ndmin=2 if units.n_inputs > 1 else 1)
        shape = point_array(np.zeros(given.shape), "x", units.n_inputs).shape
        codes = [
            [self._code(entry, units, j) for j, entry in enumerate(point)]
            for point in given.reshape(shape)
        ]
        return np.array(codes, dtype=np.float64).reshape(shape)

    def _code(self, entry: float | str, units: UserUnits, j: int) -> float:
        column = units.columns[j]
        if not (column.levels or isinstance(entry, str)):
            return (
                0.0 if column.kind == EMPTY else column.place_special(np.array([float(entry)]))[0]
            )
        if (code := column.position(entry)) is not None:
            return code
        # As in Between, a number is a position in an order whose levels are no numbers.
        takes_positions = column.kind == ORDERED and not column.index.has_numerals
        if takes_positions and not isinstance(entry, str) and 0 <= entry <= len(column.levels) - 1:
            return float(entry)
        raise ValueError(f"{entry!r} in {self!r} is no level of column {units.name(j)!r}")

    def regions(self, units: UserUnits) -> list[Region]:
        points = self._points(units)
        points = np.where(points < units.ceilings, points, units.domain.lower)
        return [*super().regions(units), Box(points.min(axis=0), points.max(axis=0))]

    def pins(self, units: UserUnits) -> tuple[Floats, Floats]:
        """Return the points as codes, and each one's value on the link's scale."""
        x, y = self._points(units), np.vectorize(units.link)(self.y)
        if not np.isfinite(y).all():
            raise ValueError(f"{self!r} asks for a mean that a {units.link.name} link cannot reach")
        if y.shape not in ((), (1,), (len(x),)):
            raise ValueError(f"{self!r} has {len(x)} points, but values of shape {y.shape}")
        return x, np.broadcast_to(y, len(x))

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        codes, y = self.pins(units)
        x = units.points(codes)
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
        if not units.link.is_linear:
            raise ValueError(f"{self!r} is not linear under a {units.link.name} link")
        box = Box(*units.region(self.region(units)).convex_parts(units.n_inputs)[0].bounds)
        sides = np.subtract(box.upper, box.lower)
        mean = self.value / np.prod((sides * units.x_scale)[sides > 0.0])
        value = float((mean - units.y_shift) / units.y_scale * np.prod(sides[sides > 0.0]))
        return [
            IntegralEquality(box, value, W=W, U=U, name=repr(self))
            for W, U in zip(np.eye(units.n_curves), units.intercepts, strict=True)
        ]


def pinned_points(shapes: Iterable[Shape], units: UserUnits) -> Floats:
    """Return the points of all `PassesThrough` among the shapes, one in each row."""
    points = [shape.pins(units)[0] for shape in shapes if isinstance(shape, PassesThrough)]
    return np.concatenate([np.zeros((0, units.n_inputs)), *points])
