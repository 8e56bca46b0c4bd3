"""A last correction of a nearly optimal point, so that rows with small terms hold too.

The iteration makes residuals small beside the largest terms of the whole program. Where there is
no interior or no strict complementarity, it breaks down before the rows whose own terms are far
smaller hold. Those are mended here by the least relative change of the unknowns, which hardly
moves the large ones, and keeps s and z in their cones.
"""

import numpy as np
from scipy.linalg import lapack

from socpkern._types import Floats
from socpkern.ipm._cones import margins
from socpkern.ipm.dense._evidence import DenseProgram, residuals

PASSES = 3  # a multiplier that is cut off at zero leaves a residual for the next pass
DAMPING = 1e-6  # a row's relative miss that costs as much as changing an unknown by its own size


def polish(program: DenseProgram, x: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Return a point near this one whose rows hold better. It is a proposal, yet to be judged."""
    program = program.without_noise(x)
    for _ in range(PASSES):
        x = _mend_primal(program, x, z)
        z = _mend_dual(program, x, z)
    return x, z


def _mend_primal(program: DenseProgram, x: Floats, z: Floats) -> Floats:
    """Change x, where a row counts the less the more slack it has to give."""
    s, primal, _ = residuals(program, 1.0, x, z)
    slack = program.spread(np.append(np.zeros(program.zero), margins(program.cones, s)))
    weights = _reciprocal(np.hypot(primal.size, slack / DAMPING))
    terms = weights[:, None] * program.A * x
    return x - x * _solve_damped(terms, (weights * primal.residual) @ terms)


def _mend_dual(program: DenseProgram, x: Floats, z: Floats) -> Floats:
    """Change z, by one factor for each linear row and each cone."""
    _, _, dual = residuals(program, 1.0, x, z)
    weights = _reciprocal(dual.size)
    terms = program.total(z[:, None] * program.A * weights)
    factors = 1.0 - terms @ _solve_damped(terms[program.heads], weights * dual.residual)
    factors[program.zero :] = np.maximum(factors[program.zero :], 0.0)
    return factors * z


def _reciprocal(sizes: Floats) -> Floats:
    return 1.0 / np.where(sizes > 0.0, sizes, np.inf)


def _solve_damped(terms: Floats, rhs: Floats) -> Floats:
    """Solve the damped normal equations; return zeros if they cannot be factorised."""
    matrix = terms.T @ terms + DAMPING**2 * np.eye(len(rhs))
    _, solution, failed = lapack.dposv(matrix, rhs)
    return np.zeros_like(rhs) if failed else np.asarray(solution)
