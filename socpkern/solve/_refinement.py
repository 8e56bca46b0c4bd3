"""Adaptive refinement: split the cells whose buffer costs objective, and only those.

The relaxation's solution says where each constraint has room to spare, how large ‖φ‖ is, and
what a unit of buffer costs. It does so even when the tightened fit would collapse to zero.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.coverings._cells import Cells
from socpkern.coverings._regions import Box
from socpkern.discretise._assembly import Assembly
from socpkern.discretise._contacts import Contact, Remainder
from socpkern.discretise._plan import Plan
from socpkern.discretise._term_cover import TermCover
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import extreme_eigenvalue

ROOM = 0.5  # the share of a cell's slack that its buffer may take for free
MAX_LEVELS = 60


@dataclass(frozen=True, eq=False)
class _Demand:
    """One inequality's view of one cover."""

    W: Floats
    f_0: Functions | None
    norm: float
    base: float  # the value of φ's part at which the inequality has no slack
    price: float  # objective per unit of buffer
    contacts: tuple[Contact, ...]  # near them a buffer costs more


def _nearness(contacts: tuple[Contact, ...], points: Floats) -> Floats:
    return math.prod((each.nearness(points) for each in contacts), start=np.ones(len(points)))


class Guide:
    """What a solved relaxation says about each cover."""

    def __init__(self, plan: Plan, assembly: Assembly, x: Floats, z: Floats) -> None:
        w, slopes, biases = assembly.unpack(x)
        self.functions = functions = assembly.functions(w, slopes)
        self.demands: list[list[_Demand]] = [[] for _ in plan.covers]
        parts = plan.statement.inequalities, plan.uses, assembly.row_sets, assembly.shape_blocks
        for each, own, row_sets, blocks in zip(*parts, strict=True):
            if not own:
                continue
            phi = each.phi(functions)
            contacts = each.contacts if isinstance(each, Remainder) and len(own) == 1 else ()
            prices = (
                row_sets[0].from_rows(assembly.multipliers(blocks[0], z)) @ row_sets[0].identity
            )
            price = float(prices @ _nearness(contacts, row_sets[0].points))
            bases = [-each.level(biases)]
            if len(own) > 1 or len(row_sets) > 1:
                parted = [plan.covers[i].relaxed for i in own] + row_sets[len(own) :]
                least = [extreme_eigenvalue(p.entries(phi)[:, :, 0], 0).min() for p in parted]
                spare = max(sum(least) + each.level(biases), 0.0) / len(least)
                bases = [value - spare for value in least]
            for index, base in zip(own, bases, strict=False):
                term = plan.covers[index].term
                norm = phi.terms[term].norms()[0] if each.f_0 else np.linalg.norm(w[term] @ each.W)
                self.demands[index].append(
                    _Demand(each.W, each.f_0, float(norm), base, price, contacts)
                )

    def is_slack(self, plan: Plan, cost: float) -> bool:
        """Say whether no shape binds: buffers as large as φ itself would cost less than this."""
        pairs = zip(plan.covers, self.demands, strict=True)
        return sum(d.price * cover.size * d.norm for cover, own in pairs for d in own) < cost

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
        return min(cost / price, largest) if price else largest

    def excess(self, index: int, cover: TermCover, cells: Cells) -> tuple[Floats, Floats]:
        """Return each cell's buffer beyond its free room, and how much each input adds to η."""
        demands, (points, corners) = self.demands[index], cells.vertices
        eta, parts = cover.errors(cells)
        values = self._values(cover, demands, points)
        # A corner outside a slanted border asks for more than the region does.
        inside = values
        if not isinstance(cover.region, Box):
            inside = self._values(cover, demands, cover.region.move_inside(points))
        slack = np.maximum(inside - [demand.base for demand in demands], 0.0)
        room = (ROOM * slack + np.minimum(values - inside, 0.0))[corners].min(axis=1)
        norms, sags = np.array([demand.norm for demand in demands]), cells.sags(values[corners])
        needs = np.outer(eta, norms) + sags.sum(axis=1) - room
        for i, demand in enumerate(demands):
            if demand.contacts:
                needs[:, i] /= _nearness(demand.contacts, points)[corners].min(axis=1)
        worst = needs.argmax(axis=1)
        parts = parts * norms[worst, None] + sags[np.arange(len(cells)), :, worst]
        if inside is not values:
            # Where the border is active, the function is steepest across it.
            overhang = np.maximum(inside - values, 0.0)[corners].max(axis=1)
            rises = cells.rises(values[corners])[np.arange(len(cells)), :, worst]
            shares = rises / np.maximum(rises.sum(axis=1, keepdims=True), TINY)
            parts += shares * overhang[np.arange(len(cells)), worst, None]
        return needs.max(axis=1) / cover.size, np.where(parts.any(), parts, cells.widths)

    def _values(self, cover: TermCover, demands: list[_Demand], points: Floats) -> Floats:
        row_set = replace(cover.relaxed, points=points)
        entries = row_set.entries(self.functions) @ np.column_stack([d.W for d in demands])
        for i, demand in enumerate(demands):
            if demand.f_0 is not None:
                entries[:, :, i] -= row_set.entries(demand.f_0)[:, :, 0]
        return extreme_eigenvalue(entries.transpose(0, 2, 1), 0)


