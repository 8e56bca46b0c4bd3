"""Constraint generation: solve with a few of a product's rows, and add those that are violated.

docs/method.md ("Finding the rows") describes the same steps in the same order.
"""

from __future__ import annotations

import functools

import numpy as np

from socpkern._progress import advance
from socpkern._threads import parallel_map
from socpkern._types import TINY, Floats, Indices
from socpkern.engines.covering._settings import PRODUCTS, SHARES
from socpkern.engines.covering.discretise._assembly import inputs_of
from socpkern.engines.covering.discretise._discretisation import Discretisation
from socpkern.engines.covering.discretise._plan import ProductPlace
from socpkern.engines.covering.discretise._shape_rows import CUSHION
from socpkern.engines.covering.discretise._solving import Solved
from socpkern.engines.covering.products._rows import ProductRows
from socpkern.ipm._iteration import SolverSettings
from socpkern.problem._functions import Functions


def solve_all_rows(
    discretisation: Discretisation,
    settings: SolverSettings,
    margins: Floats,
    reference: Functions | None,
    gap: float,
    generations: int = PRODUCTS.generations,
) -> Solved:
    """Solve the tightened program, with those rows of product coverings that it does not hold.

    The held rows get a cushion that costs a share of the relative `gap`. The generations end when
    no other row is violated by as much, so that all rows hold without it.
    """
    if not discretisation.plan.products:
        return discretisation.solve(
            discretisation.plan.row_sets(True, reference), settings, margins
        )
    return _RowGeneration(discretisation, settings, margins, reference, gap).run(generations)


