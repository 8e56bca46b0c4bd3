"""Constraint generation, for a covering by cells or balls with far more rows than can be active.

The rows of a fine covering nearly repeat. So a spread of them is solved, or those near which an
earlier solution runs. The rows that the answer misses are added, until it meets them all.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.engines.covering._settings import WORKING
from socpkern.engines.covering.discretise._assembly import Assembly, inputs_of
from socpkern.engines.covering.discretise._solving import Solved, guess_from
from socpkern.ipm._matrix import gram_cost
from socpkern.ipm._program import Block
from socpkern.kernels._basis import spread

Working = dict[Block, Indices]  # the rows, or the small cones, that are kept of some blocks


def _stride(block: Block) -> int:
    return 3 if block.kind == "small_cones" else 1


def _batch(block: Block) -> int:
    assert block.matrix is not None
    return max(WORKING.rows_per_column * block.matrix.shape[1], WORKING.least_rows)


def _slacks(block: Block, x: Floats) -> Floats:
    """Return how far each row, or each small cone, is from its border."""
    assert block.matrix is not None
    values = (block.matrix @ inputs_of(block, x) + block.offset).reshape(-1, _stride(block))
    return np.asarray(values[:, 0] - np.linalg.norm(values[:, 1:], axis=1))


def solve_in_parts(
    assembly: Assembly,
    solve: Callable[[Assembly, Floats | None], Solved],
    tol: float,
    guess: Floats | None,
    may_screen: bool,
) -> Solved:
    """Return a solution that misses no row by more than `tol`, in natural units.

    With `may_screen`, the guess may choose the first rows.
    """
    blocks = list(itertools.chain(*assembly.shape_blocks))
    working = _spread_rows(assembly, blocks)
    if guess is not None and may_screen:
        working = max(working, _close_rows(assembly, blocks, guess), key=_saved)
    for _ in range(WORKING.exchanges if working else 0):
        solved, complete = solve(assembly.restricted(_rows_of(working)), guess), True
        if not solved.is_usable:
            return solved
        for block, kept in working.items():
            slacks = _slacks(block, solved.result.x)
            slacks[kept] = np.inf
            if slacks.min() < -tol * block.size * assembly.statement.unit:
                working[block], complete = np.union1d(kept, _wanted(block, slacks)), False
        if complete:
            return solved
        guess = guess_from(solved, assembly)
    return solve(assembly, guess)


def _saved(working: Working) -> int:
    """Return the number of rows that are left out."""
    return sum([len(block.offset) - _stride(block) * len(kept) for block, kept in working.items()])


def _height(assembly: Assembly) -> int:
    return sum([len(block.offset) for block in assembly.program.blocks if block.kind != "cone"])


def _spread_rows(assembly: Assembly, blocks: list[Block]) -> Working:
    """Return a spread of each long block's rows, or nothing if that would not pay."""
    counts = {block: len(block.offset) // _stride(block) for block in blocks}
    saved = sum([_stride(block) * max(count - _batch(block), 0) for block, count in counts.items()])
    if (height := _height(assembly)) <= WORKING.saving * (height - saved):
        return {}
    return {b: spread(count, _batch(b)) for b, count in counts.items() if count > _batch(b)}


def _close_rows(assembly: Assembly, blocks: list[Block], guess: Floats) -> Working:
    """Return the rows that a guess misses or nearly misses, or nothing if that would not pay.

    A guess that misses none solves a stricter program, and says little about where this one binds.
    """
    if sum(map(gram_cost, blocks)) < WORKING.screened_work:
        return {}
    working, misses = {}, False
    for block in blocks:
        slacks = _slacks(block, guess)
        worst_violation = -float(slacks.min())
        close = WORKING.close * block.size * assembly.statement.unit
        is_kept = slacks <= max(WORKING.depths * worst_violation, close)
        is_kept[:: WORKING.thinning] = True
        working[block] = np.flatnonzero(is_kept)
        misses = misses or worst_violation > 0.0
    pays = _saved(working) > WORKING.screened_share * _height(assembly)
    return working if misses and pays else {}


def _wanted(block: Block, slacks: Floats) -> Indices:
    """Return the worst rows, and a spread of those that the next answer may miss instead."""
    close, count = np.flatnonzero(slacks < -slacks.min()), _batch(block) // 2
    worst = close[np.argsort(slacks[close])[:count]]
    return np.union1d(worst, close[spread(len(close), count)])


def _rows_of(working: Working) -> dict[Block, Indices]:
    return {
        block: (_stride(block) * kept[:, None] + np.arange(_stride(block))).ravel()
        for block, kept in working.items()
    }
