"""The problem in finitely many unknowns: its coverings and bases, and solving it in them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.coverings._cells import Cells
from socpkern.engines.covering._settings import RANK
from socpkern.engines.covering.discretise._assembly import Assembly
from socpkern.engines.covering.discretise._clusters import (
    MANY_SAMPLES,
    first_clusters,
    split_clusters,
)
from socpkern.engines.covering.discretise._loss_rows import SampleFeatures
from socpkern.engines.covering.discretise._memory import (
    affordable_points,
    affordable_product_rows,
    affordable_rank,
    memory_needed,
)
from socpkern.engines.covering.discretise._newton import Centre, first_predictions
from socpkern.engines.covering.discretise._plan import Plan, ShapeRows, make_plan
from socpkern.engines.covering.discretise._refinement import Guide, split_cells
from socpkern.engines.covering.discretise._shape_rows import RowSet
from socpkern.engines.covering.discretise._solving import Solved, guess_from, minimise, solve_once
from socpkern.engines.covering.discretise._working_set import solve_in_parts
from socpkern.engines.covering.products._refinement import ProductCosts
from socpkern.ipm._iteration import SolverSettings
from socpkern.ipm._lagrangian import Guess, Interrupted
from socpkern.kernels._basis import POOL, Basis, extend, least_epsilon
from socpkern.kernels._functionals import Functionals, gather
from socpkern.kernels._operators import along
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement

# One basis function's derivatives at one point take as long as this many multiplications.
KERNEL_WORK = 4000


def first_plan(
    statement: Statement, options: Options, eta: float | None = None, try_cells: bool = True
) -> Plan:
    """Give each cover its first mesh, after checking that the request fits in memory.

    The meshes are coarse, unless few points give buffers of the relative size `eta`.
    """
    plan, covering = make_plan(statement), options.covering
    if covering is None:
        budgets = options.max_points, affordable_product_rows(options), options.max_rank
        fine = plan.with_fine_meshes(eta, options.max_points // 2) if eta else None
        plan = fine or plan.with_first_meshes(*budgets, try_cells)
        points = [cover.n_points for cover in plan.covers]
    else:
        points = [covering.count_points(cover.region, cover.samples) for cover in plan.covers]
    least_rank = min(RANK.per_term * len(statement.space.terms), options.max_rank)
    if (needed := memory_needed(plan, points, least_rank)) > options.max_memory:
        raise ValueError(
            f"a covering of {sum(points):,} points needs about {needed:.2g} bytes, above "
            f"max_memory={options.max_memory:.2g}: raise max_memory"
            + (", or use a coarser covering or covering=None" if covering else "")
        )
    if covering is None:
        return plan
    covers = [
        cover.with_mesh(covering.mesh_for(cover.region, cover.samples)) for cover in plan.covers
    ]
    return replace(plan, covers=tuple(covers))


class Discretisation:
    """Holds the coverings and the bases, and what can be reused between solves.

    Only its own methods change them: the bases grow, and the plan is replaced by a finer one.
    """

    def __init__(
        self,
        statement: Statement,
        options: Options,
        rank_tol: float,
        rank_cap: int,
        plan: Plan | None = None,
    ) -> None:
        self.statement, self.options = statement, options
        self.rank_tol, self.rank_cap = rank_tol, rank_cap
        self.plan = plan or first_plan(statement, options)
        self.iterations, self.work = 0, 0.0  # the work in multiplications, roughly
        self._pivoted = [Basis(kernel, Functionals()) for _, kernel in statement.space.terms]
        # The row sets that have been offered as pivots at the present tolerance, and whether the
        # samples have been.
        self._offered: set[RowSet] = set()
        self._has_offered_samples = False
        self._latest: Solved | None = None  # where the next solve starts
        self._labels = None  # each sample's cluster, if clusters stand in for the samples
        if statement.has_kinks and len(statement.samples) > MANY_SAMPLES:
            self._labels = first_clusters(statement.samples)
        self._use_bases(self._pivoted)
        self._centre = first_predictions(statement, self.sampled)

    @property
    def rank(self) -> int:
        """The rank, summed over the terms."""
        return sum(basis.rank for basis in self._pivoted)

    @property
    def is_clustered(self) -> bool:
        """Whether clusters stand in for the samples."""
        return self._labels is not None

    @property
    def rank_limit(self) -> int:
        """The highest rank within the budgets."""
        return affordable_rank(self.plan, self.options)

    @property
    def point_limit(self) -> int:
        """The most points within the budgets."""
        return affordable_points(self.plan, int(RANK.headroom * self.rank), self.options)

    @property
    def has_cells(self) -> bool:
        """Whether there are cells that the search may split."""
        meshes = (cover.mesh for cover in self.plan.covers)
        return self.options.covering is None and any(isinstance(mesh, Cells) for mesh in meshes)

    def split_cells(self, guide: Guide, buffer: float, must_split: bool, max_points: int) -> bool:
        """Split cells until none needs more than `buffer`; say whether the points sufficed."""
        self.plan, sufficed = split_cells(self.plan, guide, buffer, must_split, max_points)
        return sufficed

    def refine_products(self, relaxed: Solved, cost: float) -> bool:
        """Refine the products' axes to this cost in objective; say whether the rows sufficed."""
        most_rows = affordable_product_rows(self.options)
        self.plan, sufficed = ProductCosts(self.plan, relaxed).refined(cost, most_rows)
        return sufficed

    def hold_rows(self, held: Sequence[Indices], cushion: float) -> None:
        """Choose the rows of each product covering that programs hold, and their cushion."""
        pairs = zip(self.plan.product_meshes, held, strict=True)
        products = [replace(product, held=rows, cushion=cushion) for product, rows in pairs]
        self.plan = self.plan.with_products(products)

    def switch_to_products(self) -> bool:
        """Start again with product coverings where cells were only tried; say if there were any."""
        if not any(
            cover.suits_product and isinstance(cover.mesh, Cells) for cover in self.plan.covers
        ):
            return False
        plan = first_plan(self.statement, self.options, try_cells=False)
        if is_new := len(plan.products) > len(self.plan.products):
            self.plan = plan
        return is_new

    def _use_bases(self, pivoted: list[Basis]) -> None:
        self._pivoted, bases, epsilon = pivoted, pivoted, self.options.epsilon
        if isinstance(epsilon, float):
            bases = [Basis(basis.kernel, basis.pivots, epsilon) for basis in pivoted]
        memory_budget = 0.0 if self.statement.is_summarised else self.options.max_memory / 32
        self.sampled = SampleFeatures(
            self.statement.samples, bases, self.statement.space.trend, memory_budget
        )

    def _candidates(self, term: int, row_sets: ShapeRows) -> Functionals:
        """Return the term's functionals in the representer theorem that are new to the basis."""
        statement, groups = self.statement, []
        if not self._has_offered_samples:
            groups.append((along(statement.space.n_inputs), statement.samples.points))
            groups += [(equation.operator, equation.points) for equation in statement.equations]
            for inequality in statement.inequalities:
                groups += (
                    inequality.f_0.expansions[term].functionals.groups if inequality.f_0 else ()
                )
        for row_set in dict.fromkeys(itertools.chain(*row_sets)):
            offers = row_set.offers_pivots if self.rank_tol else not row_set.norm_only
            if term in row_set.terms and offers and row_set not in self._offered:
                groups += [(operator, row_set.points) for operator in row_set.operators]
        kernel = self._pivoted[term].kernel
        return gather((group for group in groups if kernel.acts(group[0])), not self.rank_tol)

    def prepare(self, row_sets: ShapeRows) -> None:
        """Extend the bases to represent the samples and these row sets."""
        if not self.rank_tol:
            self._take_all_candidates(row_sets)
            return
        fresh = {row_set for row_set in itertools.chain(*row_sets) if row_set.offers_pivots}
        fresh -= self._offered
        if self._has_offered_samples and all(map(self._is_represented, fresh)):
            self._offered |= fresh
            return
        bases, limit = list(self._pivoted), min(self.rank_cap, self.rank_limit)
        for term, basis in enumerate(bases):
            # Each term may take an equal share of what the earlier ones left.
            share = (limit - sum(other.rank for other in bases)) // (len(bases) - term)
            capacity = max(basis.rank + share, 1)
            points = self.statement.samples.points
            if not basis.rank and basis.kernel.smoothness < np.inf and 2 * len(points) <= capacity:
                # A kernel with kinks may use up its rank, and then the samples matter most.
                samples = Functionals(((along(points.shape[1]), points),))
                basis = extend(basis, samples, self.rank_tol, capacity)
            bases[term] = extend(basis, self._candidates(term, row_sets), self.rank_tol, capacity)
        self._offered |= fresh
        self._has_offered_samples = True
        if bases != self._pivoted:
            self._use_bases(bases)

    def _is_represented(self, row_set: RowSet) -> bool:
        """Say whether the bases serve for new rows as they are, judging by features that are kept.

        A larger basis means that everything is computed again, so an automatic one has leeway.
        """
        tol = self.rank_tol * (RANK.reuse if isinstance(self.options.rank_tol, str) else 1.0)
        if self.rank >= min(self.rank_cap, self.options.max_rank):
            return True
        few = len(row_set.points) <= POOL  # else the features are dear to throw away
        return few and row_set.missed(self.sampled.bases) <= tol

    def _take_all_candidates(self, row_sets: ShapeRows) -> None:
        candidates = [self._candidates(term, row_sets) for term in range(len(self._pivoted))]
        if (count := sum(map(len, candidates))) > self.rank_limit:
            if self.rank:  # a refinement that has outgrown the budget keeps the basis it has
                return
            raise ValueError(
                f"rank_tol=0 needs rank {count:,}, but max_rank and max_memory allow "
                f"{self.rank_limit:,}: raise them, or use a positive rank_tol"
            )
        kernels = [basis.kernel for basis in self._pivoted]
        nonzero = [
            functionals.take(np.flatnonzero(functionals.norms(kernel)))
            for kernel, functionals in zip(kernels, candidates, strict=True)
        ]
        self._use_bases(list(map(Basis, kernels, nonzero)))

    def raise_rank(self, factor: float, row_sets: ShapeRows, growth: float = 2.0) -> bool:
        """Lower an automatic tolerance by a factor or more; say whether the basis grew.

        The cap on the rank is lifted to `growth` times the present rank.
        """
        before = self.rank
        while isinstance(self.options.rank_tol, str) and self.rank == before < self.rank_limit:
            if (wanted := int(growth * before)) > self.rank_cap:
                self.rank_cap = wanted
            elif self.is_finest:
                break
            self.rank_tol = max(self.rank_tol * factor, RANK.finest_tol)
            self._offered, self._has_offered_samples = set(), False
            self.prepare(row_sets)
        return self.rank > before

    @property
    def is_finest(self) -> bool:
        """Whether the tolerance is below what rounding lets a basis resolve."""
        per_term = self.rank // len(self._pivoted)
        return self.rank_tol <= max(RANK.finest_tol, least_epsilon(per_term))

    def assemble(
        self, row_sets: ShapeRows, margins: Floats | None = None, around: Centre | None = None
    ) -> Assembly:
        """Return the cone program with these rows."""
        self.prepare(row_sets)
        sampled, rows = self.sampled, None
        if self.statement.has_kinks:
            rows = sampled.rows if self._labels is None else sampled.clustered(self._labels)
        return Assembly(self.statement, sampled, rows, row_sets, margins, around)

    def solve(
        self,
        row_sets: ShapeRows,
        settings: SolverSettings,
        margins: Floats | None = None,
        resumes: bool = False,
    ) -> Solved:
        """Solve with these rows. Clusters of samples are split until they hide no loss.

        With `resumes`, the latest solve is resumed if only the held rows of products have changed.
        """
        resumed = self._latest if resumes else None
        solve_counted = functools.partial(self._solve_counted, settings, resumed)
        may_screen = not self.plan.products  # a product's held rows have been chosen already

        def solve_around(centre: Centre | None) -> Solved:
            assembly = self.assemble(row_sets, margins, centre)
            self.work += KERNEL_WORK * self.plan.n_points * self.rank
            guess = guess_from(self._latest, assembly)
            return solve_in_parts(assembly, solve_counted, settings.feasibility, guess, may_screen)

        while True:
            solved, self._centre = minimise(solve_around, settings.tol, self._centre)
            if not (solved.is_usable and self._split_clusters(solved, settings.tol)):
                return solved

    def _solve_counted(
        self,
        settings: SolverSettings,
        resumed: Solved | None,
        assembly: Assembly,
        guess: Floats | None,
    ) -> Solved:
        """Solve one cone program from a warm start, and count its iterations and its work."""
        start: Guess | None = guess
        if resumed and resumed is self._latest and assembly.continues(resumed.assembly):
            start = Interrupted(resumed.system, resumed.result)
        self._latest = solved = solve_once(assembly, settings, start)
        self.iterations += solved.result.iterations
        self.work += solved.result.iterations * solved.system.cost
        return solved

    def _split_clusters(self, solved: Solved, tol: float) -> bool:
        """Split the clusters that hide part of a solution's loss; say whether there were any."""
        if self._labels is None:
            return False
        predictions = solved.assembly.predictions(solved.result.x)
        # Stay below the statistical error too, which is about rank / N of the loss.
        statistical = 0.1 * self.rank / len(self.statement.samples)
        hidden = max(min(tol, statistical), 1e-8) * solved.scale
        if (labels := split_clusters(self.statement, self._labels, predictions, hidden)) is None:
            return False
        self._labels = labels
        return True
