"""Adaptive refinement: split the cells whose buffer costs objective, and only those.

The relaxation's solution says where each constraint has room to spare, how large ‖φ‖ is, and
what a unit of buffer costs. It does so even when the tightened fit would collapse to zero.
"""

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


def refine(
    plan: Plan, guide: Guide, buffer: float, insist: bool, max_points: int
) -> tuple[Plan, bool]:
    """Split cells, level by level, until none needs more than `buffer` or the points run out.

    With `insist`, the buffer is lowered if need be, so that the worst cells are split.
    Returns the plan, which is the same object if no cell was split, and whether points sufficed.
    """
    cells = {i: site.cover for i, site in enumerate(plan.sites) if isinstance(site.cover, Cells)}
    scores = {i: guide.excess(i, plan.sites[i], cells[i]) for i in cells}
    if insist:
        buffer = min(buffer, max(max(needs.max() for needs, _ in scores.values()), 0.0) / 3.0)
    spare = max_points - plan.n_points
    # A split adds at most this many points. Neighbours share them, so count again when it matters.
    added = {
        i: own.degree * (own.degree + 1) ** max(len(own.wide) - 1, 0) for i, own in cells.items()
    }
    for _ in range(MAX_LEVELS):
        worst = max((scores[i][0].max() for i in cells), default=0.0)
        if worst <= buffer:
            break
        level = buffer
        if sum(added[i] * np.count_nonzero(scores[i][0] > level) for i in cells) > spare / 4:
            spare = max_points - sum(len(own.points) for own in cells.values())
            needs = np.concatenate([scores[i][0] for i in cells])
            order = np.argsort(-needs)
            costs = np.cumsum(
                np.concatenate([np.full(len(cells[i]), added[i]) for i in cells])[order]
            )
            # Near the budget, the worst cells go first.
            level = max(buffer, worst / 4.0, needs[order][costs > spare].max(initial=0.0))
            if level >= worst or spare < max_points // 50:
                break
        for i, own in cells.items():
            needs, parts = scores[i]
            chosen = needs > level
            if chosen.any():
                halves = (
                    own[chosen].split(parts[chosen].argmax(axis=1)).within(plan.sites[i].region)
                )
                new_needs, new_parts = guide.excess(i, plan.sites[i], halves)
                cells[i] = own[~chosen] + halves
                scores[i] = (
                    np.append(needs[~chosen], new_needs),
                    np.vstack([parts[~chosen], new_parts]),
                )
                spare -= added[i] * int(np.count_nonzero(chosen))
    sites = [
        site if cells.get(i, site.cover) is site.cover else replace(site, cover=cells[i])
        for i, site in enumerate(plan.sites)
    ]
    changed = any(a is not b for a, b in zip(sites, plan.sites, strict=True))
    return replace(plan, sites=tuple(sites)) if changed else plan, bool(worst <= buffer)
