"""The path of a fit: relax, refine, tighten, check, and again while the gap is open."""

import math

import numpy as np

from socpkern._errors import SolverError
from socpkern._types import TINY
from socpkern.engines.covering._refinement import Guide, refine
from socpkern.engines.covering._settings import LIMITS, PRODUCTS, RANK, SHARES
from socpkern.engines.covering._steps import Steps, within
from socpkern.engines.covering.discretise._contacts import why_no_room
from socpkern.engines.covering.discretise._memory import affordable_product_rows
from socpkern.engines.covering.discretise._solving import Solved
from socpkern.engines.covering.products._generation import solve_all_rows
from socpkern.engines.covering.products._refinement import ProductCosts
from socpkern.problem._certificate import ProvenFit
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement


class Search(Steps):
    """Alternates relaxed and tightened programs, until the gap closes or will not close."""

    def __init__(self, statement: Statement, options: Options) -> None:
        super().__init__(statement, options)
        self.buffer_share = SHARES.buffers  # of the allowed gap; lowered after each miss
        self.must_split = False  # whether only a finer covering can improve on the last round
        self.out_of_points = False  # whether the latest refinement of cells ended at its budget
        self.out_of_rows = False  # the same for product coverings
        self.is_on_boxes = False  # whether the best fit came from boxes around the regions
        self.gave_up = False  # because the budgets would not have closed the gap

    def run(self) -> ProvenFit:
        """Return the best proven fit. A round that fails leaves the earlier rounds' fit."""
        try:
            if self.finite.plan.is_fine:
                self.tighten_and_check(self.target)
                self.certificate.show_round(self.finite.plan.n_points, self.finite.rank)
            for _ in range(0 if self.is_closed else LIMITS.rounds):
                is_new = self._round()
                self.history.end_round(self.finite.rank, self.finite.work)
                self.certificate.show_round(self.finite.plan.n_points, self.finite.rank)
                if not is_new or self.is_closed or self._is_futile() or not self._demand_more():
                    break
        except (np.linalg.LinAlgError, MemoryError):
            if self.certificate.best is None:
                raise
        if self.certificate.best is None:
            reasons = filter(None, [self.obstacle, why_no_room(self.statement)])
            raise SolverError(f"the shapes could not be proven: {'. '.join(reasons)}")
        return self.certificate.best

    def _round(self) -> bool:
        """Refine, tighten and bound. Return False if there was nothing new to tighten."""
        if self.has_cells and not self._relax_and_refine():
            return False
        has_products = bool(self.finite.plan.products)
        if has_products and self.certificate.best is None:
            if not (self.has_cells or self.reference) and self._is_solved_by_relaxation():
                return False
            self._explore()
        solved = self.tighten_and_check(self._reachable_gap if has_products else self.target)
        if not self.is_closed and (has_products or not self.has_cells) and self._may_gain(solved):
            self.relax()
        return True

    def _may_gain(self, solved: Solved | None) -> bool:
        """Say whether the relaxation may explain a failure, close the gap, or narrow it much."""
        plan, certificate = self.finite.plan, self.certificate
        if not plan.covers:
            return certificate.best is None
        if solved is None or not plan.gives_lower_bound:
            return True
        price = solved.assembly.buffer_price(solved.result.x, solved.result.z) / certificate.scale
        is_explained = certificate.gap < LIMITS.explained_gap * price
        return not (
            is_explained and LIMITS.hopeless_price * self.target < price < LIMITS.largest_price
        )

    def _is_futile(self) -> bool:
        """Say whether the gap will stay open, and more rounds would hardly change the fit."""
        certificate, history, finite = self.certificate, self.history, self.finite
        if history.progress.is_stalled or certificate.best is None:
            return history.progress.is_stalled
        allowed = self.target * certificate.scale
        is_coarse = self.out_of_points or self.out_of_rows
        lacks_points = is_coarse and certificate.objective - history.unbuffered > allowed
        # Only a kernel with kinks is bound to a power of the rank; a smooth one gains ever faster.
        has_kinks = math.isfinite(self.statement.space.kernel.smoothness)
        lacks_rank = has_kinks and history.rank_loss_at(finite.rank_limit) > allowed
        is_rough = any(not cover.spare for cover in finite.plan.covers)
        is_stuck = (lacks_points or lacks_rank) and not history.is_still_gaining
        # At its budget a product needs a high rank, and raising that is dear and gains little.
        is_mostly_rows = certificate.objective - history.unbuffered > history.rank_loss
        is_capped = is_rough or (self.out_of_rows and is_mostly_rows)
        self.gave_up = is_stuck or (lacks_points and is_capped)
        return self.gave_up

    def _demand_more(self) -> bool:
        """Raise the rank or lower the buffers' share; say whether another round could gain."""
        certificate = self.certificate
        gap, by_rank = certificate.gap, self.history.rank_loss / certificate.scale
        rank_is_open = certificate.best is None or by_rank > SHARES.rank * gap
        raised = rank_is_open and self._raise_rank(self.target * certificate.scale)
        left = max(gap - (by_rank if raised else 0.0), TINY)
        self.buffer_share *= within(SHARES.retry * self.target / left, LIMITS.deepest_cut, 1.0)
        self.must_split = not raised
        return self._refine_products() or raised or self.has_cells

    def _point_budget(self) -> int:
        """Return how many points the coverings may grow to."""
        plan, space = self.finite.plan, self.statement.space
        rows = [each.W for each in self.statement.opposed]
        if rows and len(space.terms) == 1 and np.linalg.matrix_rank(rows) == space.n_functions:
            return plan.n_points  # the kernel part is zero, however fine the covering
        return self.finite.point_limit

    def _relax_and_refine(self) -> bool:
        """Refine until buffers should cost their share of the allowed gap.

        A coarse relaxation is a poor guide to a much finer covering, so that is reached in stages.
        Returns whether it is worth solving with buffers again.
        """
        finite, start, before = self.finite, self.finite.plan, -math.inf
        while True:
            relaxed, plan = self.relax(), finite.plan
            if self.is_closed or not relaxed.is_usable:
                return self.certificate.best is None
            allowed, rank_loss = self._allowed(relaxed), self.history.rank_loss
            if finite.rank < RANK.first and rank_loss > SHARES.rank * allowed:
                self._raise_rank(allowed)
            guide = Guide(plan, relaxed.assembly, relaxed.result.x, relaxed.result.z)
            self.reference = guide.functions
            if self._prove_if_slack(relaxed, guide):
                return False
            budget, objective = self._point_budget(), relaxed.result.objective
            settled, before = objective - before < LIMITS.growth * allowed, objective
            stage = max(LIMITS.growth * plan.n_points, LIMITS.first_stage)
            stage = budget if settled else min(stage, budget)
            must_split = self.must_split and plan is start
            buffer = guide.buffer_for(plan, self.buffer_share * allowed)
            finite.plan, sufficed = refine(plan, guide, buffer, must_split, stage)
            if not sufficed and finite.switch_to_products():
                self.relaxed = None
                if not self.has_cells:
                    return True
                continue
            self.out_of_points = stage == budget and not sufficed
            if sufficed or stage == budget or finite.plan is plan:
                return finite.plan is not start or not self.must_split

    def _prove_if_slack(self, relaxed: Solved, guide: Guide) -> bool:
        """Where no shape binds, try to prove the relaxation's own solution."""
        plan = self.finite.plan
        if self.certificate.best is None and guide.is_slack(plan, self._allowed(relaxed)):
            most = min(LIMITS.growth * plan.n_points, self._point_budget())
            plan, sufficed = (
                refine(plan, guide, 0.0, False, most) if self.has_cells else (plan, True)
            )
            if sufficed:
                self._check(relaxed, plan, plan.row_sets(True, self.reference))
        return self.is_closed

    def _is_solved_by_relaxation(self) -> bool:
        """While a solve is cheap, see first whether the shapes bind at all."""
        finite = self.finite
        finite.prepare(finite.plan.row_sets(False))
        if finite.rank >= RANK.first or not (relaxed := self.relax()).is_usable:
            return False
        guide = Guide(finite.plan, relaxed.assembly, relaxed.result.x, relaxed.result.z)
        return self._prove_if_slack(relaxed, guide)

    def _explore(self) -> None:
        """Settle the rank and the products' axes on a few generations of rows.

        Those show where the shapes bind, and all generations are too dear to be thrown away.
        """
        finite, margins = self.finite, self._first_margins()
        finite.prepare(finite.plan.row_sets(False, self.reference))
        while True:
            given = self.settings, margins, self.reference, self.target
            solve_all_rows(finite, *given, generations=PRODUCTS.exploring)
            if not (relaxed := self.relax()).is_usable:
                return
            allowed = self._allowed(relaxed)
            excess = self.history.rank_loss / allowed
            bearable = SHARES.rank if finite.rank <= RANK.first else PRODUCTS.passing_rank_loss
            if excess <= bearable or not self._raise_rank(allowed):
                break
            if excess < PRODUCTS.mended_rank_loss or finite.rank >= finite.rank_limit:
                break
        self._refine_products()

    @property
    def _reachable_gap(self) -> float:
        """The target, or half of the rank's part of the gap where the rank cannot rise any more."""
        relaxed, finite = self.relaxed, self.finite
        if relaxed is None or relaxed.assembly.sampled is not finite.sampled:
            return self.target
        by_rank = self.target * self.history.rank_loss / self._allowed(relaxed)
        return within(0.5 * by_rank, self.target, max(self.target, PRODUCTS.widest_gap))

    def _refine_products(self) -> bool:
        """Give the product coverings finer axes if they need them; say whether any changed."""
        finite, plan, relaxed = self.finite, self.finite.plan, self.relaxed
        if not (plan.products and relaxed):
            return False
        costs = ProductCosts(plan, relaxed)
        share = self.buffer_share / SHARES.buffers if self.must_split else 1.0
        wanted = (
            share * SHARES.products * self._allowed(relaxed) * self._reachable_gap / self.target
        )
        finite.plan, sufficed = costs.refined(wanted, affordable_product_rows(self.options))
        self.out_of_rows = not sufficed
        return finite.plan is not plan
