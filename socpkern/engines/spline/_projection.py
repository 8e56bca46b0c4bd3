"""The nearest point that meets a pool's shapes, in a given metric."""

from typing import NamedTuple

import numpy as np

from socpkern._types import TINY, Floats, Indices
from socpkern.engines.spline._cuts import Pool
from socpkern.engines.spline._rows import Cuts

MAX_ROUNDS = 2000
MAX_PASSES = 12
WORTH_A_GUESS = 50  # active rows, from which a block factorisation beats taking them in singly
LOOSENESS = 30.0  # how much more easily a floor moves than the tree on it
SPARE_ROWS = 400  # inactive rows that a pool keeps for the next projection


class Projection(NamedTuple):
    """A point, the rows that hold it with their multipliers, and any rows in contradiction."""

    x: Floats
    cuts: Cuts
    multipliers: Floats
    conflict: Indices | None


class ContradictionError(Exception):
    """The pool's rows cannot all hold. The arguments name their constraints."""


def project(
    pool: Pool, target: Floats, metric: Floats | None, near: Floats | None = None
) -> Projection:
    """Minimise ‖u‖ over x_q = target_q + metric[q] u_q, adding rows until none is violated.

    The solver needs a cost for every variable. So the floors pay a little for leaving their places
    at `near`, which moves the objective by about LOOSENESS⁻⁴ of what the shapes cost.
    """
    from socpkern.ipm._active_set import LeastNorm  # only fitting needs Numba

    centres, scales = _floors(pool, target if near is None else near, metric)
    solver, x, floors, conflict = LeastNorm(target.size + pool.n_floors), target, centres, None
    new: Cuts | None = pool.cuts
    for _ in range(MAX_ROUNDS):
        if new is None:
            break
        if len(new.b_0):
            (bounds, slack), rows = pool.bounds(new), new.matrix(metric)
            if pool.n_floors:
                rows, bounds = np.hstack([rows, new.floors * scales]), bounds - new.floors @ centres
            solver.add(rows, bounds - new.values(target), slack)
            if x is target and metric is not None and len(pool.active) >= WORTH_A_GUESS:
                solver.guess(pool.active)
            conflict, u = solver.solve(), solver.point[: target.size].reshape(target.shape)
            x = target + (u if metric is None else (metric @ u[:, :, None])[:, :, 0])
            floors = centres + scales * solver.point[target.size :]
        new = pool.extend(x, floors)[0] if conflict is None else None
    cuts, z = pool.cuts, solver.multipliers()
    z = np.append(z, np.zeros(len(cuts.b_0) - len(z)))
    needed = (z > 0.0) | (cuts.groups < 0)
    if conflict is None and np.count_nonzero(~needed) > SPARE_ROWS:
        room = cuts.values(x) + cuts.floors @ floors - cuts.b_0
        room = np.where(needed, np.inf, room / np.maximum(cuts.sizes, TINY))
        kept = needed | (room < np.partition(room, SPARE_ROWS)[SPARE_ROWS])
        pool.keep(cuts.take(kept), needed[kept])
    elif metric is not None:
        pool.active = np.flatnonzero(needed)
    cuts = cuts.take(needed)
    return Projection(x, cuts, cuts.balanced(z[needed]), conflict)


def _floors(pool: Pool, x: Floats, metric: Floats | None) -> tuple[Floats, Floats]:
    """Return the highest floors at x, and how far a unit of u moves each."""
    if not pool.n_floors:
        return np.zeros(0), np.zeros(0)
    lowest = pool.lowest(x)
    norms = np.linalg.norm(lowest.matrix(metric), axis=1)
    return lowest.values(x) - pool.bounds(lowest)[0], LOOSENESS * (norms + 1e-3 * norms.mean())


def settle(pool: Pool, x: Floats) -> Floats:
    """Move x the least that meets every row to rounding, and note which shapes touch.

    Rows that contradict each other only through their margins belong to shapes in contact.
    """
    for _ in range(MAX_PASSES):
        cuts = pool.cuts
        bounds, slack = pool.bounds(cuts)
        are_met = (cuts.values(x) >= bounds - 2.0 * slack) | cuts.floors.any(axis=1)
        if are_met.all() and not pool.extend(x)[1]:
            break
        nearest = project(pool, x, None)
        if nearest.conflict is None:
            x = nearest.x
            continue
        inequalities, equations = pool.names(nearest.conflict)
        if not pool.has_margins or pool.shapes.touching.issuperset(inequalities):
            raise ContradictionError(*inequalities, *equations)
        pool.shapes.touching.update(inequalities)
    return x
