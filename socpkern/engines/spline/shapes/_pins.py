"""Rows at single points: the equations, and the slopes that they fix where they touch a shape."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from socpkern._types import EPS, Floats, Indices
from socpkern.engines.spline._groups import Group
from socpkern.engines.spline.shapes._rows import GroupRows, NodeForms, at_one
from socpkern.kernels._operators import along
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Table
from socpkern.problem._requirements import Equation

ROUNDING = 64 * EPS  # by which a pinned value may differ from the bound that it touches


def equation_rows(equation: Equation, table: Table, place: Indices) -> GroupRows:
    """Return an equation as two inequalities."""
    forms = table.features(equation.operator, equation.points) @ equation.weights
    raw = None
    if len(table.groups) == 1:
        raw = (table.raw.features(equation.operator, equation.points) @ equation.weights)[None]
    node = NodeForms(forms[None], place[: table.rank], np.zeros(1), np.zeros(1), raw)
    signs, sizes = np.array([1.0, -1.0]), np.full(2, 1.0 + abs(equation.value))
    W = np.outer(signs, equation.W)
    U = np.outer(signs, equation.U) if equation.U.size else np.zeros_like(W)
    names, constant = [equation.name] * 2, at_one(equation.operator) * equation.weights.sum()
    return GroupRows([node], [], W, U, signs * equation.value, sizes, names, constant, True)


def tangent_rows(
    equations: Sequence[Equation], groups: Sequence[Group], table: Table, place: Indices
) -> Iterator[GroupRows]:
    """Yield rows on the slopes where pins put a bound on values at its least.

    There it cannot fall in any direction of its region. The shapes imply this. Values at nearby
    points imply it only to the first order in their distance, however fine the mesh.
    """
    pins: dict[bytes, list[Equation]] = {}
    for each in equations:
        if len(each.points) == 1 and not each.operator.order:
            pins.setdefault(each.points.tobytes(), []).append(each)
    for own in pins.values():
        (point,) = own[0].points
        for group in groups:
            lower, upper = group.forest.lower, group.forest.upper
            if group.operator.order or ((point < lower) | (point > upper)).any():
                continue
            members = _touched(own, group)
            names = [f"{group.members[i].name} at {own[0].name}" for i in members]
            for j in group.forest.orders if names else ():
                signs = [1.0] * int(point[j] < upper[j]) + [-1.0] * int(point[j] > lower[j])
                if signs and isinstance(table.factor(j), Numbers):
                    W = np.vstack(
                        [sign * at_one(group.operator) * group.W[members] for sign in signs]
                    )
                    zeros = np.zeros(len(W))
                    node = _slope(table, point, j, place)
                    yield GroupRows(
                        [node], [], W, 0.0 * W, zeros, zeros, names * len(signs), 0.0, True
                    )


def _touched(pins: list[Equation], group: Group) -> Indices:
    """Return the members that pins at one point hold on their bound: the sums of those pins."""
    ours = np.array([[*(at_one(e.operator) * e.weights[0] * e.W), *e.U, e.value] for e in pins])
    theirs = np.column_stack([at_one(group.operator) * group.W, group.U, group.b_0])
    shares = np.linalg.lstsq(ours.T, theirs.T, rcond=None)[0]
    misfits = np.abs(shares.T @ ours - theirs).max(axis=1)
    return np.flatnonzero(misfits <= ROUNDING * np.abs(theirs).max(axis=1))


def _slope(table: Table, point: Floats, j: int, place: Indices) -> NodeForms:
    forms, raw = (own.features(along(len(point), j), point[None]).T for own in (table, table.raw))
    return NodeForms(forms, place[: table.rank], np.abs(raw).sum(axis=1), np.zeros(1), raw)
