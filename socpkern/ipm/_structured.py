"""The structured Newton system, which every fit uses."""

import functools
import math

import numpy as np

from socpkern._types import Floats
from socpkern.ipm._cones import add_weighted, make_cones
from socpkern.ipm._envelope import factor_stage, make_envelope, substitute
from socpkern.ipm._iteration import Units
from socpkern.ipm._jit import direct
from socpkern.ipm._matrix import BlockMatrix
from socpkern.ipm._program import Block, Program, lay_out_variables
from socpkern.ipm._reduction import Slacks, eliminate, recover, reduced_weights, slack_products
from socpkern.ipm._vectors import accumulate, largest

# Relative additions to the diagonal, tried in turn when rounding breaks the factorisation.
BOOSTS = (1e-15, 1e-13, 1e-11, 1e-9, 1e-6)
REGULARISATION = 1e-13  # absolute, in natural units: for variables that nothing determines
MAX_REFINEMENTS = 10
EQUALITY_WEIGHT = 1e6  # in natural units; their Schur complement does the rest
# The start, in natural units. Chosen for the fewest iterations on a range of fits.
START_SMOOTHING = 1.5  # of a soft row's kink
START_SLACK = 0.4  # of a hard row
START_CONE_SHARE = 0.1  # of a norm's cone in the gap, beside a block of rows

_ORDER = {"equality": 0, "soft": 1, "linear": 3, "cone": 4, "small_cones": 4}


