"""Constraint generation: solve with a few of a product's rows, and add those that are violated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from socpkern._progress import advance
from socpkern._types import TINY, Floats, Indices
from socpkern.engines.covering._settings import PRODUCTS, SHARES
from socpkern.engines.covering.discretise._assembly import inputs_of
from socpkern.engines.covering.discretise._discretisation import Discretisation
from socpkern.engines.covering.discretise._shape_rows import CUSHION
from socpkern.engines.covering.discretise._solving import Solved
from socpkern.engines.covering.products._rows import ProductRows
from socpkern.ipm._iteration import SolverSettings
from socpkern.problem._functions import Functions


def solve_all_rows(
    finite: Discretisation,
    settings: SolverSettings,
    margins: Floats,
    reference: Functions | None,
    gap: float,
    generations: int = PRODUCTS.generations,
) -> Solved:
    """Solve the tightened program, the rows that are not held included, and keep its plan.

    The held rows get a cushion that costs a share of this relative `gap`. The rounds end when no
    other row is violated by as much, so all rows hold without it.
    """
    ceiling = PRODUCTS.largest_cushion
    for count in range(generations):
        plan = finite.plan
        solved = finite.solve(plan.row_sets(True, reference), settings, margins)
        if not plan.products:
            break
        advance()
        if not solved.is_usable:
            # Between two close bounds, the cushions may have taken the last room.
            ceiling = PRODUCTS.cushion_cut * max(product.cushion for product in plan.product_meshes)
            if ceiling < CUSHION:
                break
            finite.plan = plan.with_products(
                [replace(p, cushion=ceiling) for p in plan.product_meshes]
            )
            continue
        scans = [_Scan(solved, i, k, settings.feasibility) for i, k, _ in plan.products]
        if not any(len(scan.violated) for scan in scans):
            break
        allowed = SHARES.cushion * gap * max(solved.result.objective, plan.statement.small_cost)
        cushion = min(allowed / max(sum(s.price for s in scans), TINY), ceiling)
        cushion *= 2.0 ** max(count - PRODUCTS.patience, 0)
        listed = plan.n_points - sum(len(scan.slacks) for scan in scans)
        room = max((finite.point_limit - listed) // len(scans), 2)
        # No more rows can be active than there are unknowns.
        enough = max(
            finite.rank * plan.statement.space.n_functions // len(scans), PRODUCTS.kept_rows
        )
        finite.plan = plan.with_products(
            [
                replace(s.rows.product, held=s.next_rows(room, enough), cushion=cushion)
                for s in scans
            ]
        )
    return solved


class _Scan:
    """How a solution stands with all rows of row set k of inequality i."""

    def __init__(self, solved: Solved, i: int, k: int, tol: float) -> None:
        assembly, x = solved.assembly, solved.result.x
        block, rows = assembly.shape_blocks[i][k], assembly.row_sets[i][k]
        assert isinstance(rows, ProductRows) and block.matrix is not None
        self.rows, held, inputs = rows, rows.product.held, inputs_of(block, x)
        self.slacks = block.matrix @ inputs + block.offset
        reach = rows.size * abs(float(inputs[-1]))  # the last input is t ≥ ‖φ‖
        self.price = reach * float(assembly.multipliers(block, solved.result.z).sum())

        phi = assembly.statement.inequalities[i].phi(assembly.functions(*assembly.unpack(x)[:2]))
        tensor = rows.approximate_tensor(phi)
        # Rows differ only in their coefficients, so any held row shows what those must reach.
        floor = float(tensor.flat[held[0]] - self.slacks[0])
        grace = 0.9 * rows.product.cushion * reach + tol * rows.size * assembly.statement.unit
        self.depth = floor - float(tensor.min())
        minima = local_minima(tensor, floor - grace, PRODUCTS.new_rows)
        self.violated = minima[~np.isin(minima, held)]

    def next_rows(self, room: int, enough: int) -> Indices:
        """Return the violated rows, and the held ones, of which the slackest may have to go."""
        new = self.violated[: room // 2]
        near = int(np.count_nonzero(self.slacks < self.depth))
        kept = np.argsort(self.slacks)[: min(max(near, enough), room - len(new))]
        return np.union1d(self.rows.product.held[kept], new)


def local_minima(tensor: Floats, level: float, most: int) -> Indices:
    """Return the flat positions, lowest first, of entries below the level and their neighbours."""
    entries, stride = tensor.ravel(), 1
    found = np.flatnonzero(entries < level)
    for size in tensor.shape[::-1]:
        place, values = found // stride % size, entries[found]
        is_least = values <= entries[found - stride * (place > 0)]
        is_least &= values <= entries[found + stride * (place < size - 1)]
        found, stride = found[is_least], stride * size
    return found[np.argsort(entries[found])[:most]]
