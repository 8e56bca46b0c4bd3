"""Deciding a spline's shapes from its stored coefficients, by halving stretches."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from socpkern._types import EPS, Floats
from socpkern.check._verify import Verification, verify
from socpkern.engines.spline._groups import Group, is_separable, make_groups
from socpkern.engines.spline._states import Minimum, link_table
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import Equation, Inequality
from socpkern.problem._statement import Statement

# Of a term's largest coefficient times its rows' sizes: the rounding here and in `predict`, and
# what a shape in contact may fall short by.
ROUNDING, CONTACT = 64 * EPS, 1e-11
LARGEST_CONTACT = 100.0  # coefficients beyond so many units do not widen the tolerance
MAX_HALVINGS = 40
MAX_STATES = 2_000_000  # examined for one group of shapes


def unproven(
    statement: Statement,
    functions: Functions,
    biases: Floats,
    unit: float,
    budget: int,
    touching: Sequence[str],
) -> list[str]:
    """Return the names of the constraints that the stored coefficients do not prove."""
    required = statement.inequalities, statement.equations
    outcomes = verify_splines(functions, biases, *required, unit, budget, touching)
    return [str(each.constraint) for each in outcomes if not each.holds]


def verify_splines(
    functions: Functions,
    biases: Floats,
    inequalities: Sequence[Inequality],
    equations: Sequence[Equation],
    unit: float,
    max_cells: int,
    touching: Sequence[str],
) -> list[Verification]:
    """Examine each constraint. What the states cannot decide goes to the general search."""
    (expansion,) = functions.terms
    assert isinstance(expansion, SplineExpansion)
    table = expansion.kernel
    others = [each for each in inequalities if not is_separable(table, each)]
    found = []
    for group in make_groups(table, [each for each in inequalities if each not in others]):
        found += _Prover(group, expansion, biases, unit, touching).decide(max_cells)
    if not table.is_numeric:  # Taylor's formula knows neither levels nor gaps
        found, others = found + [Verification(None, -np.inf, None, e.name) for e in others], []
    inputs = [tuple(range(len(table.columns)))]
    if others or equations:
        found += verify(functions, biases, inputs, others, equations, unit, max_cells, touching)
    return found


class _Prover:
    """Brackets the minimum of each member of a group."""

    def __init__(
        self,
        group: Group,
        expansion: SplineExpansion,
        biases: Floats,
        unit: float,
        touching: Sequence[str],
    ) -> None:
        self.group, self.forest, self.expansion = group, group.forest, expansion
        self.stretches, weights = self.forest.first_stretches(), np.abs(group.W)
        tolerance = CONTACT * np.array([each.name in touching for each in group.members])

        def allowance(size: Floats) -> Floats:
            return ROUNDING * size - tolerance * np.clip(size, unit, LARGEST_CONTACT * unit)

        blocks = [expansion.blocks[link.term] for link in self.forest.links]
        self.cores = [block @ group.W.T for block in blocks]
        largest = [weights @ np.abs(b).reshape(-1, b.shape[-1]).max(axis=0) for b in blocks]
        # Each addition of a term rounds too.
        self.allowances = [allowance(size) + len(blocks) * EPS * size for size in largest]
        self.level, plain = (
            group.level(biases),
            np.abs(group.U) @ np.abs(biases) + np.abs(group.b_0),
        )
        self.level_allowance = np.where(plain > 0.0, allowance(plain), 0.0)

    def _minimum(self, at_points: bool) -> tuple[Minimum, list[Floats], int]:
        """Return a lower bound, or at points an upper one; the states' places; and the work."""
        states = self.forest.states(self.stretches, at_points, joined=False)
        shift = np.abs if at_points else np.negative
        tables = [
            link_table(link, [states[node] for node in link.nodes], core, shift(allowance))
            for link, core, allowance in zip(
                self.forest.links, self.cores, self.allowances, strict=True
            )
        ]
        minimum = self.forest.minimise(tables, self.level + shift(self.level_allowance))
        places = [own.places for own in states]
        work = sum(math.prod(len(places[n]) for n in link.nodes) for link in self.forest.links)
        return minimum, places, work

    def decide(self, budget: int) -> list[Verification]:
        """Halve what is not yet proven, until a witness turns up or the budget ends."""
        members = self.group.members
        settled = np.full(len(members), np.inf)  # the least bound on what was set aside
        for _ in range(MAX_HALVINGS):
            below, _, work = self._minimum(at_points=False)
            lower = np.minimum(settled, below.least)
            if (lower >= 0.0).all():
                break
            if (failure := self._witness()) is not None:
                return [failure]
            if (budget := budget - work) < 0 or not self.stretches:
                break
            settled = np.minimum(settled, self._set_aside(below))
            self.stretches = {j: own.halved() for j, own in self.stretches.items()}
        return [
            Verification(
                True if bound >= 0.0 else None,
                0.0 if bound >= 0.0 > allowance else each.scale * float(bound),
                None,
                each.name,
            )
            for each, bound, allowance in zip(
                members, lower, sum(self.allowances, self.level_allowance), strict=True
            )
        ]

    def _set_aside(self, below: Minimum) -> Floats:
        """Drop the roots' stretches that are proven, and return their least bounds."""
        least = np.full(len(below.least), np.inf)
        for root, marginal in zip(self.forest.roots, below.marginals, strict=True):
            if (j := self.forest.inputs[root]) in self.stretches:
                count, width = len(self.stretches[j].piece), self.forest.degree(j) + 1
                bounds = marginal[: count * width].reshape(count, width, -1).min(axis=1)
                if not (proven := (bounds >= 0.0).all(axis=1)).all():
                    least = np.minimum(least, bounds[proven].min(axis=0, initial=np.inf))
                    self.stretches[j] = self.stretches[j].take(~proven)
        return least

    def _witness(self) -> Verification | None:
        """Return a point at which a member fails beyond rounding, if the states show one."""
        forest, (above, places, _) = self.forest, self._minimum(at_points=True)
        if not above.least.min() < 0.0:
            return None
        member, point = int(above.least.argmin()), forest.lower.copy()
        chosen = above.assignments(np.array([-1]), np.zeros(1, dtype=int), np.array([member]))[0]
        for node in range(len(forest.orders)):
            point[forest.inputs[node]] = places[node][chosen[node]]
        each = self.group.members[member]
        mixed = replace(self.expansion, coefficients=self.expansion.coefficients @ each.W[:, None])
        value = float(mixed.evaluate(self.group.operator, point[None])[0, 0] + self.level[member])
        # Free copies of an input may have found a sum that no point has.
        is_real = value <= 0.5 * above.least[member]
        return Verification(False, each.scale * value, point, each.name) if is_real else None
