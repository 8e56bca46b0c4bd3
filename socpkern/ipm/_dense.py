"""The dense Newton system, for any small cone program."""

import numpy as np
from scipy.linalg import lapack

from socpkern._types import Floats
from socpkern.ipm._cones import Cones, margins, scale_cone
from socpkern.ipm._iteration import Units

REGULARISATION = 1e-11  # on the diagonal, for dependent equalities and free directions
HEAVY_ROW = 1e2  # squared norm of a scaled row above which squaring it would lose digits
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

    def _unscale(self, v: Floats) -> Floats:
        """Return W⁻¹v along the last axis."""
        cones, out = self.cones, np.array(v, order="C")
        linear = slice(cones.zero, cones.starts[0])
        out[..., linear] /= np.sqrt(cones.w[linear])
        for a, b, beta in zip(cones.starts[:-1], cones.starts[1:], cones.beta, strict=True):
            for row in np.atleast_2d(out):
                scale_cone(cones.w[a:b], 1.0 / beta, -1.0, row[a:b], row[a:b])
        return out

    def factor(self) -> bool:
        """Factorise at the current scaling."""
        self._rows = rows = self._unscale(self.A.T).T
        self._kept = kept = ~self._inequality | (np.einsum("ij,ij->i", rows, rows) > HEAVY_ROW)
        light, heavy = rows[~kept], rows[kept]
        corner = self.P + light.T @ light
        corner[np.diag_indices_from(corner)] += REGULARISATION
        diagonal = np.where(self._inequality[kept], 1.0, REGULARISATION)
        matrix = np.block([[corner, heavy.T], [heavy, -np.diag(diagonal)]])
        self._lu, self._pivots, info = lapack.dgetrf(matrix, overwrite_a=True)
        return info == 0 and bool(np.isfinite(self._lu).all())

    def _solve_once(self, rx: Floats, rz: Floats) -> tuple[Floats, Floats]:
        rhs = np.concatenate([rx + np.where(self._kept, 0.0, rz) @ self._rows, rz[self._kept]])
        solution = lapack.dgetrs(self._lu, self._pivots, rhs)[0]
        dx = solution[: len(rx)]
        dz = self._rows @ dx - rz
        dz[self._kept] = solution[len(rx) :]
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
