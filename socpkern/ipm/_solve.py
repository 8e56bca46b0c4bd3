"""The public solver for dense cone programs: input checks, equilibration and back."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import finite_array, positive, whole
from socpkern._threads import serial_blas
from socpkern._types import Floats, Indices
from socpkern.ipm._result import Result, Settings

RUIZ_PASSES = 10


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
) -> Result:
    """Minimise ½xᵀPx + qᵀx subject to Ax + s = b, with s in a product of cones.

    Parameters
    ----------
    P : array of shape (n, n) or None
        Symmetric and positive semidefinite; both triangles are read.
    q : array of shape (n,)
    A : array of shape (m, n)
    b : array of shape (m,)
    zero, nonneg : int
        The first `zero` rows have s = 0, and the next `nonneg` have s ≥ 0.
    soc : sequence of int
        The sizes of the second-order cones s₀ ≥ ‖s₁, s₂, ...‖ that take the remaining rows.
    tol : float
        The relative residuals and duality gap that count as optimal.
    max_iterations : int
    verbose : bool
        Print a line for each iteration.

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
    # Imported here, so that a process that only predicts does not wait for Numba.
    from socpkern.ipm._cones import make_cones
    from socpkern.ipm._dense import DenseSystem
    from socpkern.ipm._iteration import Units, iterate

    sizes = [whole(size, "soc", 1) for size in soc]
    cones = make_cones(whole(zero, "zero", 0), whole(nonneg, "nonneg", 0), sizes)
    P, q, A, b = _read_program(P, q, A, b, int(cones.starts[-1]))
    tol, max_iterations = positive(tol, "tol"), whole(max_iterations, "max_iterations", 0)

    columns, rows = _equilibrate(P, A, cones.starts)
    P, q = columns[:, None] * P * columns, columns * q
    A, b = rows[:, None] * A * columns, rows * b
    size = _typical(b)
    cost = max(_typical(q), size * float(np.abs(P).max(axis=0).mean())) * size
    system = DenseSystem(P * (size**2 / cost), q * (size / cost), A, b / size, cones)
    system.units = Units(min(1.0, 1.0 / size), min(1.0, size / cost), min(1.0, 1.0 / cost))
    with serial_blas(), np.errstate(all="ignore"):
        result = iterate(system, Settings(tol, tol, max_iterations, verbose=verbose))
    x, s, z = size * columns * result.x, size * result.s / rows, cost / size * rows * result.z
    if result.status in ("infeasible", "unbounded"):
        x, s, z = x / cost, s / cost, z / cost
    return Result(result.status, x, s, z, cost * result.objective, result.iterations)


def _typical(v: Floats) -> float:
    """Return the median size of the entries that are more than rounding noise."""
    sizes = np.abs(v)
    return float(np.median(sizes[sizes > 1e-14 * sizes.max()])) if v.any() else 1.0


def _read_program(
    P: ArrayLike | None, q: ArrayLike, A: ArrayLike, b: ArrayLike, m: int
) -> tuple[Floats, Floats, Floats, Floats]:
    q, A, b = finite_array(q, "q"), finite_array(A, "A"), finite_array(b, "b")
    if q.ndim != 1 or not q.size:
        raise ValueError(f"q must be a vector with at least one entry, got shape {q.shape}")
    n = len(q)
    if b.shape != (m,):
        raise ValueError(f"b has shape {b.shape}, but zero, nonneg and soc add up to {m} rows")
    if A.shape != (m, n) and (m or A.size):
        raise ValueError(f"A has shape {A.shape}, but b and q need {(m, n)}")
    P = np.zeros((n, n)) if P is None else finite_array(P, "P")
    if P.shape != (n, n):
        raise ValueError(f"P has shape {P.shape}, but q needs {(n, n)}")
    slack = 1e-9 * np.abs(P).max()
    if np.abs(P - P.T).max() > slack:
        raise ValueError("P must be symmetric: give both triangles")
    if slack and np.linalg.eigvalsh(P)[0] < -slack:
        raise ValueError("P must be positive semidefinite")
    return (P + P.T) / 2.0, q, A.reshape(m, n), b


def _equilibrate(P: Floats, A: Floats, starts: Indices) -> tuple[Floats, Floats]:
    """Return Ruiz's scales of the columns and rows, with one scale for each cone."""
    P, A = np.abs(P), np.abs(A)
    columns, rows = np.ones(A.shape[1]), np.ones(len(A))
    if P.any() and A.any():
        P = P * min(1.0, A.max() / P.max())  # the objective's scale is free
    for _ in range(RUIZ_PASSES):
        scaled = rows[:, None] * A * columns
        across = np.maximum(scaled.max(axis=0, initial=0.0), columns * (P * columns).max(axis=1))
        down = scaled.max(axis=1, initial=0.0)
        for a, b in zip(starts[:-1], starts[1:], strict=True):
            down[a:b] = down[a:b].max()
        columns /= np.sqrt(np.where(across > 0.0, across, 1.0))
        rows /= np.sqrt(np.where(down > 0.0, down, 1.0))
    return columns, rows
