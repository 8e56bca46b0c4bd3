"""The main loop: refine the covering and the basis, and solve again, until the gap is closed.

docs/method.md ("The search") describes the same steps in the same order.
"""

import math
from typing import Literal

import numpy as np

from socpkern._errors import SolverError
from socpkern._types import TINY
from socpkern.engines.covering._settings import LIMITS, PRODUCTS, RANK, SHARES, within
from socpkern.engines.covering._steps import Steps
from socpkern.engines.covering.discretise._contacts import why_no_room
from socpkern.engines.covering.discretise._plan import Plan
from socpkern.engines.covering.discretise._refinement import Guide, split_cells
from socpkern.engines.covering.discretise._solving import Solved
from socpkern.problem._certificate import ProvenFit
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement

ReasonToStop = Literal["closed", "nothing new", "stalled", "out of budget"]


class Search:
    """Decides which program to solve next, what to refine, and when to stop."""

    def __init__(self, statement: Statement, options: Options) -> None:
        self.steps = steps = Steps(statement, options)
        self.statement, self.options = steps.statement, options
        self.discretisation = steps.discretisation
        self.certificate, self.history = steps.certificate, steps.history
        # The share of the allowed gap that buffers may cost. Each round that misses lowers it.
        self._buffer_share = SHARES.buffers
        # Whether the rank could not be raised, so that only a finer covering can narrow the gap.
        self._must_refine = False
        # Whether the latest refinement of cells, and that of products, ended at its budget.
        self.out_of_points = self.out_of_rows = False

    def run(self) -> ProvenFit:
        """Return the best proven fit. A round that fails leaves the earlier rounds' fit."""
        try:
            self._loop()
        except (np.linalg.LinAlgError, MemoryError):
            if self.certificate.best is None:
                raise
        if self.certificate.best is None:
            reasons = filter(None, [self.steps.obstacle, why_no_room(self.statement)])
            raise SolverError(f"the shapes could not be proven: {'. '.join(reasons)}")
        return self.certificate.best

    def _loop(self) -> None:
        self._try_shortcut()
        while self.reason_to_stop() is None:
            is_new = self._demand_more() if self.history.rounds else True
            is_new |= self._relax_and_split_cells()
            if is_new and not self.steps.is_closed:
                self._explore_products()
                tightened = self.steps.tighten_and_check(self._reachable_gap)
                self._improve_bound(tightened)
            self._end_round(is_new)

    @property
    def plan(self) -> Plan:
        """The present coverings."""
        return self.discretisation.plan

    # The test for stopping.

    def reason_to_stop(self) -> ReasonToStop | None:
        """Say why no further round should run; None if one should."""
        rounds = self.history.rounds
        if self.steps.is_closed:
            return "closed"
        if not rounds:
            return None
        if not rounds[-1].is_new:
            return "nothing new"
        if self.history.progress.is_stalled:
            return "stalled"
        return "out of budget" if self._is_out_of_budget() else None

    def _is_out_of_budget(self) -> bool:
        """Say whether the budgets keep the gap open, and more rounds would hardly help the fit."""
        certificate, history = self.certificate, self.history
        if certificate.best is None:
            return False
        allowed = self.steps.target * certificate.scale
        buffer_loss = certificate.objective - history.bound_in_basis
        lacks_points = (self.out_of_points or self.out_of_rows) and buffer_loss > allowed
        # The rank's part of the gap falls like a power of the rank only for a kernel of finite
        # smoothness. For a smoother one it falls ever faster, and cannot be predicted.
        lacks_rank = (
            math.isfinite(self.statement.space.kernel.smoothness)
            and history.rank_loss_at(self.discretisation.rank_limit) > allowed
        )
        if not history.is_still_gaining:
            return lacks_points or lacks_rank
        # A higher rank is all that is left. It gains little where the buffers are large, as for a
        # kernel with no smoothness to spare, or for a product whose rows cause most of the gap.
        is_rough = any(not cover.spare_smoothness for cover in self.plan.covers)
        return lacks_points and (is_rough or (self.out_of_rows and buffer_loss > history.rank_loss))

    # Before the first round.

    def _try_shortcut(self) -> None:
        """Make the one cheap solve that may close the gap, if the problem has such a solve."""
        discretisation, plan = self.discretisation, self.plan
        if plan.is_fine:
            self.steps.tighten_and_check(self.steps.target)
        elif plan.products and not discretisation.has_cells:
            discretisation.prepare(plan.row_sets(tightened=False))
            if discretisation.rank < RANK.first and (relaxed := self.steps.relax()).is_usable:
                self._check_if_no_shape_binds(relaxed, Guide(plan, relaxed))
        if self.certificate.best is not None:
            self.certificate.show_round(plan.n_points, discretisation.rank)

    def _check_if_no_shape_binds(self, relaxed: Solved, guide: Guide) -> None:
        """Give the relaxation's solution to the final check, if its slack can hold the buffers."""
        plan, allowed = self.plan, self.steps.allowed_gap(relaxed)
        if self.certificate.best is not None or not guide.no_shape_binds(plan, allowed):
            return
        sufficed = True
        if self.discretisation.has_cells:
            max_points = min(LIMITS.growth * plan.n_points, self._point_budget())
            plan, sufficed = split_cells(plan, guide, 0.0, False, max_points)
        if sufficed:
            self.steps.check_relaxation(relaxed, plan)

    # Step 1: demand more.

    def _demand_more(self) -> bool:
        """Raise the rank or lower the buffers' share, whichever the open gap is due to.

        Returns whether the basis or a product covering has changed. Cells follow in step 2.
        """
        certificate, target = self.certificate, self.steps.target
        gap, rank_gap = certificate.gap, self.history.rank_loss / certificate.scale
        needs_rank = certificate.best is None or rank_gap > SHARES.rank * gap
        is_raised = needs_rank and self.steps.raise_rank(target * certificate.scale)
        buffer_gap = max(gap - (rank_gap if is_raised else 0.0), TINY)
        self._buffer_share *= within(SHARES.retry * target / buffer_gap, LIMITS.deepest_cut, 1.0)
        self._must_refine = not is_raised
        return self._refine_products() or is_raised

    # Step 2: relax, and split cells.

    def _relax_and_split_cells(self) -> bool:
        """Split cells until their buffers should cost their share; say whether the plan changed.

        A coarse relaxation is a poor guide to a much finer covering, so that is reached in stages.
        """
        steps, first_plan = self.steps, self.plan
        last_objective, goes_on = -math.inf, self.discretisation.has_cells
        while goes_on and (relaxed := steps.relax()).is_usable and not steps.is_closed:
            allowed = steps.allowed_gap(relaxed)
            is_rank_cheap = self.discretisation.rank < RANK.first
            if is_rank_cheap and self.history.rank_loss > SHARES.rank * allowed:
                steps.raise_rank(allowed)
            guide = steps.take_as_guide(relaxed)
            self._check_if_no_shape_binds(relaxed, guide)
            is_last_stage = relaxed.result.objective - last_objective < LIMITS.growth * allowed
            last_objective = relaxed.result.objective
            must_split = self._must_refine and self.plan is first_plan
            goes_on = not steps.is_closed and self._split(guide, allowed, must_split, is_last_stage)
        return self.plan is not first_plan

    def _split(self, guide: Guide, allowed: float, must_split: bool, is_last_stage: bool) -> bool:
        """Split the cells of one stage; say whether another stage is needed."""
        plan, budget = self.plan, self._point_budget()
        stage_points = max(LIMITS.growth * plan.n_points, LIMITS.first_stage)
        max_points = budget if is_last_stage else min(stage_points, budget)
        buffer = guide.buffer_for(plan, self._buffer_share * allowed)
        sufficed = self.discretisation.split_cells(guide, buffer, must_split, max_points)
        if not sufficed and self.steps.switch_to_products():
            return self.discretisation.has_cells
        self.out_of_points = not sufficed and max_points == budget
        return not sufficed and max_points < budget and self.plan is not plan

    def _point_budget(self) -> int:
        """Return how many points the coverings may grow to."""
        space = self.statement.space
        mixes = [inequality.W for inequality in self.statement.opposed]
        if mixes and len(space.terms) == 1 and np.linalg.matrix_rank(mixes) == space.n_functions:
            return self.plan.n_points  # the kernel part is zero, however fine the covering
        return self.discretisation.point_limit

    # Step 3: explore product coverings.

    def _explore_products(self) -> None:
        """Before the first fit, choose the rank and the products' axes from a few generations.

        Those show where the shapes bind. A full constraint generation is too dear to throw away.
        """
        if not self.plan.products or self.certificate.best is not None:
            return
        steps, discretisation = self.steps, self.discretisation
        discretisation.prepare(self.plan.row_sets(False, steps.reference))
        goes_on = True
        while goes_on:
            steps.find_binding_rows()
            if not (relaxed := steps.relax()).is_usable:
                return
            allowed = steps.allowed_gap(relaxed)
            rank_loss = self.history.rank_loss / allowed
            is_rank_cheap = discretisation.rank <= RANK.first
            bearable = SHARES.rank if is_rank_cheap else PRODUCTS.passing_rank_loss
            goes_on = (
                rank_loss > bearable
                and steps.raise_rank(allowed)
                and rank_loss >= PRODUCTS.mended_rank_loss
                and discretisation.rank < discretisation.rank_limit
            )
        self._refine_products()

    def _refine_products(self) -> bool:
        """Give the product coverings finer axes if they need them; say whether any changed."""
        plan, steps, relaxed = self.plan, self.steps, self.steps.relaxed
        if not plan.products or relaxed is None:
            return False
        cut = self._buffer_share / SHARES.buffers if self._must_refine else 1.0
        allowed = steps.allowed_gap(relaxed)
        cost = cut * SHARES.products * allowed * self._reachable_gap / steps.target
        self.out_of_rows = not self.discretisation.refine_products(relaxed, cost)
        return self.plan is not plan

    @property
    def _reachable_gap(self) -> float:
        """The target, or half of the rank's part of the gap if the rank has not been raised since.

        A product covering need be no more exact than this.
        """
        target, relaxed = self.steps.target, self.steps.relaxed
        if relaxed is None or relaxed.assembly.sampled is not self.discretisation.sampled:
            return target
        rank_gap = target * self.history.rank_loss / self.steps.allowed_gap(relaxed)
        return within(0.5 * rank_gap, target, max(target, PRODUCTS.widest_gap))

    # Step 5: improve the bound. Step 4 is `Steps.tighten_and_check`.

    def _improve_bound(self, tightened: Solved | None) -> None:
        """Solve the relaxation, unless the next round's step 2 will, or it would gain little."""
        is_relaxed_next = self.discretisation.has_cells and not self.plan.products
        if not (self.steps.is_closed or is_relaxed_next) and self._may_relaxation_help(tightened):
            self.steps.relax()

    def _may_relaxation_help(self, tightened: Solved | None) -> bool:
        """Say whether the relaxation may explain a failure, close the gap, or narrow it much."""
        plan, certificate = self.plan, self.certificate
        if not plan.covers:
            return certificate.best is None
        if tightened is None or not plan.gives_lower_bound:
            return True
        solution = tightened.result
        price = tightened.assembly.buffer_price(solution.x, solution.z) / certificate.scale
        price_explains_gap = certificate.gap < LIMITS.explained_gap * price
        stays_open = LIMITS.hopeless_price * self.steps.target < price < LIMITS.largest_price
        return not (price_explains_gap and stays_open)

    def _end_round(self, is_new: bool) -> None:
        rank = self.discretisation.rank
        self.history.end_round(rank, self.discretisation.work, is_new)
        if is_new or self.discretisation.has_cells:  # otherwise nothing was solved
            self.certificate.show_round(self.plan.n_points, rank)
