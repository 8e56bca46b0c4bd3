"""One covering for one term of the kernel, shared by all constraints that can use it."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import Floats
from socpkern.coverings._cells import Cells, grid, interpolation_errors
from socpkern.coverings._fixed import Mesh
from socpkern.coverings._product import Product, buffer_of, product_near
from socpkern.coverings._regions import Box, ConvexRegion
from socpkern.engines.covering._settings import FINE, PRODUCTS
from socpkern.engines.covering.discretise._shape_rows import RowSet
from socpkern.engines.covering.products._axes import AxisChooser
from socpkern.engines.covering.products._rows import ProductRows
from socpkern.kernels._base import Kernel
from socpkern.kernels._functionals import distinct_rows
from socpkern.kernels._operators import Operator, constant_term
from socpkern.kernels._separable import GaussianPart, gaussian_parts
from socpkern.problem._requirements import extreme_eigenvalue
from socpkern.problem._samples import thinned

# A relaxation with no covering to take its points from takes this many samples.
SAMPLE_PROBES = 500
# The first grid, by the number of inputs covered: η / sup ‖Φ‖ per input, least steps, most points.
FIRST_GRID = {1: (0.004, 24, 200), 2: (0.05, 6, 400), 3: (0.1, 3, 700)}
FIRST_GRID_BEYOND = (0.2, 1, 1100)
# Up to this many inputs, cells of degree 2 need fewer points than cells of degree 1.
PARABOLA_INPUTS = 4
# With η above this share of sup ‖Φ‖, a grid in many inputs is no better than none.
USEFUL_ETA = 0.25
# The numbers of cells along an input from which the first grid chooses.
_COUNTS = np.unique(np.round(1.15 ** np.arange(60)))


@dataclass(frozen=True, eq=False)
class TermCover:
    """With no `mesh`, the term is bounded by |Dφ| ≤ sup ‖Φ‖ · ‖φ‖ alone."""

    term: int
    kernel: Kernel
    operators: tuple[Operator, ...]
    region: ConvexRegion  # flat along inputs that the term does not see
    trend: tuple[int, ...]
    landmarks: Floats  # points that the relaxation should include, where they lie in the region
    samples: Floats
    mesh: Mesh | Product | None = None

    @functools.cached_property
    def size(self) -> float:
        """Sup ‖Φ‖ on the region; for a Hessian, over all directions too."""
        lower, upper = (side[None, :] for side in self.region.bounds)
        norms = [self.kernel.sup_norm(operator, lower, upper)[0] for operator in self.operators]
        return float(extreme_eigenvalue(np.array(norms), -1)) or 1.0

    def with_mesh(self, mesh: Mesh | Product | None) -> TermCover:
        """Return the cover with another covering."""
        cover = replace(self, mesh=mesh)
        vars(cover).update(size=self.size, n_covered=self.n_covered)
        return cover

    @property
    def n_points(self) -> int:
        """The size of the covering."""
        return 0 if self.mesh is None else len(self.mesh.points)

    @functools.cached_property
    def n_covered(self) -> int:
        """The number of inputs along which the region is not flat."""
        lower, upper = self.region.bounds
        return int(np.count_nonzero(upper > lower))

    @property
    def spare_smoothness(self) -> float:
        """The orders of smoothness that the kernel has beyond the operators'."""
        return self.kernel.smoothness - self.operators[0].order

    def errors(self, cells: Cells) -> tuple[Floats, Floats]:
        """Return η for each cell, and how much of it is due to each input."""
        by_operator = np.array(
            [interpolation_errors(self.kernel, op, cells) for op in self.operators]
        )
        return extreme_eigenvalue(by_operator.sum(axis=2).T, -1), by_operator.sum(axis=0)

    @functools.cached_property
    def tightened(self) -> RowSet:
        """The rows that guarantee the constraint."""
        operators, terms, mesh = self.operators, (self.term,), self.mesh
        if mesh is None:
            eta, corner = np.array([self.size]), self.region.bounds[0][None, :]
            return RowSet(operators, terms, (), corner, eta, self.size, norm_only=True)
        if isinstance(mesh, Product):
            eta = np.array([buffer_of(mesh.axes, self.parts, operators[0])])
            given = operators, terms, self.trend, mesh.points, eta, self.size
            return ProductRows(*given, product=mesh, parts=self.parts)
        # Entry by entry the error is below a matrix of η's, whose top eigenvalue bounds its norm.
        eta = extreme_eigenvalue(np.array([mesh.eta(self.kernel, op) for op in operators]).T, -1)
        stencil = mesh.stencil() if isinstance(mesh, Cells) else None
        row_set = RowSet(operators, terms, self.trend, mesh.points, eta, self.size, stencil=stencil)
        if isinstance(mesh, Cells):
            return row_set
        if self.trend and constant_term(operators[0]):
            # A trend is least at a corner of the box around the ball.
            corners = Cells(mesh.points - mesh.axes, mesh.points + mesh.axes).nodes()
            points, eta = (np.repeat(a, corners.shape[1], axis=0) for a in (mesh.points, eta))
            return replace(row_set, points=points, eta=eta, anchors=corners.reshape(points.shape))
        return row_set

    @functools.cached_property
    def relaxed(self) -> RowSet:
        """The rows, at points of the region, that every function of the shape meets."""
        if self.mesh is None:
            points = probes(self.region, self.samples)
        else:
            points = self.region.move_inside(self.mesh.points)
        # Repeats stay: whether two points are equal could hang on the rounding of the user's units.
        if len(self.landmarks):
            points = np.concatenate([points, self.region.move_inside(self.landmarks)])
        if len(self.landmarks) and isinstance(self.mesh, Product):
            # Scattered rows cannot show that bounds on a slope and on values contradict each other.
            lines = self.axis_chooser.lines_through(self.region.move_inside(self.landmarks[:2]))
            points = np.concatenate([points, lines])
        return RowSet(self.operators, (self.term,), self.trend, points, size=self.size)

    @functools.cached_property
    def gives_lower_bound(self) -> bool:
        """Whether the sites of the tightened rows, with no buffers, make a relaxation."""
        if isinstance(self.mesh, Product):
            return False
        row_set = self.tightened
        if row_set.norm_only or row_set.anchors is not None or len(self.operators) > 3:
            return False
        return bool((self.region.move_inside(row_set.points) == row_set.points).all())

    @property
    def parts(self) -> tuple[GaussianPart, ...]:
        """The Gaussian kernels that add up to the term; empty if it is another kernel."""
        return gaussian_parts(self.kernel, self.samples.shape[1])

    @property
    def axis_chooser(self) -> AxisChooser:
        """What chooses the axes of its product covering."""
        return AxisChooser(self.parts, self.operators[0], self.region)

    @property
    def suits_product(self) -> bool:
        """Whether a product covering applies, and is better than cells."""
        is_linear = len(self.operators) == 1 and isinstance(self.region, Box)
        return is_linear and self.n_covered >= PRODUCTS.least_inputs and bool(self.parts)

    @property
    def is_small(self) -> bool:
        """Whether a box that suits a product is so small that cells may still be faster."""
        is_narrow = self.axis_chooser.spanning_rank() <= PRODUCTS.small_span
        return is_narrow and self.n_covered == PRODUCTS.least_inputs

    def first_product(self, max_points: int, most_rows: float) -> Product | None:
        """Return a coarse product covering, or None if no useful one fits the budgets."""
        if max_points < 2 * PRODUCTS.first_held:
            return None
        chooser = self.axis_chooser
        count = int(min(max(chooser.spanning_rank(), PRODUCTS.first_held), max_points // 2, 2000))
        for rows in (min(PRODUCTS.first_rows, most_rows), most_rows):
            axes = chooser.choose(chooser.typical_prices(), PRODUCTS.first_cost, rows)
            eta = buffer_of(axes, self.parts, self.operators[0]) if axes else math.inf
            if axes and eta <= PRODUCTS.useful_eta * self.size:
                return product_near(axes, chooser.scattered(count))
        return None

    def fine_mesh(self, eta: float) -> Cells | None:
        """Return equal cells of degree 2 with this η over sup ‖Φ‖, if there is one input."""
        if self.n_covered != 1 or self.spare_smoothness < 3:
            return None
        lower, upper = self.region.bounds
        whole = interpolation_errors(
            self.kernel, self.operators[0], Cells(lower[None], upper[None], 2)
        )
        count = max((whole.sum() / (self.size * eta)) ** (1 / 3), FINE.least_cells)
        if not count <= FINE.most_cells:
            return None
        return grid(lower, upper, math.ceil(count), 2).within(self.region)

    def first_mesh(self, max_points: int) -> Cells | None:
        """Return a coarse grid, or None if no useful one fits the budget."""
        lower, upper = self.region.bounds
        k = self.n_covered
        if 2**k > max_points:
            return None
        degree = (
            2
            if 1 <= k <= PARABOLA_INPUTS and self.spare_smoothness >= 3 and 3**k <= max_points
            else 1
        )
        far = np.abs(upper) > np.abs(lower)  # where a polynomial kernel is largest
        steps = (upper - lower) / _COUNTS[:, None]
        trial = Cells(
            np.where(far, upper - steps, lower), np.where(far, upper, lower + steps), degree
        )
        total, parts = self.errors(trial)
        errors = parts * (total / np.maximum(parts.sum(axis=1), 1e-300))[:, None] / self.size

        def counts_for(target: float) -> Floats:
            return _COUNTS[np.minimum((errors > target).sum(axis=0), len(_COUNTS) - 1)]

        def points_of(counts: Floats) -> float:
            return math.prod((degree * counts + 1.0)[upper > lower].tolist())

        if k > 2 and points_of(counts_for(USEFUL_ETA / k)) > max_points / 2:
            return None
        target, least, most = FIRST_GRID.get(k, FIRST_GRID_BEYOND)
        for attempt in itertools.count():
            counts = np.maximum(
                counts_for(target * 1.5**attempt), max(-(-least // degree) - attempt, 1)
            )
            if points_of(counts) <= max(min(most, max_points), (degree + 1) ** k):
                break
        return grid(lower, upper, counts, degree).within(self.region)


def probes(region: ConvexRegion, samples: Floats) -> Floats:
    """Return some of the samples, moved into the region."""
    points = region.move_inside(thinned(samples, SAMPLE_PROBES))
    return points[distinct_rows(points)[0]]
