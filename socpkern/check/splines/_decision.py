"""Branch and bound on a spline's pieces: set aside the proven cells, and halve the others."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.check._verification import Verification, worst
from socpkern.check.splines import _contacts
from socpkern.check.splines._axes import AxisCells, NumericAxis
from socpkern.check.splines._bounds import Bounds, Slack, Terms, by_cell
from socpkern.check.splines._convex_pairs import PairHessian
from socpkern.check.splines._stored import StoredSplines
from socpkern.coverings._regions import Box
from socpkern.kernels._operators import along
from socpkern.problem._requirements import EQUALITY_TOLERANCE, Equation, Inequality, identity_of

MAX_HALVINGS = 60  # more than a double has bits
PROBE_INTERVAL = 3  # halvings between two looks at the cells' corners
# A branch is charged as this many cells of the budget, since its overhead takes that long.
BRANCH_COST = 4000


class Members(NamedTuple):
    """Inequalities with one operator and one box, which either all touch or none."""

    inequalities: list[Inequality]
    are_touching: bool
    only: Terms | None = None  # the terms that they are about; None means all


def grouped(
    splines: StoredSplines, inequalities: Sequence[Inequality], touching: Sequence[str]
) -> tuple[list[Members], list[Inequality]]:
    """Return the groups that bounds on the pieces can decide, and the other inequalities.

    A diagonal Hessian is replaced by its entries.
    """
    groups: dict[object, Members] = {}
    others = []
    for inequality in inequalities:
        if _mixed_pairs(splines, inequality) or not _is_on_pieces(inequality):
            others.append(inequality)
            continue
        for entry in _diagonal(inequality):
            key = entry.operators, inequality.region, inequality.name in touching
            groups.setdefault(key, Members([], key[2])).inequalities.append(entry)
    return list(groups.values()), others


def _is_on_pieces(inequality: Inequality) -> bool:
    is_box = isinstance(inequality.region, Box) or len(inequality.region.bounds[0]) == 1
    return is_box and inequality.f_0 is None


def _diagonal(inequality: Inequality) -> list[Inequality]:
    entries = itertools.compress(inequality.operators, identity_of(inequality.operators))
    return [replace(inequality, operators=(entry,)) for entry in entries]


def _mixed_pairs(splines: StoredSplines, inequality: Inequality) -> set[tuple[int, ...]]:
    """Return the pairs that take a Hessian off its diagonal."""
    mixed = itertools.compress(inequality.operators, 1.0 - identity_of(inequality.operators))
    return {parts[0].inputs for entry in mixed for parts in splines.parts(entry)}


def as_convex_sum(
    splines: StoredSplines,
    biases: Floats,
    inequality: Inequality,
    is_touching: bool,
    unit: float,
    budget: int,
) -> Verification | None:
    """Prove a full Hessian semidefinite term by term, or return None, which disproves nothing.

    Each pair in its inputs must be convex by itself, also along one input where the other is in an
    extra state. The other terms have a diagonal Hessian, and bound the least eigenvalue.
    """
    if not _is_on_pieces(inequality):
        return None
    pairs = _mixed_pairs(splines, inequality)
    tolerance = is_touching * _contacts.TOLERANCE * unit / len(pairs)
    with np.errstate(all="ignore"):
        hessians = (PairHessian(splines, biases, inequality, pair) for pair in pairs)
        if not all(hessian.is_semidefinite(tolerance, budget) for hessian in hessians):
            return None
    no_level = replace(inequality, U=0.0 * inequality.U, b_0=0.0)
    d = len(inequality.region.bounds[0])
    for pair in pairs:
        for absent, present in (pair, pair[::-1]):
            if isinstance(axis := splines.axes[absent], NumericAxis) and len(axis.extras):
                entry = replace(no_level, operators=(along(d, present, present),))
                alone = Members([entry], is_touching, {pair})
                if not decide(splines, biases, alone, unit, budget).holds:
                    return None
    others = {inputs for inputs, _ in splines.terms} - pairs
    diagonal = (Members([entry], is_touching, others) for entry in _diagonal(inequality))
    outcome = worst([decide(splines, biases, members, unit, budget) for members in diagonal])
    return outcome if outcome.holds else None


def decide(
    splines: StoredSplines, biases: Floats, members: Members, unit: float, budget: int
) -> Verification:
    """Return the outcome of the worst member."""
    bounds = Bounds(splines, biases, members.inequalities, members.only)
    tolerance = _contacts.TOLERANCE * unit
    with np.errstate(all="ignore"):  # what overflows is never found to be at least zero
        if not members.are_touching:
            return _Search(bounds, None, budget).run()
        if not bounds.inputs:  # the operator annuls every term
            bounds.level = bounds.level + tolerance * (not bounds.operator.order)
        outcome = _Search(bounds, _contacts.slack_of(bounds, tolerance), budget).run()
        if not outcome.holds:
            return outcome
        if _contacts.is_near_in_values(bounds, tolerance, budget):
            return replace(outcome, margin=0.0)
        return _Search(bounds, None, budget).run()


def failed_equations(
    splines: StoredSplines, biases: Floats, equations: Sequence[Equation], unit: float
) -> list[Verification]:
    """Return an outcome for each equation that misses its value by more than the tolerance."""
    failed = []
    for equation in equations:
        value = equation.weights @ splines.evaluate(equation.operator, equation.points) @ equation.W
        misfit = abs(value + equation.U @ biases - equation.value)
        misfit -= EQUALITY_TOLERANCE * (abs(equation.value) + unit)
        if not misfit <= 0.0:
            witness = equation.points[0] if len(equation.points) == 1 else None
            failed.append(Verification(False, -float(misfit), witness, equation.name))
    return failed


class _Branch(NamedTuple):
    """Cells of each node, whose combinations are neither proven nor disproven yet."""

    nodes: list[AxisCells]
    bound: Floats  # a lower bound on them, for each member
    depth: int


class _Search:
    """Seeks a proof. Once rounding rules that out, it seeks only a witness."""

    def __init__(self, bounds: Bounds, slack: Slack | None, budget: int) -> None:
        self.bounds, self.slack, self.budget = bounds, slack, budget
        self.lower = np.full(len(bounds.members), np.inf)  # a bound on the cells set aside
        self.side = -1.0  # the sign that the rounding gets; +1 when only a witness is sought
        self.open = [_Branch(bounds.first_cells(), -self.lower, 0)]

    def run(self) -> Verification:
        """Return the outcome of the worst member."""
        while self.open:
            if (branch := self._narrowed(self.open.pop())) is None:
                continue
            nodes, bound, depth = branch
            self.budget -= self.bounds.work(nodes)
            halves = [cells.halved() for cells in nodes]
            is_last = self.budget < self.bounds.work(halves) or depth >= MAX_HALVINGS
            is_finest = sum(map(len, halves)) == sum(map(len, nodes))
            if is_last or is_finest or depth % PROBE_INTERVAL == PROBE_INTERVAL - 1:
                corners = [cells.ends() for cells in nodes]
                places, is_short = self._lowest(corners, self.side)
                if is_short and (witness := self._witness(corners)) is not None:
                    return witness
                apart = self._copies_apart(places) if is_short and not is_last else []
                if any(self._branch_between(branch, *copies) for copies in apart):
                    continue
                if (is_short and not apart) or is_last or is_finest:
                    self._give_up(branch)
                if is_last:
                    break
            if not is_finest:
                self.open.append(_Branch(halves, bound, depth + 1))
        margins = self.lower * [member.scale for member in self.bounds.members]
        name = self.bounds.members[int(margins.argmin())].name
        margin = -np.inf if np.isnan(margins).any() else float(margins.min())
        return Verification(True if self.side < 0.0 else None, margin, None, name)

    def _narrowed(self, branch: _Branch) -> _Branch | None:
        """Set aside each cell that is in no combination with a negative bound."""
        sums, nodes = self.bounds.least_sum(branch.nodes, self.side, self.slack), []
        if (sums.least >= 0.0).all():
            self._set_aside(sums.least)
            return None
        for cells, marginal in zip(branch.nodes, sums.marginals(), strict=True):
            least = by_cell(marginal, cells).min(axis=2)
            is_proven = (least >= 0.0).all(axis=0)
            self._set_aside(least[:, is_proven].min(axis=1, initial=np.inf))
            if is_proven.all():
                return None
            nodes.append(cells.take(~is_proven))
        return _Branch(nodes, sums.least, branch.depth)

    def _set_aside(self, bound: Floats) -> None:
        if self.side < 0.0:
            self.lower = np.minimum(self.lower, bound)

    def _give_up(self, branch: _Branch) -> None:
        """Keep the best lower bound so far, and stop seeking a proof."""
        for undecided in [branch, *self.open]:
            self._set_aside(undecided.bound)
        self.side = 1.0

    def _lowest(self, points: list[AxisCells], side: float) -> tuple[list[float], bool]:
        """Return each node's place in the least sum over points, and whether that is negative."""
        sums = self.bounds.least_sum(points, side, self.slack)
        states = sums.best_states(int(sums.least.argmin()))
        places = [float(cells.start[i]) for cells, i in zip(points, states, strict=True)]
        return places, bool(sums.least.min() < 0.0)

    def _witness(self, corners: list[AxisCells]) -> Verification | None:
        """Return a point at which a member fails beyond rounding, if the lowest corner is one."""
        bounds, places = self.bounds, self._lowest(corners, 1.0)[0]
        point = bounds.members[0].region.bounds[0]
        # Copies of an input come last among the nodes, so in reverse the original's place prevails.
        for j, place in reversed(list(zip(bounds.inputs, places, strict=True))):
            point[j] = place
        nodes = [bounds.splines.axes[j].at(point[[j]]) for j in bounds.inputs]
        upper = bounds.least_sum(nodes, 1.0, self.slack).least
        if not upper.min() < 0.0:
            return None
        member = int(upper.argmin())
        value = float(bounds.least_sum(nodes, 0.0, None).least[member])
        inequality = bounds.members[member]
        return Verification(False, inequality.scale * value, point, inequality.name)

    def _copies_apart(self, places: list[float]) -> list[tuple[int, float, float]]:
        """Return each input whose nodes lie at different places, with the outermost two."""
        by_input: dict[int, list[float]] = {}
        for j, place in zip(self.bounds.inputs, places, strict=True):
            by_input.setdefault(j, []).append(place)
        return [(j, min(at), max(at)) for j, at in by_input.items() if min(at) < max(at)]

    def _branch_between(self, branch: _Branch, j: int, low: float, high: float) -> bool:
        """Search either side of a cut between two places of an input, if its cells have one."""
        tied = [node for node, node_input in enumerate(self.bounds.inputs) if node_input == j]
        starts = np.unique(np.concatenate([branch.nodes[node].start for node in tied]))[1:]
        if not len(cuts := starts[(starts >= low) & (starts <= high)]):
            return False
        # An input's nodes are halved together, so two of their cells are equal or do not overlap.
        for is_left in (True, False):
            nodes = list(branch.nodes)
            for node in tied:
                is_before = nodes[node].start < cuts[len(cuts) // 2]
                nodes[node] = nodes[node].take(is_before == is_left)
            if all(map(len, nodes)):
                self.open.append(branch._replace(nodes=nodes))
        self.budget -= BRANCH_COST
        return True
