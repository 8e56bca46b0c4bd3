"""The proof of the shapes from the stored coefficients, by halving subintervals."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from socpkern._types import EPS, Floats
from socpkern.engines.spline._groups import Group, make_groups
from socpkern.engines.spline._least_sum import LeastSum
from socpkern.engines.spline._states import LinkTable, link_table
from socpkern.engines.spline.proof._contacts import CONTACT, is_near_in_values, tolerance_sizes
from socpkern.engines.spline.proof._convex_pairs import is_convex_pair
from socpkern.kernels.splines._cubics import Subintervals
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import EQUALITY_TOLERANCE
from socpkern.problem._statement import Statement

# The rounding here and in `predict`, over a term's largest coefficient times its rows' sizes.
ROUNDING = 64 * EPS
MAX_HALVINGS = 40
MAX_STATES = 2_000_000  # examined for one group of shapes


def unproven(
    statement: Statement,
    functions: Functions,
    biases: Floats,
    unit: float,
    budget: int,
    touching: Collection[str],
    subintervals: Sequence[dict[int, Subintervals]],
) -> list[str]:
    """Return the names of the constraints that the stored coefficients do not prove.

    Each group's proof starts from its `subintervals`, which cover its region.
    """
    (expansion,) = functions.terms
    assert isinstance(expansion, SplineExpansion)
    names, table = [], expansion.kernel
    for group, first in zip(make_groups(table, statement.inequalities), subintervals, strict=True):
        if table.shares_centre and not (group.has_cones or group.W.sum(axis=1).any()):
            # The pairs should cancel between the curves, but they still add to the rounding.
            group = Group(table, group.members, range(len(table.groups)))
        tolerances = (
            CONTACT * unit * np.array([member.name in touching for member in group.members])
        )
        if group.has_cones:  # the pairs share one tolerance
            tolerances /= len(table.pair_doublings)
        prover = _Prover(group, expansion, biases, tolerances, first)
        if group.has_cones:
            (core,), (allowances,) = prover.cores, prover.allowances
            is_proven = is_convex_pair(group, core, prover.subintervals, allowances, tolerances)
        elif (is_proven := prover.lower_bounds(budget) >= 0.0).all() and tolerances.any():
            is_proven = is_near_in_values(group, expansion, biases, tolerances, budget, first)
        names += [
            member.name for member, holds in zip(group.members, is_proven, strict=True) if not holds
        ]
    for equation in statement.equations:
        value = equation.weights @ expansion.evaluate(equation.operator, equation.points)
        misfit = abs(value @ equation.W + equation.U @ biases - equation.value)
        if not misfit <= 0.5 * EQUALITY_TOLERANCE * (abs(equation.value) + unit):
            names.append(equation.name)
    return names


class _Prover:
    """Brackets the minimum of each member of a group, plus its tolerance at a contact."""

    def __init__(
        self,
        group: Group,
        expansion: SplineExpansion,
        biases: Floats,
        tolerances: Floats,
        subintervals: dict[int, Subintervals],
    ) -> None:
        self.group, self.forest, self.tolerances = group, group.forest, tolerances
        self.subintervals = {j: self._with_upper_end(j, mesh) for j, mesh in subintervals.items()}
        blocks = [expansion.blocks[link.term] for link in self.forest.links]
        self.cores = [block @ group.W.T for block in blocks]
        n_added = len(expansion.kernel.acted_on(group.operator))
        rounding = ROUNDING + n_added * EPS  # each addition of a term rounds too
        self.allowances = [
            rounding * np.abs(group.W) @ np.abs(block).reshape(-1, block.shape[-1]).max(axis=0)
            for block in blocks
        ]
        self.level = group.level(biases)
        if not blocks and not group.operator.order:
            self.level = self.level + tolerances
        self.level_allowance = rounding * (np.abs(group.U) @ np.abs(biases) + np.abs(group.b_0))

    def _with_upper_end(self, j: int, mesh: Subintervals) -> Subintervals:
        """Add a region's upper end if it is an inner knot: `predict` takes the next piece there."""
        piece, place = self.forest.cubics(j).locate(self.forest.upper[[j]])
        if piece[0] == mesh.piece[-1]:
            return mesh
        return Subintervals(*map(np.append, mesh, (piece, place, place)))

    def _minimum(self, at_points: bool) -> tuple[LeastSum, int]:
        """Return a lower bound, or at points an upper one; and the work."""
        forest, side = self.forest, 1.0 if at_points else -1.0
        states = forest.states(self.subintervals, at_points)
        tables = [
            link_table(link, [states[node] for node in link.nodes], core, side * allowance)
            for link, core, allowance in zip(forest.links, self.cores, self.allowances, strict=True)
        ]
        if self.tolerances.any():  # shared equally among the terms
            sized = tolerance_sizes(self.group, self.subintervals, states)
            for i, (link, core) in enumerate(zip(forest.links, self.cores, strict=True)):
                ends, share = [sized[node] for node in link.nodes], self.tolerances / len(tables)
                tables[i] = _added(tables[i], link_table(link, ends, 0.0 * core, share))
        work = sum(math.prod(len(states[n].places) for n in link.nodes) for link in forest.links)
        return forest.minimise(tables, self.level + side * self.level_allowance), work

    def lower_bounds(self, budget: int) -> Floats:
        """Halve what is not yet proven, until a point fails or the budget ends."""
        set_aside = np.full(len(self.level), np.inf)  # the least bound on what was set aside
        for _ in range(MAX_HALVINGS):
            below, work = self._minimum(at_points=False)
            lower = np.minimum(set_aside, below.least)
            if (lower >= 0.0).all() or (budget := budget - work) < 0 or not self.subintervals:
                break
            if (above := self._minimum(at_points=True)[0].least).min() < 0.0:
                return above
            set_aside = np.minimum(set_aside, self._set_aside(below))
            self.subintervals = {j: mesh.halved() for j, mesh in self.subintervals.items()}
        return np.asarray(lower)

    def _set_aside(self, below: LeastSum) -> Floats:
        """Drop the roots' subintervals that are proven, and return their least bounds."""
        least = np.full(len(below.least), np.inf)
        for root, marginal in zip(below.roots, below.at_roots(), strict=True):
            if (j := self.forest.inputs[root]) in self.subintervals:
                count, width = len(self.subintervals[j].piece), self.forest.degree(j) + 1
                bounds = marginal.T[: count * width].reshape(count, width, -1).min(axis=1)
                if not (proven := (bounds >= 0.0).all(axis=1)).all():
                    least = np.minimum(least, bounds[proven].min(axis=0, initial=np.inf))
                    self.subintervals[j] = self.subintervals[j].take(~proven)
        return least


def _added(ours: LinkTable, theirs: LinkTable) -> LinkTable:
    if isinstance(ours, tuple):
        return np.dstack([ours[0], theirs[0]]), np.dstack([ours[1], theirs[1]])
    return ours + theirs
