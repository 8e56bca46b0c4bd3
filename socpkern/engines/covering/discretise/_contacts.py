"""Shapes that touch their bound at a point, restated so that every row has slack for a buffer.

Where g ≥ 0 is pinned to g(c) = 0, a short *collar* on each side of c asks instead that g does not
fall away from c. That is the sign of the next derivative, and it may be pinned in its turn: two
collars that meet make g′(c) = 0. Opposed shapes that meet pin each other in the same way.

At c itself a collar asks only what the shapes imply, so a relaxation imposes it there alone.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import EPS, Floats, Mask
from socpkern.coverings._regions import Box
from socpkern.kernels._operators import Operator, constant_term, differentiate
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import EQUALITY_TOLERANCE, Equation, Inequality
from socpkern.problem._statement import Statement

# A collar's width, as a share of the distance over which the kernel changes. A wider one costs
# objective; beside a narrower one, g is too small to outweigh rounding.
COLLAR = 0.02
# A collar takes at most this share of the way to the next equality or border of a region.
CLEARANCE = 0.25
# At most this many derivatives are pinned at one point.
MAX_ORDER = 4
# Numbers that are equal in the user's units differ by at most this share after rescaling.
SAME = 256 * EPS


@dataclass(eq=False)
class Contact:
    """Where an inequality touches. Near it, g is like (distance / lengths) to this order."""

    point: Floats
    lengths: Floats  # inf along the inputs that do not matter
    order: int = 1

    def raise_order(self, order: int) -> None:
        """Note that the derivatives below this order vanish at the point."""
        self.order = max(self.order, order)

    def nearness(self, points: Floats) -> Floats:
        """Return the natural size of g at the points, between 0 and 1."""
        distances = np.linalg.norm((points - self.point) / self.lengths, axis=1)
        return np.asarray(np.minimum(distances, 1.0) ** self.order)


@dataclass(frozen=True, eq=False, kw_only=True)
class Remainder(Inequality):
    """A part of an inequality's region, outside the collars of its contacts."""

    contacts: tuple[Contact, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Collar(Inequality):
    """The parent does not fall away from the contact along one input."""

    parent: Inequality
    contact: Contact
    axis: int
    span: float  # the longest way from the contact through the collars of all inputs

    @property
    def depth(self) -> int:
        """How many derivatives lie between this and the user's inequality."""
        return 1 + (self.parent.depth if isinstance(self.parent, Collar) else 0)

    def is_anchored(
        self, functions: Functions, biases: Floats, roundings: list[Floats], unit: float
    ) -> bool:
        """Say whether the user's inequality holds to its tolerance here, given that this holds."""
        inequality: Inequality = self
        dip = noise = 0.0
        while isinstance(inequality, Collar):
            parent = inequality.parent
            value = functions.evaluate(parent.operators[0], self.contact.point[None])[0] @ parent.W
            rounding = parent.allowance(functions, biases, roundings)
            dip = inequality.span * (dip + noise) + max(-float(value) - parent.level(biases), 0.0)
            inequality, noise = parent, rounding
        # Only half of the tolerance is used, so that `verify` can prove the whole.
        return dip <= inequality.contact_tolerance(functions, unit, noise) / 2.0


class _NoCollars(Exception):
    """The shapes touch on more than a point, or the kernel has no further derivative."""


def with_collars(statement: Statement) -> Statement:
    """Return the statement with collars at its contacts; itself if it has none, or they fail."""
    restated = statement
    try:
        while following := _pin_opposed(restated) or _add_collars(restated):
            restated = following
    except _NoCollars:
        return statement
    return restated


def touching(statement: Statement) -> tuple[str, ...]:
    """Name the inequalities that have collars."""
    return tuple(dict.fromkeys(e.name for e in statement.inequalities if isinstance(e, Collar)))


def pinned(statement: Statement) -> list[Inequality]:
    """Return the inequalities that an equation holds at their bound, and that have no collars."""
    return [e for e in statement.inequalities if _pinned_point(statement, e) is not None]


def why_no_room(statement: Statement) -> str:
    """Explain the contacts that have no collars; empty if there are none."""
    space, pairs = statement.space, statement.opposed_pairs
    uncollared = statement.opposed + pinned(statement)
    if not uncollared:
        return ""
    names = " and ".join(dict.fromkeys(inequality.name for inequality in uncollared))
    if not all(isinstance(inequality.region, Box) for inequality in uncollared):
        return f"There is no room where {names} would touch, as that needs regions that are a Box."
    order = max(inequality.operators[0].order for inequality in uncollared)
    if space.kernel.smoothness <= order + 1 and all(_meet_at_a_point(statement, *p) for p in pairs):
        return (
            f"At the point of contact of {names}, {space.kernel!r} has too few derivatives. "
            "Use a smoother kernel, or Spline()."
        )
    return (
        f"With {space.kernel!r} there is no room for a buffer where {names} would touch along a "
        "stretch or inside several inputs. Use kernel=Spline(), which can have a plateau, or leave "
        "a small space."
    )


def _meet_at_a_point(statement: Statement, first: Inequality, second: Inequality) -> bool:
    """Say whether opposed inequalities share only one point, in the inputs that they see."""
    lower, upper = _overlap(first, second)
    return not (upper > lower)[_seen(statement, first.operators[0])].any()


def _overlap(first: Inequality, second: Inequality) -> tuple[Floats, Floats]:
    (a, b), (c, d) = first.region.bounds, second.region.bounds
    return np.maximum(a, c), np.minimum(b, d)


def _seen(statement: Statement, operator: Operator) -> Mask:
    """Say which inputs Df can depend on."""
    space = statement.space
    seen = np.full(space.n_inputs, space.trend and bool(constant_term(operator)))
    for inputs, kernel in space.terms:
        seen[list(inputs)] |= kernel.acts(operator)
    return seen


def _is_plain(inequality: Inequality) -> bool:
    return len(inequality.operators) == 1 and inequality.f_0 is None and bool(inequality.W.any())


def _slack_at(statement: Statement, inequality: Inequality, point: Floats) -> float | None:
    """Return g at the point, relative to its terms, if the equations there fix it."""
    seen = _seen(statement, inequality.operators[0])
    known = [
        equation
        for equation in statement.equations
        if len(equation.points) == 1
        and equation.operator == inequality.operators[0]
        and (equation.points[0] == point)[seen].all()
    ]
    if not known:
        return None
    rows = np.column_stack([np.concatenate([equation.W, equation.U]) for equation in known])
    row, values = (
        np.concatenate([inequality.W, inequality.U]),
        np.array([equation.value for equation in known]),
    )
    shares = np.linalg.lstsq(rows, row, rcond=None)[0]
    if np.abs(rows @ shares - row).max() > SAME * np.abs(row).max():
        return None
    size = np.abs(shares) @ np.abs(values) + abs(inequality.b_0) + statement.unit
    return float((shares @ values - inequality.b_0) / size)


def _is_nil(slack: float | None) -> bool:
    """Say whether there is no slack. A bound that was rounded inwards leaves less than none."""
    return slack is not None and -EQUALITY_TOLERANCE / 8.0 <= slack <= SAME


def _pinned_point(statement: Statement, inequality: Inequality) -> Floats | None:
    if not statement.equations or not _is_plain(inequality):
        return None
    if isinstance(inequality, Collar):
        points = inequality.contact.point[None]
    else:
        points = np.array([equation.points[0] for equation in statement.equations])
    seen, inside = _seen(statement, inequality.operators[0]), inequality.region.move_inside(points)
    for point in np.unique(inside[(inside == points)[:, seen].all(axis=1)], axis=0):
        if _is_nil(_slack_at(statement, inequality, point)):
            return np.asarray(point)
    return None


def _pin_opposed(statement: Statement) -> Statement | None:
    """Add the equation of two opposed inequalities that meet at a point, if one is missing."""
    for first, second in statement.opposed_pairs:
        point, seen = _overlap(first, second)[0], _seen(statement, first.operators[0])
        single = _meet_at_a_point(statement, first, second)
        for inequality in (first, second):
            if isinstance(inequality, Collar) and not (
                single and (inequality.contact.point == point)[seen].all()
            ):
                raise _NoCollars
        slack = -(first.b_0 + second.b_0) / (2.0 * abs(first.b_0) + statement.unit)
        plain = single and all(_is_plain(e) and isinstance(e.region, Box) for e in (first, second))
        if plain and _is_nil(slack) and _slack_at(statement, first, point) is None:
            name = " and ".join(dict.fromkeys([first.name, second.name]))
            parts = first.operators[0], point[None], np.ones(1), first.W, first.U, first.b_0
            return replace(statement, equations=[*statement.equations, Equation(name, *parts)])
    return None


def _add_collars(statement: Statement) -> Statement | None:
    """Replace each inequality that is pinned somewhere by collars there, and what remains."""
    restated: list[Inequality] = []
    for inequality in statement.inequalities:
        point = _pinned_point(statement, inequality) if isinstance(inequality.region, Box) else None
        restated += (
            [inequality] if point is None else _split_at_contact(statement, inequality, point)
        )
    return None if restated == statement.inequalities else replace(statement, inequalities=restated)


def _split_at_contact(
    statement: Statement, inequality: Inequality, point: Floats
) -> Iterator[Inequality]:
    (lower, upper), operator = inequality.region.bounds, inequality.operators[0]
    axes = np.flatnonzero(_seen(statement, operator) & (upper > lower)).tolist()
    derivatives = [differentiate(operator, j) for j in axes]
    for (_, kernel), derivative in itertools.product(statement.space.terms, derivatives):
        if kernel.acts(derivative) and derivative.order > kernel.smoothness:
            raise _NoCollars
    if isinstance(inequality, Collar):
        # A second derivative has a sign at the contact only along the same input.
        if inequality.depth == MAX_ORDER or set(axes) - {inequality.axis}:
            raise _NoCollars
        contact, low, high = inequality.contact, lower, upper
        contact.raise_order(inequality.depth + 1)
    else:
        contact = Contact(point, _lengths(statement, inequality, point, axes))
        widths = _widths(statement, contact)
        low, high = np.maximum(point - widths, lower), np.minimum(point + widths, upper)
        yield from _remainders(inequality, contact, low, high)
    span = float(np.maximum(high - point, point - low)[axes].sum())

    def collar(derivative: Operator, j: int, side: float, box: Box) -> Collar:
        parts = inequality.name, (derivative,), box, side * inequality.W, 0.0 * inequality.U
        return Collar(*parts, parent=inequality, contact=contact, axis=j, span=span)

    if not axes:  # there is nothing to it but its value at the contact
        yield collar(operator, 0, 0.0, Box(point, point))
    for j, derivative in zip(axes, derivatives, strict=True):
        along_j = np.arange(len(point)) == j
        if low[j] < point[j]:
            yield collar(derivative, j, -1.0, Box(low, np.where(along_j, point, high)))
        if point[j] < high[j]:
            yield collar(derivative, j, 1.0, Box(np.where(along_j, point, low), high))


def _lengths(
    statement: Statement, inequality: Inequality, point: Floats, axes: list[int]
) -> Floats:
    """Return how far along each input Φ takes to change by its own size, within the region."""
    (lower, upper), lengths = inequality.region.bounds, np.full(len(point), np.inf)
    for j in axes:
        lengths[j] = upper[j] - lower[j]
        for _, kernel in statement.space.terms:
            if kernel.acts(slope := differentiate(inequality.operators[0], j)):
                size, rate = (
                    kernel.sup_norm(op, lower[None], upper[None])[0]
                    for op in (inequality.operators[0], slope)
                )
                lengths[j] = min(lengths[j], size / rate if rate else np.inf)
    return lengths


def _widths(statement: Statement, contact: Contact) -> Floats:
    """Return the collars' widths, which stay clear of other equations and regions' borders."""
    marks = [equation.points[0] for equation in statement.equations if len(equation.points) == 1]
    for inequality in statement.inequalities:
        marks += [] if isinstance(inequality, Collar | Remainder) else inequality.region.bounds
    distances = np.abs(np.array(marks) - contact.point)
    # What lies closer than rounding can resolve is part of the same contact.
    distances[distances <= COLLAR**4 * contact.lengths] = np.inf
    return np.minimum(COLLAR * contact.lengths, CLEARANCE * distances.min(axis=0))


def _remainders(
    inequality: Inequality, contact: Contact, low: Floats, high: Floats
) -> Iterator[Remainder]:
    """Yield the inequality on boxes that make up its region, with the one from low to high."""
    given = inequality.W, inequality.U, inequality.b_0, inequality.f_0, inequality.scale
    contacts = (*(inequality.contacts if isinstance(inequality, Remainder) else ()), contact)
    lower, upper = inequality.region.bounds
    for j in range(len(lower)):
        along_j = np.arange(len(lower)) == j
        boxes = [Box(lower, np.where(along_j, low, upper))] * bool(lower[j] < low[j])
        boxes += [Box(np.where(along_j, high, lower), upper)] * bool(high[j] < upper[j])
        for box in boxes:
            yield Remainder(inequality.name, inequality.operators, box, *given, contacts=contacts)
        lower, upper = np.where(along_j, low, lower), np.where(along_j, high, upper)
