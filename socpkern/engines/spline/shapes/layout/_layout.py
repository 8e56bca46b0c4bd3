"""All groups' rows as one program of the interior-point solver."""

from __future__ import annotations

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.engines.spline.shapes._cone_rows import ConeRows
from socpkern.engines.spline.shapes._rows import GroupRows
from socpkern.engines.spline.shapes._variables import FeatureVariables
from socpkern.engines.spline.shapes.layout._cones import ConeLayout
from socpkern.engines.spline.shapes.layout._stars import StarLayout
from socpkern.ipm._cones import central_multipliers
from socpkern.ipm.stars._program import StarSystem


class Layout:
    """Each curve has a stage of the variables: its x, and then its free variables."""

    def __init__(
        self,
        groups: list[GroupRows],
        shape: tuple[int, ...],
        variables: FeatureVariables,
        has_raw_norms: bool,
    ) -> None:
        """Lay out a move of this shape, in these variables.

        An elastic variable enters a row times the row's norm: on the features, or a raw one.
        """
        n_curves, width = shape
        self.rows, counts = groups, np.zeros(n_curves, dtype=np.int64)
        self.groups = [
            ConeLayout(rows, counts)
            if isinstance(rows, ConeRows)
            else StarLayout(rows, counts, variables, has_raw_norms)
            for rows in groups
        ]
        ends = (counts + width).cumsum()
        # Stars that join curves leave the matrix a band, if each has its features side by side.
        joining = (g for g in self.groups if np.count_nonzero(g.rows.W, axis=1).max() > 1)
        listed = np.concatenate([*(c for g in joining for c in g.columns()), np.arange(width)])
        #: The features, in the order that they have in a stage.
        self.order = listed[np.sort(np.unique(listed, return_index=True)[1])]
        #: Where each curve's x is among the variables: (Q, width).
        self.features = (ends - counts - width)[:, None] + np.argsort(self.order)
        for group in self.groups:
            group.free += (ends - counts)[group.stage][:, None]
        self.elastic = np.concatenate([group.free[:, 0] for group in self.groups])

        linear = [group for group in self.groups if isinstance(group, StarLayout)]
        conic = [group for group in self.groups if isinstance(group, ConeLayout)]
        stars = [plan for group in linear for plan in group.plans(self.features)]
        grids = [plan for group in conic for plan in group.plans(self.features)]
        self.system = StarSystem(stars, ends, width, grids)
        row, floor, share = 0, int(ends[-1]), self.system.reduced.cones.share
        for group in sorted(self.groups, key=conic.__contains__):  # the cones come last
            row, floor = group.take_rows(row, floor)
            group.set_shares(share)
        share *= np.count_nonzero(share) / share.sum()

    def lifted(self, room: float) -> Floats:
        """Return all variables: no move, and the free ones this far below their rows."""
        x, slacks = np.zeros(self.system.reduced.n_core), -self.system.bounds
        for group in self.groups:
            group.lift(x, slacks, room)
        return x

    def shortfall(self, x: Floats) -> float:
        """Return how much larger the elastic variables would have to be to meet every row."""
        slacks = self.system.slacks(x)
        return max(group.shortfall(slacks) for group in self.groups)

    def price(self, z: Floats) -> float:
        """Return the force of some multipliers on all elastic variables together."""
        return sum(group.price(z) for group in self.groups)

    def centred(self, x: Floats, room: float) -> tuple[Floats, Floats]:
        """Return slacks with this room beyond those of x, and central multipliers of gap 1."""
        s, cones = self.system.slacks(x), self.system.reduced.cones
        for group in self.groups:
            group.move_inside(s, room)
        np.maximum(s[: cones.linear_end], TINY, out=s[: cones.linear_end])
        return s, central_multipliers(cones, s) / cones.share.sum()

    def spread(self, coarser: Layout, z: Floats) -> Floats:
        """Share out the multipliers of a coarser layout among the nearest of these rows."""
        spread = np.empty(len(self.system.bounds))
        for ours, theirs in zip(self.groups, coarser.groups, strict=True):
            ours.spread(theirs, z, spread)  # type: ignore[arg-type]
        return spread
