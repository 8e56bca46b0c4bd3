"""The nearest point that meets shapes with many rows, by the interior-point method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats
from socpkern.engines.spline.shapes._metric import Metric
from socpkern.engines.spline.shapes._rows import Tables
from socpkern.engines.spline.shapes._shapes import Shapes
from socpkern.engines.spline.shapes._stars import Layout
from socpkern.ipm._iteration import Units
from socpkern.ipm.stars._program import StarMethod


@dataclass(frozen=True)
class Starts:
    """Where a solve starts. The numbers gave the fewest iterations on a range of tables."""

    cold_room: float = 0.1  # each row's slack, beside the worst violation
    smallest: float = 1e-3  # in natural units: no violation or gap counts as less in a cold start
    warm_room: float = 3.0  # times the expected gap: what the old multipliers' slacks get
    # The elastic variables' curvature, in natural units. A shape that touches is then missed by
    # about its inverse, and the matrix keeps half of its digits.
    stiffness: float = 1e7


STARTS = Starts()
DUAL_SHARE = 0.03  # of the gap, for the dual residual: the next Newton step must see a real move

Iterate = tuple[Floats, Floats, Floats]  # all variables, the rows' slacks, and their multipliers


class InteriorSolver:
    """Each solve starts from the last one's answer, also after the meshes have been refined."""

    def __init__(self, shapes: Shapes, cost: float) -> None:
        self.shapes, self.units = shapes, Units(shapes.unit, cost / shapes.unit, cost)
        self.expected_change = 0.0  # of the objective, by the next refinement
        self._last: tuple[Layout, Iterate] | None = None

    @property
    def has_started(self) -> bool:
        """Whether the next solve starts warm."""
        return self._last is not None

    def nearest(
        self, metric: Metric, target: Floats, near: Floats, tolerance: Callable[[float], float]
    ) -> tuple[Floats, list[Tables], float]:
        """Minimise ½‖x − target‖² in the metric, to the gap that `tolerance` gives for its value.

        `near` is a point that meets the shapes. Returns the answer, its multipliers and its gap.
        """
        shapes, units = self.shapes, self.units
        if self._last is not None and self._last[0].rows is shapes.rows:
            layout = self._last[0]
        else:
            layout = Layout(shapes.rows, *target.shape)
        system = layout.system
        for group in layout.groups:
            group.write_bounds(system.bounds, shapes.margins(group.rows))
            system.diagonal[group.free[:, 0]] = STARTS.stiffness * units.dual / units.primal
        system.blocks[:] = metric.matrices.take(layout.order, axis=1).take(layout.order, axis=2)
        q = np.zeros(system.reduced.n_core)
        q[layout.features] = -metric.times(target)
        constant = -0.5 * float(np.vdot(q[layout.features], target))

        def dual_cost(residual: Floats) -> float:
            return metric.half_inverse_square(residual[layout.features]) / DUAL_SHARE

        for is_warm in (True, False) if self._last else (False,):
            start = (
                self._warm(layout, metric, target)
                if is_warm
                else self._cold(layout, metric, target, near)
            )
            with np.errstate(all="ignore"):
                result = StarMethod(system, q, constant, units, start, tolerance, dual_cost).run()
            if result.status == "optimal":
                break
        self._last = layout, (result.x, result.s, result.z)
        masses = [group.masses(result.z) for group in layout.groups]
        return result.x[layout.features], masses, float(result.s @ result.z)

    def _cold(self, layout: Layout, metric: Metric, target: Floats, near: Floats) -> Iterate:
        """Start at the target, with the gap that the point at hand has."""
        slacks = layout.system.slacks(layout.lifted(target, 0.0))
        worst = max(
            (-group.first_rows(slacks) / group.first_norms).max() for group in layout.groups
        )
        room = STARTS.cold_room * max(worst, STARTS.smallest * self.units.primal)
        gap = max(metric.half_square(near - target), STARTS.smallest * self.units.objective)
        return layout.centred(target, room, gap)

    def _warm(self, layout: Layout, metric: Metric, target: Floats) -> Iterate:
        """Step back from the boundary, to the gap that the change of the problem calls for."""
        assert self._last is not None
        old, (x, s, z) = self._last
        y, gap = x[old.features], float(s @ z)
        pull = sum(group.rows.pull(group.masses(z), y.shape[1]) for group in old.groups)
        change = metric.half_inverse_square(metric.times(y - target) - pull)
        if old is layout and change <= gap:
            return x, s, z
        gap = max(gap, change)
        if old is not layout:
            z, gap = layout.spread(old, z), max(gap, self.expected_change)
        price = sum(
            float((group.first_rows(z) * group.first_norms).sum()) for group in layout.groups
        )
        x, s, central = layout.centred(y, STARTS.warm_room * gap / price, gap)
        return x, s, z + central
