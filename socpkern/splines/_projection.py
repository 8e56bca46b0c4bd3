"""The nearest point that meets a pool's shapes, in a given metric."""

from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.splines._cuts import Cuts, Pool

MAX_ROUNDS = 2000
MAX_PASSES = 12
WORTH_A_GUESS = 50  # active rows, from which a block factorisation beats taking them in singly
SPARE_ROWS = 400  # inactive rows that a pool keeps for the next projection


class Projection(NamedTuple):
    """A point, the rows that hold it with their multipliers, and any rows in contradiction."""

    x: Floats
    cuts: Cuts
    multipliers: Floats
    conflict: Indices | None


class ContradictionError(Exception):
    """The pool's rows cannot all hold. The arguments name their constraints."""


def project(pool: Pool, target: Floats, metric: Floats | None) -> Projection:
    """Minimise ‖u‖ over x_q = target_q + metric[q] u_q, adding rows until none is violated."""
    from socpkern.ipm._active_set import LeastNorm  # only fitting needs Numba

    solver, x, conflict = LeastNorm(target.size), target, None
    new: Cuts | None = pool.cuts
    for _ in range(MAX_ROUNDS):
        if new is None:
            break
        if len(new.b_0):
            bounds, slack = pool.bounds(new)
            solver.add(new.matrix(metric), bounds - new.values(target), slack)
            if x is target and metric is not None and len(pool.active) >= WORTH_A_GUESS:
                solver.guess(pool.active)
            conflict, u = solver.solve(), solver.point.reshape(target.shape)
            x = target + (u if metric is None else (metric @ u[:, :, None])[:, :, 0])
        new = pool.extend(x)[0] if conflict is None else None
    cuts, z = pool.cuts, solver.multipliers()
    z = np.append(z, np.zeros(len(cuts.b_0) - len(z)))
    needed = (z > 0.0) | (cuts.groups < 0)
    if conflict is None and np.count_nonzero(~needed) > SPARE_ROWS:
        room = np.where(needed, np.inf, (cuts.values(x) - cuts.b_0) / cuts.sizes)
        kept = needed | (room < np.partition(room, SPARE_ROWS)[SPARE_ROWS])
        pool.keep(cuts.take(kept), needed[kept])
    elif metric is not None:
        pool.active = np.flatnonzero(needed)
    return Projection(x, cuts.take(needed), z[needed], conflict)


def settle(pool: Pool, x: Floats) -> Floats:
    """Move x the least that meets every row to rounding, and note which shapes touch.

    Rows that contradict each other only through their margins belong to shapes in contact.
    """
    for _ in range(MAX_PASSES):
        cuts = pool.cuts
        bounds, slack = pool.bounds(cuts)
        if (cuts.values(x) >= bounds - 2.0 * slack).all() and not pool.extend(x)[1]:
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
