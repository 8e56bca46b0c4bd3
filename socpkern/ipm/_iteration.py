"""The primal-dual iteration, blind to the structure of the program.

It solves  min ½xᵀPx + qᵀx  subject to  Ax + s = b, s in the cone,  by Mehrotra's method on

    Px + Aᵀz + τq = 0,    Ax + s − τb = 0,    qᵀx + bᵀz + xᵀPx/τ + κ = 0,    s∘z = 0,  τκ = 0.

This homogeneous embedding ends with τ = 0 and a certificate when there is no solution.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from socpkern._types import Floats
from socpkern.ipm._cones import Cones, boundary_rate, correction, update_scaling
from socpkern.ipm._result import Result as Result
from socpkern.ipm._result import SolverSettings as SolverSettings
from socpkern.ipm._result import Status

STEP_FRACTION = 0.99  # the share of the way to the cone's boundary that a step goes
INACCURATE = 1e-4  # the error that still earns "inaccurate" after a stall or at the limit
CERTIFICATE = 1e-8  # relative residual at which a ray proves infeasibility
CENTRING = 2.5  # σ = (1 − the predictor's step) to this power
# After a predictor step shorter than this, its second-order term is scaled down in proportion.
SHORT_PREDICTOR = 0.25
SHORTEST_STEP = 1e-7  # a step of at most this length counts as a failure
VANISHED = 1e-100  # the τ below which x/τ means nothing
PATIENCE = 8  # so many iterations without a better iterate are a stall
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


class IterateErrors(NamedTuple):
    """An iterate's objective, and its relative errors."""

    objective: float
    primal: float
    dual: float
    gap: float

    @property
    def error(self) -> float:
        """The worst of the errors."""
        total = self.primal + self.dual + self.gap
        return max(self.primal, self.dual, self.gap) if math.isfinite(total) else math.inf


class Method(ABC):
    """An interior-point method: a subclass takes the steps, and `run` decides when to stop."""

    def __init__(self, settings: SolverSettings) -> None:
        self.settings, self.count, self.length = settings, 0, 1.0
        self.tol = min(settings.tol, settings.feasibility)

    @abstractmethod
    def _errors(self) -> IterateErrors: ...

    @abstractmethod
    def _steps(self) -> tuple[int, float]:
        """Take a step or several; return how many, and the last one's length (0 if it failed)."""

    @abstractmethod
    def solution(self) -> tuple[Floats, Floats, Floats]:
        """Return a copy of x, s and z."""

    def certificate(self) -> Result | None:
        """Return what the iterate proves, if it has become a ray."""
        return None

    def measure(self) -> IterateErrors:
        """Return the errors of the iterate, and print them if that is asked for."""
        errors = self._errors()
        if self.settings.verbose:
            if not self.count:
                print("iter       objective    primal      dual       gap   step")
            columns = "  ".join(f"{error:8.1e}" for error in errors[1:])
            print(f"{self.count:4d} {errors.objective:15.8e}  {columns}  {self.length:5.3f}")
        return errors

    def advance(self) -> bool:
        """Move on, and say whether the last step was long enough to count."""
        count, self.length = self._steps()
        self.count += count
        return self.length > SHORTEST_STEP

    def run(self) -> Result:
        """Iterate until there is an answer, a certificate, or no more progress."""
        tol, feasibility, max_iterations, _ = self.settings
        least_error, best, n_idle = math.inf, None, 0
        status: Status = "numerical_error"
        while (worst := (errors := self.measure()).error) < math.inf:
            # The primal residual may have a tighter tolerance than the other errors.
            error = max(worst, errors.primal * tol / feasibility)
            if error <= tol:
                return Result("optimal", *self.solution(), errors.objective, self.count)
            if worst <= INACCURATE and error < least_error:
                least_error, best, n_idle = error, (*self.solution(), errors.objective), 0
            elif best:
                n_idle += 1
            if certificate := self.certificate():
                return certificate
            if self.count == max_iterations:
                status = "max_iterations"
                break
            if n_idle >= PATIENCE or not self.advance():
                break
        if best:
            return Result("inaccurate", *best, self.count)
        return Result(status, *self.solution(), errors.objective, self.count)


class _Iterate:
    """An iterate or a direction: x, s and z as views of one vector, then τ and κ."""

    def __init__(self, n: int, m: int) -> None:
        self.vector = np.zeros(n + 2 * m)
        self.x, self.s, self.z = self.vector[:n], self.vector[n : n + m], self.vector[n + m :]
        self.tau = self.kappa = 0.0


def _largest(v: Floats) -> float:
    return float(np.abs(v).max(initial=0.0))


