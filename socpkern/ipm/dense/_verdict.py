"""The runs of the iteration that it takes to decide a dense program.

The iteration only proposes. A verdict is given when `_evidence` confirms it, and a run that ends
without one is followed by simpler questions: is there a feasible point, and is there a ray?
"""

import math
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.ipm._cones import lift_into, make_cones
from socpkern.ipm._iteration import INACCURATE, Embedding
from socpkern.ipm._result import Result, SolverSettings, Status
from socpkern.ipm.dense._evidence import DenseProgram, Point, judge, ray, separation
from socpkern.ipm.dense._polish import polish
from socpkern.ipm.dense._scaling import Scaling, from_data, from_point
from socpkern.ipm.dense._system import DenseSystem

PATIENCE = 6  # once there is a good point, so many iterations without a better one end a run
FAR = 1e-8  # below this μ, a step towards a ray that does not halve μ counts against PATIENCE too
VANISHED = 1e-18  # a run ends when τ/κ or √μ falls below this, as nothing more can be learnt


class _Findings(NamedTuple):
    """A run's best point, and any certificate, in the program's own units."""

    point: Point
    separation: Floats | None = None
    ray: Floats | None = None


class _Runs:
    """Runs that share a limit on their iterations."""

    def __init__(self, settings: SolverSettings) -> None:
        self.settings, self.count = settings, 0

    @property
    def are_spent(self) -> bool:
        return self.count >= self.settings.max_iterations

    def run(self, program: DenseProgram, scaling: Scaling | None = None) -> _Findings:
        """Iterate in the given units, or in those of the data."""
        scaling = scaling or from_data(program)
        point, z, x = self._iterate(scaling.apply(program))
        columns, rows, cost = scaling
        point = point._replace(
            x=np.ldexp(point.x, columns),
            s=np.ldexp(point.s, -rows),
            z=np.ldexp(point.z, rows + cost),
            objective=float(np.ldexp(point.objective, cost)),
        )
        if not np.isfinite(point.x).all():
            point = point._replace(error=math.inf, doubt=math.inf)
        return _Findings(
            point,
            None if z is None else np.ldexp(z, rows),
            None if x is None else np.ldexp(x, columns - cost),
        )

    def _iterate(self, program: DenseProgram) -> _Findings:
        cones, tol = make_cones(program.zero, program.nonneg, program.soc), self.settings.tol
        system = DenseSystem(program.P, program.q, program.A, program.b, cones)
        state = Embedding(system, self.settings)
        point, idle, mu = state.point, 0, math.inf
        best = Point(point.x.copy(), point.s.copy(), point.z.copy(), math.nan, math.inf, math.inf)
        while (error := state.measure().error) < math.inf:
            if point.kappa > point.tau:
                z = separation(program, point.z) if program.b @ point.z < 0.0 else None
                x = ray(program, point.x) if program.q @ point.x < 0.0 else None
                if z is not None or x is not None:
                    return _Findings(best, z, x)
            creeps = 0.5 * mu < state.mu < FAR and point.tau < point.kappa
            idle, mu = idle + (best.error <= INACCURATE or creeps), state.mu
            if error <= max(best.error, INACCURATE):
                judged = _judged(program, point.x / point.tau, point.z / point.tau, error, tol)
                if judged.rank(tol) < best.rank(tol):
                    best, idle = judged, 0
            vanished = point.tau < VANISHED * point.kappa or 0.0 < state.mu < VANISHED**2
            if best.doubt <= tol or idle >= PATIENCE or vanished or self.are_spent:
                break
            self.count += 1
            if not state.advance():
                break
        return _Findings(best)


def _judged(program: DenseProgram, x: Floats, z: Floats, error: float, tol: float) -> Point:
    """Check a point row by row, and polish it if only rows with small terms still miss.

    Far along a ray every row holds by cancellation. So a point counts only if the iteration's
    `error` is small too.
    """
    if error > INACCURATE:
        return judge(program, x, z, math.inf)._replace(error=error, doubt=error)
    point = judge(program, x, z, tol)
    if error <= tol < point.doubt:
        return _better(point, judge(program, *polish(program, x, z), tol), tol)
    return point


def _better(first: Point, second: Point, tol: float) -> Point:
    return min(first, second, key=lambda point: point.rank(tol))


def decide(program: DenseProgram, settings: SolverSettings) -> Result:
    """Return a verdict that has been checked, or else the best point found."""
    runs, tol = _Runs(settings), settings.tol
    usual = from_data(program)
    # z is a certificate of infeasibility and x a ray, once a run has found one.
    point, z, x = runs.run(program, usual)
    feasible = bounded = False
    if z is None and point.doubt > tol and not runs.are_spent:
        inside, z, _ = runs.run(program.feasibility())
        feasible = inside.doubt <= tol

    def is_open() -> bool:
        return feasible and x is None and point.doubt > tol and not runs.are_spent

    if is_open():
        # Rounding noise in b may have been taken for the data, and the data for loose bounds.
        coarse = from_data(program, bounds_bind=True)
        if not np.array_equal(coarse.columns, usual.columns):
            point = _better(point, runs.run(program, coarse).point, tol)
    if is_open():
        origin, _, x = runs.run(program.recession())
        bounded = origin.error <= tol
    if is_open() and np.isfinite(point.x).all():
        # The program seems to have a solution, so the data must have suggested the wrong units.
        point = _better(point, runs.run(program, from_point(program, point.x)).point, tol)

    no_x, no_rows = np.full_like(program.q, np.nan), np.full_like(program.b, np.nan)
    if z is not None:
        return Result("infeasible", no_x, no_rows, z, math.inf, runs.count)
    if feasible and x is not None:
        s = -program.A @ x
        s[: program.zero] = 0.0
        lift_into(program.cones, s)
        return Result("unbounded", x, s, no_rows, -math.inf, runs.count)
    status: Status = "max_iterations" if runs.are_spent else "numerical_error"
    if x is None and point.error <= max(tol, INACCURATE):
        cleared = point.doubt <= tol or (bounded and point.error <= tol)
        status = "optimal" if cleared else "inaccurate"
    return Result(status, point.x, point.s, point.z, point.objective, runs.count)
