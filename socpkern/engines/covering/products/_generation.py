"""Constraint generation: solve with a few of a product's rows, and add those that are violated."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from socpkern._progress import advance
from socpkern._threads import parallel_map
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
    other row is violated by as much, so all rows hold without it. While rows are still missing,
    a solve is no more accurate than their effect on the objective.
    """
    ceiling, tol = PRODUCTS.largest_cushion, PRODUCTS.first_tol * bool(finite.plan.products)
    resumes = False
    for count in range(generations):
        plan = finite.plan
        is_loose = tol > settings.tol and count < PRODUCTS.patience
        accuracy = settings._replace(tol=tol, feasibility=tol) if is_loose else settings
        solved = finite.solve(plan.row_sets(True, reference), accuracy, margins, resumes)
        resumes = solved.is_usable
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
        leeway = PRODUCTS.loose_scan_error * tol * is_loose
        scan = functools.partial(_Scan, solved, settings.feasibility, leeway)
        scans = parallel_map(scan, plan.products)
        if not (is_loose or any(len(s.violated) for s in scans)):
            break
        scale = max(solved.result.objective, plan.statement.small_cost)
        tol = min(tol, PRODUCTS.tol_per_deficit * sum(s.deficit for s in scans) / scale)
        allowed = SHARES.cushion * gap * scale
        cushion = min(allowed / max(sum(s.price for s in scans), TINY), ceiling)
        cushion *= 2.0 ** max(count - PRODUCTS.patience, 0)
        listed = plan.n_points - sum(len(s.slacks) for s in scans)
        room = max((finite.point_limit - listed) // len(scans), 2)
        unknowns = finite.rank * plan.statement.space.n_functions  # no more rows can be active
        enough = max(int(PRODUCTS.kept_share * unknowns) // len(scans), PRODUCTS.kept_rows)
        finite.plan = plan.with_products(
            [
                replace(s.rows.product, held=s.next_rows(room, enough), cushion=cushion)
                for s in scans
            ]
        )
    return solved


class _Scan:
    """How a solution stands with all rows of row set k of inequality i.

    The rows are computed to a share of their cushion, or to the relative `leeway` if that is more.
    """

    def __init__(
        self, solved: Solved, tol: float, leeway: float, product: tuple[int, int, int]
    ) -> None:
        assembly, x, (i, k, _) = solved.assembly, solved.result.x, product
        block, rows = assembly.shape_blocks[i][k], assembly.row_sets[i][k]
        assert isinstance(rows, ProductRows) and block.matrix is not None
        self.rows, held, inputs = rows, rows.product.held, inputs_of(block, x)
        self.slacks = block.matrix @ inputs + block.offset
        reach = rows.size * abs(float(inputs[-1]))  # the last input is t ≥ ‖φ‖
        multipliers = assembly.multipliers(block, solved.result.z)
        self.price = reach * float(multipliers.sum())

        phi = assembly.statement.inequalities[i].phi(assembly.functions(*assembly.unpack(x)[:2]))
        error = max(PRODUCTS.scan_error * rows.cushion / rows.size, leeway)
        tensor = rows.approximate_tensor(phi, error)
        # Rows differ only in their coefficients, so any held row shows what those must reach.
        floor = float(tensor.flat[held[0]] - self.slacks[0])
        grace = 0.9 * rows.product.cushion * reach + tol * rows.size * assembly.statement.unit
        self.depth = floor - float(tensor.min())
        minima = local_minima(tensor, floor - grace, PRODUCTS.new_rows)
        self.violated = minima[~np.isin(minima, held)]
        #: About what the objective will rise by, once the violated rows hold.
        self.deficit = float((floor - tensor.flat[self.violated]).sum() * multipliers.mean())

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
