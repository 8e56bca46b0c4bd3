"""Rows at given points: the equations, and the slopes that they fix where they touch a shape."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from socpkern._types import EPS, Floats, Indices
from socpkern.engines.spline._groups import Group
from socpkern.engines.spline.shapes._rows import Columns, GroupRows, NodeForms, at_one
from socpkern.kernels._operators import Operator, along
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Table
from socpkern.problem._requirements import Equation

ROUNDING = 64 * EPS  # by which a pinned value may differ from the bound that it touches
LEAST_PART = 1e-3  # of a piece: on less, any cubic is flat to the tolerance of a contact


def equation_rows(equations: Sequence[Equation], table: Table, columns: Columns) -> list[GroupRows]:
    """Return each equation as two inequalities, grouped with those of the other curves."""
    alike: dict[object, list[Equation]] = {}
    for equation in equations:
        key = equation.operator, equation.points.tobytes(), equation.weights.tobytes()
        alike.setdefault(key, []).append(equation)
    return [_both_sides(together, table, columns) for together in alike.values()]


def _both_sides(equations: list[Equation], table: Table, columns: Columns) -> GroupRows:
    operator, points, weights = equations[0].operator, equations[0].points, equations[0].weights
    forms = table.features(operator, points) @ weights
    raw = (table.raw.features(operator, points) @ weights)[None] if len(table.groups) == 1 else None
    node = _node(table, operator, forms[None], columns)._replace(raw=raw)
    members = [(sign, equation) for equation in equations for sign in (1.0, -1.0)]
    W = np.array([sign * equation.W for sign, equation in members])
    U = (
        np.array([sign * equation.U for sign, equation in members])
        if equations[0].U.size
        else 0.0 * W
    )
    b_0 = np.array([sign * equation.value for sign, equation in members])
    names, constant = [equation.name for _, equation in members], at_one(operator) * weights.sum()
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
    for equation in () if group.operator.order else equations:
        is_inside = (group.forest.lower <= equation.points) & (
            equation.points <= group.forest.upper
        )
        if len(equation.points) == 1 and not equation.operator.order and is_inside.all():
            by_point.setdefault(equation.points.tobytes(), []).append(equation)
    pins = (_pin(group, together) for together in by_point.values())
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


def pin_rows(group: Group, pin: Pin, columns: Columns) -> Iterator[GroupRows]:
    """Yield rows that the shapes imply at a pin, and that rows at nearby points imply only slowly.

    A member that is on its bound cannot fall in any direction of its region. One that is beyond
    gets its own row, which shows the contradiction.
    """
    forest, point, constant = group.forest, pin.point, at_one(group.operator)
    if len(pin.crossed):
        node = _at_points(forest.table, group.operator, point[None], columns)
        yield replace(
            GroupRows.of_parts([node], [], group).of_members(pin.crossed), is_equation=True
        )
    names = [f"{group.members[i].name} at {pin.name}" for i in pin.touched]
    for j in forest.orders if names else ():
        signs = [1.0] * int(point[j] < forest.upper[j]) + [-1.0] * int(point[j] > forest.lower[j])
        if signs and isinstance(forest.table.factor(j), Numbers):
            node = _at_points(forest.table, along(len(point), j), point[None], columns)
            yield _slope_rows(node, constant * group.W[pin.touched], signs, names)


def plateau_rows(bounds: Group, pin: Pin, slopes: Group, columns: Columns) -> Iterator[GroupRows]:
    """Yield the zero slopes of monotone curves, from a pin on their bound to the region's end.

    A cubic that is flat on a part of a piece is flat on all of it. Rows at points imply that only
    with enormous multipliers.
    """
    (orders, sign), *others = slopes.operator.terms
    point, table = pin.point, bounds.forest.table
    lower = np.maximum(bounds.forest.lower, slopes.forest.lower)
    upper = np.minimum(bounds.forest.upper, slopes.forest.upper)
    if others or sum(orders) != 1 or (point < lower).any() or (point > upper).any():
        return
    if not isinstance(factor := table.columns[j := orders.index(1)], Numbers):
        return
    knots, touched = factor.cubics.knots, at_one(bounds.operator) * bounds.W[pin.touched]
    for rise, start, stop in ((1.0, lower[j], point[j]), (-1.0, point[j], upper[j])):
        is_on_bound = (rise * sign * slopes.W[:, None] == touched).all(axis=2).any(axis=1)
        members = np.flatnonzero(is_on_bound & (slopes.b_0 == 0.0) & ~slopes.U.any(axis=1))
        pieces = np.flatnonzero(np.diff(knots.clip(start, stop)) > LEAST_PART * np.diff(knots))
        if len(members) and len(pieces):
            ends = knots[pieces[0] : pieces[-1] + 2]
            points = point[None].repeat(2 * len(ends) - 1, axis=0)
            points[::2, j], points[1::2, j] = ends, 0.5 * (ends[1:] + ends[:-1])
            node = _at_points(table, slopes.operator, points, columns)
            names = [f"{slopes.members[i].name} at {pin.name}" for i in members]
            yield _slope_rows(node, slopes.W[members], [1.0, -1.0], names)


def _slope_rows(node: NodeForms, W: Floats, signs: list[float], names: list[str]) -> GroupRows:
    """Return the rows  sign · W[i] · slopes ≥ 0,  which get no margins."""
    W = np.vstack([sign * W for sign in signs])
    zeros = np.zeros(len(W))
    return GroupRows([node], [], W, 0.0 * W, zeros, zeros, names * len(signs), 0.0, True)


def _at_points(table: Table, operator: Operator, points: Floats, columns: Columns) -> NodeForms:
    forms, raw = (kernel.features(operator, points).T for kernel in (table, table.raw))
    node = _node(table, operator, forms, columns)._replace(sizes=np.abs(raw).sum(axis=1))
    return node._replace(raw=raw if len(table.groups) == 1 else None)


def _node(table: Table, operator: Operator, forms: Floats, columns: Columns) -> NodeForms:
    """Keep only the terms that the operator acts on, and of a term by level that of the points."""
    is_used = np.zeros(table.rank, dtype=bool)
    for term in (table.terms[t] for t in table.acted_on(operator)):
        is_used[term.span] = term.level_axis is None or forms[:, term.span].any(axis=0)
    place, states = columns.place[: table.rank], np.arange(len(forms), dtype=np.float64)
    is_used &= place >= 0
    fixed = None if columns.fixed is None else forms @ columns.fixed[: table.rank]
    return NodeForms(forms[:, is_used], place[is_used], 0.0 * states, states, fixed=fixed)
