"""A statement's constraints as rows, on meshes that are refined where the shapes bind."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from socpkern._types import TINY, Floats, Indices
from socpkern.engines.spline._central_curve import CentralCurve
from socpkern.engines.spline._groups import Group, make_groups, without_implied
from socpkern.engines.spline.shapes._cone_rows import cone_rows
from socpkern.engines.spline.shapes._levels import ArrowMetric, level_blocks
from socpkern.engines.spline.shapes._margins import Margins
from socpkern.engines.spline.shapes._mesh import Mesh
from socpkern.engines.spline.shapes._metric import Condensable, DenseMetric, Metric
from socpkern.engines.spline.shapes._pins import Pin, equation_rows, pin_rows, pins_on, plateau_rows
from socpkern.engines.spline.shapes._rows import Columns, Cut, GroupRows, RowParts, group_rows
from socpkern.engines.spline.shapes._variables import FeatureVariables, SplineVariables
from socpkern.kernels._operators import Operator
from socpkern.kernels.splines._cubics import DEGREE, Subintervals
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._spline import Spline
from socpkern.kernels.splines._table import Table, as_table
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement


@dataclass(frozen=True)
class MeshLimits:
    """How far one refinement may go."""

    # Multipliers move with the mesh, so more halvings of a subinterval would often be misplaced.
    halvings: int = 3
    # Beyond `few_rows`, the rows grow by at most this factor, so that a search can tell in time
    # that it does not gain.
    growth: float = 4.5
    few_rows: int = 50_000
    bytes_per_row: float = 400.0  # the solver's vectors over the rows, with their copies


LIMITS = MeshLimits()
# From so many unknowns of several curves on, the interior-point method is the faster one.
MANY_UNKNOWNS = 200
MANY_KNOTS = 80  # from which a curve's rows are quicker as a band
NO_SLACK = 1e-6  # in units: bounds this close count as meeting


class Shapes:
    """`rows` imply the shapes, and the shapes imply `at_points`, which has the same states."""

    def __init__(
        self, statement: Statement, unit: float, options: Options, central: CentralCurve | None
    ) -> None:
        self.statement, self.unit, self.options = statement, unit, options
        self.margins, table = Margins(unit), as_table(statement.space.kernel)
        self._all_members = make_groups(table, statement.inequalities)
        self.groups = without_implied(self._all_members)
        pins = [pins_on(group, statement.equations) for group in self.groups]
        self.meshes = list(map(_first_meshes, self.groups, pins))
        #: The table whose coordinates are solved for.
        self.table = central.additive if central else table
        self._choose_columns(table, central)
        self._equations = equation_rows(statement.equations, table, self._columns)
        self._equations += self._rows_at_pins(pins)
        self._make_rows()
        #: Whether the steps go to the interior-point method, and not to the active-set method.
        self.suits_interior = self.blocks is not None or self._has_many_rows()

    def _rows_at_pins(self, pins: list[list[Pin]]) -> Iterator[GroupRows]:
        """Yield the conditions on slopes that follow where a pin touches a group's bound."""
        for group, touching in zip(self.groups, pins, strict=True):
            for pin in touching:
                yield from pin_rows(group, pin, self._columns)
        for bounds in self._all_members:
            touching = pins_on(bounds, self.statement.equations)
            for pin, slopes in itertools.product(touching, self._all_members):
                yield from plateau_rows(bounds, pin, slopes, self._columns)

    def _has_many_rows(self) -> bool:
        """Say whether the rows are too many to list, or too many may bind to take in singly."""
        if any(len(rows.nodes) > 1 for rows in self.rows):
            return True
        count = self.statement.space.n_functions
        return bool(self.rows) and count > 1 and count * len(self.kept) >= MANY_UNKNOWNS

    @functools.cached_property
    def local_variables(self) -> FeatureVariables:
        """A curve's B-spline coefficients, or a table's features."""
        if not isinstance(kernel := self.statement.space.kernel, Spline):
            return FeatureVariables()
        return SplineVariables(kernel.loadings, bool(self.statement.space.n_biases))

    @functools.cached_property
    def step_variables(self) -> FeatureVariables:
        """The local variables, where they are quicker and accurate enough for a step.

        Rows that hold a curve straight weigh second differences so heavily that they would round
        its slope away.
        """
        is_straight = any(operator.order > 1 for operator in self._fixed_operators())
        is_band = len(self.kept) >= MANY_KNOTS and not is_straight
        return self.local_variables if is_band else FeatureVariables()

    def _choose_columns(self, table: Table, central: CentralCurve | None) -> None:
        space, equations = self.statement.space, self.statement.equations
        is_constrained = np.full(table.rank + bool(space.n_biases), bool(equations))
        for link in (link for group in self.groups for link in group.forest.links):
            is_constrained[table.terms[link.term].span] = True
        is_constrained[table.rank :] = True
        solved_for = central.mains if central else np.arange(len(is_constrained))
        # A row may touch only one block, and an equation has a level of each column at each point.
        most = len(table.columns)
        if equations:
            most = 1 if all(len(equation.points) == 1 for equation in equations) else 0
        self.blocks = level_blocks(self.table, is_constrained[solved_for], space.n_functions, most)
        #: The features under shapes, or with blocks all, and then the intercept: the rows' columns.
        self.kept: Indices = np.flatnonzero(is_constrained[solved_for] | (self.blocks is not None))
        place = np.full(len(is_constrained), -1)
        place[solved_for[self.kept]] = np.arange(len(self.kept))
        self._columns = Columns(place, central.x if central else None)

    def _make_rows(self) -> None:
        self.rows = self._rows(at_points=False)
        self._at_points: list[GroupRows] | None = None

    def _rows(self, at_points: bool) -> list[GroupRows]:
        return [
            (cone_rows if group.has_cones else group_rows)(group, meshes, self._columns, at_points)
            for group, meshes in zip(self.groups, self.meshes, strict=True)
        ] + self._equations

    def start_from(self, other: Shapes) -> None:
        """Take over the meshes on which the central curve has met its shapes."""
        meshes = {group.key: known for group, known in zip(other.groups, other.meshes, strict=True)}
        pairs = zip(self.groups, self.meshes, strict=True)
        self.meshes = [meshes.get(group.key, first) for group, first in pairs]
        self._make_rows()

    def metric(self, hessian: Condensable) -> Metric:
        """Return a Hessian on the rows' columns."""
        if self.blocks:
            return ArrowMetric(hessian.parts, self.blocks)
        return DenseMetric(hessian.condensed(self.kept))

    def plain_metric(self, matrix: sparse.csr_array) -> Metric:
        """Return the same metric for each curve. It must not couple a level to anything else."""
        count = self.statement.space.n_functions
        if self.blocks:
            return self.blocks.metric(matrix, count)
        return DenseMetric(matrix.toarray()[None].repeat(count, axis=0))

    @property
    def at_points(self) -> list[GroupRows]:
        """The rows at the control points' Greville sites."""
        self._at_points = self._at_points or self._rows(at_points=True)
        return self._at_points

    @property
    def n_points(self) -> int:
        """The number of states."""
        pairs = zip(self.groups, self.rows, strict=False)
        return sum(
            len(n.places) for group, rows in pairs if group.forest.inputs for n in rows.nodes
        )

    @property
    def subintervals(self) -> list[dict[int, Subintervals]]:
        """Each group's subintervals, by numeric input."""
        return [
            {
                j: mesh.subintervals
                for j, mesh in zip(group.forest.inputs, meshes, strict=True)
                if mesh
            }
            for group, meshes in zip(self.groups, self.meshes, strict=True)
        ]

    @property
    def may_touch(self) -> bool:
        """Whether there is an equation, or a derivative that is bounded on both sides."""
        return bool(self._equations or self._widths_of_bounds())

    @property
    def has_slack(self) -> bool:
        """Whether there is no equation, and no derivative whose bounds meet."""
        return not (self._equations or self._fixed_operators())

    def _fixed_operators(self) -> list[Operator]:
        return [
            operator
            for operator, width in self._widths_of_bounds().items()
            if width <= NO_SLACK * self.unit
        ]

    def _widths_of_bounds(self) -> dict[Operator, float]:
        """Return the distance between the bounds of each derivative that has both."""
        lower: dict[Operator, float] = {}
        upper: dict[Operator, float] = {}
        for group in self.groups:
            operator = group.operator
            for weight, bound in zip(group.W.sum(axis=1), group.b_0, strict=True):
                if weight > 0.0:
                    lower[operator] = max(lower.get(operator, -np.inf), bound / weight)
                elif weight < 0.0:
                    upper[operator] = min(upper.get(operator, np.inf), bound / weight)
        return {
            operator: upper[operator] - lower[operator] for operator in lower.keys() & upper.keys()
        }

    def cut(self, multipliers: list[RowParts]) -> Cut:
        """Return the sum of the rows at points, under the multipliers of the control points."""
        width = len(self.kept)
        normal, offset = np.zeros((self.rows[0].W.shape[1], width)), 0.0
        for index, (rows, parts) in enumerate(zip(self.at_points, multipliers, strict=True)):
            if not parts.level.any():
                continue
            if index < len(self.groups) and len(rows.nodes) > len(self.groups[index].forest.orders):
                parts = _without_copies(rows, parts, self.groups[index].forest.inputs)
            normal += rows.normal(parts, width)
            offset += rows.offset(parts, width)
        return Cut(normal, offset)

    def halve(self) -> bool:
        """Halve every subinterval, and say whether the budgets allow that."""
        return self._split([np.full(len(mesh.subintervals.piece), 2) for mesh in self._numeric()])

    def refine(self, multipliers: list[RowParts], x: Floats, allowed: float) -> bool:
        """Cut the subintervals whose control points cost most, and say whether any could be.

        Their cost is their distance from the spline at x, priced by their multipliers. Cutting a
        subinterval into n divides it by n², so the fewest states take n as the cost's cube root.
        """
        costs = []
        for index, meshes in enumerate(self.meshes):
            amounts = _distances(self.rows[index], self.at_points[index], multipliers[index], x)
            inputs = self.groups[index].forest.inputs
            # A copy of an input keeps that input's mesh.
            amounts = [
                np.sum([a for a, i in zip(amounts, inputs, strict=True) if i == j], axis=0)
                for j in inputs
            ]
            pairs = zip(meshes, amounts, strict=True)
            costs += [mesh.per_subinterval(amount) for mesh, amount in pairs if mesh]
        roots = list(map(np.cbrt, costs))
        density = np.sqrt(sum(root.sum() for root in roots) / allowed)
        halvings = [np.round(np.log2(np.maximum(density * root, 1.0))) for root in roots]
        return any(
            self._split([2 ** np.minimum(counts, most).astype(np.int64) for counts in halvings])
            for most in range(LIMITS.halvings, 0, -1)
        )

    def _numeric(self) -> list[Mesh]:
        return [mesh for meshes in self.meshes for mesh in meshes if mesh]

    def _split(self, parts: list[Indices]) -> bool:
        """Cut each numeric input's subintervals into these parts, if the budgets allow it."""
        if all(counts.max() == 1 for counts in parts):
            return False
        finer = iter(
            [mesh.cut(counts) for mesh, counts in zip(self._numeric(), parts, strict=True)]
        )
        meshes = [[mesh and next(finer) for mesh in of_group] for of_group in self.meshes]
        n_points = n_rows = 0
        for rows, old, new in zip(self.rows, self.meshes, meshes, strict=False):
            counts = [len(node.places) for node in rows.nodes]
            for node, (before, after) in enumerate(zip(old, new, strict=True)):
                if before and after:
                    added = len(after.subintervals.piece) - len(before.subintervals.piece)
                    counts[node] += added * after.multiplicity
            n_points += sum(counts)
            n_rows += len(rows.W) * sum(counts[e.parent] * counts[e.child] for e in rows.edges)
        present = sum(len(rows.W) * edge.sizes.size for rows in self.rows for edge in rows.edges)
        most_rows = min(
            max(LIMITS.few_rows, LIMITS.growth * present),
            self.options.max_memory / LIMITS.bytes_per_row,
        )
        if n_points > self.options.max_points or n_rows > most_rows:
            return False
        self.meshes = meshes
        self._make_rows()
        return True