class _RowGeneration:
    """One run of constraint generation, with the solver's tolerance and the cushion's limit."""

    def __init__(
        self,
        discretisation: Discretisation,
        settings: SolverSettings,
        margins: Floats,
        reference: Functions | None,
        gap: float,
    ) -> None:
        self.discretisation, self.settings = discretisation, settings
        self.margins, self.reference, self.gap = margins, reference, gap
        self.tol, self.largest_cushion = PRODUCTS.first_tol, PRODUCTS.largest_cushion

    def run(self, generations: int) -> Solved:
        """Return the first accurate solution that violates no row, or else the last solution."""
        resumes = False
        for generation in range(generations):
            is_loose = self.tol > self.settings.tol and generation < PRODUCTS.patience
            solved = self._solve(is_loose, resumes)
            resumes = solved.is_usable
            if not solved.is_usable:
                if self._shrink_cushions():
                    continue
                break
            scans = self._scan(solved, is_loose)
            if not is_loose and not any(len(scan.violated) for scan in scans):
                break
            self._exchange_rows(solved, scans, generation)
        return solved

    def _solve(self, is_loose: bool, resumes: bool) -> Solved:
        """Solve with the held rows. A loose solve is less accurate than the answer must be."""
        settings = self.settings
        if is_loose:
            settings = settings._replace(tol=self.tol, feasibility=self.tol)
        row_sets = self.discretisation.plan.row_sets(True, self.reference)
        solved = self.discretisation.solve(row_sets, settings, self.margins, resumes)
        advance()
        return solved

    def _scan(self, solved: Solved, is_loose: bool) -> list[_Scan]:
        loose_error = PRODUCTS.loose_scan_error * self.tol if is_loose else 0.0
        given = solved, solved.functions(), self.settings.feasibility, loose_error
        return parallel_map(functools.partial(_Scan, *given), self.discretisation.plan.products)

    def _exchange_rows(self, solved: Solved, scans: list[_Scan], generation: int) -> None:
        """Add the violated rows and drop slack ones. Set the next tolerance and cushion."""
        discretisation, plan = self.discretisation, self.discretisation.plan
        # While rows are missing, a solve need be no more accurate than their effect.
        deficit = sum(scan.deficit for scan in scans)
        self.tol = min(self.tol, PRODUCTS.tol_per_deficit * deficit / solved.scale)

        price = max(sum(scan.cushion_price for scan in scans), TINY)
        cushion = min(SHARES.cushion * self.gap * solved.scale / price, self.largest_cushion)
        cushion *= 2.0 ** max(generation - PRODUCTS.patience, 0)

        cell_points = plan.n_points - sum(len(scan.slacks) for scan in scans)
        capacity = max((discretisation.point_limit - cell_points) // len(scans), 2)
        unknowns = discretisation.rank * plan.statement.space.n_functions  # most rows that can bind
        least_kept = max(int(PRODUCTS.kept_share * unknowns) // len(scans), PRODUCTS.kept_rows)
        discretisation.hold_rows([scan.next_rows(capacity, least_kept) for scan in scans], cushion)

    def _shrink_cushions(self) -> bool:
        """Cut the cushions after a failed solve; say whether there was anything left to cut.

        Between two close bounds, the cushions may be what has made the program infeasible.
        """
        products = self.discretisation.plan.product_meshes
        self.largest_cushion = PRODUCTS.cushion_cut * max(product.cushion for product in products)
        if self.largest_cushion < CUSHION:
            return False
        self.discretisation.hold_rows([product.held for product in products], self.largest_cushion)
        return True


class _Scan:
    """Evaluates all rows of one product covering at a solution, and finds the violated ones.

    The rows may err by a share of their cushion, or by the relative `loose_error` if that is more.
    """

    def __init__(
        self,
        solved: Solved,
        functions: Functions,
        feasibility: float,
        loose_error: float,
        place: ProductPlace,
    ) -> None:
        assembly, statement = solved.assembly, solved.assembly.statement
        block = assembly.shape_blocks[place.inequality][place.row_set]
        rows = assembly.row_sets[place.inequality][place.row_set]
        assert isinstance(rows, ProductRows) and block.matrix is not None
        self.held, inputs = rows.product.held, inputs_of(block, solved.result.x)
        self.slacks = block.matrix @ inputs + block.offset  # of the held rows
        row_size = rows.size * abs(float(inputs[-1]))  # ‖Φ‖ ‖φ‖: the last input is t ≥ ‖φ‖
        multipliers = assembly.multipliers(block, solved.result.z)
        #: The objective that a unit of cushion costs.
        self.cushion_price = row_size * float(multipliers.sum())

        phi = statement.inequalities[place.inequality].phi(functions)
        error = max(PRODUCTS.scan_error * rows.cushion / rows.size, loose_error)
        tensor = rows.approximate_tensor(phi, error)
        # Rows differ only in their coefficients, so any held row shows what those must reach.
        required = float(tensor.flat[self.held[0]] - self.slacks[0])
        tolerated = 0.9 * rows.product.cushion * row_size + feasibility * rows.size * statement.unit
        self.worst_violation = required - float(tensor.min())
        minima = local_minima(tensor, required - tolerated, PRODUCTS.new_rows)
        self.violated = minima[~np.isin(minima, self.held)]
        #: About what the objective will rise by, once the violated rows hold.
        self.deficit = float((required - tensor.flat[self.violated]).sum() * multipliers.mean())

    def next_rows(self, capacity: int, least_kept: int) -> Indices:
        """Return the violated rows, and the held ones, of which the slackest may have to go."""
        new = self.violated[: capacity // 2]
        n_close = int(np.count_nonzero(self.slacks < self.worst_violation))
        kept = np.argsort(self.slacks)[: min(max(n_close, least_kept), capacity - len(new))]
        return np.union1d(self.held[kept], new)


def local_minima(tensor: Floats, level: float, most: int) -> Indices:
    """Return the flat positions, lowest first, of entries below the level and their neighbours."""
    entries, stride = tensor.ravel(), 1
    minima = np.flatnonzero(entries < level)
    for size in tensor.shape[::-1]:
        place, values = minima // stride % size, entries[minima]
        is_least = values <= entries[minima - stride * (place > 0)]
        is_least &= values <= entries[minima + stride * (place < size - 1)]
        minima, stride = minima[is_least], stride * size
    return minima[np.argsort(entries[minima])[:most]]