class Embedding(Method):
    """Mehrotra's method on the homogeneous embedding."""

    def __init__(self, system: NewtonSystem, settings: SolverSettings) -> None:
        super().__init__(settings)
        self.system, self.cones = system, system.cones
        n, m = len(system.q), len(system.b)
        self.point, self.step, self.ray = _Iterate(n, m), _Iterate(n, m), _Iterate(n, m)
        self.Px, self.Atz, self.rx = np.zeros((3, n))
        self.Ax, self.rz, self.centring = np.zeros((3, m))
        point = self.point
        point.x[:], point.s[:], point.z[:] = system.start()
        self.degree = float(self.cones.share.sum())
        point.tau = 1.0
        point.kappa = float(point.s @ point.z) / self.degree if self.degree else 1.0
        self.mu = self.r_tau = self.accuracy = self.curvature = self.qx = self.bz = 0.0

    def solution(self) -> tuple[Floats, Floats, Floats]:
        point = self.point
        return point.x / point.tau, point.s / point.tau, point.z / point.tau

    def _errors(self) -> IterateErrors:
        system, point, tau, units = self.system, self.point, self.point.tau, self.system.units
        if not tau > VANISHED:
            return IterateErrors(math.nan, math.inf, math.inf, math.inf)
        system.multiply(point.x, point.z, self.Px, self.Ax, self.Atz)
        self.rx, self.rz = self.Px + self.Atz + tau * system.q, self.Ax + point.s - tau * system.b
        self.qx, self.bz = float(system.q @ point.x), float(system.b @ point.z)
        xPx, sz = float(point.x @ self.Px), float(point.s @ point.z)
        self.r_tau = self.qx + self.bz + xPx / tau + point.kappa
        self.mu = (sz + tau * point.kappa) / (self.degree + 1.0)
        primal_size = max(_largest(np.abs(point.s) + np.abs(self.Ax)), tau * units.primal)
        dual_size = max(_largest(np.abs(self.Px) + np.abs(self.Atz)), tau * units.dual)
        dual = _largest(self.rx)
        self.accuracy = REFINEMENT * max(dual, self.tol * dual_size)
        objective = (0.5 * xPx / tau + self.qx) / tau + system.constant
        # Residuals move the objective too, so they count beside the complementarity.
        gap = float(abs(sz) + abs(point.x @ self.rx) + abs(point.z @ self.rz)) / tau / tau
        return IterateErrors(
            objective,
            _largest(self.rz) / primal_size,
            dual / dual_size,
            gap / max(abs(objective), units.objective),
        )

    def certificate(self) -> Result | None:
        point, system = self.point, self.system
        if point.kappa <= point.tau * system.units.objective:
            return None
        x, s, z = (np.full_like(part, np.nan) for part in (point.x, point.s, point.z))
        if self.bz < 0.0:
            strength = -self.bz / float(np.abs(system.b) @ np.abs(point.z))
            if _largest(self.Atz) <= CERTIFICATE * min(strength * _largest(point.z), -self.bz):
                return Result("infeasible", x, s, point.z / -self.bz, math.inf, self.count)
        if self.qx < 0.0:
            strength = -self.qx / float(np.abs(system.q) @ np.abs(point.x))
            error = max(_largest(self.Px), _largest(self.Ax + point.s))
            if error <= CERTIFICATE * min(strength * _largest(point.x), -self.qx):
                x, s = point.x / -self.qx, point.s / -self.qx
                return Result("unbounded", x, s, z, -math.inf, self.count)
        return None

    def _steps(self) -> tuple[int, float]:
        point, step = self.point, self.step
        if not (update_scaling(self.cones, point.s, point.z) and self.system.factor()):
            return 1, 0.0
        self._find_ray()
        self._find_step(1.0, point.s, point.tau * point.kappa)
        predictor_length = self._step_length(1.0)
        sigma = (1.0 - predictor_length) ** CENTRING
        # After a short predictor, its full second-order term would overshoot.
        target, weight = sigma * self.mu, min(1.0, predictor_length / SHORT_PREDICTOR)
        correction(self.cones, point.z, step.s, step.z, target, weight, self.centring)
        tau_centring = point.tau * point.kappa + weight * step.tau * step.kappa - target
        # The embedding needs the residuals and the gap to fall together.
        self._find_step(1.0 - sigma, self.centring + point.s, tau_centring)
        length = self._step_length(STEP_FRACTION)
        if length > SHORTEST_STEP:
            point.vector += length * step.vector
            point.tau += length * step.tau
            point.kappa += length * step.kappa
        return 1, length

    def _find_ray(self) -> None:
        """Solve for the change of (x, s, z) with τ, whose right-hand side is (−q, b).

        The iterate over τ nearly solves that system. Solving for the difference keeps b from
        meeting the huge weights of active rows.
        """
        point, ray = self.point, self.ray
        self.system.solve(-self.rx, 2.0 * point.s - self.rz, ray.x, ray.z, ray.s, self.accuracy)
        # Minus τ times the gap equation's coefficient of dτ; the large terms cancel by hand.
        self.curvature = 2.0 * point.kappa - self.r_tau - self._gap_change(ray) / point.tau
        ray.s[:] = -self.rz - ray.s
        ray.vector += point.vector
        ray.vector /= point.tau

    def _gap_change(self, step: _Iterate) -> float:
        """Return τ (q + 2Px/τ)ᵀdx + τ bᵀdz."""
        linear = float(self.system.q @ step.x + self.system.b @ step.z)
        return self.point.tau * linear + 2.0 * float(self.Px @ step.x)

    def _find_step(self, shrink: float, centring: Floats, tau_centring: float) -> None:
        """Find the step that removes the share `shrink` of the residuals.

        It has  ds + W²dz = −centring  and  κ dτ + τ dκ = −tau_centring.
        """
        point, step, removed = self.point, self.step, -shrink * self.rz
        self.system.solve(
            -shrink * self.rx, removed + centring, step.x, step.z, self.Ax, self.accuracy
        )
        # Taking ds from the primal equation keeps a solve's errors out of the feasibility.
        step.s[:] = removed - self.Ax
        excess = shrink * point.tau * self.r_tau - tau_centring + self._gap_change(step)
        step.tau = excess / self.curvature if self.curvature else 0.0
        step.kappa = -(tau_centring + point.kappa * step.tau) / point.tau
        step.vector += step.tau * self.ray.vector
        step.s[: self.cones.zero] = 0.0

    def _step_length(self, fraction: float) -> float:
        point, step = self.point, self.step
        rate = boundary_rate(self.cones, point.s, step.s, point.z, step.z)
        return fraction / max(rate, -step.tau / point.tau, -step.kappa / point.kappa, fraction)
