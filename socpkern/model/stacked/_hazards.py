"""The integral of a smooth hazard, by the trapezoidal rule on a fixed grid.

No weight is negative, and all rows have the same. So hazards that are in order at all times give
survival curves that are in order, and no curve rises.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from socpkern._types import TINY, Floats

CELLS_PER_PIECE = 4
LARGEST_LINK = 300.0  # a hazard beyond its exponential ends all survival at once, but stays finite


class TimeGrid:
    """No one is at risk before its first node. Beyond its last, the hazard stays as it is there."""

    def __init__(self, piece_ends: Sequence[float]) -> None:
        places = np.arange((len(piece_ends) - 1) * CELLS_PER_PIECE + 1) / CELLS_PER_PIECE
        self.nodes = np.unique(np.interp(places, np.arange(len(piece_ends)), piece_ends))
        self.widths = np.diff(self.nodes)

    def integrals(self, hazards: Floats, times: Floats) -> Floats:
        """Return the (n, T) cumulative hazards, from (n, nodes) hazards."""
        cells = np.searchsorted(self.nodes[1:-1], times, "right")
        inside = np.clip(times - self.nodes[cells], 0.0, self.widths[cells])
        of_end = 0.5 * inside * (inside / self.widths[cells])
        of_start, of_end = inside - of_end, of_end + np.maximum(times - self.nodes[-1], 0.0)
        before = self._by_cell(hazards)[1][:, cells]
        return before + hazards[:, cells] * of_start + hazards[:, cells + 1] * of_end

    def _by_cell(self, hazards: Floats) -> tuple[Floats, Floats]:
        """Return the integral over each cell, and that up to its start."""
        increments = (hazards[:, :-1] + hazards[:, 1:]) * (0.5 * self.widths)
        return increments, np.pad(np.cumsum(increments[:, :-1], axis=1), ((0, 0), (1, 0)))

    def weights(self, times: Floats) -> Floats:
        """Return the (T, nodes) weights of `integrals`, up to the last node that any time needs."""
        n_needed = min(np.searchsorted(self.nodes, times.max()) + 1, len(self.nodes))
        return self.integrals(np.eye(n_needed, len(self.nodes)), times).T

    def survival(self, links: Floats, times: Floats) -> Floats:
        """Return the (n, T) chances to outlive the times, from the log hazards at the nodes."""
        order = np.argsort(times)
        with np.errstate(over="ignore"):
            chances = np.exp(-self.integrals(_hazards(links), times[order]))
        # Rounding must not let a curve rise between times that are very close.
        return np.minimum.accumulate(chances, axis=1)[:, np.argsort(order)]

    def mean_time(self, links: Floats) -> Floats:
        """Return the (n,) areas under the survival curves, up to the last node."""
        increments, before = self._by_cell(_hazards(links))
        increments = np.maximum(increments, TINY)
        areas = np.exp(-before) * (-np.expm1(-increments) / increments) * self.widths
        return np.minimum(self.nodes[0] + areas.sum(axis=1), self.nodes[-1])


def _hazards(links: Floats) -> Floats:
    return np.exp(np.minimum(links, LARGEST_LINK))