def _first_meshes(group: Group, pins: list[Pin]) -> list[Mesh | None]:
    """Cut each numeric node's side of the box at its knots, and where pins touch the group."""
    forest, subintervals = group.forest, group.forest.first_subintervals()
    paired = {forest.inputs[node] for _, *ends in forest.edges for node in ends}
    meshes: list[Mesh | None] = []
    for j in forest.inputs:
        if not isinstance(factor := forest.table.factor(j), Numbers):
            meshes.append(None)
            continue
        # The highest derivative is the least smooth. Double knots bring a cubic's control points
        # closer, and cost little where it has no pairs.
        degree, multiplicity = forest.degree(j), 1 + max(forest.orders[j]) - min(forest.orders[j])
        if degree == DEGREE and j not in paired:
            multiplicity = max(multiplicity, 2)
        mesh = Mesh(factor.cubics, subintervals[j], degree, multiplicity)
        if places := [pin.point[j] for pin in pins]:
            mesh = (mesh.graded_towards(places) if j in paired else mesh).with_double_knots(places)
        meshes.append(mesh)
    return meshes


def _distances(
    rows: GroupRows, points: GroupRows, multipliers: RowParts, x: Floats
) -> list[Floats]:
    """Return how far each state's control point lies below the curve, times its multiplier."""
    y, costs = rows.W @ x, []
    for ours, theirs, multiplier in zip(rows.nodes, points.nodes, multipliers.nodes, strict=True):
        below = y[:, ours.columns] @ (theirs.forms - ours.forms).T
        if ours.fixed is not None:
            below += np.outer(rows.W.sum(axis=1), theirs.fixed - ours.fixed)
        costs.append(multiplier * below)
    for edge, at_points, multiplier in zip(
        rows.edges, points.edges, multipliers.edges, strict=True
    ):
        between = edge._replace(left=at_points.left).values(y, rows.W)
        costs[edge.parent] += (multiplier * (between - edge.values(y, rows.W))).sum(axis=2)
        costs[edge.child] += (multiplier * (at_points.values(y, rows.W) - between)).sum(axis=1)
    return [np.abs(cost).sum(axis=0) for cost in costs]


