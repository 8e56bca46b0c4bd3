"""The structured Newton system, for the cone programs of the paper's method."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from socpkern._threads import parallel_map
from socpkern._types import Floats
from socpkern.ipm._blocks import (
    BlockMatrix,
    adjoint,
    assemble,
    block_curvature,
    factorise_blocks,
    form_gram,
    forward,
    gram_work,
    substitute_blocks,
)
from socpkern.ipm._cones import add_weighted, make_cones
from socpkern.ipm._envelope import make_envelope, substitute
from socpkern.ipm._iteration import Units
from socpkern.ipm._matrix import gram_cost, pack, storage_key
from socpkern.ipm._program import Block, Program, lay_out_variables
from socpkern.ipm._reduction import (
    BOOST_GROWTH,
    BOOSTS,
    FIRST_BOOST,
    Reduced,
    factor,
    solve_reduced,
)
from socpkern.ipm._result import Result
from socpkern.ipm._start import centre
from socpkern.ipm.large._cholesky import factorise_in_strips
from socpkern.ipm.large._grams import BlockGram

# Added to the diagonal, in natural units, for variables that nothing determines.
REGULARISATION = 1e-13
# An equality's weight in the Newton matrix, in natural units. What it still misses is removed
# through the equalities' Schur complement.
EQUALITY_WEIGHT = 1e6
# Equalities count as dependent where their Schur complement has a relative eigenvalue below this.
DEPENDENT = 1e-13
# A program is large, and is factorised in threads, if its blocks' height · width² add up to this.
THREADED_WORK = 3e8


@dataclass(frozen=True)
class Resumption:
    """The warm start from which a solve resumes after constraint generation has added rows."""

    # The distance from the cone's boundary, as a multiple of the mean violation of the new rows.
    distance: float = 2.0
    # The mean violation counts as at least this, in natural units.
    least_miss: float = 3e-4
    # The duality gap, as a multiple of what that distance costs at the earlier multipliers.
    gap: float = 3.0
    # A soft row's multiplier is this share of its earlier one, and for the rest its central one.
    soft_share: float = 0.7


RESUME = Resumption()
_ORDER = {"equality": 0, "soft": 1, "linear": 3, "cone": 4, "small_cones": 4}
_EMPTY, _NO_BLOCKS = np.zeros(0), pack([], 1.0, False)


class StructuredSystem:
    """A `Program` in the solver's standard form, with its slacks eliminated from each solve."""

    def __init__(self, program: Program) -> None:
        self.program, self.constant = program, program.constant
        unit, cost = program.unit, program.cost_unit
        self.units = Units(unit, cost / unit, program.small_cost)
        envelope = make_envelope(*lay_out_variables(program))
        self.n_core = n = envelope.size
        self.blocks = _in_order(program.blocks)
        soft = [block for block in self.blocks if block.cap is not None]
        self.cap = np.concatenate([_EMPTY, *(block.cap for block in soft)])
        self.kappa = np.concatenate([_EMPTY, *(b.kappa for b in soft if b.kappa is not None)])
        self._lay_out_rows()
        cones, n_soft, m = self.cones, len(self.cap), len(self.b)
        self.soft = slice(cones.zero, cones.zero + n_soft)
        self.sign_rows = slice(cones.linear_end - n_soft, cones.linear_end)

        self.cost = sum(map(gram_cost, self.blocks))
        self.is_large = self.cost >= THREADED_WORK
        root_rows, root = _EMPTY, _NO_BLOCKS
        if squares := [block for block in program.squares if len(block.offset)]:
            root_rows, root = np.ones(_stack(squares, 0)), pack(squares, 1.0, True)
        rows = pack(self.blocks, -1.0, self.is_large)
        self.ridge, weights, kappa = np.zeros(n), np.zeros(m), np.zeros(n_soft)
        weights[: cones.zero] = EQUALITY_WEIGHT * cost / unit**2
        kappa[: len(self.kappa)] = self.kappa
        work = gram_work(rows, root)
        self.matrix = BlockMatrix(
            rows, root, cones, envelope, np.empty(n), self.ridge, self.is_large, root_rows, work
        )
        self.reduced = Reduced(
            n_core=n,
            n_soft=n_soft,
            first_sign_row=self.sign_rows.start,
            n_rows=m,
            b=self.b,
            cap=self.cap,
            kappa=kappa,
            cones=cones,
            rows=rows,
            forward=forward,
            adjoint=adjoint,
            matrix=self.matrix,
            curvature=block_curvature,
            factorise=factorise_blocks,
            substitute=substitute_blocks,
            weights=weights,
            inverse_complement=np.zeros((cones.zero, cones.zero)),
            change=np.zeros(n),
            row_change=np.zeros(m),
        )
        end = 0
        for index, square in enumerate(squares):
            assert square.matrix is not None
            gram = root.grams[end : (end := end + square.matrix.shape[1] ** 2)]
            if square.gram is None:
                form_gram(root, index, cones, root_rows, work)
            else:
                gram[:] = square.gram.ravel()
        self.read_ridges()
        self.q = np.concatenate([np.zeros(n), self.cap, np.zeros(len(self.kappa))])
        for slope, links in program.slopes:
            for column, run, coefficient in links:
                q_of_run, slope_of_run = run.of(self.q), slope[column : column + run.size]
                q_of_run += slope_of_run if coefficient == 1.0 else coefficient * slope_of_run

    def read_ridges(self) -> None:
        """Take the variables' ridges from the program, where they may change between solves."""
        for run in self.program.variables:
            self.ridge[run.start : run.start + run.size] = 2.0 * run.ridge
        self.matrix.diagonal[:] = self.ridge + REGULARISATION * self.units.dual / self.units.primal

    def _lay_out_rows(self) -> None:
        linear = [block for block in self.blocks if "cone" not in block.kind]
        conic = self.blocks[len(linear) :]
        linear_end = _stack(linear, 0) + len(self.cap)
        _stack(conic, linear_end)
        offsets = [block.offset for block in self.blocks]
        offsets.insert(len(linear), np.zeros(len(self.cap)))
        self.b: Floats = np.concatenate(offsets)
        sizes: list[int] = []
        for block in conic:
            count = len(block.offset)
            sizes += [count] if block.kind == "cone" else [3] * (count // 3)
        zero = sum(len(block.offset) for block in linear if block.kind == "equality")
        self.cones = make_cones(zero, linear_end - zero, sizes)

    def start(self) -> tuple[Floats, Floats, Floats]:
        """Return x = 0 in the core, with balanced s and z."""
        core = np.zeros(self.n_core)
        s, z = self.centre(core, 1.0)
        return self.with_slacks(core, s, z), s, z

    def centre(self, core: Floats, distance: float) -> tuple[Floats, Floats]:
        """Return s and z around these core variables, this many natural units inside the cone."""
        unit = distance * self.program.unit
        return self._centre(core, unit, unit, distance * self.program.cost_unit)

    def _centre(
        self, core: Floats, unit: float, smoothing: float, gap: float
    ) -> tuple[Floats, Floats]:
        s, z = np.zeros(len(self.b)), np.zeros(len(self.b))
        sizes = np.array([block.size for block in self.blocks], dtype=np.float64)
        gap /= max(sum(block.kind != "soft" for block in self.blocks), 1)
        centre(self.reduced, self.matrix.rows, core, sizes, unit, smoothing, gap, s, z)
        return s, z

    def resume(self, earlier: StructuredSystem, result: Result) -> tuple[Floats, Floats]:
        """Return s and z for a warm start from the result of an earlier program.

        The two programs differ only in the rows of blocks that have `keys`. The new point steps
        back from the boundary by about as much as the result violates the new rows. Its gap is what
        such a move would cost, and rows that both programs have keep their multipliers.
        """
        core, values = result.x[: self.n_core], np.zeros(len(self.b))
        forward(self.matrix.rows, core, values)
        hard = (block for block in self.blocks if block.kind == "linear")
        misses = np.concatenate([(block.of(values) - block.offset) / block.size for block in hard])
        mean_miss = misses[misses > 0.0].sum() / max(np.count_nonzero(misses > 0.0), 1)
        distance = RESUME.distance * max(mean_miss, RESUME.least_miss * self.program.unit)
        price = sum(b.size * b.of(result.z).sum() for b in earlier.blocks if b.kind == "linear")
        gap = max(float(RESUME.gap * price * distance), float(result.s @ result.z))
        s, z = self._centre(core, distance, gap / (self.cap.sum() or 1.0), gap)
        for block, old in zip(self.blocks, earlier.blocks, strict=True):
            multipliers = old.of(result.z)
            if block.keys is not None and old.keys is not None:
                places = np.minimum(old.keys.searchsorted(block.keys), len(old.keys) - 1)
                multipliers = multipliers[places] * (old.keys[places] == block.keys)
            if block.kind == "soft":  # a weighted mean keeps their multipliers below their caps
                multipliers = RESUME.soft_share * (multipliers - block.of(z))
            block.of(z)[:] += multipliers
        z[self.sign_rows] = self.cap - z[self.soft]
        return s, z

    def with_slacks(self, core: Floats, s: Floats, z: Floats) -> Floats:
        """Return all variables, with the slacks u and v that these rows imply."""
        return np.concatenate(
            [core, s[self.sign_rows], self.kappa * z[self.soft][: len(self.kappa)]]
        )

    def _slacks(self, x: Floats) -> tuple[Floats, Floats]:
        end = self.n_core + len(self.cap)
        return x[self.n_core : end], x[end:]

    def core_products(self, x: Floats, z: Floats) -> tuple[Floats, Floats]:
        """Return Px and Aᵀz on the core variables."""
        Px, Atz = np.empty(self.n_core), np.zeros(self.n_core)
        block_curvature(self.matrix, x, Px)
        adjoint(self.matrix.rows, 1.0, z, Atz)
        return Px, Atz

    def multiply(self, x: Floats, z: Floats, Px: Floats, Ax: Floats, Atz: Floats) -> None:
        """Write the three products. Px must be zero on the slacks u, and stays so."""
        block_curvature(self.matrix, x, Px)
        Atz[: self.n_core] = 0.0
        adjoint(self.matrix.rows, 1.0, z, Atz)
        forward(self.matrix.rows, x, Ax)
        (u, v), (on_u, on_v), z1 = self._slacks(x), self._slacks(Atz), z[self.soft]
        Ax[self.soft] -= u
        Ax[self.sign_rows], on_u[:] = -u, -z1 - z[self.sign_rows]
        if len(v):
            Ax[self.soft][: len(v)] -= v
            on_v[:], self._slacks(Px)[1][:] = -z1[: len(v)], v / self.kappa

    def factor(self) -> bool:
        """Form and factorise the reduced matrix at the current scaling."""
        w, linear = self.cones.w, slice(self.soft.start, self.sign_rows.start)
        resistance = w[linear].copy()
        resistance[: len(self.cap)] += w[self.sign_rows]
        resistance[: len(self.kappa)] += self.kappa
        self.reduced.weights[linear] = 1.0 / resistance
        return self.factor_weighted()

    def factor_weighted(self) -> bool:
        """Form and factorise the reduced matrix at the current weights."""
        is_definite = self._factor_in_threads() if self.is_large else factor(self.reduced)
        return is_definite and (not self.cones.zero or self._factor_equalities())

    def _factor_in_threads(self) -> bool:
        """Do as `factor` does, in steps that also let Ctrl-C through."""
        weights = self.reduced.weights
        is_light = all(parallel_map(lambda gram: gram.form(weights), self._grams))
        for attempt in range(BOOSTS):
            assemble(self.matrix, weights, FIRST_BOOST * BOOST_GROWTH**attempt)
            if factorise_in_strips(self.matrix.envelope, is_light and not attempt):
                return True
        return False

    @functools.cached_property
    def _grams(self) -> list[BlockGram]:
        """The blocks' Gram matrices, the most costly first so that threads finish together."""
        by_cost = sorted(enumerate(self.blocks), key=lambda entry: -gram_cost(entry[1]))
        return [BlockGram(self.matrix, block, index) for index, block in by_cost]

    @functools.cached_property
    def _equalities(self) -> Floats:
        """The equality rows E, of which there are few, as a dense matrix."""
        rows = np.zeros((self.cones.zero, self.n_core))
        for i, row in enumerate(rows):
            adjoint(self.matrix.rows, 1.0, np.eye(1, len(self.b), i)[0], row)
        return rows

    def _factor_equalities(self) -> bool:
        """Invert E H⁻¹Eᵀ, which turns a miss of the equalities into a step of their multipliers."""
        solved = self._equalities.copy()
        for row in solved:
            substitute(self.matrix.envelope, row)
        if not np.isfinite(complement := solved @ self._equalities.T).all():
            return False
        self.reduced.inverse_complement[:] = np.linalg.pinv(complement, DEPENDENT, hermitian=True)
        return True

    def solve(
        self, rx: Floats, rz: Floats, dx: Floats, dz: Floats, Adx: Floats, accuracy: float
    ) -> None:
        """Fold the slacks' equations into their soft rows, solve, and recover the slacks' steps."""
        soft, sign_rows, reduced, w = self.soft, self.sign_rows, self.reduced, self.cones.w
        (ru, rv), (du, dv), shift = self._slacks(rx), self._slacks(dx), -rz
        shift[soft] += rz[sign_rows] - w[sign_rows] * ru
        shift[soft][: len(rv)] -= self.kappa * rv
        dz.fill(0.0)
        add_weighted(self.cones, sign_rows.start, reduced.weights, shift, dz)
        solve_reduced(reduced, rx, shift, dx, dz, Adx, accuracy)
        first, dz1 = Adx[soft], dz[soft]
        dv[:] = self.kappa * (rv + dz1[: len(rv)])
        first[: len(dv)] -= dv
        dz[sign_rows] = -ru - dz1
        # Either row gives du; the one with the smaller W² amplifies rounding less.
        by_first = first - rz[soft] - w[soft] * dz1
        by_second = -rz[sign_rows] - w[sign_rows] * dz[sign_rows]
        du[:] = np.where(w[soft] < w[sign_rows], by_first, by_second)
        first -= du
        Adx[sign_rows] = -du


def _in_order(blocks: list[Block]) -> list[Block]:
    """Sort the blocks that have rows by kind, and bring together those that can form a batch."""
    firsts: dict[tuple[int, int], int] = {}

    def key(block: Block) -> tuple[int, int]:
        is_kinked = block.kind == "soft" and block.kappa is None
        return _ORDER[block.kind] + is_kinked, firsts.setdefault(storage_key(block), len(firsts))

    return sorted([block for block in blocks if len(block.offset)], key=key)


def _stack(blocks: list[Block], row: int) -> int:
    """Give the blocks consecutive rows, and return the next free one."""
    for block in blocks:
        block.start = row
        row += len(block.offset)
    return row