class StructuredSystem:
    """A `Program` in the solver's standard form, with its slacks eliminated from each solve."""

    def __init__(self, program: Program) -> None:
        self.program, self.constant = program, program.constant
        unit, cost = program.unit, program.cost_unit
        self.units = Units(unit, cost / unit, program.small_cost)
        self.matrix = make_envelope(*lay_out_variables(program))
        self.n_core = n = int(self.matrix.bounds[-1])
        self.blocks = sorted(
            program.blocks, key=lambda b: _ORDER[b.kind] + (b.kind == "soft" and b.kappa is None)
        )
        self.cap = _join([block.cap for block in self.blocks])
        kappa = _join([block.kappa for block in self.blocks])
        self._lay_out_rows()
        self.slacks = Slacks(n, len(self.cap), kappa)
        self._rows = BlockMatrix(self.blocks, -1.0)
        self._weights = np.full(
            self.cones.starts[0] - len(self.cap), EQUALITY_WEIGHT * cost / unit**2
        )

        # P = diag(ridge) + RᵀR on the core variables.
        self.ridge, self._root_rows = np.zeros(n), np.ones(_stack(program.squares, 0))
        self._root = BlockMatrix(program.squares, 1.0) if program.squares else None
        if self._root:
            self._root.weigh(self.cones, self._root_rows)
        self.read_ridges()
        self.q = np.concatenate([np.zeros(n), self.cap, 0.0 * kappa])
        for slope, links in program.slopes:
            for column, run, coefficient in links:
                run.of(self.q)[:] += coefficient * slope[column : column + run.size]

        self._change, (self._target, self._row_change) = np.zeros(n), np.zeros((2, len(self.b)))
        places = np.arange(n)
        in_border = places >= self.matrix.bounds[-2]
        self._diagonal_places = places + np.where(
            in_border, self.matrix.border_origin, self.matrix.origin
        )
        self._refined, self._accuracy = False, 0.0

    def read_ridges(self) -> None:
        """Take the variables' ridges from the program, where they may change between solves."""
        for run in self.program.variables:
            run.of(self.ridge)[:] = 2.0 * run.ridge
        self._diagonal = self.ridge + REGULARISATION * self.units.dual / self.units.primal

    def _lay_out_rows(self) -> None:
        linear = [block for block in self.blocks if "cone" not in block.kind]
        conic = self.blocks[len(linear) :]
        linear_end = _stack(linear, 0) + len(self.cap)
        self.b: Floats = np.zeros(_stack(conic, linear_end))
        for block in self.blocks:
            block.of(self.b)[:] = block.offset
        sizes: list[int] = []
        for block in conic:
            count = len(block.offset)
            sizes += [count] if block.kind == "cone" else [3] * (count // 3)
        zero = sum(len(block.offset) for block in linear if block.kind == "equality")
        self.cones = make_cones(zero, linear_end - zero, sizes)

    def start(self) -> tuple[Floats, Floats, Floats]:
        """Return x = 0 with balanced s and z, and make the central path pass through them.

        Each block gets the same share of the gap however many rows it has, so that a fine
        covering, whose rows nearly repeat, does not push the path away from the optimum.
        """
        unit, cost, cones = self.program.unit, self.program.cost_unit, self.cones
        x, s, z = np.zeros_like(self.q), np.zeros_like(self.b), np.zeros_like(self.b)
        n_soft, n_hard = len(self.cap), sum(block.kind != "soft" for block in self.blocks)
        soft = slice(cones.zero, cones.zero + n_soft)
        floors = slice(cones.starts[0] - n_soft, cones.starts[0])
        value = self.b[soft]
        u = 0.5 * (np.hypot(value, START_SMOOTHING * unit) + START_SMOOTHING * unit - value)
        x[self.n_core : self.n_core + n_soft] = s[floors] = u
        s[soft] = u + value
        z[soft] = self.cap * u / (u + s[soft])
        z[floors] = self.cap - z[soft]
        for block in self.blocks:
            if block.kind in ("equality", "soft"):
                continue
            stride = {"linear": 1, "small_cones": 3, "cone": len(block.offset)}[block.kind]
            slack, share = (1.0, START_CONE_SHARE) if block.kind == "cone" else (START_SLACK, 1.0)
            heads = np.abs(block.offset).reshape(-1, stride).sum(axis=1) + slack * block.size * unit
            block.of(s)[::stride] = heads
            block.of(z)[::stride] = share * cost / (n_hard * len(heads)) / heads
        products = s * z
        if products.any():
            cones.share[:] = products * (np.count_nonzero(products) / products.sum())
        return x, s, z

    def multiply(self, x: Floats, z: Floats, Px: Floats, Ax: Floats, Atz: Floats) -> None:
        """Write the three products. Px must be zero on the slacks u, and stays so."""
        self._curvature(x, Px[: self.n_core])
        Atz[: self.n_core] = 0.0
        self._rows.add_transposed(1.0, z, Atz)
        self._rows.times(x, Ax)
        direct(slack_products)(self.slacks, self.cones, x, z, Px, Ax, Atz)

    def _curvature(self, x: Floats, out: Floats) -> None:
        np.multiply(self.ridge, x[: self.n_core], out=out)
        if self._root:
            self._root.times(x, self._root_rows)
            self._root.add_transposed(1.0, self._root_rows, out)

    def factor(self) -> bool:
        """Form and factorise the reduced matrix at the current scaling."""
        matrix = self.matrix
        direct(reduced_weights)(self.slacks, self.cones, self._weights)
        self._rows.weigh(self.cones, self._weights)
        for boost in BOOSTS:
            matrix.values.fill(0.0)
            matrix.values[self._diagonal_places] = self._diagonal
            self._rows.add_gram_to(matrix)
            if self._root:
                self._root.add_gram_to(matrix)
            matrix.values[self._diagonal_places] *= 1.0 + boost
            # Stage by stage, so that Ctrl-C gets through.
            if all(direct(factor_stage)(matrix, k) for k in range(len(matrix.reach))):
                return not self.cones.zero or self._factor_equalities()
        return False

    @functools.cached_property
    def _equalities(self) -> Floats:
        """The equality rows E, of which there are few, as a dense matrix."""
        rows = np.zeros((self.cones.zero, self.n_core))
        for i, row in enumerate(rows):
            self._rows.add_transposed(1.0, np.eye(1, len(self.b), i)[0], row)
        return rows

    def _factor_equalities(self) -> bool:
        """Invert E H⁻¹Eᵀ, which turns a miss of the equalities into a step of their multipliers."""
        solved = self._equalities.copy()
        for row in solved:
            direct(substitute)(self.matrix, row)
        if not np.isfinite(complement := solved @ self._equalities.T).all():
            return False
        self._stiffness = np.linalg.pinv(complement, 1e-13, hermitian=True)
        return True

    def solve(
        self, rx: Floats, rz: Floats, dx: Floats, dz: Floats, Adx: Floats, accuracy: float
    ) -> None:
        """Solve; with infinite accuracy, refine only if the last careful solve had to."""
        if accuracy < math.inf:
            self._accuracy = accuracy
        cones = self.cones
        direct(eliminate)(self.slacks, cones, rx, rz, self._target)
        dz.fill(0.0)
        direct(add_weighted)(cones, self._weights, self._target, dz)
        dx[: self.n_core] = rx[: self.n_core]
        self._rows.add_transposed(-1.0, dz, dx)
        self._substitute(dx, dz, Adx)
        if accuracy < math.inf or self._refined or cones.zero:
            self._refine(rx, dx[: self.n_core], dz, Adx)
        direct(recover)(self.slacks, cones, rx, rz, dx, dz, Adx)

    def _substitute(self, step: Floats, dz: Floats, A_step: Floats) -> None:
        """Turn a reduced right-hand side into a step of the core, and add its effect to dz."""
        direct(substitute)(self.matrix, step)
        self._rows.times(step, A_step)
        direct(add_weighted)(self.cones, self._weights, A_step, dz)

    def _refine(self, rx: Floats, dx: Floats, dz: Floats, Adx: Floats) -> None:
        """Refine against the unreduced equations, for as long as that pays."""
        residual, zero, error = self._change, self.cones.zero, math.inf
        self._refined = False
        for _ in range(MAX_REFINEMENTS):
            if zero:
                dz[:zero] += self._stiffness @ (Adx[:zero] + self._target[:zero])
            self._curvature(dx, residual)
            np.subtract(rx[: len(dx)], residual, out=residual)
            self._rows.add_transposed(-1.0, dz, residual)
            previous, error = error, largest(residual)
            done = error <= self._accuracy or error > 0.5 * previous
            if not done or zero:
                self._substitute(residual, dz, self._row_change)
                accumulate(1.0, residual, dx)
                accumulate(1.0, self._row_change, Adx)
                self._refined = True
            if done:
                return


def _join(parts: list[Floats | None]) -> Floats:
    return np.concatenate([np.zeros(0), *(part for part in parts if part is not None)])


def _stack(blocks: list[Block], row: int) -> int:
    """Give the blocks consecutive rows, and return the next free one."""
    for block in blocks:
        block.start = row
        row += len(block.offset)
    return row