class _Frontier:
    """One cover's cells while they are being split, with what each needs."""

    def __init__(self, guide: Guide, index: int, cover: TermCover, cells: Cells) -> None:
        self.excess, self.region = functools.partial(guide.excess, index, cover), cover.region
        self.cells, (self.needs, self.parts) = cells, self.excess(cells)
        # A split adds at most this many points; fewer where neighbours share them.
        self.growth = cells.degree * (cells.degree + 1) ** max(len(cells.wide) - 1, 0)

    def cost_above(self, level: float) -> int:
        """Bound the points that `split_above` would add."""
        return self.growth * int(np.count_nonzero(self.needs > level))

    def split_above(self, level: float) -> None:
        """Halve the cells that need more than the level."""
        chosen = self.needs > level
        if not chosen.any():
            return
        halves = self.cells[chosen].split(self.parts[chosen].argmax(axis=1)).within(self.region)
        needs, parts = self.excess(halves) if len(halves) else (self.needs[:0], self.parts[:0])
        self.cells = self.cells[~chosen] + halves
        self.needs = np.append(self.needs[~chosen], needs)
        self.parts = np.vstack([self.parts[~chosen], parts])


def _affordable_level(frontiers: list[_Frontier], spare: int) -> float:
    """Return the least level above which all cells can be split with the spare points."""
    needs = np.concatenate([each.needs for each in frontiers])
    costs = np.concatenate([np.full(len(each.needs), each.growth) for each in frontiers])
    order = np.argsort(-needs)
    return float(needs[order][np.cumsum(costs[order]) > spare].max(initial=0.0))


def refine(
    plan: Plan, guide: Guide, buffer: float, insist: bool, max_points: int
) -> tuple[Plan, float]:
    """Split cells, level by level, until none needs more than `buffer` or the points run out.

    With `insist`, the buffer is lowered if need be, so that the worst cells are split.
    Returns the plan, which is the same object if no cell was split, and the factor by which the
    worst cell still needs more: 1 if the points sufficed.
    """
    by_cover = {
        i: _Frontier(guide, i, cover, cover.mesh)
        for i, cover in enumerate(plan.covers)
        if isinstance(cover.mesh, Cells)
    }
    frontiers, spare = list(by_cover.values()), max_points - plan.n_points
    for count in range(MAX_LEVELS):
        worst = max(float(each.needs.max()) for each in frontiers)
        if insist and not count:
            buffer = min(buffer, max(worst, 0.0) / 3.0)
        level = buffer
        if sum(each.cost_above(level) for each in frontiers) > spare / 4:
            # Near the budget, the points are counted exactly and the worst cells go first.
            spare = max_points - sum(len(each.cells.points) for each in frontiers)
            level = max(buffer, worst / 4.0, _affordable_level(frontiers, spare))
        if level >= worst or spare < max_points // 50:
            break
        for each in frontiers:
            spare -= each.cost_above(level)
            each.split_above(level)
    covers = list(plan.covers)
    for i, each in by_cover.items():
        if each.cells is not covers[i].mesh:
            covers[i] = replace(covers[i], mesh=each.cells)
    changed = covers != list(plan.covers)
    overrun = 1.0 if worst <= buffer else worst / buffer if buffer else math.inf
    return replace(plan, covers=tuple(covers)) if changed else plan, overrun
