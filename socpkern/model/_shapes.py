"""The shapes, in the user's own units. Each binds every curve of an estimator."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np

from socpkern._checks import finite_array, point_array, real, store, whole
from socpkern.coverings._regions import Box, Region, as_region
from socpkern.kernels._operators import Operator, OperatorLike, along, as_operator
from socpkern.model._units import UserUnits
from socpkern.problem._constraints import (
    AnyConstraint,
    Constraint,
    Equality,
    HessianConstraint,
    IntegralEquality,
)

Features = int | str | Sequence[int | str] | None


@dataclass(frozen=True, repr=False)
class Shape(ABC):
    """The base of all shapes. Its internal protocol is `regions` and `constraints`.

    Parameters
    ----------
    on : Region, optional
        Where the shape holds. Default: the estimator's domain.

    Examples
    --------
    >>> from socpkern import Increasing, Shape
    >>> isinstance(Increasing(), Shape)
    True
    """

    on: Region | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.on is not None:
            as_region(self.on, "on")
        feature = getattr(self, "feature", None)
        if isinstance(feature, Iterable) and not isinstance(feature, str):
            store(self, feature=tuple(feature))

    def __repr__(self) -> str:
        names = [each.name for each in fields(self)[1:]] + ["on"]
        given = [
            f"{name}={getattr(self, name)!r}" for name in names if getattr(self, name) is not None
        ]
        return f"{type(self).__name__}({', '.join(given)})"

    def regions(self, n_inputs: int) -> list[Region]:
        """Return what the domain must hold."""
        return [] if self.on is None else [self.on]

    @abstractmethod
    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        """Return the shape as constraints of the standardised problem."""

    def _signs(self, units: UserUnits, operators: Iterable[Operator]) -> list[Constraint]:
        """Return the constraints that no operator's result is negative."""
        return [each for op in operators for each in units.at_least(op, 0.0, self.on, repr(self))]


@dataclass(frozen=True, repr=False)
class _Monotone(Shape):
    feature: Features = None
    _sign: ClassVar[float]

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        inputs = units.inputs(self.feature, repr(self))
        return self._signs(units, (self._sign * along(units.n_inputs, j) for j in inputs))


class Increasing(_Monotone):
    """∂f/∂x_j ≥ 0.

    Parameters
    ----------
    feature : index, column name or sequence of them, optional
        Default: every input, which is monotonicity in the product ordering.
    on : Region, optional

    Examples
    --------
    >>> from socpkern import Box, Increasing
    >>> Increasing("income", on=Box(0, 2000))
    Increasing(feature='income', on=Box(lower=(0.0,), upper=(2000.0,)))
    """

    _sign = 1.0


class Decreasing(_Monotone):
    """∂f/∂x_j ≤ 0. Parameters as for `Increasing`.

    Examples
    --------
    >>> from socpkern import Decreasing
    >>> Decreasing([0, 2])
    Decreasing(feature=(0, 2))
    """

    _sign = -1.0


@dataclass(frozen=True, repr=False)
class _Curved(Shape):
    feature: Features = None
    _sign: ClassVar[float]

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        inputs = units.inputs(self.feature, repr(self))
        if len(inputs) < 2:
            return self._signs(units, (self._sign * along(units.n_inputs, j, j) for j in inputs))
        region, rows = units.region(self.on), self._sign * np.eye(units.n_curves)
        return [HessianConstraint(region, W=W, inputs=inputs, name=repr(self)) for W in rows]


class Convex(_Curved):
    """∂²f/∂x_j² ≥ 0 for one input; for several, a positive semidefinite Hessian in them.

    Parameters
    ----------
    feature : index, column name or sequence of them, optional
        Default: all inputs together.
    on : Region, optional

    Examples
    --------
    >>> from socpkern import Convex
    >>> jointly, along_each = [Convex()], [Convex(0), Convex(1)]
    """

    _sign = 1.0


