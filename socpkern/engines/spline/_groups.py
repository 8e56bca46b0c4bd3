"""Inequalities that differ only in the functions they bind, and so share their states."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from socpkern._types import Floats
from socpkern.coverings._regions import Box
from socpkern.engines.spline._states import Forest
from socpkern.kernels._operators import along
from socpkern.kernels.splines._table import Table
from socpkern.problem._requirements import Inequality, identity_of


class Group:
    """Members i ask  D(W[i]·f) + U[i]·b ≥ b_0[i]  on the box around one region.

    Here f is the sum of some `terms` of the table. A group of *cones* has one pair, and asks that
    the 2 × 2 Hessian of W[i]·f be positive semidefinite. Its operator is the sum of the entries.
    """

    def __init__(self, table: Table, members: list[Inequality], terms: Sequence[int]) -> None:
        self.members, self.terms, entries = members, terms, members[0].operators
        self.key = entries, members[0].region, tuple(terms)
        self.has_cones, self.operator = len(entries) > 1, sum(entries[1:], entries[0])
        self.forest = Forest(table, self.operator, members[0].region, terms)
        self.W = np.array([member.W for member in members])
        self.U = np.array([member.U for member in members])
        self.b_0 = np.array([member.b_0 for member in members])

    def level(self, biases: Floats) -> Floats:
        """Return U·b − b_0."""
        return self.U @ biases - self.b_0

    def of(self, members: list[Inequality]) -> Group:
        """Return the group of only these members."""
        if len(members) == len(self.members):
            return self
        return Group(self.forest.table, members, self.terms)


def without_implied(groups: list[Group]) -> list[Group]:
    """Drop the members that are a sum of two others, with the same operator and region.

    Of quantiles that do not cross, only the outer ones need a bound. No member may be the opposite
    of another, or two could each be dropped for the other.
    """
    rows = [np.column_stack([group.W, group.U, group.b_0]) + 0.0 for group in groups]
    ties: dict[object, list[Floats]] = {}
    for group, matrix in zip(groups, rows, strict=True):
        known = {row.tobytes() for row in matrix}
        joining = matrix[np.count_nonzero(group.W, axis=1) > 1]
        ties.setdefault(group.key[:2], []).extend(
            tie for tie in joining if (0.0 - tie).tobytes() not in known
        )
    essential = []
    for group, matrix in zip(groups, rows, strict=True):
        sums = {(row + tie).tobytes() for row in matrix for tie in ties[group.key[:2]]}
        is_needed = [row.tobytes() not in sums for row in matrix]
        essential.append(group.of(list(itertools.compress(group.members, is_needed))))
    return essential


def _mixed_terms(table: Table, inequality: Inequality) -> list[int]:
    """Return the pairs that take a Hessian off its diagonal."""
    mixed = itertools.compress(inequality.operators, 1.0 - identity_of(inequality.operators))
    return sorted(t for entry in mixed for t in table.acted_on(entry))


def is_separable(table: Table, inequality: Inequality) -> bool:
    """Say whether the states of the inputs decide an inequality."""
    is_box = isinstance(inequality.region, Box) or len(table.columns) == 1
    can_split = set(_mixed_terms(table, inequality)) <= set(table.pairs_with_mains)
    return is_box and inequality.f_0 is None and can_split


def _split(table: Table, inequality: Inequality) -> Iterator[tuple[Inequality, tuple[int, ...]]]:
    """Yield inequalities that together imply this one, each with the terms that it is asked of.

    A sum of convex functions is convex. So each pair that takes a Hessian off its diagonal must
    be convex by itself, and the other terms must have no negative entry on that diagonal.
    """
    d, operators = len(table.columns), inequality.operators
    pairs = left_out = _mixed_terms(table, inequality)
    if table.shares_centre and not (pairs or inequality.W.sum()):  # pairs cancel between curves
        left_out = list(table.pair_doublings)
    for entry in itertools.compress(operators, identity_of(operators)):
        terms = tuple(t for t in table.acted_on(entry) if t not in left_out)
        yield replace(inequality, operators=(entry,)) if len(operators) > 1 else inequality, terms
    no_level = replace(inequality, U=0.0 * inequality.U, b_0=0.0)
    for t in pairs:
        i, j = table.groups[t]
        yield replace(no_level, operators=(along(d, i, i), along(d, i, j), along(d, j, j))), (t,)
        # Where one input is missing or special, only the curvature along the other is left.
        for absent, present in ((i, j), (j, i)):
            if table.factor(absent).coding.has_extras:
                yield replace(no_level, operators=(along(d, present, present),)), (t,)


def make_groups(table: Table, inequalities: Sequence[Inequality]) -> list[Group]:
    """Group separable inequalities."""
    members: dict[tuple[object, object, tuple[int, ...]], list[Inequality]] = {}
    for inequality in inequalities:
        for part, terms in _split(table, inequality):
            members.setdefault((part.operators, part.region, terms), []).append(part)
    return [Group(table, alike, terms) for (_, _, terms), alike in members.items()]
