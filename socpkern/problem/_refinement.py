"""Adaptive refinement: split the cells whose buffer costs objective, and only those.

The relaxation's solution says where each constraint has room to spare, how large ‖φ‖ is, and
what a unit of buffer costs. It does so even when the tightened fit would collapse to zero.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import Floats
from socpkern.coverings._cells import Cells
from socpkern.coverings._regions import Box
from socpkern.problem._assembly import Assembly
from socpkern.problem._functions import Functions
from socpkern.problem._plan import Plan
from socpkern.problem._requirements import extreme_eigenvalue
from socpkern.problem._sites import Site

ROOM = 0.5  # the share of a cell's slack that its buffer may take for free
MAX_LEVELS = 60


@dataclass(frozen=True, eq=False)
class _Demand:
    """One inequality's view of one site."""

    W: Floats
    f_0: Functions | None
    norm: float
    base: float  # the value of φ's part at which the inequality has no slack
    price: float  # objective per unit of buffer


class Guide:
    """What a solved relaxation says about each site."""

    def __init__(self, plan: Plan, assembly: Assembly, x: Floats, z: Floats) -> None:
        w, slopes, biases = assembly.unpack(x)
        self.functions = functions = assembly.functions(w, slopes)
        self.demands: list[list[_Demand]] = [[] for _ in plan.sites]
        parts = plan.statement.inequalities, plan.uses, assembly.patches, assembly.shape_blocks
        for each, own, patches, blocks in zip(*parts, strict=True):
            if not own:
                continue
            phi = each.phi(functions)
            price = float((patches[0].from_rows(blocks[0].of(z)) @ patches[0].identity).sum())
            bases = [-each.level(biases)]
            if len(own) > 1 or len(patches) > 1:
                parted = [plan.sites[i].relaxed for i in own] + patches[len(own) :]
                least = [extreme_eigenvalue(p.entries(phi)[:, :, 0], 0).min() for p in parted]
                spare = max(sum(least) + each.level(biases), 0.0) / len(least)
                bases = [value - spare for value in least]
            for index, base in zip(own, bases, strict=False):
                term = plan.sites[index].term
                norm = phi.terms[term].norms()[0] if each.f_0 else np.linalg.norm(w[term] @ each.W)
                self.demands[index].append(_Demand(each.W, each.f_0, float(norm), base, price))

    def buffer_for(self, plan: Plan, cost: float) -> float:
        """Return the buffer, relative to sup ‖Φ‖, that would cost about this much objective."""
        pairs = [
            (demand.price * site.size, demand.norm)
            for site, demands in zip(plan.sites, self.demands, strict=True)
            for demand in demands
            if site.cover is not None
        ]
        price = sum(price for price, norm in pairs if price * norm > cost)
        largest = max((norm for _, norm in pairs), default=0.0)
        return min(cost / price, largest) if price else largest

    def excess(self, index: int, site: Site, cells: Cells) -> tuple[Floats, Floats]:
        """Return each cell's buffer beyond its free room, and how much each input adds to η."""
        demands, (points, corners) = self.demands[index], cells.vertices
        eta, parts = site.errors(cells)
        values = self._values(site, demands, points)
        # A corner outside a slanted border asks for more than the region does.
        inside = values
        if not isinstance(site.region, Box):
            inside = self._values(site, demands, site.region._pull(points))
        slack = np.maximum(inside - [demand.base for demand in demands], 0.0)
        room = (ROOM * slack + np.minimum(values - inside, 0.0))[corners].min(axis=1)
        norms, sags = np.array([demand.norm for demand in demands]), cells.sags(values[corners])
        needs = np.outer(eta, norms) + sags.sum(axis=1) - room
        worst = needs.argmax(axis=1)
        parts = parts * norms[worst, None] + sags[np.arange(len(cells)), :, worst]
        return needs.max(axis=1) / site.size, np.where(parts.any(), parts, cells.widths)

    def _values(self, site: Site, demands: list[_Demand], points: Floats) -> Floats:
        patch = replace(site.relaxed, points=points)
        entries = patch.entries(self.functions) @ np.column_stack([d.W for d in demands])
        for i, demand in enumerate(demands):
            if demand.f_0 is not None:
                entries[:, :, i] -= patch.entries(demand.f_0)[:, :, 0]
        return extreme_eigenvalue(entries.transpose(0, 2, 1), 0)


class _Frontier:
    """One site's cells while they are being split, with what each needs."""

    def __init__(self, guide: Guide, index: int, site: Site, cells: Cells) -> None:
        self.excess, self.region = functools.partial(guide.excess, index, site), site.region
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
) -> tuple[Plan, bool]:
    """Split cells, level by level, until none needs more than `buffer` or the points run out.

    With `insist`, the buffer is lowered if need be, so that the worst cells are split.
    Returns the plan, which is the same object if no cell was split, and whether points sufficed.
    """
    by_site = {
        i: _Frontier(guide, i, site, site.cover)
        for i, site in enumerate(plan.sites)
        if isinstance(site.cover, Cells)
    }
    frontiers, spare = list(by_site.values()), max_points - plan.n_points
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
    sites = list(plan.sites)
    for i, each in by_site.items():
        if each.cells is not sites[i].cover:
            sites[i] = replace(sites[i], cover=each.cells)
    changed = sites != list(plan.sites)
    return replace(plan, sites=tuple(sites)) if changed else plan, worst <= buffer