class Concave(_Curved):
    """−f is `Convex`, with the same parameters.

    Examples
    --------
    >>> from socpkern import Concave
    >>> Concave(["capital", "labour"])
    Concave(feature=('capital', 'labour'))
    """

    _sign = -1.0


@dataclass(frozen=True, repr=False)
class NonNegative(Shape):
    """The prediction, intercept included, is at least zero.

    Examples
    --------
    >>> from socpkern import NonNegative
    >>> NonNegative()
    NonNegative()
    """

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        return self._signs(units, [along(units.n_inputs)])


def _check_range(shape: Bounded | DerivativeBound) -> None:
    for name in ("lower", "upper"):
        if getattr(shape, name) is not None:
            store(shape, **{name: real(getattr(shape, name), name)})
    if shape.lower is None and shape.upper is None:
        raise ValueError(f"{type(shape).__name__} needs lower or upper")
    if shape.lower is not None and shape.upper is not None and shape.lower > shape.upper:
        raise ValueError(f"lower ({shape.lower}) exceeds upper ({shape.upper})")


def _in_range(
    shape: Bounded | DerivativeBound, operator: Operator, units: UserUnits
) -> list[Constraint]:
    found = []
    for sign, bound in ((1.0, shape.lower), (-1.0, shape.upper)):
        if bound is not None:
            found += units.at_least(sign * operator, sign * bound, shape.on, repr(shape))
    return found


@dataclass(frozen=True, repr=False)
class Bounded(Shape):
    """lower ≤ prediction ≤ upper, intercept included.

    Parameters
    ----------
    lower, upper : float, optional
        In the units of y. At least one is needed.
    on : Region, optional

    Examples
    --------
    >>> from socpkern import Bounded
    >>> Bounded(0, 1)
    Bounded(lower=0.0, upper=1.0)
    """

    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_range(self)

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        return _in_range(self, along(units.n_inputs), units)


@dataclass(frozen=True, repr=False)
class DerivativeBound(Shape):
    """lower ≤ D(prediction) ≤ upper.

    Parameters
    ----------
    operator : order (for one input), multi-index or Operator
    lower, upper : float, optional
        In the user's units. At least one is needed.
    on : Region, optional

    Examples
    --------
    >>> from socpkern import DerivativeBound, partial
    >>> steep = DerivativeBound(1, lower=0.5)
    >>> first_matters_more = DerivativeBound(partial(1, 0) - 2 * partial(0, 1), lower=0)
    """

    operator: OperatorLike
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_range(self)
        if isinstance(self.operator, list | np.ndarray):
            store(self, operator=tuple(self.operator))

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        return _in_range(self, as_operator(self.operator, units.n_inputs), units)


@dataclass(frozen=True, repr=False)
class _OfOrder(Shape):
    n: int
    feature: Features = None

    def __post_init__(self) -> None:
        super().__post_init__()
        store(self, n=whole(self.n, "n", 1))


class NMonotone(_OfOrder):
    """The n-th derivative is not negative.

    Parameters
    ----------
    n : int
    feature : index, column name or sequence of them, optional
        Default: along each input.
    on : Region, optional

    Examples
    --------
    >>> from socpkern import NMonotone
    >>> NMonotone(3)
    NMonotone(n=3)
    """

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        inputs = units.inputs(self.feature, repr(self))
        return self._signs(units, (along(units.n_inputs, *[j] * self.n) for j in inputs))


class AlternatingMonotone(_OfOrder):
    """(−1)^k f^(k) ≥ 0 for k = 0, ..., n. Parameters as for `NMonotone`.

    Examples
    --------
    >>> from socpkern import AlternatingMonotone
    >>> positive_falling_convex = AlternatingMonotone(2)
    """

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        d, inputs = units.n_inputs, units.inputs(self.feature, repr(self))
        higher = [(-1) ** k * along(d, *[j] * k) for j in inputs for k in range(1, self.n + 1)]
        return self._signs(units, [along(d), *higher])


