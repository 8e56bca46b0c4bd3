"""Constraint generation, for a listed covering with far more rows than can be active.

The rows of a fine covering nearly repeat. So a spread of them is solved, those that the answer
misses are added, and so on until it meets them all.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.engines.covering.discretise._assembly import Assembly, inputs_of
from socpkern.engines.covering.discretise._solving import Solved
from socpkern.ipm._program import Block
from socpkern.kernels._basis import spread

ROWS_PER_COLUMN, LEAST_ROWS = 3, 200  # a block's first working rows
SAVING = 5  # the least factor on the program's rows that pays, as the exchange takes several solves
MAX_EXCHANGES = 8  # after which all rows are taken


def _stride(block: Block) -> int:
    return 3 if block.kind == "small_cones" else 1


def _batch(block: Block) -> int:
    assert block.matrix is not None
    return max(ROWS_PER_COLUMN * block.matrix.shape[1], LEAST_ROWS)


def _slacks(block: Block, x: Floats) -> Floats:
    """Return how far each row, or each small cone, is from its border."""
    assert block.matrix is not None
    values = (block.matrix @ inputs_of(block, x) + block.offset).reshape(-1, _stride(block))
    return np.asarray(values[:, 0] - np.linalg.norm(values[:, 1:], axis=1))


def solve_in_parts(assembly: Assembly, solve: Callable[[Assembly], Solved], tol: float) -> Solved:
    """Return a solution that misses no row by more than `tol`, in natural units."""
    working = {
        block: spread(count, _batch(block))
        for blocks in assembly.shape_blocks
        for block in blocks
        if (count := len(block.offset) // _stride(block)) > _batch(block)
    }
    height = sum(len(block.offset) for block in assembly.program.blocks if block.kind != "cone")
    saved = sum(len(block.offset) - _stride(block) * len(own) for block, own in working.items())
    for _ in range(MAX_EXCHANGES if SAVING * (height - saved) < height else 0):
        solved, complete = solve(assembly.restricted(_rows_of(working))), True
        if not solved.is_usable:
            return solved
        slacks = {block: _slacks(block, solved.result.x) for block in working}
        for block, own in slacks.items():
            own[working[block]] = np.inf
            if own.min() < -tol * block.size * assembly.statement.unit:
                working[block], complete = np.union1d(working[block], _wanted(block, own)), False
        if complete:
            return solved
    return solve(assembly)


def _wanted(block: Block, slacks: Floats) -> Indices:
    """Return the worst rows, and a spread of those that the next answer may miss instead."""
    close, count = np.flatnonzero(slacks < -slacks.min()), _batch(block) // 2
    worst = close[np.argsort(slacks[close])[:count]]
    return np.union1d(worst, close[spread(len(close), count)])


def _rows_of(working: dict[Block, Indices]) -> dict[Block, Indices]:
    return {
        block: (_stride(block) * own[:, None] + np.arange(_stride(block))).ravel()
        for block, own in working.items()
    }
