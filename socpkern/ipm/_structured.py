"""The structured Newton system, which every fit uses."""

import math

import numpy as np

from socpkern._threads import parallel_map, workers
from socpkern._types import Floats, Indices
from socpkern.ipm._blocks import (
    CHUNK,
    HEIGHT,
    MATRIX,
    WIDTH,
    Blocks,
    adjoint,
    block_grams,
    forward,
    scatter_grams,
)
from socpkern.ipm._cones import make_cones
from socpkern.ipm._envelope import Envelope, factor_stage, make_envelope
from socpkern.ipm._iteration import Units
from socpkern.ipm._jit import compiled, direct
from socpkern.ipm._program import Block, Program, lay_out_variables, pack
from socpkern.ipm._reduction import (
    Reduced,
    add_curvature,
    add_slack_columns,
    eliminate,
    recover,
    reduced_weights,
    slack_products,
    solve_reduced,
)
from socpkern.ipm._vectors import clear

# Relative additions to the diagonal, tried in turn when rounding breaks the factorisation.
BOOSTS = (1e-15, 1e-13, 1e-11, 1e-9, 1e-6)
REGULARISATION = 1e-13  # absolute, in natural units: for variables that nothing determines
EQUALITY_WEIGHT = 1e8  # in natural units
THREADED_WORK = 2e7  # multiplications in the Gram matrices from which threads pay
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
        self.rows, gram_size = pack(self.blocks, -1.0)
        self._grams = np.zeros(gram_size)
        self._jobs = _share_out(self.rows)

        ridge, self.q = np.zeros(n), np.concatenate([np.zeros(n), self.cap, 0.0 * kappa])
        for slope, links in program.slopes:
            for column, run, coefficient in links:
                run.of(self.q)[:] += coefficient * slope[column : column + run.size]
        n_root = _stack(program.squares, 0)
        self.root, gram_size = pack(program.squares, 1.0)
        self._root_grams = np.zeros(gram_size)
        for which, work in _share_out(self.root):
            ones = np.ones(n_root)
            block_grams(self.root, which, self.cones, ones, self._root_grams, work)
        self._equality_weight = EQUALITY_WEIGHT * cost / unit**2
        weights, target, row_change = np.zeros((3, len(self.b)))
        self.reduced = Reduced(
            ridge, kappa, len(self.cap), weights, target, row_change, np.zeros(n), np.zeros(n_root)
        )
        self._passes, self._accuracy = 1, 0.0
        self.read_ridges()

    def read_ridges(self) -> None:
        """Take the variables' ridges from the program, where they may change between solves."""
        for run in self.program.variables:
            run.of(self.reduced.ridge)[:] = 2.0 * run.ridge
        self._diagonal = self.reduced.ridge + REGULARISATION * self.units.dual / self.units.primal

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
        """Write the three products."""
        direct(slack_products)(self.reduced, self.cones, x, z, Px, Atz)
        direct(add_curvature)(self.reduced, self.root, 1.0, x, Px)
        direct(adjoint)(self.rows, 1.0, z, Atz)
        direct(forward)(self.rows, x, Ax)
        direct(add_slack_columns)(self.reduced, self.cones, x, Ax)

    def factor(self) -> bool:
        """Form and factorise the reduced matrix at the current scaling."""
        direct(reduced_weights)(self.reduced, self.cones, self._equality_weight)
        parallel_map(self._form_grams, self._jobs)
        for boost in BOOSTS:
            clear(self.matrix.values)
            direct(scatter_grams)(self.rows, self._grams, self.matrix)
            if len(self._root_grams):
                direct(scatter_grams)(self.root, self._root_grams, self.matrix)
            direct(_add_diagonal)(self.matrix, self._diagonal, boost)
            # Stage by stage, so that Ctrl-C gets through.
            if all(direct(factor_stage)(self.matrix, k) for k in range(len(self.matrix.reach))):
                return True
        return False

    def _form_grams(self, job: tuple[Indices, Floats]) -> None:
        which, work = job
        direct(block_grams)(self.rows, which, self.cones, self.reduced.weights, self._grams, work)

    def solve(
        self, rx: Floats, rz: Floats, dx: Floats, dz: Floats, Adx: Floats, accuracy: float
    ) -> None:
        """Solve; with infinite accuracy, refine only if the last careful solve had to."""
        if accuracy < math.inf:
            self._accuracy = accuracy
        wanted = self._accuracy if accuracy < math.inf or self._passes > 1 else -1.0
        reduced, cones = self.reduced, self.cones
        direct(eliminate)(reduced, cones, rx, rz)
        self._passes = direct(solve_reduced)(
            reduced, self.rows, self.root, self.matrix, cones, rx, dx, dz, Adx, wanted
        )
        direct(recover)(reduced, cones, rx, rz, dx, dz, Adx)


@compiled
def _add_diagonal(matrix: Envelope, diagonal: Floats, boost: float) -> None:
    for i in range(len(diagonal)):
        place = matrix.origin[i] + i
        matrix.values[place] = (1.0 + boost) * matrix.values[place] + diagonal[i]


def _join(parts: list[Floats | None]) -> Floats:
    return np.concatenate([np.zeros(0), *(part for part in parts if part is not None)])


def _stack(blocks: list[Block], row: int) -> int:
    """Give the blocks consecutive rows, and return the next free one."""
    for block in blocks:
        block.start = row
        row += len(block.offset)
    return row


def _share_out(blocks: Blocks) -> list[tuple[Indices, Floats]]:
    """Split the Gram matrices into jobs of similar cost, each with its own work space."""
    table = blocks.table
    if not len(table):
        return []
    cost = table[:, HEIGHT] * table[:, WIDTH] ** 2 * (table[:, MATRIX] >= 0)
    work = CHUNK * len(blocks.inputs) + len(blocks.outputs)
    if cost.sum() < 2 * THREADED_WORK:
        return [(np.arange(len(table)), np.zeros(work))]
    # Very large programs get more jobs than threads, so that Ctrl-C gets through.
    count = min(max(workers(), int(cost.sum() // 1e10)), int(np.count_nonzero(cost)))
    jobs: list[list[int]] = [[] for _ in range(count)]
    for block in np.argsort(-cost):
        min(jobs, key=lambda job: cost[job].sum()).append(int(block))
    return [(np.array(job, dtype=np.int64), np.zeros(work)) for job in jobs]
