"""A pair's 2 × 2 Hessians, laid out as a grid of three-dimensional cones for each member."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.engines.spline.shapes._rows import EdgeForms, GroupRows, RowParts
from socpkern.engines.spline.shapes.layout._group import GroupLayout, joined, shared_out
from socpkern.engines.spline.shapes.layout._places import Places
from socpkern.ipm.stars._arms import Arm
from socpkern.ipm.stars._plans import GridPlan, make_arm


class ConeLayout(GroupLayout):
    """The elastic variable is added to the diagonal of every matrix, times their typical norm."""

    def __init__(self, rows: GroupRows, places: Places) -> None:
        super().__init__(rows, places)
        squares = sum(
            (edge.left**2).mean(axis=0)[edge.picks[0]] @ (edge.right**2).mean(axis=0)[edge.picks[1]]
            for edge in rows.edges
        )
        self.norm, self.span = float(np.sqrt(squares)) or 1.0, slice(0)

    def columns(self) -> Iterator[Indices]:
        yield self.rows.edges[0].columns

    def plans(self) -> Iterator[GridPlan]:
        """Yield the members' grids."""
        u, m, v = self.rows.edges
        entries = _arm(u, self.norm), _arm(m, 0.0), _arm(v, self.norm)
        parts = self._features(u.columns), self._free(self.elastic[:, None])
        for (sources,), mixing in zip(*joined(parts), strict=True):
            yield GridPlan(entries, sources, mixing)

    def take_rows(self, row: int, floor: int, place: Indices) -> tuple[int, int]:
        self.span = slice(row, row + 3 * self.n_members * self.rows.edges[0].sizes.size)
        return self.span.stop, floor

    def _view(self, vector: Floats) -> Floats:
        """Return its part of a vector over the rows, as (3, members, a, b)."""
        cones = vector[self.span].reshape(self.n_members, *self.rows.edges[0].sizes.shape, 3)
        return np.moveaxis(cones, -1, 0)

    def set_shares(self, share: Floats) -> None:
        heads = self._view(share)[0]
        heads /= np.sqrt(heads.shape[2])  # as for the rows of a star's arm

    def write_bounds(self, bounds: Floats, values: RowParts) -> None:
        u, m, v = values.edges
        self._view(bounds)[:] = -0.5 * (u + v), -m, -0.5 * (u - v)

    def multipliers(self, z: Floats) -> RowParts:
        head, middle, last = self._view(z)
        entries = [0.5 * (head + last), middle.copy(), 0.5 * (head - last)]
        return RowParts(head.sum(axis=(1, 2)), [head.sum(axis=2), head.sum(axis=1)], entries)

    def shortfall(self, slacks: Floats) -> float:
        head, *tail = self._view(slacks)
        return float((np.hypot(*tail) - head).max() / self.norm)

    def price(self, z: Floats) -> float:
        return float(self.norm * self._view(z)[0].sum())

    def move_inside(self, slacks: Floats, depth: float) -> None:
        head, *tail = self._view(slacks)
        radii = np.hypot(*tail)
        head[:] = radii + np.abs(head - radii) + depth * self.norm

    def spread(self, coarser: Self, z: Floats, out: Floats) -> None:
        down, across = self._nearest_states(coarser)
        self._view(out)[:] = shared_out(shared_out(coarser._view(z), down, 2), across, 3)


def _arm(edge: EdgeForms, elastic: float) -> Arm:
    """Return an entry's rows, with this factor on one more variable."""
    left = np.column_stack([edge.left, np.full(len(edge.left), elastic)])
    right = np.column_stack([edge.right, np.ones(len(edge.right))])
    picks = (
        np.append(edge.picks[0], edge.left.shape[1]),
        np.append(edge.picks[1], edge.right.shape[1]),
    )
    return make_arm(left, right, *picks)
