"""Inequalities that differ only in the functions they bind, and so share their states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from socpkern._types import Floats
from socpkern.coverings._regions import Box
from socpkern.engines.spline._states import Forest
from socpkern.kernels.splines._table import Table
from socpkern.problem._requirements import Inequality, identity_of


class Group:
    """Members i ask  D(W[i]·f) + U[i]·b ≥ b_0[i]  on the box around one region."""

    def __init__(self, table: Table, members: list[Inequality]) -> None:
        self.members, self.operator = members, members[0].operators[0]
        self.forest = Forest(table, self.operator, members[0].region)
        self.W, self.U = (
            np.array([each.W for each in members]),
            np.array([each.U for each in members]),
        )
        self.b_0 = np.array([each.b_0 for each in members])

    def level(self, biases: Floats) -> Floats:
        """Return U·b − b_0."""
        return self.U @ biases - self.b_0

    def essential(self) -> Group:
        """Return the group without the members that are a sum of two others.

        Of quantiles that do not cross, only the outer ones need a bound. No member may be the
        opposite of another, or two could each be dropped for the other.
        """
        rows = np.column_stack([self.W, self.U, self.b_0]) + 0.0
        ties = [tie for tie in rows if np.count_nonzero(tie[: self.W.shape[1]]) > 1]
        known = {row.tobytes() for row in rows}
        ties = [tie for tie in ties if (0.0 - tie).tobytes() not in known]
        sums = {(row + tie).tobytes() for row in rows for tie in ties}
        kept = [
            each for each, row in zip(self.members, rows, strict=True) if row.tobytes() not in sums
        ]
        return self if len(kept) == len(rows) else Group(self.forest.table, kept)


def is_separable(table: Table, each: Inequality) -> bool:
    """Say whether the states of the inputs decide an inequality."""
    diagonal = identity_of(each.operators)
    mixed = (operator for operator, own in zip(each.operators, diagonal, strict=True) if not own)
    is_box = isinstance(each.region, Box) or len(table.columns) == 1
    return is_box and each.f_0 is None and not any(map(table.acts, mixed))


def make_groups(table: Table, inequalities: Sequence[Inequality]) -> list[Group]:
    """Group separable inequalities. A diagonal Hessian becomes its entries."""
    found: dict[object, list[Inequality]] = {}
    for each in inequalities:
        for i in np.flatnonzero(identity_of(each.operators)):
            entry = (
                replace(each, operators=(each.operators[i],)) if len(each.operators) > 1 else each
            )
            found.setdefault((entry.operators, each.region), []).append(entry)
    return [Group(table, members) for members in found.values()]