@dataclass(frozen=True, repr=False)
class WeakMajorizationMonotone(Shape):
    """∂f/∂x_1 ≥ ... ≥ ∂f/∂x_d ≥ 0: f rises whenever no partial sum of the inputs falls.

    Examples
    --------
    >>> from socpkern import WeakMajorizationMonotone
    >>> earlier_is_better = WeakMajorizationMonotone()
    """

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        slopes = [along(units.n_inputs, j) for j in range(units.n_inputs)]
        return self._signs(units, [*(a - b for a, b in itertools.pairwise(slopes)), slopes[-1]])


@dataclass(frozen=True, repr=False)
class Supermodular(Shape):
    """Every mixed second derivative is at least zero: f(u ∨ v) + f(u ∧ v) ≥ f(u) + f(v).

    Examples
    --------
    >>> from socpkern import Supermodular
    >>> complements = Supermodular()
    """

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        if units.n_inputs < 2:
            raise ValueError("Supermodular needs at least two inputs, but X has one")
        pairs = itertools.combinations(units.inputs(None, repr(self)), 2)
        return self._signs(units, (along(units.n_inputs, *pair) for pair in pairs))


@dataclass(frozen=True, repr=False)
class NonCrossing(Shape):
    """Each quantile curve lies on or above the one before.

    ``non_crossing=True`` imposes it on the whole domain. Name it yourself to impose it on part of
    the domain only, or to `verify` it.

    Examples
    --------
    >>> from socpkern import Box, NonCrossing
    >>> where_it_matters = NonCrossing(on=Box(0, 1))
    """

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        value, region = units.operator(along(units.n_inputs)), units.region(self.on)
        W, U = np.diff(np.eye(units.n_curves), axis=0), np.diff(units.intercepts, axis=0)
        return [
            Constraint(value, region, W=row, U=units.y_scale * own, name=repr(self))
            for row, own in zip(W, U, strict=True)
        ]


@dataclass(frozen=True, repr=False)
class PassesThrough(Shape):
    """The prediction at x is y, to the solver's tolerance. The domain is widened to hold x.

    Parameters
    ----------
    x : one point, or an array of points
    y : float, or one for each point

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
        store(self, x=finite_array(self.x, "x").tolist(), y=finite_array(self.y, "y").tolist())

    def _points(self, n_inputs: int) -> np.ndarray:
        return point_array(np.atleast_2d(self.x) if n_inputs > 1 else self.x, "x", n_inputs)

    def regions(self, n_inputs: int) -> list[Region]:
        points = self._points(n_inputs)
        return [*super().regions(n_inputs), Box(points.min(axis=0), points.max(axis=0))]

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        x, y = units.points(self._points(units.n_inputs)), np.subtract(self.y, units.y_shift)
        return [
            Equality(0, x, y / units.y_scale, W=W, U=U, name=repr(self))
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
        box = Box(*units.region(self.on).convex_parts(units.n_inputs)[0].bounds)
        sides = np.subtract(box.upper, box.lower)
        mean = self.value / np.prod((sides * units.x_scale)[sides > 0.0])
        value = float((mean - units.y_shift) / units.y_scale * np.prod(sides[sides > 0.0]))
        return [
            IntegralEquality(box, value, W=W, U=U, name=repr(self))
            for W, U in zip(np.eye(units.n_curves), units.intercepts, strict=True)
        ]


def read_shapes(value: object) -> tuple[Shape, ...]:
    """Check the `constraints` argument: a shape, or a list or tuple of shapes."""
    shapes = tuple(value) if isinstance(value, list | tuple) else () if value is None else (value,)
    for each in shapes:
        if not isinstance(each, Shape):
            raise TypeError(f"constraints must hold shapes such as Increasing(), got {each!r}")
    return shapes