def _without_copies(rows: GroupRows, multipliers: RowParts, inputs: list[int]) -> RowParts:
    """Move each edge that ends in a free copy of an input to that input's own states.

    A point has one value of each input. The edge's multipliers become the joint distribution of
    its two inputs under the Markov chain that the other edges' multipliers make of the tree.
    """
    joints = {}  # of each node with each of its ancestors, the nearest first
    for root in rows.roots:
        joints[root] = {root: np.eye(len(rows.nodes[root].places))[None]}
    moved = list(multipliers.edges)
    for edge, multiplier in zip(rows.edges, multipliers.edges, strict=True):
        step = multiplier / np.maximum(multiplier.sum(axis=2, keepdims=True), TINY)
        above = {node: given @ step for node, given in joints[edge.parent].items()}
        joints[edge.child] = {edge.child: np.eye(multiplier.shape[2])[None]} | above
    for i, edge in enumerate(rows.edges):
        if (original := inputs.index(inputs[edge.child])) != edge.child:
            ours, theirs = joints[edge.parent], joints[original]
            common = next(node for node in ours if node in theirs)
            moved[i] = ours[common].swapaxes(1, 2) @ (
                multipliers.nodes[common][:, :, None] * theirs[common]
            )
    return multipliers._replace(edges=moved)
