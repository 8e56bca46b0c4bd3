"""A spline's fit: minimise, bound, prove, and tighten while the gap is open.

docs/splines.md has the steps under "The search".
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from socpkern._errors import InfeasibleError, SolverError
from socpkern._types import Floats
from socpkern.engines._progress import Progress
from socpkern.engines.spline._central_curve import CentralCurve
from socpkern.engines.spline._minimiser import GAP, Minimiser, Minimum
from socpkern.engines.spline.newton._newton import Descent
from socpkern.engines.spline.objective._dual_bound import lower_bound
from socpkern.engines.spline.objective._hessian import Hessian
from socpkern.engines.spline.objective._objective import as_smooth
from socpkern.engines.spline.proof._final_check import final_check
from socpkern.engines.spline.shapes._active_set import ContradictionError
from socpkern.engines.spline.shapes._projection import project
from socpkern.engines.spline.shapes._rows import Cut
from socpkern.kernels.splines._table import as_table
from socpkern.problem._certificate import Certificate, ProvenFit
from socpkern.problem._options import Options
from socpkern.problem._smooth_losses import SmoothedLoss


@dataclass(frozen=True)
class SearchLimits:
    """How far the search goes for a close bound."""

    max_rounds: int = 8
    # After a round whose bound was too low, the quadratic models may leave this share of their gap.
    tightening: float = 0.25
    # The share of the allowed gap for losses' slopes that are not quite the best for the bound.
    slopes: float = 0.05
    # A bound within this share of the allowed gap needs no better slopes.
    close_bound: float = 0.7
    # So many more descents may improve the slopes, before a gap is blamed on the shapes.
    max_polishes: int = 6
    # After a descent that leaves this share of the gap, they go on under the rows at points.
    slow_polish: float = 0.5


LIMITS = SearchLimits()


class SplineSearch:
    """Starts from the coordinates x. One that `needs_bound` goes on until its gap is closed."""

    def __init__(
        self,
        minimiser: Minimiser,
        options: Options,
        x: Floats,
        central: CentralCurve | None,
        needs_bound: bool,
    ) -> None:
        self.minimiser, self.shapes, self.x = minimiser, minimiser.shapes, x
        self.certificate = Certificate(minimiser.statement, options)
        self._central, self._needs_bound = central, needs_bound
        self._progress = Progress(patience=2, most_rounds=LIMITS.max_rounds)
        self._allowed_gap, self._n_steps = math.inf, 0
        self._hessian: Hessian | None = None
        self._cuts: list[Cut] = []  # that have given bounds
        self._touching_x: Floats | None = None  # the best fit, if its shapes touch
        self._obstacle = "no solve converged"  # why there is no proven fit, if there is none
        self._is_stuck = False  # whether another round would repeat the last one

    def run(self) -> ProvenFit:
        """Return the best proven fit."""
        while not self._is_finished:
            try:
                minimum = self._minimise()
                is_coarse = self._needs_bound and self._bound(minimum) >= self._allowed_gap
                is_proven = self._prove()
            except ContradictionError as error:
                self._explain(error)
                is_proven = is_coarse = False
            self._tighten(is_proven, is_coarse)
        if self.certificate.best is None:
            raise SolverError(f"the shapes could not be proven: {self._obstacle}")
        return self.certificate.best

    @property
    def _is_finished(self) -> bool:
        """The one test for stopping."""
        certificate, margins = self.certificate, self.shapes.margins
        if self._progress.is_stalled or self._is_stuck or margins.is_too_wide:
            return True
        is_closed = certificate.objective - certificate.lower < self._allowed_gap
        # Under a penalty too weak for any bound but zero, no round would give a better one.
        has_no_bound = not (self._needs_bound and (certificate.lower or margins.touching))
        return certificate.best is not None and (is_closed or has_no_bound)

    def _minimise(self) -> Minimum:
        earlier_steps = self.minimiser.newton.n_steps
        minimum = self.minimiser.minimise(self.x)
        self.x, self._hessian = minimum.descent.x, minimum.descent.hessian
        self._allowed_gap = minimum.allowed_gap
        self._n_steps = self.minimiser.newton.n_steps - earlier_steps
        return minimum

    def _bound(self, minimum: Minimum) -> float:
        """Add the bound that the last step's cut gives, and return the gap that it leaves.

        The objective may have converged before the losses' slopes, which the bound needs. So while
        the gap is open, Newton's method goes on, and if that gains little, at points.
        """
        descent, is_relaxed, last_gap = minimum.descent, False, math.inf
        for polishes in range(LIMITS.max_polishes + 1):
            value = self.minimiser.value(self.x)
            gap = value - self._add_bound(minimum, descent, value)
            is_slow, last_gap = gap > LIMITS.slow_polish * last_gap, gap
            is_spent = (
                polishes == LIMITS.max_polishes or descent.duals is None or (is_slow and is_relaxed)
            )
            if is_spent or value - self.certificate.lower < self._allowed_gap:
                break
            is_relaxed = is_relaxed or (is_slow and bool(self.shapes.rows))
            descent = (self._polish_at_points if is_relaxed else self._polish)(minimum, descent)
        return value - self.certificate.lower

    def _add_bound(self, minimum: Minimum, descent: Descent, value: float) -> float:
        losses = as_smooth(minimum.losses)
        if self.minimiser.statement.has_kinks:  # with no width, the conjugate is the exact loss's
            losses = [replace(loss, width=0.0) for loss in losses]  # type: ignore[type-var]
        accuracy, goal = (
            LIMITS.slopes * self._allowed_gap,
            value - LIMITS.close_bound * self._allowed_gap,
        )
        model = descent.quadratic, descent.hessian, descent.step.cut
        bound = lower_bound(self.minimiser.objective, losses, *model, accuracy, goal)
        self._cuts.append(descent.step.cut)
        self._tolerate_contacts()
        self.certificate.add_bound(bound)
        return bound

    def _polish(self, minimum: Minimum, descent: Descent) -> Descent:
        minimiser, tol = self.minimiser, LIMITS.slopes * self._allowed_gap
        descent = minimiser.newton.minimise(
            minimum.losses, minimiser.solver.minimise, self.x, tol, minimiser.gap, descent.duals
        )
        self.x = descent.x
        return descent

    def _polish_at_points(self, minimum: Minimum, descent: Descent) -> Descent:
        """Descend under the rows at points, whose own multipliers suit a loss with bounded slopes.

        Any slopes give a bound. So a kink is rounded as widely as the gap allows, to steady them.
        """
        width = GAP.kink * self._allowed_gap / len(minimum.losses)
        losses = [
            replace(loss, width=max(loss.width, width)) if isinstance(loss, SmoothedLoss) else loss
            for loss in as_smooth(minimum.losses)
        ]
        solve, tol = self.minimiser.solver.minimise_at_points, GAP.newton**2 * self._allowed_gap
        return self.minimiser.newton.descend(losses, solve, descent.x, tol, descent.duals)

    def _prove(self) -> bool:
        """Add the fit if its stored coefficients prove the shapes, and say whether they do."""
        shapes, minimiser = self.shapes, self.minimiser
        checked = final_check(shapes, self._central, self.x, minimiser.projection_cost)
        if checked.failing:
            names = " and ".join(dict.fromkeys(checked.failing))
            self._obstacle = f"{names} cannot be met beyond rounding"
            return False
        self.x, touching = checked.x, tuple(sorted(shapes.margins.touching))
        effort = as_table(minimiser.statement.space.kernel).rank, shapes.n_points, self._n_steps
        solution = checked.functions, checked.biases, minimiser.value(self.x), minimiser.unit
        fit = ProvenFit(*solution, *effort, touching)
        if fit.objective < self.certificate.objective:
            self._touching_x = self.x if touching else None
        self._tolerate_contacts()
        self.certificate.add_fit(fit)
        return True

    def _tighten(self, is_proven: bool, is_coarse: bool) -> None:
        """Note the round, and unless it was the last, make the rows stiffer or finer."""
        certificate, minimiser, shapes = self.certificate, self.minimiser, self.shapes
        if self._needs_bound or not is_proven:
            certificate.show_round(shapes.n_points, minimiser.objective.design.table.rank)
        self._progress.note(certificate.objective - certificate.lower, minimiser.solver.work)
        if self._is_finished:
            return
        # What the interior-point method leaves unproven calls for stiffer rows, not for more.
        keeps_meshes = is_proven or (shapes.suits_interior and minimiser.has_met_shapes)
        self._is_stuck = not (shapes.rows and (keeps_meshes or shapes.halve()))
        # A gap that only the projection onto the rows has opened needs no finer meshes.
        if is_proven and is_coarse:
            minimiser.gap.tighten(LIMITS.tightening)
        minimiser.solver.stiffen()

    def _tolerate_contacts(self) -> None:
        """Let a fit lie below a bound by as much as its contacts miss that bound's cut."""
        if (x := self._touching_x) is not None:
            self.certificate.tolerate(max([0.0, *(-cut.slack(x) for cut in self._cuts)]))

    def _explain(self, error: ContradictionError) -> None:
        """Raise if the shapes contradict each other at points, and not only on these meshes."""
        self._obstacle = f"{' and '.join(error.args)} leave each other no room: loosen one of them"
        if self.minimiser.has_met_shapes:  # so the contradiction is made of margins, or of rounding
            return
        shapes, cost = self.shapes, self.minimiser.projection_cost
        try:
            project(shapes, shapes.at_points, self.x, cost, has_margins=False)
        except ContradictionError as certain:
            names = " and ".join(certain.args)
            raise InfeasibleError(f"no function of this kernel satisfies {names}") from None

    def freedom(self) -> tuple[float, ...]:
        """Return each term's effective degrees of freedom, without regard to the shapes."""
        assert self._hessian is not None
        objective = self.minimiser.objective
        shrunk = 2.0 * objective.ridge * self._hessian.inverse_diagonal().mean(axis=0)
        table = objective.design.table
        shares = np.maximum(1.0 - shrunk[: table.rank], 0.0)
        return tuple(np.bincount(table.effect_of_features, shares, len(table.groups)).tolist())
