"""The shapes, in the user's own units. Each binds every curve of an estimator."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import ClassVar, NamedTuple

import numpy as np

from socpkern._checks import real, store, whole
from socpkern.coverings._regions import Region, as_region
from socpkern.kernels._operators import Operator, OperatorLike, along
from socpkern.model._units import UserUnits
from socpkern.problem._constraints import (
    AnyConstraint,
    Constraint,
    HessianConstraint,
)

Features = int | str | Sequence[int | str] | None


class ShapeInequality(NamedTuple):
    """D(curve) ≥ bound on a region, in the user's units."""

    operator: Operator
    bound: float
    region: Region
    name: str


@dataclass(frozen=True, repr=False)
class Shape:
    """The base of all shapes. Its internal protocol is the named members below.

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
        names = [parameter.name for parameter in fields(self)[1:]] + ["on"]
        values = {name: getattr(self, name) for name in names}
        given = [
            f"{name}={value!r}"
            for name, value in values.items()
            if value is not None and value is not False
        ]
        return f"{type(self).__name__}({', '.join(given)})"

    def inputs(self, units: UserUnits) -> list[int]:
        """Return the inputs that the shape is about, if it names any."""
        return units.inputs(self.feature, repr(self)) if hasattr(self, "feature") else []

    def region(self, units: UserUnits) -> Region:
        """Return where the shape holds, in the user's units."""
        return units.resolve(self.on, self.inputs(units))

    def regions(self, units: UserUnits) -> list[Region]:
        """Return what the domain must hold."""
        return [] if self.on is None else [self.region(units)]

    def inequalities(self, units: UserUnits) -> list[ShapeInequality]:
        """Return what the shape asks of each curve by itself."""
        return []

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        """Return the shape as constraints of the standardised problem."""
        return [
            constraint
            for inequality in self.inequalities(units)
            for constraint in units.at_least(*inequality)
        ]

    def _signs(self, units: UserUnits, operators: Iterable[Operator]) -> list[ShapeInequality]:
        """Ask that no operator's result is negative."""
        region = self.region(units)
        return [ShapeInequality(operator, 0.0, region, repr(self)) for operator in operators]


@dataclass(frozen=True, repr=False)
class _Monotone(Shape):
    feature: Features = None
    _sign: ClassVar[float]

    def inequalities(self, units: UserUnits) -> list[ShapeInequality]:
        slopes = (along(units.n_inputs, j) for j in self.inputs(units))
        return self._signs(units, (self._sign * slope for slope in slopes))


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

    def inequalities(self, units: UserUnits) -> list[ShapeInequality]:
        bends = (along(units.n_inputs, j, j) for j in self.inputs(units))
        return self._signs(units, (self._sign * bend for bend in bends))

    def constraints(self, units: UserUnits) -> Sequence[AnyConstraint]:
        if len(inputs := self.inputs(units)) < 2:
            return super().constraints(units)
        region, rows = units.region(self.region(units)), self._sign * np.eye(units.n_curves)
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

    def inequalities(self, units: UserUnits) -> list[ShapeInequality]:
        return self._signs(units, [along(units.n_inputs)] * units.link.is_linear)


def _check_range(shape: Bounded | DerivativeBound) -> None:
    for name in ("lower", "upper"):
        if getattr(shape, name) is not None:
            store(shape, **{name: real(getattr(shape, name), name)})
    if shape.lower is None and shape.upper is None:
        raise ValueError(f"{type(shape).__name__} needs lower or upper")
    if shape.lower is not None and shape.upper is not None and shape.lower > shape.upper:
        raise ValueError(f"lower ({shape.lower}) exceeds upper ({shape.upper})")


def _in_range(
    shape: Shape, operator: Operator, units: UserUnits, *ends: float | None
) -> list[ShapeInequality]:
    bounds = [
        (sign, sign * end) for sign, end in zip((1.0, -1.0), ends, strict=True) if end is not None
    ]
    if any(bound == math.inf for _, bound in bounds):
        raise ValueError(f"{shape!r} allows no mean that a {units.link.name} link can reach")
    region, name = shape.region(units), repr(shape)
    return [
        ShapeInequality(sign * operator, bound, region, name)
        for sign, bound in bounds
        if bound > -math.inf
    ]


