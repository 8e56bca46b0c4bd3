"""Adaptive refinement: split the cells whose buffer costs objective, and only those.

The relaxation's solution says where each constraint has slack, how large ‖φ‖ is, and
what a unit of buffer costs. It does so even when the tightened fit would collapse to zero.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import TINY, Floats, Indices
from socpkern.coverings._cells import Cells
from socpkern.coverings._regions import Box
from socpkern.engines.covering._settings import LIMITS
from socpkern.engines.covering.discretise._contacts import Contact, Remainder
from socpkern.engines.covering.discretise._plan import Plan
from socpkern.engines.covering.discretise._shape_rows import RowSet
from socpkern.engines.covering.discretise._solving import Solved
from socpkern.engines.covering.discretise._term_cover import TermCover
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import extreme_eigenvalue

# A cell's buffer costs nothing up to this share of the cell's slack.
FREE_SLACK = 0.5
# After this many halvings a cell is below rounding.
MAX_LEVELS = 60
# Up to this many nodes, evaluating shared ones twice is faster than finding them.
FEW_NODES = 400


@dataclass(frozen=True, eq=False)
class _Demand:
    """What one inequality needs of one cover, at the relaxation's solution."""

    W: Floats
    f_0: Functions | None
    norm: float  # ‖φ‖ of the cover's term
    base: float  # the value of φ's part at which the inequality has no slack
    price: float  # objective per unit of buffer
    contacts: tuple[Contact, ...]  # near these the shape has little slack, so buffers cost more


def _nearness(contacts: tuple[Contact, ...], points: Floats) -> Floats:
    return math.prod((contact.nearness(points) for contact in contacts), start=np.ones(len(points)))


def _nodes_of(cells: Cells) -> tuple[Floats, Indices]:
    """Return points, and each cell's nodes as indices into them."""
    count = len(cells) * (cells.degree + 1) ** len(cells.wide)
    if count > FEW_NODES:
        return cells.vertices
    return cells.nodes().reshape(count, -1), np.arange(count).reshape(len(cells), -1)


class Guide:
    """What a solved relaxation says about each cover."""

    def __init__(self, plan: Plan, relaxed: Solved) -> None:
        assembly, z = relaxed.assembly, relaxed.result.z
        w, slopes, biases = assembly.unpack(relaxed.result.x)
        self.functions = functions = assembly.functions(w, slopes)
        self.demands: list[list[_Demand]] = [[] for _ in plan.covers]
        parts = plan.statement.inequalities, plan.uses, assembly.row_sets, assembly.shape_blocks
        for inequality, indices, row_sets, blocks in zip(*parts, strict=True):
            if not indices:
                continue
            is_split = len(indices) > 1 or len(row_sets) > 1
            contacts = (
                inequality.contacts
                if isinstance(inequality, Remainder) and len(indices) == 1
                else ()
            )
            prices = row_sets[0].on_identity(assembly.multipliers(blocks[0], z))
            price = float(
                (prices * _nearness(contacts, row_sets[0].points) if contacts else prices).sum()
            )
            bases = [-inequality.level(biases)]
            if is_split:
                phi = inequality.phi(functions)
                split_rows = [plan.covers[i].relaxed for i in indices] + row_sets[len(indices) :]
                least = [extreme_eigenvalue(p.entries(phi)[:, :, 0], 0).min() for p in split_rows]
                slack = max(sum(least) + inequality.level(biases), 0.0) / len(least)
                bases = [value - slack for value in least]
            for index, base in zip(indices, bases, strict=False):
                term = plan.covers[index].term
                mixed = w[term] @ inequality.W
                norm = (
                    inequality.phi(functions).terms[term].norms()[0]
                    if inequality.f_0
                    else (mixed @ mixed) ** 0.5
                )
                self.demands[index].append(
                    _Demand(inequality.W, inequality.f_0, float(norm), base, price, contacts)
                )

    def no_shape_binds(self, plan: Plan, cost: float) -> bool:
        """Say whether no shape binds: buffers as large as φ itself would cost less than this."""
        pairs = zip(plan.covers, self.demands, strict=True)
        return (
            sum(
                demand.price * cover.size * demand.norm
                for cover, demands in pairs
                for demand in demands
            )
            < cost
        )

    def buffer_for(self, plan: Plan, cost: float) -> float:
        """Return the buffer, relative to sup ‖Φ‖, that would cost about this much objective."""
        pairs = [
            (demand.price * cover.size, demand.norm)
            for cover, demands in zip(plan.covers, self.demands, strict=True)
            for demand in demands
            if cover.mesh is not None
        ]
        price = sum(price for price, norm in pairs if price * norm > cost)
        largest = max((norm for _, norm in pairs), default=0.0)
        statement = plan.statement
        widest = LIMITS.widest_buffer * statement.unit * math.sqrt(cost / statement.cost_unit)
        return min(cost / price if price else math.inf, largest, widest)


