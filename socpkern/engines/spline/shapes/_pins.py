"""Rows at single points: the equations, and the slopes that they fix where they touch a shape."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from socpkern._types import EPS, Floats, Indices
from socpkern.engines.spline._groups import Group
from socpkern.engines.spline.shapes._rows import GroupRows, NodeForms, at_one
from socpkern.kernels._operators import Operator, along
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Table
from socpkern.problem._requirements import Equation

ROUNDING = 64 * EPS  # by which a pinned value may differ from the bound that it touches


def equation_rows(equations: Sequence[Equation], table: Table, place: Indices) -> list[GroupRows]:
    """Return each equation as two inequalities, grouped with those of the other curves."""
    alike: dict[object, list[Equation]] = {}
    for each in equations:
        key = each.operator, each.points.tobytes(), each.weights.tobytes()
        alike.setdefault(key, []).append(each)
    return [_both_sides(own, table, place) for own in alike.values()]


def _both_sides(equations: list[Equation], table: Table, place: Indices) -> GroupRows:
    operator, points, weights = equations[0].operator, equations[0].points, equations[0].weights
    forms = table.features(operator, points) @ weights
    raw = (table.raw.features(operator, points) @ weights)[None] if len(table.groups) == 1 else None
    node = NodeForms(forms[None], place[: table.rank], np.zeros(1), np.zeros(1), raw)
    members = [(sign, each) for each in equations for sign in (1.0, -1.0)]
    W = np.array([sign * each.W for sign, each in members])
    U = np.array([sign * each.U for sign, each in members]) if equations[0].U.size else 0.0 * W
    b_0 = np.array([sign * each.value for sign, each in members])
    names, constant = [each.name for _, each in members], at_one(operator) * weights.sum()
    return GroupRows([node], [], W, U, b_0, 1.0 + np.abs(b_0), names, constant, True)


class Pin(NamedTuple):
    """A point at which equations fix values, and so put some members of a group on their bounds."""

    point: Floats
    name: str
    touched: Indices
    crossed: Indices  # the members that they put beyond


def pins_on(group: Group, equations: Sequence[Equation]) -> list[Pin]:
    """Return the pins that touch or cross a group's bounds on the values."""
    by_point: dict[bytes, list[Equation]] = {}
    for each in () if group.operator.order else equations:
        is_inside = (group.forest.lower <= each.points) & (each.points <= group.forest.upper)
        if len(each.points) == 1 and not each.operator.order and is_inside.all():
            by_point.setdefault(each.points.tobytes(), []).append(each)
    pins = (_pin(group, own) for own in by_point.values())
    return [pin for pin in pins if len(pin.touched) or len(pin.crossed)]


def _pin(group: Group, equations: list[Equation]) -> Pin:
    """Write each member as a sum of the equations, if it is one, and compare the right sides."""
    ours = np.array([[*(at_one(e.operator) * e.weights[0] * e.W), *e.U] for e in equations])
    theirs = np.column_stack([at_one(group.operator) * group.W, group.U])
    shares = np.linalg.lstsq(ours.T, theirs.T, rcond=None)[0].T
    values = [e.value for e in equations]
    is_fixed = np.abs(shares @ ours - theirs).max(axis=1) <= ROUNDING * np.abs(theirs).max(axis=1)
    surplus = (shares @ values - group.b_0) / (1.0 + np.abs(shares) @ np.abs(values))
    touched, crossed = is_fixed & (np.abs(surplus) <= ROUNDING), is_fixed & (surplus < -ROUNDING)
    return Pin(equations[0].points[0], equations[0].name, *map(np.flatnonzero, (touched, crossed)))


def pin_rows(group: Group, pin: Pin, place: Indices) -> Iterator[GroupRows]:
    """Yield rows that the shapes imply at a pin, and that rows at nearby points imply only slowly.

    A member that is on its bound cannot fall in any direction of its region. One that is beyond
    gets its own row, which shows the contradiction.
    """
    forest, point, constant = group.forest, pin.point, at_one(group.operator)
    if len(members := pin.crossed):
        node = _at_point(forest.table, group.operator, point, place)
        U = group.U if group.U.size else np.zeros_like(group.W)
        parts = group.W[members], U[members], group.b_0[members], np.ones(len(members))
        yield GroupRows(
            [node], [], *parts, [group.members[i].name for i in members], constant, True
        )
    names = [f"{group.members[i].name} at {pin.name}" for i in pin.touched]
    for j in forest.orders if names else ():
        signs = [1.0] * int(point[j] < forest.upper[j]) + [-1.0] * int(point[j] > forest.lower[j])
        if signs and isinstance(forest.table.factor(j), Numbers):
            W = np.vstack([sign * constant * group.W[pin.touched] for sign in signs])
            node = _at_point(forest.table, along(len(point), j), point, place)
            zeros = np.zeros(len(W))
            yield GroupRows([node], [], W, 0.0 * W, zeros, zeros, names * len(signs), 0.0, True)


def _at_point(table: Table, operator: Operator, point: Floats, place: Indices) -> NodeForms:
    """Return the forms on only the terms that the operator acts on, as they cost their square."""
    forms, raw = (own.features(operator, point[None]).T for own in (table, table.raw))
    is_used, sizes = np.zeros(table.rank, dtype=bool), np.abs(raw).sum(axis=1)
    for term in table.terms:
        is_used[term.span] = any(table.monomials(operator, term.inputs))
    return NodeForms(forms[:, is_used], place[: table.rank][is_used], sizes, np.zeros(1), raw)
