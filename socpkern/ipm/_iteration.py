"""The primal-dual iteration, blind to the structure of the program.

It solves  min ½xᵀPx + qᵀx  subject to  Ax + s = b, s in the cone,  by Mehrotra's method on

    Px + Aᵀz + τq = 0,    Ax + s − τb = 0,    qᵀx + bᵀz + xᵀPx/τ + κ = 0,    s∘z = 0,  τκ = 0.

This homogeneous embedding ends with τ = 0 and a certificate when there is no solution. Without
it τ stays 1, which saves one of the three solves of an iteration.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from socpkern._types import Floats
from socpkern.ipm._cones import Cones, boundary_rate, correction, update_scaling
from socpkern.ipm._jit import direct
from socpkern.ipm._result import Result as Result
from socpkern.ipm._result import Settings as Settings
from socpkern.ipm._result import Status
from socpkern.ipm._vectors import accumulate, combine, largest, residual

STEP_FRACTION = 0.99  # of the way to the boundary
INACCURATE = 1e-4  # the error that still earns "inaccurate" after a stall or at the limit
CERTIFICATE = 1e-8  # relative residual at which a ray proves infeasibility
CENTRING = 2.5  # σ = (1 − the predictor's step) to this power
SHORT_PREDICTOR = 0.125
SHORTEST_STEP = 1e-7
PATIENCE = 8  # iterations without a better iterate that make a stall
EARLY = 1e-3  # above this error the matrix is well conditioned, and solves go unchecked
REFINEMENT = 1e-3  # a solve's residual, relative to the dual residual that it is to remove


class Units(NamedTuple):
    """Natural sizes, below which errors count as absolute."""

    primal: float = 1.0
    dual: float = 1.0
    objective: float = 1.0


class NewtonSystem(Protocol):
    """A cone program that can solve  [P Aᵀ; A −W²] [dx; dz] = [rx; rz]."""

    q: Floats
    b: Floats
    constant: float
    cones: Cones
    units: Units

    def start(self) -> tuple[Floats, Floats, Floats]:
        """Return x, and s and z inside the cone."""

    def multiply(self, x: Floats, z: Floats, Px: Floats, Ax: Floats, Atz: Floats) -> None:
        """Write the three products."""

    def factor(self) -> bool:
        """Factorise at the current scaling, and say whether that worked."""

    def solve(
        self, rx: Floats, rz: Floats, dx: Floats, dz: Floats, Adx: Floats, accuracy: float
    ) -> None:
        """Write dx, dz and A dx, refining until the residual is below `accuracy`."""


class _Progress(NamedTuple):
    objective: float
    primal: float
    dual: float
    gap: float

    @property
    def error(self) -> float:
        total = self.primal + self.dual + self.gap
        return max(self.primal, self.dual, self.gap) if math.isfinite(total) else math.inf


class _Point:
    """An iterate or a direction: x, s and z as views of one vector, then τ and κ."""

    def __init__(self, n: int, m: int) -> None:
        self.vector = np.zeros(n + 2 * m)
        self.x, self.s, self.z = self.vector[:n], self.vector[n : n + m], self.vector[n + m :]
        self.tau = self.kappa = 0.0


class Iteration:
    """The state of the method. Every vector is allocated here, once."""

    def __init__(self, system: NewtonSystem, settings: Settings) -> None:
        self.system, self.cones, self.verbose = system, system.cones, settings.verbose
        self.embedded = embedded = settings.embedded
        self.tol, self.count, self.length = min(settings.tol, settings.feasibility), 0, 1.0
        n, m = len(system.q), len(system.b)
        self.point, self.step = _Point(n, m), _Point(n, m)
        self.ray = _Point(n, m) if embedded else self.step
        self.Px, self.Atz, self.rx, self.rhs_x = np.zeros((4, n))
        self.Ax, self.rz, self.rhs_z, self.centring = np.zeros((4, m))
        point = self.point
        point.x[:], point.s[:], point.z[:] = system.start()
        self.degree = float(self.cones.share.sum())
        point.tau = 1.0
        if embedded:
            point.kappa = float(point.s @ point.z) / self.degree if self.degree else 1.0
        self.mu = self.r_tau = self.accuracy = self.curvature = self.qx = self.bz = 0.0

    def measure(self) -> _Progress:
        """Compute the residuals, and from them the relative errors of the iterate."""
        system, point, tau, units = self.system, self.point, self.point.tau, self.system.units
        system.multiply(point.x, point.z, self.Px, self.Ax, self.Atz)
        dual, dual_size, xPx, qx, x_rx = residual(
            self.Px, self.Atz, tau, system.q, point.x, self.rx
        )
        primal, primal_size, sz, bz, z_rz = residual(
            point.s, self.Ax, -tau, system.b, point.z, self.rz
        )
        self.qx, self.bz = qx, bz
        self.r_tau = qx + bz + xPx / tau + point.kappa
        self.mu = (sz + tau * point.kappa) / max(self.degree + self.embedded, 1e-300)
        dual_size = max(dual_size, tau * units.dual)
        self.accuracy = REFINEMENT * max(dual, self.tol * dual_size)
        objective = (0.5 * xPx / tau + qx) / tau + system.constant
        # Residuals move the objective too, so they count beside the complementarity.
        gap = (abs(sz) + abs(x_rx) + abs(z_rz)) / tau / tau
        progress = _Progress(
            objective,
            primal / max(primal_size, tau * units.primal),
            dual / dual_size,
            gap / max(abs(objective), units.objective),
        )
        if progress.error > EARLY and not (self.embedded or self.cones.zero):
            self.accuracy = math.inf
        if self.verbose:
            if not self.count:
                print("iter       objective    primal      dual       gap   step")
            errors = "  ".join(f"{error:8.1e}" for error in progress[1:])
            print(f"{self.count:4d} {objective:15.8e}  {errors}  {self.length:5.3f}")
        return progress

    def certificate(self) -> Status | None:
        """Return what the iterate proves, if it has become a ray."""
        point, system = self.point, self.system
        if point.kappa <= point.tau * system.units.objective:
            return None
        if self.bz < 0.0:
            strength = -self.bz / float(np.abs(system.b) @ np.abs(point.z))
            if largest(self.Atz) <= CERTIFICATE * min(strength * largest(point.z), -self.bz):
                return "infeasible"
        if self.qx < 0.0:
            strength = -self.qx / float(np.abs(system.q) @ np.abs(point.x))
            error = max(largest(self.Px), largest(self.Ax + point.s))
            if error <= CERTIFICATE * min(strength * largest(point.x), -self.qx):
                return "unbounded"
        return None

    def advance(self) -> bool:
        """Take one predictor-corrector step, and say whether it made any way."""
        point, step = self.point, self.step
        if not (direct(update_scaling)(self.cones, point.s, point.z) and self.system.factor()):
            return False
        if self.embedded:
            self._find_ray()
        self._find_step(1.0, point.s, point.tau * point.kappa, math.inf)
        reach = self._step_length(1.0)
        sigma = (1.0 - reach) ** CENTRING
        # After a short predictor, its full second-order term would overshoot.
        weight = min(1.0, reach / SHORT_PREDICTOR)
        target = sigma * self.mu
        direct(correction)(self.cones, point.z, step.s, step.z, target, weight, self.centring)
        accumulate(1.0, point.s, self.centring)
        pair = point.tau * point.kappa + weight * step.tau * step.kappa - target
        # The embedding needs residuals and gap to fall together; without it, feasibility may lead.
        self._find_step(1.0 - sigma if self.embedded else 1.0, self.centring, pair, self.accuracy)
        length = self._step_length(STEP_FRACTION)
        accumulate(length, step.vector, point.vector)
        point.tau += length * step.tau
        point.kappa += length * step.kappa
        self.count, self.length = self.count + 1, length
        return length > SHORTEST_STEP

    def _find_ray(self) -> None:
        """Solve for the change of (x, s, z) with τ, whose right-hand side is (−q, b).

        The iterate over τ nearly solves that system. Solving for the difference keeps b from
        meeting the huge weights of active rows.
        """
        point, ray = self.point, self.ray
        combine(-1.0, self.rx, 0.0, self.rx, self.rhs_x)
        combine(-1.0, self.rz, 2.0, point.s, self.rhs_z)
        self.system.solve(self.rhs_x, self.rhs_z, ray.x, ray.z, ray.s, self.accuracy)
        # Minus τ times the gap equation's coefficient of dτ; the large terms cancel by hand.
        self.curvature = 2.0 * point.kappa - self.r_tau - self._gap_change(ray) / point.tau
        combine(-1.0, self.rz, -1.0, ray.s, ray.s)
        accumulate(1.0, point.vector, ray.vector)
        ray.vector /= point.tau

    def _gap_change(self, step: _Point) -> float:
        """Return τ (q + 2Px/τ)ᵀdx + τ bᵀdz."""
        linear = float(self.system.q @ step.x + self.system.b @ step.z)
        return self.point.tau * linear + 2.0 * float(self.Px @ step.x)

    def _find_step(self, shrink: float, centring: Floats, pair: float, accuracy: float) -> None:
        """Remove `shrink` of the residuals, with ds + W²dz = −centring and κdτ + τdκ = −pair."""
        point, step = self.point, self.step
        combine(-shrink, self.rx, 0.0, self.rx, self.rhs_x)
        combine(-shrink, self.rz, 1.0, centring, self.rhs_z)
        if self.embedded:
            accuracy = self.accuracy
        self.system.solve(self.rhs_x, self.rhs_z, step.x, step.z, self.Ax, accuracy)
        # Taking ds from the primal equation keeps a solve's errors out of the feasibility.
        combine(-shrink, self.rz, -1.0, self.Ax, step.s)
        if self.embedded:
            excess = shrink * point.tau * self.r_tau - pair + self._gap_change(step)
            step.tau = excess / self.curvature if self.curvature else 0.0
            step.kappa = -(pair + point.kappa * step.tau) / point.tau
            accumulate(step.tau, self.ray.vector, step.vector)
        if self.cones.zero:
            step.s[: self.cones.zero] = 0.0

    def _step_length(self, fraction: float) -> float:
        point, step = self.point, self.step
        rate = direct(boundary_rate)(self.cones, point.s, step.s, point.z, step.z)
        if self.embedded:
            rate = max(rate, -step.tau / point.tau, -step.kappa / point.kappa)
        return fraction / max(rate, fraction)


def iterate(system: NewtonSystem, settings: Settings) -> Result:
    """Run the method until it has an answer, a certificate, or no more progress."""
    tol, feasibility, max_iterations, embedded, _ = settings
    state = Iteration(system, settings)
    point, best = state.point, _Point(len(system.q), len(system.b))
    least, grade, objective, idle = math.inf, math.inf, math.nan, 0
    status: Status = "max_iterations"
    for count in range(max_iterations + 1):
        progress = state.measure()
        error = max(progress.error, progress.primal * tol / feasibility)
        if error < least:
            least, grade, objective, idle = error, progress.error, progress.objective, 0
            combine(1.0 / point.tau, point.vector, 0.0, point.vector, best.vector)
        elif grade < INACCURATE:
            idle += 1
        if least <= tol:
            status = "optimal"
            break
        if progress.error < math.inf and embedded and (proof := state.certificate()):
            return _proof(state, proof, count)
        if count == max_iterations:
            break
        stalled = idle >= PATIENCE or progress.error == math.inf or point.tau < 1e-100
        if stalled or not state.advance():
            status = "numerical_error"
            break
    if status != "optimal" and grade <= INACCURATE:
        status = "inaccurate"
    return Result(status, best.x, best.s, best.z, objective, count)


def _proof(state: Iteration, status: Status, count: int) -> Result:
    point = state.point
    x, s, z = (np.full_like(part, np.nan) for part in (point.x, point.s, point.z))
    if status == "infeasible":
        return Result(status, x, s, point.z / -state.bz, math.inf, count)
    return Result(status, point.x / -state.qx, point.s / -state.qx, z, -math.inf, count)
