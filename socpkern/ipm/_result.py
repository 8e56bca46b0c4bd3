"""What a solve is asked for, and what it answers. Importing this does not import Numba."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from socpkern._types import Floats

Status = Literal[
    "optimal", "inaccurate", "infeasible", "unbounded", "max_iterations", "numerical_error"
]


class SolverSettings(NamedTuple):
    """When to stop, and what to print."""

    tol: float = 1e-8  # the limit on the relative gap and on both residuals
    feasibility: float = 1e-8  # a limit on the primal residual, which counts if it is below tol
    max_iterations: int = 100
    verbose: bool = False


@dataclass(frozen=True)
class Result:
    """The outcome of a cone program.

    Attributes
    ----------
    status : str
        ``"optimal"``; ``"inaccurate"`` (stopped early, errors below 1e-4); ``"infeasible"``
        (z proves it: Aᵀz = 0, bᵀz = −1); ``"unbounded"`` (x proves it: Px = 0, Ax + s = 0,
        qᵀx = −1); ``"max_iterations"`` or ``"numerical_error"`` (the best iterate is returned).
    x : ndarray of shape (n,)
    s, z : ndarray of shape (m,)
        The slacks and the multipliers.
    objective : float
        +inf when infeasible, −inf when unbounded.
    iterations : int

    Examples
    --------
    The least x with x ≥ 2, whose one row has the multiplier 1:

    >>> from socpkern import ipm
    >>> result = ipm.solve(None, [1], [[-1]], [-2], nonneg=1)
    >>> result.status, result.x.round(6), result.z.round(6)
    ('optimal', array([2.]), array([1.]))
    """

    status: Status
    x: Floats
    s: Floats
    z: Floats
    objective: float
    iterations: int