@dataclass(frozen=True, repr=False)
class Bounded(Shape):
    """lower ≤ prediction ≤ upper, intercept included.

    Parameters
    ----------
    lower, upper : float, optional
        In the units of y: probabilities or means, under a link. At least one is needed.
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

    def inequalities(self, units: UserUnits) -> list[ShapeInequality]:
        ends = (None if end is None else units.link(end) for end in (self.lower, self.upper))
        return _in_range(self, along(units.n_inputs), units, *ends)


@dataclass(frozen=True, repr=False)
class DerivativeBound(Shape):
    """lower ≤ D(prediction) ≤ upper.

    Parameters
    ----------
    operator : order (for one input), multi-index or Operator
    lower, upper : float, optional
        In the user's units. At least one is needed.
    feature : index or column name, optional
        The input along which `operator`, as an order, is taken.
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
    feature: int | str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_range(self)
        if isinstance(self.operator, list | np.ndarray):
            store(self, operator=tuple(self.operator))

    def inputs(self, units: UserUnits) -> list[int]:
        operator = units.along(self.operator, self.feature, "operator")
        orders = np.max([index for index, _ in operator.terms], axis=0)
        return np.flatnonzero(orders).tolist()

    def inequalities(self, units: UserUnits) -> list[ShapeInequality]:
        operator = units.along(self.operator, self.feature, "operator")
        return _in_range(self, operator, units, self.lower, self.upper)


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

    def inequalities(self, units: UserUnits) -> list[ShapeInequality]:
        return self._signs(
            units, (along(units.n_inputs, *[j] * self.n) for j in self.inputs(units))
        )


class AlternatingMonotone(_OfOrder):
    """(−1)^k f^(k) ≥ 0 for k = 0, ..., n. Parameters as for `NMonotone`.

    Examples
    --------
    >>> from socpkern import AlternatingMonotone
    >>> positive_falling_convex = AlternatingMonotone(2)
    """

    def inequalities(self, units: UserUnits) -> list[ShapeInequality]:
        d, inputs = units.n_inputs, self.inputs(units)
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

    def inequalities(self, units: UserUnits) -> list[ShapeInequality]:
        slopes = [along(units.n_inputs, j) for j in units.inputs(range(units.n_inputs), repr(self))]
        return self._signs(units, [*(a - b for a, b in itertools.pairwise(slopes)), slopes[-1]])


@dataclass(frozen=True, repr=False)
class Supermodular(Shape):
    """Every mixed second derivative is at least zero: f(u ∨ v) + f(u ∧ v) ≥ f(u) + f(v).

    Examples
    --------
    >>> from socpkern import Supermodular
    >>> complements = Supermodular()
    """

    def inequalities(self, units: UserUnits) -> list[ShapeInequality]:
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
        value, region = units.operator(along(units.n_inputs)), units.region(self.region(units))
        W, U = np.diff(np.eye(units.n_curves), axis=0), np.diff(units.intercepts, axis=0)
        return [
            Constraint(value, region, W=row, U=units.y_scale * intercepts, name=repr(self))
            for row, intercepts in zip(W, U, strict=True)
        ]


def inequalities_of(shapes: Iterable[Shape], units: UserUnits) -> list[ShapeInequality]:
    """Return all that the shapes ask of each curve by itself."""
    return [inequality for shape in shapes for inequality in shape.inequalities(units)]


def read_shapes(value: object) -> tuple[Shape, ...]:
    """Check the `constraints` argument: a shape, or a list or tuple of shapes."""
    shapes = tuple(value) if isinstance(value, list | tuple) else () if value is None else (value,)
    for shape in shapes:
        if not isinstance(shape, Shape):
            raise TypeError(f"constraints must hold shapes such as Increasing(), got {shape!r}")
    return shapes
