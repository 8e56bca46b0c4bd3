"""The public solver for dense cone programs: its arguments, and their checks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from socpkern._checks import finite_array, positive, whole
from socpkern._threads import serial_blas
from socpkern._types import Floats, Mask
from socpkern.ipm._result import Result, SolverSettings

NO_BOUND = 1e20  # what files of test problems, and most solvers, write for infinity
ROUNDING = 1e-9  # the asymmetry and negative curvature that P may have, relative to its diagonal
FAINT = 1e-6  # in the checks of P, a diagonal entry counts as at least this share of P's largest
SQUARE_COPIES, WIDE_COPIES = 20, 12  # arrays of n × n and m × n that may be alive at once


def solve(
    P: ArrayLike | None,
    q: ArrayLike,
    A: ArrayLike,
    b: ArrayLike,
    zero: int = 0,
    nonneg: int = 0,
    soc: Sequence[int] = (),
    *,
    tol: float = 1e-8,
    max_iterations: int = 100,
    verbose: bool = False,
    max_memory: float = 4e9,
) -> Result:
    """Minimise ½xᵀPx + qᵀx subject to Ax + s = b, with s in a product of cones.

    Parameters
    ----------
    P : array of shape (n, n) or None
        Symmetric and positive semidefinite; both triangles are read.
    q : array of shape (n,)
    A : array of shape (m, n)
    b : array of shape (m,)
        In a `nonneg` row, +inf or 1e20 means that there is no bound; see docs/solver.md.
    zero, nonneg : int
        The first `zero` rows have s = 0, and the next `nonneg` have s ≥ 0.
    soc : sequence of int
        The sizes of the second-order cones s₀ ≥ ‖s₁, s₂, ...‖ that take the remaining rows.
    tol : float
        The relative duality gap, and error of each row, that count as optimal.
    max_iterations : int
        The limit for all the runs that a verdict takes, together.
    verbose : bool
        Print a line for each iteration.
    max_memory : float
        A program that needs more working memory, in bytes, is refused with a ValueError.

    Returns
    -------
    Result

    Examples
    --------
    The least x₀ + x₁ on the unit disc:

    >>> from socpkern import ipm
    >>> result = ipm.solve(None, [1, 1], [[0, 0], [-1, 0], [0, -1]], [1, 0, 0], soc=[3])
    >>> result.status, round(result.objective, 6)
    ('optimal', -1.414214)
    """
    sizes = [whole(size, "soc", 1) for size in soc]
    zero, nonneg = whole(zero, "zero", 0), whole(nonneg, "nonneg", 0)
    tol, max_iterations = positive(tol, "tol"), whole(max_iterations, "max_iterations", 0)
    q = finite_array(q, "q")
    if q.ndim != 1 or not q.size:
        raise ValueError(f"q must be a vector with at least one entry, got shape {q.shape}")
    n, m = len(q), zero + nonneg + sum(sizes)
    needed = 8.0 * (SQUARE_COPIES * n**2 + WIDE_COPIES * m * n + 2 * (2 * n + zero) * zero)
    if needed > positive(max_memory, "max_memory"):
        raise ValueError(
            f"{n:,} variables and {m:,} rows need about {needed:.2g} bytes, above "
            f"max_memory={max_memory:.2g}: raise max_memory, or use a sparse solver"
        )
    # Imported here, so that a process that only predicts does not wait for Numba.
    from socpkern.ipm.dense._evidence import DenseProgram
    from socpkern.ipm.dense._verdict import decide

    with serial_blas(), np.errstate(all="ignore"):
        b, kept = _read_bounds(b, m, slice(zero, zero + nonneg))
        A = finite_array(A, "A")
        if A.shape != (m, n) and (m or A.size):
            raise ValueError(f"A has shape {A.shape}, but b and q need {(m, n)}")
        A, nonneg = A.reshape(m, n), nonneg - int(np.sum(~kept))
        program = DenseProgram(_read_square(P, n), q, A[kept], b[kept], zero, nonneg, sizes)
        result = decide(program, SolverSettings(tol, tol, max_iterations, verbose=verbose))
        s = (0.0 if result.status == "unbounded" else b) - A @ result.x
    z = np.full(m, np.nan if result.status == "unbounded" else 0.0)
    s[kept], z[kept] = result.s, result.z
    return replace(result, s=s, z=z)


def _read_bounds(value: ArrayLike, m: int, inequalities: slice) -> tuple[Floats, Mask]:
    """Return b, and which of its rows have a bound."""
    absent = np.zeros(m, dtype=bool)
    try:
        b = finite_array(value, "b")
    except ValueError as error:
        if "infinity" not in str(error):
            raise
        b = np.asarray(value, dtype=np.float64)
    if b.shape != (m,):
        raise ValueError(f"b has shape {b.shape}, but zero, nonneg and soc add up to {m} rows")
    absent[inequalities] = (b[inequalities] == np.inf) | (b[inequalities] == NO_BOUND)
    finite_array(np.where(absent, 0.0, b), "b")
    return b, ~absent


def _read_square(value: ArrayLike | None, n: int) -> Floats:
    P = np.zeros((n, n)) if value is None else finite_array(value, "P")
    if P.shape != (n, n):
        raise ValueError(f"P has shape {P.shape}, but q needs {(n, n)}")
    if not P.any():
        return P
    relative = P / np.abs(P).max()
    sizes = np.sqrt(np.maximum(relative.diagonal(), FAINT))
    relative /= np.outer(sizes, sizes)
    if np.abs(relative - relative.T).max() > ROUNDING:
        raise ValueError("P must be symmetric: give both triangles")
    if lapack.dpotrf(relative + ROUNDING * np.eye(n))[1]:
        raise ValueError("P must be positive semidefinite")
    curved = P.diagonal() > 0.0  # other rows are rounding noise, which scaling would magnify
    return (P + 0.5 * (P.T - P)) * np.outer(curved, curved)
