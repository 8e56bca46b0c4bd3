"""All groups' rows as one program of the interior-point solver."""

from __future__ import annotations

import numpy as np

from socpkern._types import TINY, Floats, Indices
from socpkern.engines.spline.shapes._cone_rows import ConeRows
from socpkern.engines.spline.shapes._levels import ArrowMetric
from socpkern.engines.spline.shapes._metric import DenseMetric, Metric
from socpkern.engines.spline.shapes._rows import GroupRows
from socpkern.engines.spline.shapes._variables import FeatureVariables
from socpkern.engines.spline.shapes.layout._cones import ConeLayout
from socpkern.engines.spline.shapes.layout._places import Places
from socpkern.engines.spline.shapes.layout._stars import StarLayout
from socpkern.ipm._cones import central_multipliers
from socpkern.ipm.stars._program import StarSystem


class Layout:
    """The program of a move of the curves, whose features have this shape."""

    def __init__(
        self,
        groups: list[GroupRows],
        metric: Metric,
        shape: tuple[int, ...],
        variables: FeatureVariables,
        has_raw_norms: bool,
    ) -> None:
        """Lay out a move in these variables.

        An elastic variable enters a row times the row's norm: on the features, or a raw one.
        """
        self.rows, self.variables = groups, variables
        places = Places(shape, metric.blocks if isinstance(metric, ArrowMetric) else None)
        self.groups = [
            ConeLayout(rows, places)
            if isinstance(rows, ConeRows)
            else StarLayout(rows, places, variables, has_raw_norms)
            for rows in groups
        ]
        #: The border's features, in the order that they have in a stage.
        self.order = places.blocks.border
        if not places.blocks.features:
            # Stars that join curves leave the matrix a band, if each has its features side by side.
            joining = (g for g in self.groups if np.count_nonzero(g.rows.W, axis=1).max() > 1)
            listed = np.concatenate([*(c for g in joining for c in g.columns()), self.order])
            self.order = listed[np.sort(np.unique(listed, return_index=True)[1])]
        place, ends, arrows = places.arranged(self.order)
        #: Where each curve's x is among the variables: (Q, width).
        self.features = place[places.features]
        self.elastic = place[np.concatenate([group.elastic[:, 0] for group in self.groups])]

        linear = [group for group in self.groups if isinstance(group, StarLayout)]
        conic = [group for group in self.groups if isinstance(group, ConeLayout)]
        stars = [
            p._replace(sources=place[p.sources], shared_floors=place[p.shared_floors])
            for group in linear
            for p in group.plans()
        ]
        grids = [p._replace(sources=place[p.sources]) for group in conic for p in group.plans()]
        self.system = StarSystem(stars, ends, len(self.order), grids, arrows, self._coupled(metric))
        row, floor, share = 0, places.count, self.system.reduced.cones.share
        for group in sorted(self.groups, key=conic.__contains__):  # the cones come last
            row, floor = group.take_rows(row, floor, place)
            group.set_shares(share)
        share *= np.count_nonzero(share) / share.sum()

    def _coupled(self, metric: Metric) -> Indices:
        """Return the two variables of each entry of the metric that joins two arrows."""
        entries = [np.zeros((2, 0), dtype=np.int64)]
        for features, part in zip(
            self.features, metric.parts if isinstance(metric, ArrowMetric) else (), strict=False
        ):
            entries.append(features[np.array([part.coupling.row, part.coupling.col])])
        return np.hstack(entries)

    def serves(self, rows: list[GroupRows], metric: Metric) -> bool:
        """Say whether it has these rows, and a place for each entry of this metric."""
        coupling = self.system.coupling
        return rows is self.rows and np.array_equal(
            self._coupled(metric), [coupling.rows, coupling.columns]
        )

    def write_metric(self, metric: Metric) -> None:
        """Make a metric the program's quadratic form."""
        system = self.system
        if isinstance(metric, DenseMetric):
            matrices = self.variables.matrices(metric)
            system.blocks[:] = matrices.take(self.order, axis=1).take(self.order, axis=2)
            return
        assert isinstance(metric, ArrowMetric)
        system.coupling.values[:] = np.concatenate([part.coupling.data for part in metric.parts])
        for q, part in enumerate(metric.parts):
            system.blocks[q] = part.border
            for arrow, inner, outer in zip(system.arrows, part.inner, part.outer, strict=True):
                arrow.inner[:-1, q], arrow.outer[:-1, q] = inner, outer

    def lifted(self, depth: float) -> Floats:
        """Return all variables: no move, and the free ones this far below their rows."""
        x, slacks = np.zeros(self.system.reduced.n_core), -self.system.bounds
        for group in self.groups:
            group.lift(x, slacks, depth)
        return x

    def shortfall(self, x: Floats) -> float:
        """Return how much larger the elastic variables would have to be to meet every row."""
        slacks = self.system.slacks(x)
        return max(group.shortfall(slacks) for group in self.groups)

    def price(self, z: Floats) -> float:
        """Return the force of some multipliers on all elastic variables together."""
        return sum(group.price(z) for group in self.groups)

    def centred(self, x: Floats, depth: float) -> tuple[Floats, Floats]:
        """Return slacks this much deeper than those of x, and central multipliers of gap 1."""
        s, cones = self.system.slacks(x), self.system.reduced.cones
        for group in self.groups:
            group.move_inside(s, depth)
        np.maximum(s[: cones.linear_end], TINY, out=s[: cones.linear_end])
        return s, central_multipliers(cones, s) / cones.share.sum()

    def spread(self, coarser: Layout, z: Floats) -> Floats:
        """Share out the multipliers of a coarser layout among the nearest of these rows."""
        spread = np.empty(len(self.system.bounds))
        for ours, theirs in zip(self.groups, coarser.groups, strict=True):
            ours.spread(theirs, z, spread)  # type: ignore[arg-type]
        return spread