class _CellCosts:
    """What the inequalities that share a cover need of its cells. They are on the first axis."""

    def __init__(self, cover: TermCover, functions: Functions, demands: list[_Demand]) -> None:
        self.cover, self.functions, self.demands = cover, functions, demands
        self.W = np.array([demand.W for demand in demands]).T
        self.norms = np.array([[demand.norm] for demand in demands])
        self.bases = np.array([[demand.base] for demand in demands])

    def __call__(self, cells: Cells) -> tuple[Floats, Floats]:
        """Return each cell's buffer beyond its free slack, and how much each input adds to η."""
        cover, (points, corners) = self.cover, _nodes_of(cells)
        eta, parts = cover.errors(cells)
        inside = values = self._values(points)
        if not isinstance(cover.region, Box):
            inside = self._values(cover.region.move_inside(points))
        free = FREE_SLACK * np.maximum(inside - self.bases, 0.0)
        if inside is not values:  # a corner outside a slanted border asks for more than the region
            free += np.minimum(values - inside, 0.0)
        nodes = corners.T
        sags = cells.sags(at_nodes := values.take(nodes, axis=1))
        needs = self.norms * eta + sags.sum(axis=2) - free.take(nodes, axis=1).min(axis=1)
        for need, demand in zip(needs, self.demands, strict=True):
            if demand.contacts:
                need /= _nearness(demand.contacts, points)[nodes].min(axis=0)
        worst = needs.argmax(axis=0), np.arange(len(cells))
        parts = parts * self.norms[worst[0]] + sags[worst]
        if inside is not values:
            # Where the border is active, the function is steepest across it.
            overhang = np.maximum(inside - values, 0.0).take(nodes, axis=1).max(axis=1)
            rises = cells.rises(at_nodes)[worst]
            shares = rises / np.maximum(rises.sum(axis=1, keepdims=True), TINY)
            parts += shares * overhang[worst][:, None]
        return needs[worst] / cover.size, parts if parts.any() else cells.widths

    def _values(self, points: Floats) -> Floats:
        """Return each inequality's value at the points; for a Hessian, its least eigenvalue."""
        cover, f_0 = self.cover, [demand.f_0 for demand in self.demands]
        row_set = RowSet(cover.operators, (cover.term,), cover.trend, points)
        return extreme_eigenvalue(row_set.mixed_entries(self.functions, self.W, f_0), 0)


class _SplittingCells:
    """One cover's cells while they are being split, with what each needs."""

    def __init__(self, guide: Guide, index: int, cover: TermCover, cells: Cells) -> None:
        self.costs = _CellCosts(cover, guide.functions, guide.demands[index])
        self.region, self.cells = cover.region, cells
        self.needs, self.parts = self.costs(cells)
        # A split adds at most this many points; fewer where neighbours share them.
        self.points_per_split = cells.degree * (cells.degree + 1) ** max(len(cells.wide) - 1, 0)

    def points_added_above(self, level: float) -> int:
        """Bound the points that `split_above` would add."""
        return self.points_per_split * int(np.count_nonzero(self.needs > level))

    def split_above(self, level: float) -> None:
        """Halve the cells that need more than the level."""
        chosen = self.needs > level
        if not chosen.any():
            return
        halves = self.cells[chosen].split(self.parts[chosen].argmax(axis=1)).within(self.region)
        needs, parts = self.costs(halves) if len(halves) else (self.needs[:0], self.parts[:0])
        kept = ~chosen
        self.cells = self.cells[kept] + halves
        self.needs = np.concatenate([self.needs[kept], needs])
        self.parts = np.concatenate([self.parts[kept], parts])


def _affordable_level(meshes: list[_SplittingCells], spare_points: int) -> float:
    """Return the least level above which all cells can be split with the spare points."""
    needs = np.concatenate([mesh.needs for mesh in meshes])
    costs = np.concatenate([np.full(len(mesh.needs), mesh.points_per_split) for mesh in meshes])
    order = np.argsort(-needs)
    return float(needs[order][np.cumsum(costs[order]) > spare_points].max(initial=0.0))


def split_cells(
    plan: Plan, guide: Guide, buffer: float, must_split: bool, max_points: int
) -> tuple[Plan, bool]:
    """Split cells, level by level, until none needs more than `buffer` or the points run out.

    With `must_split`, the buffer is lowered if need be, so that the worst cells are split.
    Returns the plan, the same object if no cell was split, and whether the points sufficed.
    """
    by_cover = {
        i: _SplittingCells(guide, i, cover, cover.mesh)
        for i, cover in enumerate(plan.covers)
        if isinstance(cover.mesh, Cells)
    }
    meshes, spare_points = list(by_cover.values()), max_points - plan.n_points
    for count in range(MAX_LEVELS):
        worst = max(float(mesh.needs.max()) for mesh in meshes)
        if must_split and not count:
            buffer = min(buffer, max(worst, 0.0) / 3.0)
        level = buffer
        if sum(mesh.points_added_above(level) for mesh in meshes) > spare_points / 4:
            # Near the budget, the points are counted exactly and the worst cells go first.
            spare_points = max_points - sum(len(mesh.cells.points) for mesh in meshes)
            level = max(buffer, worst / 4.0, _affordable_level(meshes, spare_points))
        if level >= worst or spare_points < max_points // 50:
            break
        for mesh in meshes:
            spare_points -= mesh.points_added_above(level)
            mesh.split_above(level)
    covers = list(plan.covers)
    for i, mesh in by_cover.items():
        if mesh.cells is not covers[i].mesh:
            covers[i] = covers[i].with_mesh(mesh.cells)
    changed = covers != list(plan.covers)
    return replace(plan, covers=tuple(covers)) if changed else plan, worst <= buffer
