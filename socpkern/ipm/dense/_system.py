"""The dense Newton system, for any small cone program."""

import numpy as np
from scipy.linalg import lapack, qr

from socpkern._types import Floats
from socpkern.ipm._cones import Cones, margins, unscale_rows
from socpkern.ipm._iteration import Units

FREE_RIDGE = 1e-11  # added to the diagonal of P, for directions that nothing determines
# Added to the diagonal of the equalities, in case some are dependent. If it were larger, iterative
# refinement could not recover those that are only nearly dependent.
EQUALITY_RIDGE = 1e-13
HEAVY_ROW = 1e2  # squared norm of a scaled row above which squaring it would lose digits
MAX_HEAVY = 2  # with more heavy rows than this for each variable, a QR factorisation merges them
MAX_REFINEMENTS = 10


class DenseSystem:
    """Factorises  [P Ãᵀ; Ã −I]  with Ã = W⁻¹A, where equalities have 0 for −I.

    Light rows are folded into P. Only equalities and heavy (nearly active) rows stay in the
    matrix, which is thus small, and no worse conditioned than the whole.
    """

    def __init__(self, P: Floats, q: Floats, A: Floats, b: Floats, cones: Cones) -> None:
        self.P, self.q, self.A, self.b, self.cones = P, q, A, b, cones
        self.constant, self.units = 0.0, Units()
        self._inequality = np.arange(len(b)) >= cones.zero

    def start(self) -> tuple[Floats, Floats, Floats]:
        """Return the least-squares point, with s and z moved well inside the cone."""
        x, z, Ax = np.zeros_like(self.q), np.zeros_like(self.b), np.zeros_like(self.b)
        if self.factor():
            self.solve(-self.q, self.b, x, z, Ax, 0.0)
        s = np.where(self._inequality, -z, 0.0)
        for v in (s, z):
            inside = margins(self.cones, v)
            if len(inside):
                wanted = max(1.0, 0.1 * float(np.maximum(inside, 0.0).mean()))
                v += max(wanted - 1.5 * min(inside.min(), 0.0), 0.0) * self.cones.share
        return x, s, z

    def multiply(self, x: Floats, z: Floats, Px: Floats, Ax: Floats, Atz: Floats) -> None:
        """Write the three products."""
        Px[:], Ax[:], Atz[:] = self.P @ x, self.A @ x, z @ self.A

    def _unscale(self, rows: Floats) -> Floats:
        """Return W⁻¹ times a matrix or a vector."""
        out = np.array(rows, order="C")
        width = out.shape[1] if out.ndim > 1 else 1
        unscale_rows(self.cones, out, width, np.empty(width))
        return out

    def factor(self) -> bool:
        """Factorise at the current scaling."""
        self._rows = rows = self._unscale(self.A)
        squares, zero = np.einsum("ij,ij->i", rows, rows), self.cones.zero
        if not np.isfinite(squares).all():
            return False
        self._light = self._inequality & (squares <= HEAVY_ROW)
        heavy = np.flatnonzero(self._inequality & ~self._light)
        self._heavy = heavy[np.argsort(-squares[heavy])]  # QR is accurate row by row in this order
        light, kept, self._basis = rows[self._light], rows[self._heavy], None
        if len(kept) > MAX_HEAVY * len(self.q):
            self._basis, kept = qr(kept, mode="economic", check_finite=False)
        corner, kept = self.P + light.T @ light, np.vstack([rows[:zero], kept])
        corner[np.diag_indices_from(corner)] += FREE_RIDGE
        diagonal = np.where(np.arange(len(kept)) < zero, EQUALITY_RIDGE, 1.0)
        matrix = np.block([[corner, kept.T], [kept, -np.diag(diagonal)]])
        self._lu, self._pivots, info = lapack.dgetrf(matrix.T, overwrite_a=True)
        return info == 0 and bool(np.isfinite(self._lu).all())

    def _solve_once(self, rx: Floats, rz: Floats) -> tuple[Floats, Floats]:
        zero, basis, heavy = self.cones.zero, self._basis, rz[self._heavy]
        merged = heavy if basis is None else heavy @ basis
        rhs = np.concatenate([rx + (self._light * rz) @ self._rows, rz[:zero], merged])
        solution = lapack.dgetrs(self._lu, self._pivots, rhs)[0]
        dx, kept = solution[: len(rx)], solution[len(rx) + zero :]
        dz = self._rows @ dx - rz
        dz[:zero] = solution[len(rx) : len(rx) + zero]
        dz[self._heavy] = kept if basis is None else basis @ (kept + merged) - heavy
        return dx, dz

    def solve(
        self, rx: Floats, rz: Floats, dx: Floats, dz: Floats, Adx: Floats, accuracy: float
    ) -> None:
        """Solve, and refine for as long as that pays, whatever `accuracy` asks."""
        rz = self._unscale(rz)
        x, z = np.zeros_like(rx), np.zeros_like(rz)
        ex, ez, error = rx, rz, np.inf
        for _ in range(MAX_REFINEMENTS):
            change_x, change_z = self._solve_once(ex, ez)
            new_x, new_z = x + change_x, z + change_z
            ex = rx - self.P @ new_x - new_z @ self._rows
            ez = rz - self._rows @ new_x + self._inequality * new_z
            previous, error = error, np.abs(np.concatenate([ex, ez])).max()
            if error < previous:
                x, z = new_x, new_z
            if not 0.0 < error < previous / 2.0:
                break
        dx[:], dz[:], Adx[:] = x, self._unscale(z), self.A @ x
