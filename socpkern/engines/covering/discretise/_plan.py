"""The plan: how each constraint splits into covers, and so into row sets."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.coverings._product import Product
from socpkern.coverings._regions import Box, ConvexRegion
from socpkern.engines.covering._settings import PRODUCTS
from socpkern.engines.covering.discretise._contacts import Collar
from socpkern.engines.covering.discretise._shape_rows import RowSet
from socpkern.engines.covering.discretise._term_cover import TermCover, probes
from socpkern.kernels._operators import Operator, constant_term, on_coordinates
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import Inequality, side_of, symmetric
from socpkern.problem._statement import Statement

ShapeRows = list[list[RowSet]]  # for each inequality


class ProductPlace(NamedTuple):
    """Where a product covering stands in a plan. It serves one inequality only."""

    inequality: int
    row_set: int  # among that inequality's row sets
    cover: int


@dataclass(frozen=True, eq=False)
class Plan:
    """The covers, and which of them each inequality uses: one for each term of the kernel.

    Terms have disjoint inputs, so on a box the minimum of their sum is the sum of their minima.
    """

    statement: Statement
    covers: tuple[TermCover, ...]
    uses: tuple[tuple[int, ...], ...]  # for each inequality, the indices of its covers
    is_fine: bool = False  # whether it began with `with_fine_meshes`

    @functools.cached_property
    def n_points(self) -> int:
        """The points of all coverings."""
        return sum(cover.n_points for cover in self.covers)

    @functools.cached_property
    def products(self) -> list[ProductPlace]:
        """Where each product covering stands."""
        return [
            ProductPlace(i, k, index)
            for i, indices in enumerate(self.uses)
            for k, index in enumerate(indices)
            if isinstance(self.covers[index].mesh, Product)
        ]

    @property
    def product_meshes(self) -> list[Product]:
        """The product coverings, in the order of `products`."""
        return [cover.mesh for cover in self.covers if isinstance(cover.mesh, Product)]

    def with_products(self, meshes: Sequence[Product]) -> Plan:
        """Return the plan with these in place of `product_meshes`."""
        covers = list(self.covers)
        for place, mesh in zip(self.products, meshes, strict=True):
            covers[place.cover] = covers[place.cover].with_mesh(mesh)
        return replace(self, covers=tuple(covers))

    def spanning_rank(self, products_only: bool = True) -> float:
        """Estimate the least rank at which the products' shapes allow more than a constant."""
        by_term: dict[int, float] = {}
        for inequality, indices in zip(self.statement.inequalities, self.uses, strict=True):
            for cover in (self.covers[index] for index in indices):
                if isinstance(cover.mesh, Product) or (cover.suits_product and not products_only):
                    needed = _spanning_rank(inequality, cover)
                    by_term[cover.term] = max(by_term.get(cover.term, 0.0), needed)
        return sum(by_term.values())

    def with_fine_meshes(self, eta: float, max_points: int) -> Plan | None:
        """Return a plan that may need no relaxation and no refinement, if there is a small one."""
        covers = []
        for cover in self.covers:
            if (mesh := cover.fine_mesh(eta)) is None:
                return None
            covers.append(cover.with_mesh(mesh))
        plan = replace(self, covers=tuple(covers), is_fine=True)
        return plan if covers and plan.n_points <= max_points and plan.gives_lower_bound else None

    def with_first_meshes(
        self, max_points: int, most_rows: float, max_rank: int, try_cells: bool
    ) -> Plan:
        """Return the plan with coarse coverings. Cells are shared, but held rows are not.

        With `try_cells`, a box gets cells if a few hundred may do for it.
        """
        covers: dict[tuple[int, int | None], TermCover] = {}
        uses, n_uses = [], sum(map(len, self.uses))
        for i, (inequality, indices) in enumerate(
            zip(self.statement.inequalities, self.uses, strict=True)
        ):
            places = []
            for index in indices:
                cover, product = self.covers[index], None
                suits = cover.suits_product and not isinstance(inequality, Collar)
                suits = suits and not (try_cells and cover.is_small)
                if suits and _spanning_rank(inequality, cover) <= PRODUCTS.hopeless_span * max_rank:
                    product = cover.first_product(max_points // n_uses, most_rows)
                if (key := (index, i if product else None)) not in covers:
                    mesh = product or cover.first_mesh(max_points // len(self.covers))
                    covers[key] = cover.with_mesh(mesh)
                places.append(list(covers).index(key))
            uses.append(tuple(places))
        return Plan(self.statement, tuple(covers.values()), tuple(uses))

    @property
    def largest_buffer(self) -> float:
        """The largest η of any row."""
        buffers = [cover.tightened.eta for cover in self.covers]
        return max((float(eta.max()) for eta in buffers if eta is not None), default=0.0)

    @property
    def covering_free(self) -> tuple[str, ...]:
        """The names of the inequalities that norms alone prove."""
        pairs = zip(self.statement.inequalities, self.uses, strict=True)
        names = (
            inequality.name
            for inequality, indices in pairs
            for i in indices
            if self.covers[i].mesh is None
        )
        return tuple(dict.fromkeys(names))

    @functools.cached_property
    def gives_lower_bound(self) -> bool:
        """Whether the tightened program's multipliers give a lower bound."""
        inequalities = self.statement.inequalities
        splits = map(self._splits_exactly, inequalities, self.uses)
        if not (all(splits) and all(cover.gives_lower_bound for cover in self.covers)):
            return False
        # Moving multipliers to their sites would change what an f_0 adds to the bound.
        has_stencil = any(cover.tightened.stencil for cover in self.covers)
        return not (has_stencil and any(inequality.f_0 for inequality in inequalities))

    def _splits_exactly(self, inequality: Inequality, indices: tuple[int, ...]) -> bool:
        if isinstance(inequality, Collar):
            return False
        if isinstance(inequality.region, Box):
            return True
        return len(indices) == 1 and self.covers[indices[0]].region == inequality.region

    def row_sets(self, tightened: bool, reference: Functions | None = None) -> ShapeRows:
        """Return the row sets; Hessians of over two inputs are aligned with the reference's."""
        shape_rows = []
        for inequality, indices in zip(self.statement.inequalities, self.uses, strict=True):
            covers = [self.covers[index] for index in indices]
            if tightened or self._splits_exactly(inequality, indices):
                row_sets = [cover.tightened if tightened else cover.relaxed for cover in covers]
                row_sets += self._remainder(inequality, row_sets)
            else:
                points = (
                    inequality.contact.point[None]
                    if isinstance(inequality, Collar)
                    else probes(inequality.region, self.statement.samples.points)
                )
                terms, trend = (
                    tuple(cover.term for cover in covers),
                    _trend(self.statement, inequality),
                )
                size = max((cover.size for cover in covers), default=1.0)
                row_sets = [RowSet(inequality.operators, terms, trend, points, size=size)]
                row_sets = row_sets if terms or trend else self._remainder(inequality, [])
            if reference is not None and side_of(inequality.operators) > 2:
                row_sets = [_aligned(row_set, inequality.phi(reference)) for row_set in row_sets]
            shape_rows.append(row_sets)
        return shape_rows

    def _remainder(self, inequality: Inequality, row_sets: list[RowSet]) -> list[RowSet]:
        """Return row sets for the slopes that no cover holds, or for the biases alone."""
        if row_sets and not self.statement.space.trend:
            return []
        operators, ends = inequality.operators, np.array(inequality.region.bounds)
        held = {j for row_set in row_sets for j in row_set.trend}
        left = tuple(j for j in _trend(self.statement, inequality) if j not in held)
        if left and constant_term(operators[0]):
            return [RowSet(operators, (), (j,), ends) for j in left]
        vacuous = not inequality.U.any() and inequality.b_0 <= 0.0
        return [RowSet(operators, (), left, ends[:1])] if left or not (row_sets or vacuous) else []


def _spanning_rank(inequality: Inequality, cover: TermCover) -> float:
    """Return the rank needed to outweigh the buffer everywhere, unless something else can."""
    is_lifted = inequality.on_biases or cover.trend or inequality.b_0 < 0.0
    return 0.0 if is_lifted else cover.axis_chooser.spanning_rank()


def _aligned(row_set: RowSet, phi: Functions) -> RowSet:
    """Rotate to φ's eigenvectors, in which diagonal dominance loses nothing at φ."""
    return replace(row_set, frames=np.linalg.eigh(symmetric(row_set.entries(phi)[:, :, 0]))[1])


def _trend(statement: Statement, inequality: Inequality) -> tuple[int, ...]:
    """Return the inputs whose slopes the constraint sees."""
    if not statement.space.trend or not (inequality.W.any() or inequality.f_0):
        return ()
    seen = on_coordinates(inequality.operators[0], np.array(inequality.region.bounds))
    return tuple(np.flatnonzero(seen.any(axis=0)).tolist())


def make_plan(statement: Statement) -> Plan:
    """Find the covers, as yet without coverings."""
    space, landmarks = statement.space, _landmarks(statement)
    covers: dict[tuple[int, tuple[Operator, ...], ConvexRegion], TermCover] = {}
    uses = []
    for inequality in statement.inequalities:
        operators, indices = inequality.operators, []
        varies = inequality.on_functions or inequality.f_0 is not None
        for term, (inputs, kernel) in enumerate(space.terms):
            if not (varies and any(map(kernel.acts, operators))):
                continue
            region = inequality.region
            if len(inputs) < space.n_inputs:
                lower, upper = region.bounds
                region = Box(lower, np.where(np.isin(np.arange(len(lower)), inputs), upper, lower))
            key = term, operators, region
            if key not in covers:
                trend = tuple(j for j in _trend(statement, inequality) if j in inputs)
                samples = statement.samples.points
                covers[key] = TermCover(term, kernel, operators, region, trend, landmarks, samples)
            indices.append(list(covers).index(key))
        uses.append(tuple(indices))
    return Plan(statement, tuple(covers.values()), tuple(uses))


def _landmarks(statement: Statement) -> Floats:
    """Return points where constraints meet, so that a relaxation sees their contradictions."""
    points = [np.zeros((0, statement.space.n_inputs))]
    points += [equation.points for equation in statement.equations if len(equation.points) == 1]
    regions = dict.fromkeys(inequality.region for inequality in statement.inequalities)
    for first, second in itertools.combinations(regions, 2):
        lower = np.maximum(first.bounds[0], second.bounds[0])
        upper = np.minimum(first.bounds[1], second.bounds[1])
        if (lower <= upper).all():
            points.append(np.array([lower, upper, (lower + upper) / 2.0]))
    if statement.space.n_inputs >= PRODUCTS.least_inputs:
        # A positive bound rules out the zero function, so it may contradict the other shapes.
        positive = [inequality for inequality in statement.inequalities if inequality.b_0 > 0]
        points += [inequality.region.bounds[0][None] for inequality in positive[:1]]
    return np.concatenate(points)
