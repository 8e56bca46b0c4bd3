"""A proof that a pair is convex by itself: every state of its 2 × 2 Hessian is semidefinite.

On a cell, the three entries are written in the same Bernstein basis. The Hessian at any point is
then an average of the states' matrices. Derivatives are taken in units of the pieces' widths, which
changes no sign of an eigenvalue.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from socpkern._types import Floats
from socpkern.check.splines._axes import UNIT_ROUNDOFF, AxisCells, NumericAxis
from socpkern.check.splines._bounds import Bounds
from socpkern.check.splines._stored import StoredSplines
from socpkern.kernels._operators import along
from socpkern.problem._requirements import Inequality

MAX_HALVINGS = 30
# The number of roundings in scaling the entries and in the formula of the eigenvalue.
EIGENVALUE_STEPS = 16


class PairHessian:
    """The Hessian of one pair's part of W·f, on the box of an inequality."""

    def __init__(
        self, splines: StoredSplines, biases: Floats, inequality: Inequality, pair: tuple[int, ...]
    ) -> None:
        self.pair, (self.lower, self.upper) = pair, inequality.region.bounds
        self.axes = [axis for j in pair if isinstance(axis := splines.axes[j], NumericAxis)]
        (i, j), d = pair, len(self.lower)
        self.entries = [
            Bounds(splines, biases, [replace(inequality, operators=(along(d, *inputs),))], {pair})
            for inputs in ((i, i), (i, j), (j, j))
        ]

    def is_semidefinite(self, tolerance: float, budget: int) -> bool:
        """Halve the cells that have a negative state, until none has or a corner has one.

        At a contact, it is enough that adding a convex function of each input, which together are
        within the tolerance, would leave no such state.
        """
        nodes = [
            axis.cells(self.lower[j], self.upper[j], with_extras=False)
            for j, axis in zip(self.pair, self.axes, strict=True)
        ]
        for _ in range(MAX_HALVINGS):
            least = self._least_eigenvalues(nodes, with_predict=True)
            is_open = ~(least >= -tolerance)
            if is_open[:, ::3, :, ::3].any():  # the first and last states are values
                return False
            if not is_open.any():
                if not tolerance:
                    return True
                least = self._least_eigenvalues(nodes, with_predict=False)
                if self._distance(nodes, least) <= tolerance:
                    return True
                is_open = least < 0.0
            nodes = [
                nodes[0].halved(np.asarray(is_open.any(axis=(1, 2, 3)))),
                nodes[1].halved(np.asarray(is_open.any(axis=(0, 1, 3)))),
            ]
            if (budget := budget - nodes[0].n_states * len(nodes[0]) * len(nodes[1])) < 0:
                break
        return False

    def _widths(self, nodes: list[AxisCells]) -> list[Floats]:
        pairs = zip(self.axes, nodes, strict=True)
        return [axis.widths[axis.piece_of(cells.start)] for axis, cells in pairs]

    def _least_eigenvalues(self, nodes: list[AxisCells], with_predict: bool) -> Floats:
        """Bound each state's least eigenvalue from below: (cells, states, cells, states)."""
        ends, (down, across) = dict(zip(self.pair, nodes, strict=True)), self._widths(nodes)
        shape = len(down), nodes[0].n_states, len(across), nodes[1].n_states
        down, across = down[:, None, None, None], across[:, None]

        def entry(k: int, side: float) -> Floats:
            table = self.entries[k].pair_table(ends, side, with_predict)[0]
            return np.asarray(table.reshape(shape) * down ** (2 - k) * across**k)

        u, v, m = entry(0, -1.0), entry(2, -1.0), np.maximum(entry(1, 1.0), -entry(1, -1.0))
        rounding = EIGENVALUE_STEPS * UNIT_ROUNDOFF * (np.abs(u) + np.abs(v) + m)
        return np.asarray(0.5 * (u + v) - np.hypot(0.5 * (u - v), m) - rounding)

    def _distance(self, nodes: list[AxisCells], least: Floats) -> float:
        """Bound the size of two convex functions, one of each input, that mend all the states."""
        distance = 0.0
        for cells, widths, other_axes in zip(
            nodes, self._widths(nodes), ((2, 3), (0, 1)), strict=True
        ):
            lengths = cells.stop - cells.start
            curvatures = np.maximum(-least.min(axis=other_axes), 0.0).mean(axis=1) / widths**2
            distance += float(curvatures @ lengths) * float(lengths.sum()) / 4.0
        return distance
