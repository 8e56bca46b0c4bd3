"""A spline's fit: minimise under rows that imply the shapes, check them, and bound the optimum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from socpkern._errors import InfeasibleError, SolverError
from socpkern._types import Floats
from socpkern.engines._progress import Progress
from socpkern.engines.spline._central_curve import CentralCurve
from socpkern.engines.spline._continuation import continued
from socpkern.engines.spline._model import ModelGap, Step
from socpkern.engines.spline._newton import Descent, Newton
from socpkern.engines.spline._proof import MAX_STATES, unproven
from socpkern.engines.spline._solver import ShapeSolver
from socpkern.engines.spline.objective._hessian import Hessian
from socpkern.engines.spline.objective._slabs import Held
from socpkern.engines.spline.shapes._listed import ContradictionError
from socpkern.engines.spline.shapes._shapes import Shapes
from socpkern.kernels.splines._cubics import DEGREE
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import as_table
from socpkern.problem._certificate import Certificate, ProvenFit
from socpkern.problem._functions import Functions
from socpkern.problem._losses import Loss
from socpkern.problem._options import Options
from socpkern.problem._samples import winsorised
from socpkern.problem._smooth_losses import SmoothedLoss
from socpkern.problem._statement import SMALL_OBJECTIVE, Statement


@dataclass(frozen=True)
class GapBudget:
    """How the allowed optimality gap is divided among its causes."""

    newton: float = 1e-3  # what a last step of Newton's method may still promise
    dual: float = 0.05  # slopes of the rows that are not quite the best for the lower bound
    settled: float = 0.7  # a bound that is this close needs no better slopes
    shapes: float = 0.8  # the gap of its quadratic model, of what the kink leaves
    kink: float = 0.3  # rounding the kink of a loss
    first_width: float = 0.1  # of that rounding, in units of the loss
    narrowing: float = 0.2  # the factor from each width to the next
    max_narrowings: int = 16
    max_polishing_steps: int = 6  # more descents, before a gap is blamed on the shapes
    slow_polishing: float = 0.5  # after one that leaves so much of the gap, they go on at points
    tightening: float = 0.25  # the factor on the shapes' part after a round that leaves a gap
    max_rounds: int = 8


@dataclass(frozen=True)
class FinalCheck:
    """What is done so that rounding cannot undo a shape."""

    max_repairs: int = 3  # wider margins, where large coefficients round by more than the usual
    widening: float = 30.0
    widest_margin: float = 1e-3  # in units: repairs that come so far only chase their own rounding
    cells: int = 64  # that the check may examine for each combination of the solver's states
    flat: float = 1e-12  # in units: at a contact, neighbouring coefficients this close become equal


GAP, CHECK = GapBudget(), FinalCheck()


class SplineSearch:
    """Goes round until the gap is closed, or until nothing more can be done.

    Given a `shared` central curve, Newton's method has the objective of the deviations from it.
    """

    def __init__(
        self,
        statement: Statement,
        options: Options,
        newton: Newton,
        shared: CentralCurve | None = None,
    ) -> None:
        self.statement, self.options, self.newton, self.shared = statement, options, newton, shared
        self.objective = objective = newton.objective
        self.table, samples, losses = objective.design.table, statement.samples, statement.losses
        y, weights = samples.target(0), samples.weights
        self.is_robust = losses[0].is_robust
        if self.is_robust:  # wild values of y hardly move the fit, so they set no scale either
            y = winsorised(y, weights)
        centres = np.array([loss.start(y, weights) for loss in losses])
        self.x = np.zeros((len(losses), objective.design.width))
        self.x[:, self.table.rank :] = centres[:, None]
        self.unit = losses[0].unit(y, weights) or 1.0
        self.shapes = Shapes(statement, self.unit, options, shared)
        spread = sum(
            float(weights @ loss.values(y, c)) for loss, c in zip(losses, centres, strict=True)
        )
        self._floor = min(statement.small_cost, SMALL_OBJECTIVE * spread or math.inf)
        if shared:
            y = winsorised(objective.statement.samples.target(0), weights)
            self.x[:, self.table.rank :] = [[loss.start(y, weights)] for loss in losses]
        has_wild = self.is_robust and (y != objective.statement.samples.target(0)).any()
        self._bulk = (float(y.min()), float(y.max())) if has_wild else None
        self.losses: Sequence[Loss] = losses
        self.certificate = Certificate(statement, options)
        self.obstacle, self.iterations, self.allowed = "no solve converged", 0, math.inf
        self.hessian: Hessian | None = None
        self._touching_x: Floats | None = None  # the best fit, if its shapes touch
        self._bounding_steps: list[Step] = []
        self._is_feasible = False  # whether some start has met the shapes
        share = GAP.shapes * (1.0 - GAP.kink * statement.has_kinks) * options.gap_tol
        self._model_gap = ModelGap(share, self._floor)
        self.solver = ShapeSolver(self.shapes, spread or self._floor, self._model_gap)

    @property
    def _is_lost(self) -> bool:
        return self.shapes.margin > CHECK.widest_margin * self.unit

    def run(self, needs_bound: bool = True) -> ProvenFit:
        """Return the best proven fit, or if no lower bound is needed the first."""
        certificate, shapes, progress = self.certificate, self.shapes, Progress(patience=2)
        for _ in range(GAP.max_rounds):
            try:
                descent = self.tighten()
                if needs_bound:
                    self._bound(descent)
                is_coarse = self.value() - certificate.lower >= self.allowed
                is_proven = self._check()
            except ContradictionError as error:
                self._explain(error)
                is_proven = is_coarse = False
            if is_proven and not needs_bound:
                break
            certificate.show_round(shapes.n_points, self.table.rank)
            if certificate.objective - certificate.lower < self.allowed or self._is_lost:
                break
            if is_proven and not (certificate.lower or shapes.touching):
                break  # the penalty is too weak for any bound but zero
            progress.note(certificate.objective - certificate.lower, self.solver.work)
            # What the interior-point method leaves unproven calls for stiffer rows, not for more.
            may_keep_meshes = is_proven or (shapes.suits_interior and self._is_feasible)
            if progress.is_stalled or not (shapes.rows and (may_keep_meshes or shapes.halve())):
                break
            # A gap that only the last move onto the rows has opened needs no finer meshes either.
            self._model_gap.share *= GAP.tightening if is_proven and is_coarse else 1.0
            self.solver.stiffen()
        if certificate.best is None:
            raise SolverError(f"the shapes could not be proven: {self.obstacle}")
        return certificate.best

    def tighten(self, similar: Descent | None = None) -> Descent:
        """Minimise under rows that imply the shapes. `similar` is a fit under other shapes."""
        steps = self.newton.steps
        if not self.shapes.suits_interior:  # the active set finds the contacts at each step
            self.shapes.touching = set()
        if not self.solver.may_refine:  # a fit that will not be proven needs no margins
            self.shapes.touching = {name for rows in self.shapes.rows for name in rows.names}
        self.x = self._resumed(similar) if similar else self.solver.start(self.x)
        self._is_feasible = True
        descent = self._descend(self.x, similar.duals if similar else None)
        self.x, self.iterations = descent.x, self.newton.steps - steps
        self.hessian = descent.hessian
        return descent

    def _resumed(self, similar: Descent) -> Floats:
        """Return a point that meets the shapes. A fit's last model gives one without a Hessian."""
        if similar.duals is None:  # an exact model is minimised from any point
            return similar.x
        model, losses = similar.model, self.statement.losses
        value = self.objective.value(losses, x := model.position.x)
        found = self.solver.minimise(x, model.gradient, similar.hessian, value, True).x
        if self.shapes.suits_interior:
            return found
        starts = self.solver.start(similar.x), found
        return min(starts, key=lambda x: self.objective.value(losses, x))

    def value(self) -> float:
        """Return the objective at the present point."""
        return self.objective.value(self.statement.losses, self.x)

    def freedom(self) -> tuple[float, ...]:
        """Return each term's effective degrees of freedom, without regard to the shapes."""
        assert self.hessian is not None
        shrunk = 2.0 * self.objective.ridge * self.hessian.inverse_diagonal().mean(axis=0)
        table, shares = self.table, np.maximum(1.0 - shrunk[: self.table.rank], 0.0)
        return tuple(np.bincount(table.effect_of_features, shares, len(table.groups)).tolist())

    def _scale(self, x: Floats) -> float:
        """Return the objective at x without what wild values of y add to it, and note that part."""
        losses = self.statement.losses
        value = self.objective.value(losses, x)
        if self._bulk is not None:
            self._model_gap.wild = max(value - self.objective.value(losses, x, self._bulk), 0.0)
        return self._model_gap.scale(value)

    def _first_width(self, x: Floats) -> float:
        return GAP.first_width * self._scale(x) / len(self.statement.losses)

    def _descend(self, x: Floats, duals: Held | None) -> Descent:
        """Run Newton's method; on a loss with a kink, with that rounded ever less."""
        newton, solver, gap_tol = self.newton, self.solver, self.options.gap_tol
        losses, descent = self.statement.losses, None
        if not self.statement.has_kinks:
            if self._bulk:
                self._scale(x)  # which tells the solver what wild values add
            if duals is None:
                x, duals = continued(newton, solver, x, self._first_width)
            descent = newton.minimise(losses, solver, x, GAP.newton * gap_tol * self._floor, duals)
            self.allowed = gap_tol * self._scale(descent.x)
            return descent
        width = self._first_width(x)
        for _ in range(GAP.max_narrowings):
            self.losses = [SmoothedLoss(loss, width) for loss in losses]
            descent = newton.minimise(
                self.losses, solver, x, GAP.newton * width, descent and descent.duals
            )
            x, self.allowed = descent.x, gap_tol * self._scale(descent.x)
            if self.objective.kink_cost(self.losses, x) <= GAP.kink * self.allowed:
                break
            width *= GAP.narrowing
        tol = GAP.newton**2 * self.allowed
        return newton.minimise(self.losses, solver, x, tol, descent and descent.duals)

    def _check(self) -> bool:
        """Keep the fit if its stored coefficients prove the shapes, and say whether they do."""
        statement, table = self.statement, as_table(self.statement.space.kernel)
        # Subintervals much finer than the solver's own would decide no more.
        arity = max(map(len, table.groups), default=1)
        cells = min(CHECK.cells * self.shapes.n_points**arity, MAX_STATES)
        x = self.x
        for repairs in range(CHECK.max_repairs + 1):
            x = self.solver.settle(x, has_margins=True, repairs=repairs)
            touching = tuple(sorted(self.shapes.touching))
            whole = self.shared.plus(x) if self.shared else x
            expansion = SplineExpansion.of_features(table, whole[:, : table.rank].T)
            slopes = np.zeros((statement.space.n_inputs, len(x)))
            kept = self._flattened(expansion) if touching else expansion
            functions, biases = (
                Functions(statement.space.kernel, (kept,), slopes),
                whole[:, table.rank :].ravel(),
            )
            limits = self.unit, cells, touching, self.shapes.subintervals
            if not (failing := unproven(statement, functions, biases, *limits)):
                self.x = x
                effort = table.rank, self.shapes.n_points, self.iterations
                fit = ProvenFit(functions, biases, self.value(), self.unit, *effort, touching)
                if fit.objective < self.certificate.objective:
                    self._touching_x = x if touching else None
                self._tolerate_contacts()
                self.certificate.add_fit(fit)
                return True
            self.obstacle = f"{' and '.join(dict.fromkeys(failing))} cannot be met beyond rounding"
            if not set(failing) & self.shapes.touching:
                self.shapes.margin *= CHECK.widening
            if self._is_lost:
                break
        return False

    def _tolerate_contacts(self) -> None:
        """Let a fit lie below a bound by as much as its contacts miss that bound's inequality."""
        if (x := self._touching_x) is not None:
            misses = (own.constant - float(np.vdot(own.pull, x)) for own in self._bounding_steps)
            self.certificate.tolerated = max([0.0, *misses])

    def _flattened(self, expansion: SplineExpansion) -> SplineExpansion:
        """Make the pieces that are flat but for rounding, or by the shapes, exactly flat."""
        blocks, table = list(expansion.blocks), as_table(self.statement.space.kernel)
        for t, group in enumerate(table.groups):
            if len(group) == 1 and isinstance(factor := table.factor(group[0]), Numbers):
                is_new = np.abs(np.diff(blocks[t], axis=0, prepend=np.inf)) > CHECK.flat * self.unit
                for lower, upper in (flat[1:] for flat in factor.flats if flat[0] == 1):
                    pieces = factor.cubics.subintervals(lower, upper).piece
                    is_new[pieces[0] + 1 : pieces[-1] + DEGREE + 1] &= lower == upper
                source = np.maximum.accumulate(is_new * np.arange(len(is_new))[:, None])
                blocks[t] = np.take_along_axis(blocks[t], source, axis=0)
        return SplineExpansion.of(table, blocks, len(self.x))

    def _bound(self, descent: Descent) -> None:
        """Bound the optimum by the inequality that the last step's multipliers give."""
        losses = self.losses
        if self.statement.has_kinks:  # with no width, the conjugate is the exact loss's own
            losses = [replace(loss, width=0.0) for loss in losses]  # type: ignore[type-var]
        accuracy, is_relaxed, last_gap = GAP.dual * self.allowed, False, math.inf
        for step in range(GAP.max_polishing_steps + 1):
            value = self.value()
            goal = value - GAP.settled * self.allowed
            bound = self.newton.lower_bound(losses, descent, accuracy, goal)
            self._bounding_steps.append(descent.nearest)
            self._tolerate_contacts()
            self.certificate.add_bound(bound)
            is_closed = value - self.certificate.lower < self.allowed
            if is_closed or descent.duals is None or step == GAP.max_polishing_steps:
                break
            is_slow, last_gap = value - bound > GAP.slow_polishing * last_gap, value - bound
            if is_slow and is_relaxed:
                break
            if is_relaxed := is_relaxed or (is_slow and bool(self.shapes.rows)):
                descent = self._relaxed(descent)
                continue
            # The objective may have settled before the loss's slopes, which the bound needs.
            descent = self.newton.minimise(
                self.losses, self.solver, self.x, accuracy, descent.duals
            )
            self.x = descent.x

    def _relaxed(self, descent: Descent) -> Descent:
        """Descend under the rows at points, whose own multipliers suit a loss with bounded slopes.

        Any slopes give a bound. So a kink is rounded as widely as the gap allows, to steady them.
        """
        least = GAP.kink * self.allowed / len(self.losses)
        losses = [
            replace(own, width=max(own.width, least)) if isinstance(own, SmoothedLoss) else own
            for own in self.losses
        ]
        return self.newton.relax(losses, self.solver, descent, GAP.newton**2 * self.allowed)

    def _explain(self, error: ContradictionError) -> None:
        """Raise if the shapes contradict each other at points, and not only on these meshes."""
        self.obstacle = f"{' and '.join(error.args)} leave each other no room: loosen one of them"
        if self._is_feasible:  # so the contradiction is made of margins, or of rounding
            return
        try:
            self.solver.settle(self.x, has_margins=False, is_relaxed=True)
        except ContradictionError as certain:
            names = " and ".join(certain.args)
            raise InfeasibleError(f"no function of this kernel satisfies {names}") from None
