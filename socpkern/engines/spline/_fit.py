"""A spline's fit: tighten, check, bound, and halve the stretches while the gap is open."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from socpkern._errors import InfeasibleError, SolverError
from socpkern._types import Floats
from socpkern.engines.spline._cuts import MARGIN, Pool, Shapes
from socpkern.engines.spline._newton import Descent, Objective
from socpkern.engines.spline._projection import ContradictionError, settle
from socpkern.engines.spline._proof import MAX_STATES, unproven
from socpkern.engines.spline._rows import Cuts
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.kernels.splines._factors import Numbers
from socpkern.problem._certificate import Certificate, ProvenFit
from socpkern.problem._functions import Functions
from socpkern.problem._losses import Loss
from socpkern.problem._options import Options
from socpkern.problem._samples import winsorised
from socpkern.problem._smooth_losses import SmoothedLoss
from socpkern.problem._statement import SMALL_OBJECTIVE, Statement

MAX_ROUNDS = 8
NEWTON_SHARE = 1e-3  # of the allowed gap: what a last step may still promise
SLACK_SHARE, MARGIN_SHARE = 0.6, 0.3  # of it too: what wide stretches and margins are to cost
FIRST_MARGIN = 3e-7  # a wide one, until the multipliers tell what it costs
KINK_SHARE = 0.3  # of it too: what rounding the pinball's kink may cost
FIRST_WIDTH, NARROWING, MAX_NARROWINGS = 0.1, 0.2, 16  # of that rounding, in units of the loss
MAX_REPAIRS, REPAIR_FACTOR = 3, 30.0  # of the margins, when large coefficients round by more
WIDEST_MARGIN = 1e-3  # in units: repairs that come so far only chase their own rounding
CHECKED_CELLS = 64  # for each of the solver's states
FLAT = 1e-12  # in units: neighbouring coefficients that differ by less are made equal at a contact


class SplineSearch:
    """Goes round until the gap is closed, or until the stretches cannot be halved again."""

    def __init__(self, statement: Statement, options: Options, objective: Objective) -> None:
        self.statement, self.options, self.objective = statement, options, objective
        self.table, samples, losses = objective.design.table, statement.samples, statement.losses
        y, weights = objective.y, samples.weights
        self.is_robust = losses[0].is_robust
        if self.is_robust:  # wild values of y hardly move the fit, so they set no scale either
            y = winsorised(y, weights)
        centres = np.array([loss.start(y, weights) for loss in losses])
        self.x = np.zeros((len(losses), objective.design.width))
        self.x[:, self.table.rank :] = centres[:, None]
        self.unit = losses[0].unit(y, weights) or 1.0
        self.shapes = Shapes(statement, self.table, self.unit)
        # Pairs make countless rows that are all but equal. Wide margins spare the solver most.
        self._is_loose = any(len(own) > 1 for own in self.table.groups) and not statement.equations
        self.shapes.margin = (FIRST_MARGIN if self._is_loose else MARGIN) * self.unit
        self._bulk = y
        spread = sum(
            float(weights @ loss.values(y, c)) for loss, c in zip(losses, centres, strict=True)
        )
        self._floor = min(statement.small_cost, SMALL_OBJECTIVE * spread or math.inf)
        self.losses: Sequence[Loss] = losses
        self.certificate = Certificate(statement, options)
        self.n_points, self.obstacle = 0, "no solve converged"
        self.iterations, self.allowed = 0, math.inf
        self.metric: Floats | None = None

    @property
    def _is_lost(self) -> bool:
        return self.shapes.margin > WIDEST_MARGIN * self.unit

    def run(self) -> ProvenFit:
        """Return the best proven fit."""
        certificate = self.certificate
        last: tuple[Pool, Cuts] | None = None
        for _ in range(MAX_ROUNDS):
            pool, relaxed = Pool(self.shapes, at_points=False), Pool(self.shapes, at_points=True)
            self.n_points, halvings = pool.n_points, 1
            room = math.floor(math.log2(self.options.max_points / max(self.n_points, 1)))
            if last is not None:
                pool.inherit(*last)
            try:
                descent = self.tighten(pool)
                self._check(pool)
            except ContradictionError as error:
                self._explain(error, relaxed)
            else:
                last = pool, descent.nearest.cuts
                halvings = self._bound(descent, relaxed, is_last=room < 1)
            certificate.show_round(self.n_points, self.table.rank)
            is_closed = certificate.objective - certificate.lower < self.allowed
            if is_closed or self._is_lost or not self.n_points or room < 1:
                break
            for _ in range(min(halvings, room)):
                self.shapes.halve()
        if certificate.best is None:
            raise SolverError(f"the shapes could not be proven: {self.obstacle}")
        return certificate.best

    def tighten(self, pool: Pool) -> Descent:
        """Minimise under rows that imply the shapes."""
        steps, self.shapes.touching = self.objective.steps, set()
        # A constant meets most shapes but for their margins, which then can wait.
        pool.has_margins = self._may_touch()
        self.x = settle(pool, self.x)
        pool.has_margins = True
        descent = self._descend(pool, self.x)
        if descent.nearest.conflict is not None:
            descent = self._descend(pool, settle(pool, self.x))
        if self._is_loose and self.shapes.touching:  # a contact leaves no room for wide margins
            self._is_loose, self.shapes.margin = False, MARGIN * self.unit
            return self.tighten(pool)
        self.x, self.iterations = descent.x, self.objective.steps - steps
        self.metric = descent.model.metric
        return descent

    def value(self) -> float:
        """Return the objective at the present point."""
        return self.objective.value(self.statement.losses, self.x, self.objective.predict(self.x))

    def freedom(self) -> tuple[float, ...]:
        """Return each term's effective degrees of freedom, without regard to the shapes."""
        assert self.metric is not None
        shrunk = 2.0 * self.objective.ridge * (self.metric**2).sum(axis=2).mean(axis=0)
        return tuple(
            float(np.maximum(1.0 - shrunk[term.span], 0.0).sum()) for term in self.table.terms
        )

    def _may_touch(self) -> bool:
        signs = [(group.operator, np.sign(group.W.sum(axis=1))) for group in self.shapes.groups]
        rising, falling = ({op for op, own in signs if sign in own} for sign in (1.0, -1.0))
        return bool(self.statement.equations or rising & falling)

    def _scale(self, x: Floats) -> float:
        """Return the objective at x, without what wild values of y add to it."""
        losses, predictions = self.statement.losses, self.objective.predict(x)
        value = self.objective.value(losses, x, predictions)
        if self.is_robust:
            value = min(value, self.objective.value(losses, x, predictions, self._bulk))
        return max(value, self._floor)

    def _descend(self, pool: Pool, x: Floats) -> Descent:
        """Run Newton's method; on a loss with a kink, with that rounded ever less."""
        objective, gap_tol = self.objective, self.options.gap_tol
        losses, descent = self.statement.losses, None
        if not self.statement.has_kinks:
            tol = NEWTON_SHARE * gap_tol * self._floor
            descent = objective.minimise(losses, pool, x, tol)
            self.allowed = gap_tol * self._scale(descent.x)
            return descent
        width = FIRST_WIDTH * self._scale(x) / len(losses)
        for _ in range(MAX_NARROWINGS):
            self.losses = [SmoothedLoss(loss, width) for loss in losses]
            descent = objective.minimise(
                self.losses, pool, x, NEWTON_SHARE * width, descent and descent.duals
            )
            x, self.allowed = descent.x, gap_tol * self._scale(descent.x)
            if (
                descent.nearest.conflict is not None
                or self._kink_cost(x) <= KINK_SHARE * self.allowed
            ):
                break
            width *= NARROWING
        tol = NEWTON_SHARE**2 * self.allowed
        return objective.minimise(self.losses, pool, x, tol, descent and descent.duals)

    def _kink_cost(self, x: Floats) -> float:
        """Return what a loss with a kink exceeds its rounded form's tangents by."""
        objective, total = self.objective, 0.0
        for loss, own in zip(self.losses, objective.predict(x), strict=True):
            assert isinstance(loss, SmoothedLoss)
            total += float(objective.samples.weights @ loss.excess(objective.y, own))
        return total

    def _check(self, pool: Pool) -> None:
        """Keep the fit if its stored coefficients prove the shapes."""
        statement, rank = self.statement, self.table.rank
        # Stretches much finer than the solver's own would decide no more.
        arity = max(map(len, self.table.groups), default=1)
        cells = min(CHECKED_CELLS * self.n_points**arity, MAX_STATES)
        for _ in range(MAX_REPAIRS + 1):
            self.x = settle(pool, self.x)
            touching = tuple(sorted(self.shapes.touching))
            expansion = SplineExpansion.of_features(self.table, self.x[:, :rank].T)
            slopes = np.zeros((statement.space.n_inputs, len(self.x)))
            kept = self._flattened(expansion) if touching else expansion
            functions, biases = (
                Functions(statement.space.kernel, (kept,), slopes),
                self.x[:, rank:].ravel(),
            )
            if not (failing := unproven(statement, functions, biases, self.unit, cells, touching)):
                found = functions, biases, self.value(), self.unit
                effort = rank, self.n_points, self.iterations
                self.certificate.add_fit(ProvenFit(*found, *effort, touching))
                return
            self.obstacle = f"{' and '.join(dict.fromkeys(failing))} cannot be met beyond rounding"
            if not set(failing) & self.shapes.touching:
                self.shapes.margin *= REPAIR_FACTOR
            if self._is_lost:
                return

    def _flattened(self, expansion: SplineExpansion) -> SplineExpansion:
        """Make the stretches that are flat but for rounding exactly flat."""
        blocks = list(expansion.blocks)
        for t, group in enumerate(self.table.groups):
            if len(group) == 1 and isinstance(self.table.factor(group[0]), Numbers):
                is_new = np.abs(np.diff(blocks[t], axis=0, prepend=np.inf)) > FLAT * self.unit
                source = np.maximum.accumulate(is_new * np.arange(len(is_new))[:, None])
                blocks[t] = np.take_along_axis(blocks[t], source, axis=0)
        return SplineExpansion.of(self.table, blocks, len(self.x))

    def _bound(self, descent: Descent, relaxed: Pool, is_last: bool) -> int:
        """Bound the optimum by rows at points, and return the halvings that the gap calls for.

        The fit's own multipliers often do. If not, the rows' slack tells whether others could.
        """
        objective, losses = self.objective, self.losses
        if self.statement.has_kinks:  # with no width, the conjugate is the exact loss's own
            losses = [replace(loss, width=0.0) for loss in losses]  # type: ignore[type-var]
        cuts = relaxed.like(descent.nearest.cuts)
        bound = objective.lower_bound(losses, descent.model, cuts, descent.nearest.multipliers)
        z = descent.nearest.multipliers / self.allowed  # so that costs are shares of the gap
        cost = float(z @ cuts.sizes) * self.shapes.margin
        slack = float(z @ (cuts.values(descent.x) - descent.nearest.cuts.values(descent.x)))
        is_open = self.allowed < self.certificate.objective - bound < math.inf
        if is_open and (slack + cost <= 1.0 or is_last):
            relaxed.keep(cuts)
            own = objective.minimise(
                self.losses, relaxed, descent.x, NEWTON_SHARE**2 * self.allowed, descent.duals
            )
            if own.nearest.conflict is None:
                bound = max(bound, objective.lower_bound(losses, own.model, *own.nearest[1:3]))
        self.certificate.add_bound(bound)
        if self._is_loose and cost > MARGIN_SHARE:
            self.shapes.margin = max(self.shapes.margin * MARGIN_SHARE / cost, MARGIN * self.unit)
        fewest = int(slack + cost <= 1.0 or not self._is_loose)
        return max(
            math.ceil(math.log(max(slack / SLACK_SHARE, 1.0), 4.0)), fewest
        )  # slack is of order h²

    def _explain(self, error: ContradictionError, relaxed: Pool) -> None:
        """Raise if the shapes contradict each other at points, and not only on these stretches."""
        self.obstacle = f"{' and '.join(error.args)} leave each other no room: loosen one of them"
        try:
            settle(relaxed, self.x)
        except ContradictionError as certain:
            names = " and ".join(certain.args)
            raise InfeasibleError(f"no function of this kernel satisfies {names}") from None
