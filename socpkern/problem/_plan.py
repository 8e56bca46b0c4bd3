"""The plan: how each constraint splits into sites, and so into patches."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import Floats
from socpkern.coverings._regions import Box, Piece
from socpkern.kernels._operators import Operator, constant_term, on_coordinates
from socpkern.problem._functions import Functions
from socpkern.problem._patches import Patch
from socpkern.problem._requirements import Inequality, side_of, symmetric
from socpkern.problem._sites import Site, probes
from socpkern.problem._statement import Statement

Patches = list[list[Patch]]  # for each inequality


@dataclass(frozen=True, eq=False)
class Plan:
    """Terms have disjoint inputs, so on a box the least of their sum is the sum of their least."""

    statement: Statement
    sites: tuple[Site, ...]
    uses: tuple[tuple[int, ...], ...]  # each inequality's sites

    @property
    def n_points(self) -> int:
        """The points of all coverings."""
        return sum(site.n_points for site in self.sites)

    @property
    def is_faithful(self) -> bool:
        """Whether the tightened program's multipliers give a lower bound."""
        splits = map(self._splits_exactly, self.statement.inequalities, self.uses)
        return all(splits) and all(site.is_faithful for site in self.sites)

    def _splits_exactly(self, inequality: Inequality, own: tuple[int, ...]) -> bool:
        whole = len(own) == 1 and self.sites[own[0]].region == inequality.region
        return whole or isinstance(inequality.region, Box)

    def patches(self, tightened: bool, reference: Functions | None = None) -> Patches:
        """Return the patches; Hessians of over two inputs are aligned with the reference's."""
        found = []
        for inequality, own in zip(self.statement.inequalities, self.uses, strict=True):
            sites = [self.sites[index] for index in own]
            if tightened or self._splits_exactly(inequality, own):
                patches = [site.tightened if tightened else site.relaxed for site in sites]
                patches += self._remainder(inequality, patches)
            else:
                points = probes(inequality.region, self.statement.samples.points)
                terms, trend = (
                    tuple(site.term for site in sites),
                    _trend(self.statement, inequality),
                )
                patches = [Patch(inequality.operators, terms, trend, points)]
            if reference is not None and side_of(inequality.operators) > 2:
                patches = [_aligned(patch, inequality.phi(reference)) for patch in patches]
            found.append(patches)
        return found

    def _remainder(self, inequality: Inequality, patches: list[Patch]) -> list[Patch]:
        """Return patches for the slopes that no site holds, or for the biases alone."""
        operators, ends = inequality.operators, np.array(inequality.region._bounds)
        held = {j for patch in patches for j in patch.trend}
        left = tuple(j for j in _trend(self.statement, inequality) if j not in held)
        if left and constant_term(operators[0]):
            return [Patch(operators, (), (j,), ends) for j in left]
        vacuous = not inequality.U.any() and inequality.b_0 <= 0.0
        return [Patch(operators, (), left, ends[:1])] if left or not (patches or vacuous) else []


def _aligned(patch: Patch, phi: Functions) -> Patch:
    """Rotate to φ's eigenvectors, in which diagonal dominance loses nothing at φ."""
    return replace(patch, frames=np.linalg.eigh(symmetric(patch.entries(phi)[:, :, 0]))[1])


def _trend(statement: Statement, inequality: Inequality) -> tuple[int, ...]:
    """Return the inputs whose slopes the constraint sees."""
    if not statement.space.trend:
        return ()
    seen = on_coordinates(inequality.operators[0], np.array(inequality.region._bounds))
    return tuple(np.flatnonzero(seen.any(axis=0)).tolist())


def make_plan(statement: Statement) -> Plan:
    """Find the sites, as yet without coverings."""
    space, landmarks = statement.space, _landmarks(statement)
    sites: dict[tuple[int, tuple[Operator, ...], Piece], Site] = {}
    uses = []
    for inequality in statement.inequalities:
        operators, own = inequality.operators, []
        varies = inequality.W.any() or inequality.f_0 is not None
        for term, (inputs, kernel) in enumerate(space.terms):
            if not (varies and any(map(kernel._acts, operators))):
                continue
            region = inequality.region
            if len(inputs) < space.n_inputs:
                lower, upper = region._bounds
                region = Box(lower, np.where(np.isin(np.arange(len(lower)), inputs), upper, lower))
            key = term, operators, region
            if key not in sites:
                trend = tuple(j for j in _trend(statement, inequality) if j in inputs)
                samples = statement.samples.points
                sites[key] = Site(term, kernel, operators, region, trend, landmarks, samples)
            own.append(list(sites).index(key))
        uses.append(tuple(own))
    return Plan(statement, tuple(sites.values()), tuple(uses))


def _landmarks(statement: Statement) -> Floats:
    """Return points where constraints meet, so that a relaxation sees their contradictions."""
    points = [np.zeros((0, statement.space.n_inputs))]
    points += [each.points for each in statement.equations if len(each.points) == 1]
    regions = dict.fromkeys(each.region for each in statement.inequalities)
    for first, second in itertools.combinations(regions, 2):
        lower = np.maximum(first._bounds[0], second._bounds[0])
        upper = np.minimum(first._bounds[1], second._bounds[1])
        if (lower <= upper).all():
            points.append(np.array([lower, upper, (lower + upper) / 2.0]))
    return np.vstack(points)
