"""The nearest point that meets shapes with many rows, by the interior-point method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.engines.spline.shapes._metric import Metric
from socpkern.engines.spline.shapes._nearest import NearestPoint, NearestPointProblem, NearestSolver
from socpkern.engines.spline.shapes._rows import GroupRows
from socpkern.engines.spline.shapes._shapes import Shapes
from socpkern.engines.spline.shapes.layout._layout import Layout
from socpkern.ipm._iteration import Units
from socpkern.ipm.stars._program import StarMethod


@dataclass(frozen=True)
class Starts:
    """Where a solve starts."""

    cold_slack: float = 0.1  # of each row, as a share of the worst violation
    # In a cold start, no violation or gap counts as less than this, in natural units.
    smallest: float = 1e-3
    # In a start inside all rows, no violation counts as less than this, in natural units.
    least_miss: float = 1e-9
    # In a warm start, the earlier multipliers price the slacks at so many expected gaps.
    warm_slack: float = 3.0
    # The elastic variables' curvature, in natural units. A shape that touches is then missed by
    # about its inverse, and the matrix keeps half of its digits.
    stiffness: float = 1e7
    # Where no shapes can touch, it is so high that none is missed.
    stiffness_without_contacts: float = 1e11
    stiffening: float = 100.0  # the factor on the stiffness after a round that leaves a gap


STARTS = Starts()
# The dual residual may cost this share of the gap, so that the next Newton step sees a real move.
DUAL_SHARE = 0.03

Iterate = tuple[Floats, Floats, Floats]  # all variables, the rows' slacks, and their multipliers


class _Last(NamedTuple):
    layout: Layout
    y: Floats
    iterate: Iterate  # with no move from y


class InteriorSolver(NearestSolver[_Last]):
    """It solves for the move from its start, so that a small move has small rounding errors.

    A start may be on coarser meshes. `cost` is a typical objective.
    """

    def __init__(self, shapes: Shapes, has_margins: bool, cost: float) -> None:
        super().__init__(shapes, has_margins)
        self.units = Units(shapes.unit, cost / shapes.unit, cost)
        stiffness = STARTS.stiffness_without_contacts if shapes.has_slack else STARTS.stiffness
        self.stiffness = stiffness * cost / shapes.unit**2
        self.variables, self.has_raw_norms = shapes.step_variables, False
        self._layout: Layout | None = None

    def stiffen(self) -> None:
        self.stiffness, self._last = STARTS.stiffening * self.stiffness, None

    @np.errstate(all="ignore")  # a solve that diverges shows it by its status
    def nearest(self, rows: list[GroupRows], problem: NearestPointProblem) -> NearestPoint:
        shapes, variables = self.shapes, self.variables
        metric, target, feasible, tolerance, expected_change = problem
        if self._layout is None or not self._layout.serves(rows, metric):
            self._layout = Layout(rows, metric, target.shape, variables, self.has_raw_norms)
        layout, system = self._layout, self._layout.system
        system.diagonal[layout.elastic] = self.stiffness
        layout.write_metric(metric)

        def dual_cost(residual: Floats) -> float:
            return self._dual_cost(metric, residual[layout.features])

        y = self._last.y if self._last else target
        for is_first in (True, False):
            for group in layout.groups:
                margins = self.has_margins * shapes.margins.of(group.rows)
                group.write_bounds(system.bounds, group.rows.tables(y, margins))
            q, gradient = np.zeros(system.reduced.n_core), metric.times(y - target)
            q[layout.features] = variables.of_gradient(gradient)
            value = 0.5 * float(np.vdot(gradient, y - target))
            if not is_first:
                start = self._inside(layout)
            elif self._last:
                start = self._warm(layout, self._last, metric, gradient, expected_change)
            else:
                start = self._cold(layout, metric.half_square(feasible - target))
            result = StarMethod(system, q, value, self.units, start, tolerance, dual_cost).run()
            self.work += result.iterations * system.work
            if np.isfinite(move := result.x[layout.features]).all():
                y = y + variables.features(move)
            if result.status == "optimal":
                break
        result.x[layout.features] = 0.0
        self._last = _Last(layout, y, (result.x, result.s, result.z))
        multipliers = [group.multipliers(result.z) for group in layout.groups]
        return NearestPoint(y, multipliers, float(result.s @ result.z))

    def _dual_cost(self, metric: Metric, residual: Floats) -> float:
        return metric.half_inverse_square(self.variables.gradient(residual)) / DUAL_SHARE

    def _cold(self, layout: Layout, gap: float) -> Iterate:
        """Start at the target, with the gap that the point at hand has."""
        worst = layout.shortfall(layout.lifted(0.0))
        depth = STARTS.cold_slack * max(worst, STARTS.smallest * self.units.primal)
        s, z = layout.centred(x := layout.lifted(depth), depth)
        return x, s, max(gap, STARTS.smallest * self.units.objective) * z

    def _inside(self, layout: Layout) -> Iterate:
        """Start inside all rows, with the elastic variables taking up the misses.

        The gap is then wide, but the steps cannot jam against rows that are still violated.
        """
        least = STARTS.least_miss * self.units.primal
        x = layout.lifted(max(layout.shortfall(layout.lifted(0.0)), least))
        x[layout.elastic] = miss = 2.0 * max(layout.shortfall(x), least)
        s, z = layout.centred(x, 0.0)
        return x, s, z * (self.stiffness * miss * len(layout.elastic) / layout.price(z))

    def _warm(
        self, layout: Layout, last: _Last, metric: Metric, gradient: Floats, expected_change: float
    ) -> Iterate:
        """Step back from the boundary, to the gap that the change of the problem calls for."""
        old, y, (x, s, z) = last
        gap = float(s @ z)
        normal = sum(group.rows.normal(group.multipliers(z), y.shape[1]) for group in old.groups)
        change = metric.half_inverse_square(gradient - normal)
        if old is layout and change <= gap:
            return x.copy(), s.copy(), z.copy()
        gap = max(gap, change)
        if old is not layout:
            z, gap = layout.spread(old, z), max(gap, expected_change)
        depth = STARTS.warm_slack * gap / layout.price(z)
        s, central = layout.centred(x := layout.lifted(depth), depth)
        return x, s, z + gap * central
