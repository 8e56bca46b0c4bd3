"""The nearest point that meets shapes with many rows, by the interior-point method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.engines.spline.shapes._metric import Metric
from socpkern.engines.spline.shapes._nearest import Answer, NearestSolver, Question
from socpkern.engines.spline.shapes._rows import GroupRows
from socpkern.engines.spline.shapes._shapes import Shapes
from socpkern.engines.spline.shapes.layout._layout import Layout
from socpkern.ipm._iteration import Units
from socpkern.ipm.stars._program import StarMethod


@dataclass(frozen=True)
class Starts:
    """Where a solve starts. The numbers gave the fewest iterations on a range of tables."""

    cold_room: float = 0.1  # each row's slack, beside the worst violation
    smallest: float = 1e-3  # in natural units: no violation or gap counts as less in a cold start
    least_miss: float = 1e-9  # likewise, in a start inside all rows
    warm_room: float = 3.0  # times the expected gap: what the old multipliers' slacks get
    # The elastic variables' curvature, in natural units. A shape that touches is then missed by
    # about its inverse, and the matrix keeps half of its digits.
    stiffness: float = 1e7
    stiffness_with_room: float = 1e11  # where no shapes can touch, so that none is missed
    stiffening: float = 100.0  # its factor after a round that leaves a gap


STARTS = Starts()
DUAL_SHARE = 0.03  # of the gap, for the dual residual: the next Newton step must see a real move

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
        stiffness = STARTS.stiffness_with_room if shapes.has_room else STARTS.stiffness
        self.stiffness = stiffness * cost / shapes.unit**2
        self.variables, self.has_raw_norms = shapes.step_variables, False
        self._layout: Layout | None = None

    def stiffen(self) -> None:
        self.stiffness, self.last = STARTS.stiffening * self.stiffness, None

    def nearest(self, rows: list[GroupRows], question: Question) -> Answer:
        shapes, variables = self.shapes, self.variables
        metric, target, near, tolerance = question
        if self._layout is None or not self._layout.serves(rows, metric):
            self._layout = Layout(rows, metric, target.shape, variables, self.has_raw_norms)
        layout, system = self._layout, self._layout.system
        system.diagonal[layout.elastic] = self.stiffness
        layout.write_metric(metric)

        def dual_cost(residual: Floats) -> float:
            return self._dual_cost(metric, residual[layout.features])

        y = self.last.y if self.last else target
        for is_first in (True, False):
            for group in layout.groups:
                margins = self.has_margins * shapes.margins(group.rows)
                group.write_bounds(system.bounds, group.rows.tables(y, margins))
            q, gradient = np.zeros(system.reduced.n_core), metric.times(y - target)
            q[layout.features] = variables.of_gradient(gradient)
            value = 0.5 * float(np.vdot(gradient, y - target))
            if not is_first:
                start = self._inside(layout)
            elif self.last:
                start = self._warm(layout, self.last, metric, gradient)
            else:
                start = self._cold(layout, metric.half_square(near - target))
            with np.errstate(all="ignore"):
                result = StarMethod(system, q, value, self.units, start, tolerance, dual_cost).run()
            self.work += result.iterations * system.work
            if np.isfinite(move := result.x[layout.features]).all():
                y = y + variables.features(move)
            if result.status == "optimal":
                break
        result.x[layout.features] = 0.0
        self.last = _Last(layout, y, (result.x, result.s, result.z))
        masses = [group.masses(result.z) for group in layout.groups]
        return Answer(y, masses, float(result.s @ result.z))

    def _dual_cost(self, metric: Metric, residual: Floats) -> float:
        return metric.half_inverse_square(self.variables.gradient(residual)) / DUAL_SHARE

    def _cold(self, layout: Layout, gap: float) -> Iterate:
        """Start at the target, with the gap that the point at hand has."""
        worst = layout.shortfall(layout.lifted(0.0))
        room = STARTS.cold_room * max(worst, STARTS.smallest * self.units.primal)
        s, z = layout.centred(x := layout.lifted(room), room)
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

    def _warm(self, layout: Layout, last: _Last, metric: Metric, gradient: Floats) -> Iterate:
        """Step back from the boundary, to the gap that the change of the problem calls for."""
        old, y, (x, s, z) = last
        gap = float(s @ z)
        pull = sum(group.rows.pull(group.masses(z), y.shape[1]) for group in old.groups)
        change = metric.half_inverse_square(gradient - pull)
        if old is layout and change <= gap:
            return x.copy(), s.copy(), z.copy()
        gap = max(gap, change)
        if old is not layout:
            z, gap = layout.spread(old, z), max(gap, self.expected_change)
        room = STARTS.warm_room * gap / layout.price(z)
        s, central = layout.centred(x := layout.lifted(room), room)
        return x, s, z + gap * central
